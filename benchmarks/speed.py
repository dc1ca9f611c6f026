"""Microseconds a problem on the six workloads, beside five peers: `python -m benchmarks.speed`.

Our time is that of the whole public call, from NumPy arrays to statuses and error bars. "Same" is
the share of a common sample on which a solver's value agrees, to 1e-6, with the lowest any reached.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

from .avx2 import hold_to_avx2
from .compiled_peers import baseline, tiny_solver
from .timing import figure, in_turns, timed, without_kept_kernels
from .workloads import WORKLOADS, Curves, Starts

COUNTS = {
    "gauss": 400_000,
    "kinetics": 400_000,
    "long": 10_000,
    "power": 200_000,
    "rosen2": 200_000,
    "rosen10": 40_000,
}
SAMPLE = 256
SOLVERS = ("native", "baseline", "TinySolver", "XLA lanes", "Optimistix", "JAXopt", "SciPy")


def ours(
    work: Curves | Starts, backend: str, library: Any = jl, **options: object
) -> Callable[[], np.ndarray]:
    def solve() -> np.ndarray:
        if isinstance(work, Starts):
            fun = functools.partial(work.fun, jnp)
            return library.minimize_batch(
                fun, work.x0, method="bfgs", backend=backend, progress=False, **options
            ).x
        model = functools.partial(work.model, jnp)
        fit = library.curve_fit(
            model, work.x, work.y, work.p0, backend=backend, progress=False, **options
        )
        assert fit.stderr
        return fit.x

    return solve


def head(work: Curves | Starts, count: int) -> Curves | Starts:
    if isinstance(work, Starts):
        return work._replace(x0=work.x0[:count])
    return work._replace(y=work.y[:count], p0=work.p0[:count])


def values(work: Curves | Starts, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        if isinstance(work, Starts):
            return np.array([work.fun(np, x) for x in points[:SAMPLE]])
        return np.array(
            [np.sum((work.model(np, work.x, *p) - y) ** 2) for p, y in zip(points[:SAMPLE], work.y)]
        )


def first_calls(name: str, avx2: bool) -> list[float]:
    """Without and with its kernel on the disk: in a new process, on 256 problems, at best."""
    command = [sys.executable, "-m", "benchmarks.speed", "--first-call", name] + ["--avx2"] * avx2
    with tempfile.TemporaryDirectory() as folder:
        return [
            min(float(subprocess.check_output(command, env=env)) for _ in range(3))
            for env in (without_kept_kernels(), {**os.environ, "JAXOPT_LITE_CACHE": folder})
        ]


def compare(name: str, native: bool) -> dict[str, float]:
    from . import peers

    count = COUNTS[name]
    work, few = WORKLOADS[name](count), max(count // 40 // SAMPLE, 2) * SAMPLE
    compiled = native and {
        "native": ours(work, "native"),
        "baseline": baseline() and ours(work, "native", baseline()),
        "TinySolver": tiny_solver(name, work),
    }
    timings = in_turns({label: call for label, call in (compiled or {}).items() if call}, 9)
    micros = {label: timing.best / count * 1e6 for label, timing in timings.items()}
    others = {
        "XLA lanes": (functools.partial(ours, backend="xla"), count // 6, 3),
        "Optimistix": (peers.optimistix_map, few // 2, 2),
        # Its BFGS takes milliseconds a problem.
        "JAXopt": (peers.jaxopt_map, SAMPLE if isinstance(work, Starts) else few // 2, 3),
        "SciPy": (peers.scipy_loop, SAMPLE, 1),
    }
    for label, (make, size, repeats) in others.items():
        timings[label] = timed(make(head(work, size)), repeats)
        micros[label] = timings[label].best / size * 1e6
    reached = {label: values(work, timing.answer) for label, timing in timings.items()}
    lowest = np.nanmin(list(reached.values()), axis=0)
    cells = dict.fromkeys(SOLVERS, "")
    for label, time in micros.items():
        same = f"{np.mean(reached[label] <= lowest * (1 + 1e-6) + 1e-9):.0%}"
        cells[label] = figure(time) + f" ({same})" * (same != "100%")
    print(f"| {name} | {' | '.join(cells.values())} |", flush=True)
    return micros


def print_ratios(times: dict[str, dict[str, float]], avx2: bool) -> None:
    print("\n| workload | over the baseline | over TinySolver | over a JAX peer | ", end="")
    print("first call | in a later run |\n" + "|---" * 6 + "|")
    for name, micros in times.items():
        peer = min(micros["Optimistix"], micros["JAXopt"])
        theirs = micros.get("baseline"), micros.get("TinySolver"), peer
        cells = [f"{time / micros['native']:.1f}" if time else "" for time in theirs]
        cells += [f"{seconds:.2f} s" for seconds in first_calls(name, avx2)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def draw(times: dict[str, dict[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
    for solver, marker in zip((s for s in SOLVERS if s != "baseline"), "oPsD^v"):
        micros = [row.get(solver, np.nan) for row in times.values()]
        ax.semilogx(micros, list(times), marker, label=solver)
    ax.set(xlabel="microseconds a problem (less is better)", ylim=(len(times) - 0.5, -0.5))
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--device", default="cpu", help="JAX's platform, such as cpu or cuda")
    parser.add_argument("--plot", help="a file for the chart")
    parser.add_argument("--avx2", action="store_true", help="leave AVX-512 unused")
    parser.add_argument("--first-call", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_platforms", options.device)
    if options.avx2:
        hold_to_avx2(with_baseline=not options.first_call)
    if options.first_call:
        print(timed(ours(WORKLOADS[options.workloads[0]](SAMPLE), "native"), 0).first)
        return
    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "llvmlite", "optimistix", "jaxopt", "scipy")
    )
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores; {packages}\nMicroseconds a "
        f"problem (the share at the same minimum, unless all)\n"
    )
    print(f"| workload | {' | '.join(SOLVERS)} |\n" + "|---" * (1 + len(SOLVERS)) + "|")
    times = {name: compare(name, options.device == "cpu") for name in options.workloads}
    if options.device == "cpu":
        print_ratios(times, options.avx2)
    if options.plot:
        draw(times, options.plot)


if __name__ == "__main__":
    main()
