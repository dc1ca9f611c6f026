"""Microseconds a local search, beside dlib and NLopt in C++: `python -m benchmarks.searches`.

Our time is that of the whole public call, with the verdict on each end. Brackets hold the share of
ends at which the gradient is below 1e-4, unless it is all. A star marks a solver whose median
end is higher than nine in ten of our BFGS's, as where a cluster flies apart. It is no peer there.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

from .avx2 import hold_to_avx2
from .compiled_peers import baseline, local_search
from .timing import figure, in_turns
from .workloads import SEARCHES, Starts

COUNTS = {
    "rosen2": 100_000,
    "rosen10": 20_000,
    "rastrigin10": 20_000,
    "hartmann6": 40_000,
    "cluster13": 512,
}
SOLVERS = "bfgs", "default", "baseline's bfgs", "dlib", "NLopt"


def ours(work: Starts, method: str | None, library: Any = jl) -> Callable[[], np.ndarray]:
    fun = functools.partial(work.fun, jnp)
    return lambda: library.minimize_batch(fun, work.x0, method=method, progress=False).x


def compare(name: str) -> dict[str, float]:
    work = SEARCHES[name](COUNTS[name])
    calls = (
        *(ours(work, method) for method in ("bfgs", None)),
        baseline() and ours(work, "bfgs", baseline()),
        *(local_search(peer, name, work) for peer in ("dlib", "nlopt")),
    )
    timings = in_turns({label: call for label, call in zip(SOLVERS, calls) if call}, 3)
    micros = {label: timing.best / len(work.x0) * 1e6 for label, timing in timings.items()}
    cells = dict.fromkeys(SOLVERS, "")
    with jax.enable_x64():
        at = jax.jit(jax.vmap(jax.value_and_grad(functools.partial(work.fun, jnp))))
        high = np.quantile(at(timings["bfgs"].answer)[0], 0.9) + 1e-6
        for label, timing in timings.items():
            values, slopes = at(timing.answer)
            share = f"{np.mean(np.abs(slopes).max(axis=1) < 1e-4):.0%}"
            cells[label] = figure(micros[label]) + f" ({share})" * (share != "100%")
            if np.median(values) > high:
                cells[label] += " *"
                micros[label] = np.inf if label in SOLVERS[-2:] else micros[label]
    print(f"| {name} | {' | '.join(cells.values())} |", flush=True)
    return micros


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(SEARCHES))
    parser.add_argument("--avx2", action="store_true", help="leave AVX-512 unused")
    options = parser.parse_args()
    if options.avx2:
        hold_to_avx2()
    print(f"| workload | {' | '.join(SOLVERS)} |\n" + "|---" * (1 + len(SOLVERS)) + "|")
    times = [compare(name) for name in options.workloads]
    for method in SOLVERS[:2]:
        for others in (("dlib", "NLopt"), ("baseline's bfgs",)):
            if others[0] in times[0]:
                ratios = [min(row[other] for other in others) / row[method] for row in times]
                mean = np.exp(np.mean(np.log(ratios)))
                print(f"{method} over {' or '.join(others)}: {mean:.2f}, from", np.round(ratios, 2))


if __name__ == "__main__":
    main()
