"""The classic global functions beside SciPy's solvers: `python -m benchmarks.classic_searches`.

Each solver runs to the end that its own defaults set, from five seeds.
"""

import warnings
from typing import Any

import numpy as np

import jaxopt_lite as jl
from jaxopt_lite import benchmark

from .timing import in_turns

SEEDS, NO_BUDGET = 5, 10**8
SOLVERS = [
    benchmark.multistart(max_starts=1 << 17),
    benchmark.multistart(max_starts=1 << 17, hopping=True),
    benchmark.scipy("differential_evolution", maxiter=1000),
    benchmark.scipy("dual_annealing", maxiter=1000),
    benchmark.scipy("basinhopping", niter=100),
    benchmark.scipy("shgo"),
]
TIMED = "branin six_hump_camel hartmann_6 shekel_10 rastrigin ackley griewank".split()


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
    problems = benchmark.problems("global")
    report = benchmark.compare(SOLVERS, problems, starts=SEEDS, max_evals=NO_BUDGET)
    print(report.to_markdown(), *report.notes, sep="\n")
    for solver, solved in zip(report.solvers, report.solved):
        print(
            solver, "missed", *(name for name, ok in zip(report.problems, solved) if not ok.all())
        )
    for problem in problems.select(TIMED):
        ratio = over_local_searches(problem.fun, problem.bounds)[1]
        print(f"{problem.name}: {ratio:.1f} times its local searches", flush=True)


if __name__ == "__main__":
    main()
