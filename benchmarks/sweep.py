"""Both back ends over sizes and kinds of model: `python -m benchmarks.sweep [TABLE ...]`.

Times are microseconds a problem for the whole public call, compilation excluded.
"""

import functools
import sys
from types import ModuleType
from typing import Any

import jax
import numpy as np

from .avx2 import hold_to_avx2
from .compiled_peers import baseline
from .speed import head, ours
from .timing import figure, in_turns, timed
from .workloads import Curves, Starts, kinetics


def _noisy(model: Any, x: np.ndarray, truth: Any, count: int, spread: float = 0.1) -> Curves:
    random = np.random.default_rng(0)
    y = model(np, x, *truth) + random.normal(0, 0.01, (count, len(x)))
    return Curves(model, x, y, truth * random.uniform(1 - spread, 1 + spread, (count, len(truth))))


def _comb(xp: ModuleType, x: Any, *p: Any) -> Any:
    """Peaks at known places, each with a height and a sharpness."""
    pairs = enumerate(zip(p[::2], p[1::2]))
    return sum(height * xp.exp(-sharpness * (x - 3 * k) ** 2) for k, (height, sharpness) in pairs)


def comb(parameters: int, count: int) -> Curves:
    x = np.linspace(-2, 1.5 * parameters - 1, max(16, 4 * parameters))
    return _noisy(_comb, x, np.ones(parameters), count, 0.3)


def _peaks(xp: ModuleType, x: Any, *p: Any) -> Any:
    triples = zip(p[::3], p[1::3], p[2::3])
    return sum(height / (1 + ((x - centre) / width) ** 2) for height, centre, width in triples)


def _ringing(xp: ModuleType, t: Any, size: Any, decay: Any, rate: Any, phase: Any, at: Any) -> Any:
    return size * xp.exp(-decay * t) * xp.cos(rate * t + phase) + at


def _hill(xp: ModuleType, dose: Any, low: Any, high: Any, half: Any, slope: Any) -> Any:
    return low + (high - low) / (1 + (half / dose) ** slope)


def _morse(xp: ModuleType, r: Any, depth: Any, stiffness: Any, length: Any) -> Any:
    return depth * ((1 - xp.exp(-stiffness * (r - length))) ** 2 - 1)


MODELS = {
    "four Lorentzians (12, 128)": functools.partial(
        _noisy, _peaks, np.linspace(0, 10, 128), np.ravel([[1, c, 0.5] for c in (1, 3, 6, 9)])
    ),
    "damped oscillation (5, 64)": functools.partial(
        _noisy, _ringing, np.linspace(0, 6, 64), np.array([1, 0.3, 3, 0.5, 0.2])
    ),
    "Hill curve (4, 12)": functools.partial(
        _noisy, _hill, np.geomspace(0.01, 100, 12), np.array([0.1, 1, 1.5, 1.2])
    ),
    "Morse potential (3, 32)": functools.partial(
        _noisy, _morse, np.linspace(0.8, 4, 32), np.array([1, 1.5, 1.2])
    ),
}


def _micros(work: Curves | Starts, count: int, backend: str) -> float:
    return timed(ours(head(work, count), backend), 2).best / count * 1e6


def _row(label: str, work: Curves, most_in_xla: int = 20_000) -> None:
    count = len(work.y)
    auto = figure(_micros(work, count, "auto"))
    xla = figure(_micros(work, min(count, most_in_xla), "xla")) if most_in_xla else ""
    print(f"| {label} | {auto} | {xla} |", flush=True)


def parameters() -> None:
    for size in (2, 6, 12, 14, 24, 26, 36, 50, 64, 66, 100):
        _row(
            f"{size} parameters, {max(16, 4 * size)} points",
            comb(size, max(400_000 // size**2, 128)),
            20_000 * (size <= 50),  # beyond, XLA compiles for many minutes
        )


def points() -> None:
    for size in (5, 100, 4000, 5000, 100_000):
        _row(f"{size:,} points", kinetics(max(2_000_000 // size, 64), size))


def batch() -> None:
    for count in (1, 100, 10_000, 1_000_000, 10_000_000):
        _row(f"{count:,} curves", kinetics(count), 1_000_000)


def models() -> None:
    from . import peers

    print("\n| model (parameters, points) | native | over the baseline | over a JAX peer |")
    print("|---" * 4 + "|")
    for name, make in MODELS.items():
        work = make(20_000)
        calls = {"native": ours(work, "native")}
        calls |= {"baseline": ours(work, "native", baseline())} if baseline() else {}
        native, *old = (t.best / len(work.y) * 1e6 for t in in_turns(calls, 9).values())
        solvers = (peers.jaxopt_map, peers.optimistix_map)
        peer = min(timed(solver(head(work, 1024)), 2).best for solver in solvers) / 1024 * 1e6
        gain = f"{old[0] / native:.1f}" if old else ""
        print(f"| {name} | {figure(native)} | {gain} | {peer / native:.0f} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = [word for word in sys.argv[1:] if word != "--avx2"]
    if "--avx2" in sys.argv:
        hold_to_avx2()
    if tables != ["models"]:
        print('| case | "auto" | "xla" |\n|---|---|---|')
    for table in tables or ("parameters", "points", "batch", "models"):
        globals()[table]()
