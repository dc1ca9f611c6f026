"""Time to the global minimum beside SciPy's global solvers: `python -m benchmarks.global_search`.

Each solver runs at its defaults to its own end, from five seeds. A cell is the median time in
milliseconds and the seeds on which it came within 1e-4 of the minimum. Our compilation is excluded,
and reported apart. Boxes are shifted off centre, since some solvers try the centre first.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import jaxopt_lite as jl

from .timing import in_turns
from .workloads import hartmann, rastrigin

SEEDS = 5
_SHEKEL_CENTRES = np.tile(
    [[4, 4], [1, 1], [8, 8], [6, 6], [3, 7], [2, 9], [5, 3], [8, 1], [6, 2], [7, 3.6]], 2
)


def branin(x: Any) -> Any:
    valley = x[1] - 5.1 * (x[0] / (2 * np.pi)) ** 2 + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def camel(x: Any) -> Any:
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2
        + x[0] * x[1]
        + 4 * (x[1] ** 2 - 1) * x[1] ** 2
    )


def shekel(x: Any) -> Any:
    return -np.sum(
        1 / (np.sum((x - _SHEKEL_CENTRES) ** 2, 1) + np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10)
    )


def ackley(x: Any) -> Any:
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.mean(np.cos(2 * np.pi * x)))
    )


def griewank(x: Any) -> Any:
    return 1 + x @ x / 4000 - np.prod(np.cos(x / np.sqrt(np.arange(1, len(x) + 1))))


PROBLEMS = {
    "Branin": (branin, [(-5, 10), (0, 15)], 0.397887),
    "six-hump camel": (camel, [(-3, 3), (-2, 2)], -1.031628),
    "Hartmann-6": (functools.partial(hartmann, np), [(0, 1)] * 6, -3.322368),
    "Shekel-10": (shekel, [(0, 10)] * 4, -10.536443),
    "Rastrigin-5": (functools.partial(rastrigin, np), [(-4.1, 6.1)] * 5, 0),
    "Ackley-5": (ackley, [(-25, 40)] * 5, 0),
    "Griewank-5": (griewank, [(-500, 700)] * 5, 0),
}


def basinhopping(fun: Any, bounds: Any, seed: int) -> float:
    start = np.random.default_rng(seed).uniform(*np.transpose(bounds))
    return optimize.basinhopping(fun, start, minimizer_kwargs={"bounds": bounds}, rng=seed).fun


def multistart(fun: Any, bounds: Any, seed: int, hopping: bool = False) -> float:
    return jl.multistart(fun, bounds, seed=seed, hopping=hopping, progress=False).best.fun


SOLVERS: dict[str, Callable[[Any, Any, int], float]] = {
    "multistart": multistart,
    "with hopping": functools.partial(multistart, hopping=True),
    "differential_evolution": lambda fun, bounds, seed: (
        optimize.differential_evolution(fun, bounds, rng=seed).fun
    ),
    "dual_annealing": lambda fun, bounds, seed: optimize.dual_annealing(fun, bounds, rng=seed).fun,
    "shgo": lambda fun, bounds, _: optimize.shgo(fun, bounds).fun,
    "basinhopping": basinhopping,
}


def over_local_searches(
    fun: Any, bounds: Any, count: int = 1 << 17, method: str = "bfgs"
) -> tuple[float, float]:
    """The time of a search, and that over the time of `minimize_batch` from as many starts."""
    box = jl.Box(*np.transpose(bounds).astype(float))
    starts = np.random.default_rng(0).uniform(box.lower, box.upper, (count, len(bounds)))
    calls = {
        "search": lambda: jl.multistart(fun, box, len(starts), progress=False),
        "local": lambda: jl.minimize_batch(fun, starts, bounds=box, method=method, progress=False),
    }
    search, local = in_turns(calls, 3).values()
    return search.best, search.best / local.best


def main() -> None:
    warnings.simplefilter("ignore")
    print(
        "| function |",
        " | ".join(SOLVERS),
        "| our first call | over its local searches |\n" + "|---" * (len(SOLVERS) + 3) + "|",
    )
    for name in sys.argv[1:] or PROBLEMS:
        fun, bounds, least = PROBLEMS[name]
        began = time.perf_counter()
        jl.multistart(fun, bounds, 1024)
        first, cells = time.perf_counter() - began, []
        for solve in SOLVERS.values():
            seconds, hits = [], 0
            for seed in range(SEEDS):
                began = time.perf_counter()
                value = solve(fun, bounds, seed)
                seconds.append(time.perf_counter() - began)
                hits += value is not None and value < least + 1e-4
            cells.append(f"{1e3 * np.median(seconds):,.0f} ({hits})")
        cells += [f"{first:.1f} s", f"{over_local_searches(fun, bounds)[1]:.1f}"]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
