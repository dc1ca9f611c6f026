"""How noisy a Python function is, as an integrator or a root finder inside it makes it.

The differences of values along a short line fall with their order until only noise is left (More
and Wild, 2011, SIAM Journal on Scientific Computing 33, 1292-1314).
"""

import math
from collections.abc import Sequence

import numpy as np

from .caller import Caller, Operand, Refusals
from .function import Guide

EPSILON = float(np.finfo(float).eps)
# Shares of x between the points of a line. Only the long one meets the jumps of an integrator.
# The short ones are for a variable such as a date, which is large beside the change that matters.
FAR = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
NEAR = FAR[1:]
_POINTS, _ORDERS = 7, (3, 4, 5)
_ROUNDING = 50 * EPSILON
_MOST = 1e-3  # anything larger is a step in the function itself
_PERSISTS = 0.1  # unlike a kink or a sharp bend, noise does not shrink with the line


def typical(start: np.ndarray) -> np.ndarray:
    size = np.abs(start)
    return np.where((size > 0) & (size < 1), size, 1.0)


def _level(values: np.ndarray, spacing: float) -> float:
    """NaN if the line shows nothing."""
    values = values[:, np.isfinite(values).all(axis=0)]
    if not np.any(values != values[0]):
        return math.nan
    values = values / np.abs(values).max()

    def size(order: int) -> float:
        return float(
            np.sqrt(np.mean(np.diff(values, order, axis=0) ** 2) / math.comb(2 * order, order))
        )

    return min(map(size, _ORDERS)) / max(size(0), size(1) / spacing)


def noise_at(
    guide: Guide,
    x: np.ndarray,
    values: Sequence[Operand],
    spacings: Sequence[float],
    *,
    across: bool,
) -> float:
    """For one problem, whose `guide` and `values` have no rows. The line may go `across` x."""
    uneven = 1 / (1 + 0.618 * (np.arange(len(x)) % 3))
    direction = uneven * np.where(x == 0, typical(guide.start), np.abs(x))
    owners = np.zeros(_POINTS, int)

    def level(caller: Caller, spacing: float) -> float:
        reach = _POINTS * spacing * direction
        up, down = x + reach <= guide.upper, x - reach >= guide.lower
        step = spacing * direction * np.where(up, 1, np.where(down, -1, 0))
        first = np.where(across & up & down, -_POINTS / 2 + 1, 1)
        points = x + (first + np.arange(_POINTS)[:, None]) * step
        return _level(caller.values(points, owners, values, Refusals()), spacing)

    def of(caller: Caller) -> float:
        found = level(caller, spacings[0])
        if math.isnan(found):  # its values may be rounded to a few digits
            return level(caller, 100 * spacings[0])
        for spacing in spacings[1:]:
            if found <= _ROUNDING or not (finer := level(caller, spacing)) < _PERSISTS * found:
                break
            found = finer
        return found

    found = max((n for n in map(of, guide.callers) if _ROUNDING < n < _MOST), default=0.0)
    # Coarse, so that it seldom depends on which problems were measured.
    return float(4.0 ** math.ceil(math.log(found, 4))) if found else EPSILON
