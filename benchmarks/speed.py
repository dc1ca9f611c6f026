"""Microseconds a problem on the six workloads, beside three peers: `python -m benchmarks.speed`.

Our time is that of the whole public call, from NumPy arrays to statuses and error bars. "Same" is
the share of a common sample on which a solver's value agrees, to 1e-6, with the lowest any reached.
"""

import argparse
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

from .timing import timed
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


def ours(work: Curves | Starts, backend: str, **options: object) -> Callable[[], np.ndarray]:
    def solve() -> np.ndarray:
        if isinstance(work, Starts):
            fun = functools.partial(work.fun, jnp)
            return jl.minimize_batch(
                fun, work.x0, method="bfgs", backend=backend, progress=False, **options
            ).x
        model = functools.partial(work.model, jnp)
        fit = jl.curve_fit(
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


def first_call(name: str) -> float:
    """In a new process, where nothing is cached, on 256 problems; the better of two."""
    command = [sys.executable, "-m", "benchmarks.speed", "--first-call", name]
    return min(float(subprocess.check_output(command)) for _ in range(2))


def compare(name: str, native: bool) -> dict[str, float]:
    from . import peers

    count = COUNTS[name]
    work, few = WORKLOADS[name](count), max(count // 40 // SAMPLE, 2) * SAMPLE
    solvers = {
        "native": (functools.partial(ours, backend="native"), count if native else 0, 5),
        "XLA lanes": (functools.partial(ours, backend="xla"), count // 6, 3),
        "Optimistix": (peers.optimistix_map, few // 2, 2),
        # Its BFGS takes milliseconds a problem.
        "JAXopt": (peers.jaxopt_map, SAMPLE if isinstance(work, Starts) else few // 2, 3),
        "SciPy": (peers.scipy_loop, SAMPLE, 1),
    }
    micros, reached = {}, {}
    for label, (make, size, repeats) in solvers.items():
        if size:
            timing = timed(make(head(work, size)), repeats)
            micros[label], reached[label] = timing.best / size * 1e6, values(work, timing.answer)
    lowest = np.nanmin(list(reached.values()), axis=0)
    peer = min(micros["Optimistix"], micros["JAXopt"])
    cells = dict.fromkeys(solvers, "")
    for label, time in micros.items():
        same = np.mean(reached[label] <= lowest * (1 + 1e-6) + 1e-9)
        cells[label] = f"{float(f'{time:.3g}'):,g} ({same:.0%})"
    ratios = [
        f"{peer / micros[label]:.1f}" if label in micros else ""
        for label in ("native", "XLA lanes")
    ]
    print(
        "|",
        " | ".join([name, *cells.values(), *ratios, f"{first_call(name):.2f} s" if native else ""]),
        "|",
        flush=True,
    )
    return micros


def draw(times: dict[str, dict[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
    for solver, marker in zip(next(iter(times.values())), "osD^v"):
        ax.semilogx([row[solver] for row in times.values()], list(times), marker, label=solver)
    ax.set(xlabel="microseconds a problem (less is better)", ylim=(len(times) - 0.5, -0.5))
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--device", default="cpu", help="JAX's platform, such as cpu or cuda")
    parser.add_argument("--plot", help="a file for the chart")
    parser.add_argument("--first-call", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_platforms", options.device)
    if options.first_call:
        print(timed(ours(WORKLOADS[options.workloads[0]](SAMPLE), "native"), 0).first)
        return
    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "llvmlite", "optimistix", "jaxopt", "scipy")
    )
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores; {packages}\nMicroseconds a "
        f"problem (same minimum)\n"
    )
    print(
        "| workload | native | XLA lanes | Optimistix | JAXopt | SciPy loop | native over peer | "
        "XLA over peer | first call |"
    )
    print("|---" * 9 + "|")
    times = {name: compare(name, options.device == "cpu") for name in options.workloads}
    if options.plot:
        draw(times, options.plot)


if __name__ == "__main__":
    main()
