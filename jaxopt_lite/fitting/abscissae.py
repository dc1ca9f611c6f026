"""The predictors that vary along a curve, and the order that they give its points."""

import math

import numpy as np

from ..engine.program import Rows
from .arguments.axes import spread_over
from .curves import CurvePart
from .residuals import point_axis


def _points(part: CurvePart) -> int:
    return int(part.problem.extra.y.shape[0]) // (1 + part.objective.is_complex)


def abscissae(part: CurvePart) -> list[np.ndarray]:
    """Each has a row for every curve, or one for all. They may be constant."""
    found = []
    for x in part.problem.operands.predictors:
        if (axis := point_axis(np.broadcast_to(0, x.shape), _points(part))) is not None:
            rows = x.read(slice(None)) if isinstance(x, Rows) else x[None]
            rows = np.moveaxis(rows, axis + (axis >= 0), -1)
            found += list(rows.reshape(len(rows), -1, _points(part)).swapaxes(0, 1))
        elif part.objective.shape is not None and x.shape:
            rows = x.read(slice(None)) if isinstance(x, Rows) else x[None]
            spread = spread_over(rows, part.objective.shape)
            found += [] if spread is None else [spread]
    return found


def along_each_axis(shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis of the points, longest first, their ranks in a walk along its lines."""
    ranks = np.arange(math.prod(shape))
    return [
        np.moveaxis(ranks.reshape(*np.delete(shape, axis), -1), -1, axis).reshape(1, -1)
        for axis in np.argsort(shape, kind="stable")[::-1]
    ]


def varies(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.fmax.reduce(x, axis=-1) > np.fmin.reduce(x, axis=-1))


def order_of_points(part: CurvePart) -> np.ndarray | None:
    """By the first predictor that varies, for all curves or for each. None if they are in it."""
    shape = part.objective.shape
    columns = abscissae(part) if shape is None else along_each_axis(shape)[:1]
    if not columns:
        return None
    x = columns[-1]
    for column in columns[-2::-1]:
        x = np.where(varies(column)[:, None], column, x)
    order = order_along(x, part.objective.is_complex)
    return order if order is None or len(order) > 1 else order[0]


def order_along(x: np.ndarray, is_complex: bool) -> np.ndarray | None:
    if not np.any(x[:, 1:] < x[:, :-1]):
        return None
    # A missing x stays behind its neighbour, as it does where all are in order.
    known = np.maximum.accumulate(np.where(np.isnan(x), 0, np.arange(x.shape[1])), axis=1)
    x = np.nan_to_num(np.take_along_axis(x, known, 1), nan=-np.inf)
    order = np.argsort(x, axis=1, kind="stable").astype(np.int32)
    return np.c_[order, order + x.shape[1]] if is_complex else order
