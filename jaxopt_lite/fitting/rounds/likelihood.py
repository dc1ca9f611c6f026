"""What a likelihood says of each point alone."""

import numpy as np

from ..curves import CurvePart
from .pointwise import OfPoints

_NEAR = 1.25
_FACTORS = 10 ** np.linspace(-4, 1, 16)  # of y: a count may stand for a probability
_LEVELS = np.outer([1, -1], [0.01, 0.1, 0.5, 1, 3]).ravel()  # or for its logit
_REFINEMENTS = 1.5 ** (0.5 ** np.arange(5))
_STEP = 1e-6


def _costs(loss: OfPoints, part: CurvePart, values: np.ndarray, y: np.ndarray) -> np.ndarray:
    try:
        found = loss(part, values, y)
    except (ArithmeticError, ValueError):  # such a value is outside the function's domain
        return np.full(y.shape, np.inf)
    return np.where(np.isfinite(found), found, np.inf)


def likeliest_values(loss: OfPoints, part: CurvePart) -> np.ndarray:
    """Data in the units of the model, to which least squares can be fitted for a start."""
    y = part.problem.extra.y.read(slice(None))
    best, lowest = y.copy(), _costs(loss, part, y, y)

    def improve(values: np.ndarray) -> np.ndarray:
        better = (costs := _costs(loss, part, values, y)) < lowest
        best[better], lowest[better] = values[better], costs[better]
        return np.asarray(better)

    is_off = (lowest == np.inf) & np.isfinite(y) | improve(y * _NEAR) | improve(y / _NEAR)
    is_other = 2 * is_off.sum(axis=1, keepdims=True) > np.sum(np.abs(y) > 0, axis=1, keepdims=True)
    if not is_other.any():
        return np.asarray(y)
    for values in (*(factor * y for factor in _FACTORS), *(level + 0 * y for level in _LEVELS)):
        improve(values)
    for factor in _REFINEMENTS:
        improve(best * factor), improve(best / factor)
    return np.asarray(np.where(is_other, best, y))


def scores(loss: OfPoints, part: CurvePart, values: np.ndarray) -> np.ndarray:
    """How the log-likelihood rises with each value. As residuals do, they have a mean of 0."""
    y, step = part.problem.extra.y.read(slice(None)), _STEP * np.abs(values)
    below, above = (_costs(loss, part, values + sign * step, y) for sign in (-1, 1))
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num((below - above) / (2 * step), nan=0, posinf=0, neginf=0))
