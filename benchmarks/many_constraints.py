"""Many inequalities, beside SciPy's SLSQP: `python -m benchmarks.many_constraints`."""

import functools
from typing import Any

import numpy as np
from scipy import optimize

import jaxopt_lite as jl

from .timing import figure, in_turns

_FIRST, _SECOND = np.triu_indices(10, 1)
WIDEST = 0.421279  # the best distance of ten points in a unit square (de Groot and others, 1990)


def gaps(x: Any) -> Any:
    """Of ten points, whose least distance is the last variable."""
    points = x[:-1].reshape(-1, 2)
    return np.sum((points[_FIRST] - points[_SECOND]) ** 2, 1) - x[-1] ** 2


def packing(count: int = 256) -> None:
    starts = np.random.default_rng(0).uniform(0, 1, (count, 21))
    problem = {"bounds": [(0, 1)] * 21, "constraints": {"type": "ineq", "fun": gaps}}

    def fun(x: Any) -> Any:
        return -x[-1]

    def batch() -> int:
        found = jl.minimize_batch(fun, starts, progress=False, **problem)
        return np.sum(found.success & (found.fun < -WIDEST))

    def search() -> int:
        found = jl.multistart(fun, n_starts=count, progress=False, **problem)
        return found.hits[found.fun < -WIDEST].sum()

    def loop() -> int:
        ends = [optimize.minimize(fun, x, method="SLSQP", **problem) for x in starts]
        return sum(end.success and end.fun < -WIDEST for end in ends)

    print(f"| ten circles | milliseconds a start | at the best value, of {count} |\n|---|---|---|")
    calls = {"`minimize_batch`": batch, "`multistart`": search, "SLSQP": loop}
    for name, timing in in_turns(calls, 1).items():
        print(f"| {name} | {figure(timing.best / count * 1e3)} | {timing.answer} |", flush=True)


def inequalities(count: int) -> None:
    random = np.random.default_rng(0)
    normals, centre = random.normal(size=(count, 5)), 3 * random.normal(size=5)
    inside = {"type": "ineq", "fun": lambda x: 1 - normals @ x - 0.05 * (x @ x)}
    problem = {"fun": lambda x: np.sum((x - centre) ** 2), "x0": np.zeros(5), "constraints": inside}
    calls = {
        "ours": functools.partial(jl.minimize, **problem),
        "SLSQP": functools.partial(optimize.minimize, method="SLSQP", **problem),
    }
    ours, theirs = in_turns(calls, 9).values()
    assert ours.answer.success and np.isclose(ours.answer.fun, theirs.answer.fun)
    print(f"| {count:,} | {ours.best * 1e3:.1f} | {theirs.best * 1e3:.1f} |", flush=True)


if __name__ == "__main__":
    packing()
    print("\n| inequalities in 5 variables | milliseconds | SLSQP |\n|---|---|---|")
    for rows in (200, 1000, 2000, 10_000):
        inequalities(rows)
