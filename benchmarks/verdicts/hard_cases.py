"""Objectives that invite a wrong status, each with what an independent judge needs.

A function takes the array module, x and one problem's data. With NumPy it also takes a row for each
problem, in extended precision, and then avoids the cancellations of the formula as it is typed.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
from scipy import special, stats

import jaxopt_lite as jl

Random = np.random.Generator


class Sample(NamedTuple):
    starts: np.ndarray
    data: np.ndarray
    lowest: Any = None  # the only local minimum; NaN where there is none, and None if many


class Case(NamedTuple):
    fun: Callable[..., Any]
    draw: Callable[[Random, int, int], Sample]  # of so many problems with so many points
    # Of ends and their data: on the way to a pole or a limit.
    is_degenerate: Callable[..., Any] = lambda x, data: np.zeros(len(x), bool)
    options: Any = None


def _columns(x: Any) -> list[Any]:
    return [x[..., k, None] for k in range(x.shape[-1])]


def gev(xp: Any, x: Any, y: Any) -> Any:
    place, log_scale, shape = _columns(x)
    logs = xp.log1p(shape * (y - place) / xp.exp(log_scale))
    return xp.sum(log_scale + (1 + 1 / shape) * logs + xp.exp(-logs / shape), axis=-1)


def _maxima(random: Random, count: int, points: int) -> Sample:
    y = stats.genextreme.ppf(
        random.random((count, points)), random.uniform(-0.3, 0.4, (count, 1)), 10, 2
    )
    return Sample(np.c_[y.mean(1), np.log(y.std(1)), np.full(count, 0.1)], y)


def _is_on_a_point(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    place, log_scale, shape = _columns(x)
    return np.min(1 + shape * (y - place) / np.exp(log_scale), axis=1) < 1e-7


def negative_binomial(xp: Any, x: Any, y: Any) -> Any:
    size, mean = map(xp.exp, _columns(x))
    if xp is np:
        steps = np.arange(y.max())
        rising = np.log1p(steps / size[..., None]) * (steps < y[..., None])
        terms = rising.sum(-1) + y * np.log(mean) - (size + y) * np.log1p(mean / size)
        return -np.sum(terms, axis=-1)
    rising = jax.scipy.special.gammaln(y + size) - jax.scipy.special.gammaln(size)
    return -xp.sum(rising + size * xp.log(size / (size + mean)) + y * xp.log(mean / (size + mean)))


def _counts(random: Random, count: int, points: int) -> Sample:
    y = random.poisson(
        random.gamma(size := 10 ** random.uniform(0, 2, (count, 1)), 6 / size, (count, points))
    )
    return Sample(np.zeros((count, 2)), y.astype(float))


def mixture(xp: Any, x: Any, y: Any) -> Any:
    odds, first, log_first, second, log_second = _columns(x)
    one = odds - log_first - ((y - first) / xp.exp(log_first)) ** 2 / 2
    other = -log_second - ((y - second) / xp.exp(log_second)) ** 2 / 2
    return xp.sum(xp.logaddexp(0, odds) - xp.logaddexp(one, other), axis=-1)


def _two_groups(random: Random, count: int, points: int) -> Sample:
    y = random.normal(random.uniform(0, 4, (count, 1)) * (np.arange(points) % 2))
    starts = random.normal(size=(count, 5)) * [1, 2, 1, 2, 1]
    starts[::10] = 0  # the two are alike, and a gradient keeps them so
    return Sample(starts, y)


def _has_lost_a_group(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (np.abs(x[:, [0, 2, 4]]).max(axis=1) > 14) | (np.abs(x[:, [1, 3]]).max(axis=1) > 1e4)


def logistic(xp: Any, x: Any, data: Any) -> Any:
    offset, slope = _columns(x)
    z, y = offset + slope * data[..., 0, :], data[..., 1, :]
    return xp.sum(xp.logaddexp(0, z * (1 - 2 * y)) if xp is np else xp.logaddexp(0, z) - y * z, -1)


def _outcomes(random: Random, count: int, points: int) -> Sample:
    doses = random.integers(0, 12, (count, points)).astype(float)
    y = random.random(doses.shape) < special.expit(random.uniform(0.3, 3, (count, 1)) * (doses - 5))
    return Sample(np.zeros((count, 2)), np.stack([doses, y], axis=1))


def _is_separated(x: np.ndarray, data: np.ndarray) -> np.ndarray:
    doses, y = data[:, 0], data[:, 1] == 1
    ends = [(doses.min(1, initial=99, where=k), doses.max(1, initial=-1, where=k)) for k in (y, ~y)]
    return (ends[0][0] >= ends[1][1]) | (ends[1][0] >= ends[0][1])


def student(xp: Any, x: Any, y: Any) -> Any:
    place, log_scale, log_dof = _columns(x)
    half = xp.exp(log_dof) / 2
    if xp is np:
        ratio = np.log(special.poch(half.astype(float), 0.5) / np.sqrt(half))
    else:
        gammaln = jax.scipy.special.gammaln
        ratio = gammaln(half + 0.5) - gammaln(half) - xp.log(half) / 2
    squares = ((y - place) / xp.exp(log_scale)) ** 2
    return xp.sum(log_scale - ratio + (half + 0.5) * xp.log1p(squares / (2 * half)), axis=-1)


def _heavy_tails(random: Random, count: int, points: int) -> Sample:
    y = random.standard_t(random.uniform(2, 10, (count, 1)), (count, points))
    return Sample(np.c_[np.median(y, 1), np.zeros(count), np.ones(count)], y)


def lasso(xp: Any, x: Any, data: Any) -> Any:
    gaps = xp.sum(data[..., :3] * x[..., None, :], axis=-1) - data[..., 3]
    return xp.sum(gaps**2, axis=-1) / 2 + 3 * xp.sum(xp.abs(x), axis=-1)


def _regressions(random: Random, count: int, points: int) -> Sample:
    """The best of the solutions for each pattern of signs."""
    data = random.normal(size=(count, points, 4)) + random.normal(size=(count, points, 1))
    normal, lowest = data.swapaxes(1, 2) @ data, np.full(count, np.inf)
    for signs in map(np.array, itertools.product((-1, 0, 1), repeat=3)):
        matrix = np.where(np.outer(signs, signs), normal[:, :3, :3], np.eye(3))
        x = np.linalg.solve(matrix, ((normal[:, :3, 3] - 3 * signs) * signs**2)[..., None])
        lowest = np.minimum(lowest, lasso(np, x[..., 0], data))
    return Sample(random.normal(size=(count, 3)), data, lowest)


def _distance(xp: Any, x: Any, data: Any) -> Any:
    return 1 + xp.sum((x - data[..., 0, :]) ** 2, axis=-1)


def walled(xp: Any, x: Any, data: Any) -> Any:
    return xp.where(xp.sum(x * data[..., 1, :], axis=-1) > 1, 1e10, _distance(xp, x, data))


def penalised(xp: Any, x: Any, data: Any) -> Any:
    return _distance(xp, x, data) + 1e3 * xp.maximum(xp.sum(x * data[..., 1, :], axis=-1) - 1, 0)


def _half_spaces(random: Random, count: int, points: int) -> Sample:
    target, normal = random.normal(size=(2, count, 3)) + 1
    beyond = np.maximum(np.sum(target * normal, axis=1) - 1, 0)
    lowest = 1 + beyond**2 / np.sum(normal**2, axis=1)
    return Sample(-normal * random.random((count, 1)), np.stack([target, normal], axis=1), lowest)


def _in_a_diamond(random: Random, count: int, points: int) -> Sample:
    target = 2 * random.normal(size=(count, 3))
    sums = np.cumsum(-np.sort(-np.abs(target)), axis=1)
    shrinkage = np.max((sums - 2) / np.arange(1, 4), axis=1, initial=0)[:, None]
    lowest = 1 + np.sum(np.minimum(np.abs(target), shrinkage) ** 2, axis=1)
    return Sample(np.full((count, 3), 0.1), target[:, None], lowest)


def rayleigh(xp: Any, x: Any, data: Any) -> Any:
    return xp.sum(data * x**2, axis=-1)


def _on_a_sphere(random: Random, count: int, points: int) -> Sample:
    """A start in a plane of the axes stays there, and may end on a saddle."""
    starts = random.normal(size=(count, 4)) * (random.random((count, 4)) < [1, 0.7, 0.7, 0.7])
    data = random.uniform(1, 5, (count, 4))
    return Sample(starts, data, data.min(axis=1))


ATOMS = np.array(
    [[0, 0, 0, 2, 1, 2, 0, 1, 0], [4, 4, 2, 0, 0, 0, 2, 2, 6], [1, 2, 2, 1, 1, 0, 0, 0, 2]]
)
TOTALS = np.array([2.25, 10.5, 2])
ENERGIES = np.array([4.61, 28.249, 40.604, -94.61, -47.942, 0, 0, -46.03, 26.13]) / 1.9872


def gibbs(xp: Any, moles: Any, energies: Any) -> Any:
    shares = moles / xp.sum(moles, axis=-1, keepdims=True)
    logs = xp.log(np.where(moles > 0, shares, 1) if xp is np else shares)
    return xp.sum(moles * (energies + logs), axis=-1)


def _equilibria(random: Random, count: int, points: int) -> Sample:
    """By the dual: the largest sum of the elements' potentials at which the shares add up to 1."""
    from scipy.optimize import minimize

    def dual(energies: np.ndarray) -> float:
        room = {"type": "ineq", "fun": lambda p: -special.logsumexp(p @ ATOMS - energies)}
        return -minimize(lambda p: -p @ TOTALS, [-30, -5, 0], constraints=room, tol=1e-12).fun

    energies = ENERGIES * random.uniform(0.3, 1.5, (count, 1)) + random.normal(size=(count, 9))
    return Sample(np.ones((count, 9)), energies, np.array(list(map(dual, energies))))


def _within(function: Callable[..., Any], *sides: Any, **more: Any) -> dict[str, Any]:
    return {"constraints": jl.Constraint(lambda x, data: function(x), *sides), **more}


CASES = {
    "gev": Case(gev, _maxima, _is_on_a_point),
    "negative binomial": Case(negative_binomial, _counts, lambda x, y: y.var(1) < y.mean(1) - 1e-9),
    "mixture": Case(mixture, _two_groups, _has_lost_a_group),
    "logistic": Case(logistic, _outcomes, _is_separated),
    "student": Case(student, _heavy_tails, lambda x, y: np.abs(x[:, 1:]).max(axis=1) > 12),
    "lasso": Case(lasso, _regressions),
    "walled": Case(walled, _half_spaces),
    "penalised": Case(penalised, _half_spaces),
    "diamond": Case(_distance, _in_a_diamond, options=_within(lambda x: abs(x).sum(), None, 2)),
    "sphere": Case(rayleigh, _on_a_sphere, options=_within(lambda x: x @ x, 1, 1)),
    "gibbs": Case(
        gibbs,
        _equilibria,
        options=_within(lambda x: ATOMS @ x, TOTALS, TOTALS, bounds=[(0, None)] * 9),
    ),
}
