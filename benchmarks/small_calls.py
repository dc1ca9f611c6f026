"""One small problem after another, as in a loop for SciPy: `python -m benchmarks.small_calls`."""

import functools
from typing import Any

import numpy as np
from scipy import optimize

import jaxopt_lite as jl

from .timing import in_turns
from .workloads import consecutive_reaction, kinetics, rosenbrock

_, X, CURVES, (P0, *_) = kinetics(1000)
_rows = iter(np.tile(CURVES, (10, 1)))


def model(x: Any, k1: Any, k2: Any) -> Any:
    return consecutive_reaction(np, x, k1, k2)


def residuals(p: Any, y: Any) -> Any:
    return model(X, *p) - y


def _with_closure(library: Any) -> Any:
    y = next(_rows)
    return library.least_squares(lambda p: residuals(p, y), P0)


def bowl(x: Any) -> Any:
    return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2


_ROSENBROCK = functools.partial(rosenbrock, np)
_PLANE = {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2}
CALLS = {
    "`curve_fit`": lambda library: library.curve_fit(model, X, next(_rows), P0),
    "`least_squares`": lambda library: library.least_squares(residuals, P0, args=(next(_rows),)),
    "the same with the data in a new closure": _with_closure,
    "`minimize`, Rosenbrock's function": lambda library: library.minimize(_ROSENBROCK, [-1.2, 1]),
    "a round bowl": lambda library: library.minimize(bowl, [-1.2, 1]),
    "the same with a constraint": lambda library: library.minimize(
        bowl, [2, 0], bounds=[(0, None)] * 2, constraints=_PLANE
    ),
}


if __name__ == "__main__":
    print("| call | milliseconds | SciPy | ratio |\n" + "|---" * 4 + "|")
    for name, call in CALLS.items():
        calls = {library.__name__: functools.partial(call, library) for library in (jl, optimize)}
        ours, theirs = (1e3 * timing.best for timing in in_turns(calls, 300).values())
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)
