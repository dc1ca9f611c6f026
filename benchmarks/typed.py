"""Functions as people type them: the Python back end against a SciPy loop, and what tracing costs.

With the path of a module that has `JOBS`, each a function of a count that gives
`(model, x, y, p0, options)`, those fits are run too.
"""

import argparse
import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from scipy import integrate, optimize, special

import jaxopt_lite as jl
from jaxopt_lite.functions import check, prepare

T = np.linspace(0.2, 5, 25)
_SCIPY_SECONDS = 3  # of which a batch has about this many


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    found = work()
    return time.perf_counter() - began, found


def _job(model: Callable[..., Any], truth: tuple[float, ...]) -> Callable[[int], Any]:
    def make(count: int) -> Any:
        y = model(T, *truth) + np.random.default_rng(0).normal(0, 0.02, (count, len(T)))
        return model, T, y, np.multiply(truth, 1.2), {}

    return make


def compressibility(pressures: Any, a: Any, b: Any) -> Any:
    """Of a gas after van der Waals: the largest real root of a cubic."""
    largest = []
    for p in pressures:
        roots = np.roots([1, -1 - b * p, a * p, -a * b * p**2])
        largest.append(roots[np.isreal(roots)].real.max())
    return np.array(largest)


JOBS = {
    "a Gaussian, which broadcasts": _job(
        lambda t, a, mu, s, c: a * np.exp(-(((t - mu) / s) ** 2) / 2) + c, (2, 2.5, 0.7, 0.3)
    ),
    "a Bessel function, which broadcasts": _job(lambda t, a, k: a * special.j0(k * t), (2, 0.7)),
    "a loop with `math`": _job(
        lambda t, a, k, c: np.array([a * math.exp(-k * u) + c for u in t]), (2, 0.7, 0.3)
    ),
    "`odeint`": _job(
        lambda t, a, k, c: integrate.odeint(lambda y, t: c - k * y, a, t)[:, 0], (2, 0.7, 0.3)
    ),
}


def _by_scipy(model: Any, x: Any, y: np.ndarray, p0: Any, options: Any) -> tuple[float, Any]:
    """The seconds of the fits, and their sums of squares."""
    seconds, sums = 0.0, []
    for row, curve in enumerate(y):
        own = [a[row] if np.shape(a) == y.shape else a for a in (x if type(x) is tuple else [x])]
        xdata, start = np.array(own if type(x) is tuple else own[0]), np.atleast_2d(p0)
        began = time.perf_counter()
        best, _ = optimize.curve_fit(model, xdata, curve, start[row % len(start)], **options)
        seconds += time.perf_counter() - began
        sums.append(np.sum((model(xdata, *best) - curve) ** 2))
    return seconds, np.array(sums)


def _fits(name: str, make: Callable[[int], Any], backend: str) -> None:
    count = int(
        np.clip(_SCIPY_SECONDS * 2 / min(_by_scipy(*make(2))[0] for _ in range(2)), 40, 20_000)
    )
    model, x, y, p0, options = job = make(count)

    def ours() -> jl.Fit:
        return jl.curve_fit(model, x, y, p0, backend=backend, progress=False, **options)

    (first, _), (again, fit), (theirs, sums) = _timed(ours), _timed(ours), _by_scipy(*job)
    reached = np.mean(fit.sse <= sums * (1 + 1e-6))
    cells = f"{count:,}", fit.backend, f"{first:.1f} s", f"{again / theirs:.3f}", f"{reached:.1%}"
    print(f"| {name} |", " | ".join(cells), "|", flush=True)


def _minimisations(name: str, fun: Callable[[Any], Any], **options: Any) -> None:
    starts = np.random.default_rng(0).uniform(-2, 2, (300, 2))
    (first, _), (again, found) = (
        _timed(lambda: jl.minimize_batch(fun, starts, backend="python", **options))
        for _ in range(2)
    )
    theirs, values = _timed(lambda: [optimize.minimize(fun, x, **options).fun for x in starts])
    reached = np.mean(found.fun <= np.array(values) + 1e-6)
    print(f"| {name} | 300 | python | {first:.1f} s | {again / theirs:.3f} | {reached:.1%} |")


def _with_math(x: Any) -> float:
    return 100 * math.pow(x[1] - x[0] ** 2, 2) + (1 - x[0]) ** 2


def _check() -> None:
    """The time within the calls of Python's own function and the comparisons with it."""
    spent: list[float] = []

    def timed(owner: Any, name: str) -> Any:
        original = getattr(owner, name)

        def call(*args: Any) -> Any:
            seconds, found = _timed(lambda: original(*args))
            spent[-1] += seconds
            return found

        return mock.patch.object(owner, name, call)

    with (
        timed(prepare, "Reference"),
        timed(check.Check, "at_starts"),
        timed(check.Check, "at_answers"),
    ):
        for count in (1, 1000):
            model, x, y, p0, _ = next(iter(JOBS.values()))(count)
            spent.clear()
            for _ in range(200):
                spent.append(0)
                jl.curve_fit(model, x, y, p0)
            print(f"The check of {count:,} Gaussians: {1e3 * np.median(spent):.2f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("module", nargs="?", help="a file with further jobs")
    path = parser.parse_args().module
    warnings.simplefilter("ignore")
    print("| function | problems | back end | first call | time over SciPy's | as low as SciPy |")
    print("|---" * 6 + "|")
    for name, make in JOBS.items():
        _fits(name, make, "python")
    cubic = _job(compressibility, (0.3, 0.1))
    for backend in ("python", "auto"):
        _fits("`np.roots` of a cubic", cubic, backend)
    _minimisations(
        "Rosenbrock's function", lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    )
    _minimisations("the same with `math`", _with_math)
    disc = {"type": "ineq", "fun": lambda x: 1 - math.hypot(*x)}
    _minimisations("the same within a disc", _with_math, constraints=disc)
    if spec := path and importlib.util.spec_from_file_location("jobs", path):
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        for name, make in module.JOBS.items():
            _fits(name, make, "auto")
    _check()


if __name__ == "__main__":
    main()
