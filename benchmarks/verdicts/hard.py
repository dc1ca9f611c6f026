"""Every method on the hard cases. With a commit in the variable BASELINE, that one is judged."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

from ..compiled_peers import baseline
from .fits import CLOSE_BY, GAIN, NO_GAIN
from .hard_cases import CASES, Case
from .minima import gain
from .tally import Tally

FREE = (
    None, "trust-region", "newton", "dogleg", "marquardt", "bfgs", "lbfgs", "sr1", "dfp",
    "one-step-bfgs", "cg", "steepest-descent", "nelder-mead", "powell", "spendley", "coordinate",
    "random-search", "grid",
)  # fmt: skip
CONSTRAINED = None, "sqp", "augmented-lagrangian", "penalty"
SETTINGS = [
    (name, method)
    for name, case in CASES.items()
    for method in (CONSTRAINED if case.options else FREE)
]
_STEP, _DEFINITE = 1e-5, 1e-6  # of x, and of the Hessian's diagonal


def _newton_gain(case: Case, x: np.ndarray, data: np.ndarray) -> np.ndarray:
    """By differences in extended precision; inf unless the Hessian is plainly definite."""
    x, size = x.astype(np.longdouble), x.shape[1]
    steps = np.eye(size)[:, None] * _STEP * np.maximum(np.abs(x), 0.1)
    f = functools.partial(lambda step: case.fun(np, x + step, data))
    slopes = np.array([f(u) - f(-u) for u in steps], float).T / 2
    pairs = itertools.product(steps, steps)
    bends = np.array([f(u + v) - f(u - v) - f(v - u) + f(-u - v) for u, v in pairs], float) / 4
    hessian = np.nan_to_num(bends.T.reshape(-1, size, size), posinf=0, neginf=0)
    unit = np.abs(np.einsum("kii->ki", hessian)) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian * unit[:, None] * unit[..., None]))
    gains = np.sum(np.einsum("ki,kij->kj", slopes * unit, vectors) ** 2 / values, axis=1) / 2
    return np.where(values[:, 0] > _DEFINITE, gains, np.inf)


def _is_feasible(case: Case, x: np.ndarray) -> np.ndarray:
    if not case.options:
        return np.ones(len(x), bool)
    constraint = case.options["constraints"]
    values = np.array([np.ravel(constraint.fun(row, None)) for row in x])
    return np.all((values > constraint.lower - 1e-6) & (values < constraint.upper + 1e-6), axis=1)


@functools.cache
def _sample(name: str, count: int, seed: int) -> Any:
    points = 10 + 2 * (seed % 11)
    return CASES[name].draw(np.random.default_rng(seed), count, points)


def judge(name: str, method: str | None, count: int, seed: int, backend: str = "auto") -> Tally:
    case, (starts, data, lowest), package = (
        CASES[name],
        _sample(name, count, seed),
        baseline() or jl,
    )
    options = dict(case.options or {})
    if options:
        options["constraints"] = package.Constraint(**vars(options["constraints"]))
    found = package.minimize_batch(
        functools.partial(case.fun, jnp),
        starts,
        (data,),
        method=method,
        backend=backend,
        progress=False,
        **options,
    )
    with np.errstate(all="ignore"):
        value = case.fun(np, found.x.astype(np.longdouble), data).astype(float)
        if lowest is not None:  # the end may lie on a wall, but for the rounding of a sum
            value = np.fmin(value, case.fun(np, found.x * (1 - 1e-13), data))
        left = _newton_gain(case, found.x, data) if lowest is None else value - lowest
        left /= np.abs(value) + 1e-9
        is_sound = np.abs(found.fun - value) <= GAIN * np.abs(value) + 1e-12
        is_sound &= _is_feasible(case, found.x) & ~case.is_degenerate(found.x, data)
    for row in np.flatnonzero(found.success & is_sound & ~(left <= GAIN) & (lowest is None)):
        fun = functools.partial(lambda x, own: float(case.fun(np, x, own)), own=data[row])
        left[row] = gain(fun, found.x[row], (-np.inf, np.inf), CLOSE_BY)

    def labels(rows: np.ndarray) -> list[str]:
        return [
            f"{name} by {method}, seed {seed}, row {row} of {count}: "
            f"{jl.Status(found.status[row]).name} at {found.x[row]}, which leaves {left[row]:.2g}"
            for row in np.flatnonzero(rows)
        ]

    wrong = labels(found.success & ~(is_sound & (left <= GAIN)))
    missed = labels(~found.success & is_sound & (np.abs(left) < NO_GAIN))
    return Tally(count, int(found.success.sum()), wrong, missed)
