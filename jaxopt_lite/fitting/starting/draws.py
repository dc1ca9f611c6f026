"""Values that a parameter may have, by the roles that x, y and the bounds suggest for it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..abscissae import abscissae, varies
from ..curves import CurvePart, Curves

_MOST_PREDICTORS = 3  # those of a volume
_QUANTILES = np.linspace(0, 1, 33)  # so that the cost of a draw does not grow with the points
_FROM_THE_BOX = 0.4  # the share of the draws, where both bounds are finite: the user's own guess
_LEAST_OF_A_BOX = 1e-4  # of a box from 0: people leave a few decades of room above the answer
_NEGATIVE = 0.2  # the share of the draws, since people write models with positive parameters


class Sizes(NamedTuple):
    """Of each curve. The first three have an axis for its predictors that vary, which repeat."""

    places: np.ndarray  # quantiles of x
    step: np.ndarray  # the shortest
    distinct: np.ndarray  # how many values
    levels: np.ndarray  # quantiles of y
    lower: np.ndarray
    upper: np.ndarray

    def take(self, rows: Any) -> "Sizes":
        return Sizes(*(field[rows] for field in self))


def _quantiles(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.interp(_QUANTILES * (len(values) - 1), np.arange(len(values)), values))


def _of_curve(columns: list[np.ndarray], y: np.ndarray) -> list[Any]:
    distinct = [np.unique(x[np.isfinite(x)]).astype(float) for x in columns if varies(x)]
    distinct = [x for x in distinct if len(x) > 1] or [np.arange(max(len(y), 2.0))]
    # The first is most often the one that the parameters belong to.
    chosen = [distinct[k % len(distinct)] for k in range(_MOST_PREDICTORS)]
    levels = np.sort(y[np.isfinite(y)]).astype(float)
    steps, counts = [np.diff(x).min() for x in chosen], list(map(len, chosen))
    return [
        list(map(_quantiles, chosen)),
        steps,
        counts,
        _quantiles(levels if len(levels) else np.ones(1)),
    ]


def sizes_of(curves: Curves) -> Sizes:
    def of(part: CurvePart) -> list[np.ndarray]:
        columns, y = abscissae(part), part.problem.extra.y.read(slice(None))
        rows = (_of_curve([x[k % len(x)] for x in columns], y[k]) for k in range(part.count))
        return [np.array(field, float) for field in zip(*rows)]

    own = map(curves.joined, zip(*map(of, curves.parts)))
    return Sizes(*own, *(np.asarray(side, float) for side in curves.sides()))


class _View:
    """Sizes for some draws, with a row for each curve. `u` and `v` are uniform in (0, 1)."""

    def __init__(self, sizes: Sizes, predictor: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
        self._sizes, self._predictor, self.u, self.v = sizes, predictor, u, v

    def _between(self, read: Callable[[np.ndarray], np.ndarray]) -> Any:
        below, share = np.divmod(self.u * (len(_QUANTILES) - 1), 1)
        return read(below.astype(int)) * (1 - share) + read(below.astype(int) + 1) * share

    def place(self) -> Any:
        return self._between(lambda k: self._sizes.places[:, self._predictor, k])

    def level(self) -> Any:
        return self._between(lambda k: self._sizes.levels[:, k])

    def span(self) -> Any:
        return np.ptp(self._sizes.places, axis=2)[:, self._predictor]

    def size(self) -> Any:
        return np.abs(self._sizes.places).mean(axis=2)[:, self._predictor]

    def height(self) -> Any:
        return np.abs(self._sizes.levels).max(axis=1, keepdims=True)

    def length(self) -> Any:
        step = self._sizes.step[:, self._predictor] / 2
        return step * (5 * self.span() / step) ** self.u

    def frequency(self) -> Any:
        """In turns or in radians, up to half of the rate of sampling."""
        rate = (self._sizes.distinct[:, self._predictor] - 1) / self.span()
        return self.u * rate * np.where(self.v < 0.5, 0.5, math.pi)

    def decades(self, reach: float) -> Any:
        return 10 ** (reach * (2 * self.u - 1))

    def sign(self) -> Any:
        """By later digits of `v` than `one_of` reads."""
        return np.where(self.v * 16 % 1 < _NEGATIVE, -1, 1)

    def one_of(self, *choices: Any) -> Any:
        return np.choose((self.v * len(choices)).astype(int), choices)


def _logarithm(d: _View) -> Any:
    return d.one_of(*(k * np.log(d.length()) for k in (1, -1, 1 / math.log(10))), d.u * 60 - 30)


def _coefficient(d: _View) -> Any:
    return d.decades(3) * d.sign() * d.one_of(*(d.size() ** k for k in (-2, -1, 0, 0, 1, 1, 2)))


# Each with a weight, by how often models have such a parameter. The roles overlap, so a search
# is slower without one of them, and seldom fails.
_ROLES: list[tuple[float, Callable[[_View], Any]]] = [
    (4, _View.place),  # a centre or a threshold
    (4, lambda d: d.length() * d.sign()),  # a width or a lifetime
    (4, lambda d: d.sign() / d.length()),  # a rate
    (3, _View.frequency),
    (2, lambda d: math.pi * (2 * d.u - 1)),  # a phase
    (3, lambda d: d.decades(1.2) * d.sign()),  # an exponent or a ratio
    (1.5, _View.level),  # a baseline or a limit
    (1, lambda d: d.height() * d.decades(1.5) * d.one_of(1, 1, 1 / d.span(), d.span())),
    (1.5, _logarithm),  # of a length or a rate
    (3, _coefficient),  # of a power of x
    (0.5, lambda d: d.decades(14) * d.sign()),  # in other units than x and y
    (0.3, lambda d: d.decades(36)),  # such as an energy in joules or a mass in kilograms
]
_SHARES = np.cumsum([weight for weight, _ in _ROLES]) / sum(weight for weight, _ in _ROLES)


def draw(sizes: Sizes, random: np.random.Generator, columns: np.ndarray) -> np.ndarray:
    """A value of the parameter in each entry of `columns`, for each curve, within its bounds.

    All curves get the same random numbers, so none depends on which others are there.
    """
    flat = columns.ravel()
    roles, (u, v, w) = (
        np.searchsorted(_SHARES, random.random(len(flat))),
        random.random((3, len(flat))),
    )
    predictor, values = (
        random.integers(_MOST_PREDICTORS, size=len(flat)),
        np.empty((len(sizes.step), len(flat))),
    )
    lower, upper = sizes.lower[:, flat], sizes.upper[:, flat]
    with np.errstate(all="ignore"):
        for number, (_, role) in enumerate(_ROLES):
            own = np.flatnonzero(roles == number)
            values[:, own] = role(_View(sizes, predictor[own], u[own], v[own]))
        if np.isfinite([sizes.lower, sizes.upper]).any():
            values = _within(values, lower, upper, u, v, w < _FROM_THE_BOX)
    return np.nan_to_num(values, nan=1).reshape(-1, *columns.shape)


def _within(values: Any, lower: Any, upper: Any, u: Any, v: Any, from_box: Any) -> Any:
    """A box of positive values may span decades, so half of its draws are even in the logarithm."""
    is_outside = (values < lower) | (values > upper)
    least = np.where(lower > 0, lower, upper * _LEAST_OF_A_BOX)
    boxed = np.where(
        (lower >= 0) & (v < 0.5), least * (upper / least) ** u, lower + u * (upper - lower)
    )
    beyond = np.where(np.isfinite(lower), lower + np.abs(values), upper - np.abs(values))
    is_closed = np.isfinite(upper - lower)
    return np.where(
        is_closed & (is_outside | from_box), boxed, np.where(is_outside, beyond, values)
    )
