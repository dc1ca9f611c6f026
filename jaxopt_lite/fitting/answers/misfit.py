"""Whether a fit's residuals have a shape, or a size, that noise would not give."""

import dataclasses
from concurrent import futures
from typing import Any

import numpy as np

from ...engine.program import Rows
from ..abscissae import abscissae, along_each_axis, order_along, varies
from ..curves import CurvePart, Curves
from ..rounds.likelihood import scores
from ..rounds.pointwise import OfPoints
from ..starting.programs import Linearised
from ..uncertainty.statistics import FittedValues

# The chance that noise fails each test: of neighbours, of longer waves, and of the size.
_NEIGHBOURS, _WAVES, _SIZE = 0.004, 0.0003, 0.002
_POINTS_FOR_A_LAG, _LEAST_LAGS, _MOST_LAGS = 6, 4, 8
_ROUNDINGS = {4: 1e-5, 8: 1e-7}  # of the values; smaller residuals are rounding or an integrator's
_OUTLYING = 3  # standard deviations
_DEVIATIONS_IN_A_MEDIAN = 1.48  # of the sizes of normal errors
_LEAST_LEVEL = 1e-3  # of the largest value; noise is not taken to shrink below that
_SHORT = 64  # points
_COPIES = 8  # of a piece of the data that are held at once


def misfit(curves: Curves, x: np.ndarray, loss: OfPoints | None = None) -> np.ndarray:
    found, execution = np.zeros(curves.count, bool), curves.execution

    def judge(rows: np.ndarray) -> None:
        piece = curves.take(rows).starting(x[rows])
        with np.errstate(all="ignore"):
            found[rows] = piece.joined(
                [
                    _of_part(piece, part) if loss is None else _by_scores(piece, part, loss)
                    for part in piece.parts
                ]
            )

    pieces = list(curves.in_pieces(_COPIES)) if curves.count else []
    # The first piece compiles, and a function in Python stays on the user's thread.
    alone = len(pieces) if execution.python_reason or loss is not None else 1
    for rows in pieces[:alone]:
        judge(rows)
    with futures.ThreadPoolExecutor(execution.thread_count) as pool:
        list(pool.map(judge, pieces[alone:]))
    return found


def _largest(values: np.ndarray) -> np.ndarray:
    """In size, of each row. NumPy is slow to reduce along a short last axis."""
    return np.asarray(np.abs(values, order="F" if values.shape[1] < _SHORT else "K").max(axis=1))


def _of_part(curves: Curves, part: CurvePart) -> np.ndarray:
    objective, (values, errors, present) = part.objective, curves.run(part, FittedValues).fields
    sigma = part.problem.extra.sigma
    sigma = 1 if sigma is None else sigma.read(slice(None)) if isinstance(sigma, Rows) else sigma
    size = _largest(np.where(present, values / sigma, 0))
    is_inexact = _largest(errors) > _ROUNDINGS[errors.dtype.itemsize] * size
    values, errors = np.abs(values, dtype=float), errors.astype(float)
    dof = present.sum(axis=1) - part.problem.x0.shape[0] + len(objective.shared)
    flagged = np.zeros(len(dof), bool)
    if objective.loss == "poisson":
        errors = np.where(present & (values > 0), errors / np.sqrt(values), 0)
        counted = present & (values >= 1)
        excess = np.sum(np.where(counted, 1 / values, 0), axis=1)
        flagged = _is_too_large(errors * counted, dof - np.sum(present & ~counted, 1), excess)
    elif objective.loss == "linear" and objective.knows_variance:
        flagged = _is_too_large(errors, dof, 0)
    errors /= _largest(errors)[:, None]
    if objective.loss not in ("linear", "poisson"):
        errors = _without_outliers(errors, present)
    if objective.loss == "linear" and part.problem.extra.sigma is None:
        flagged |= _is_shaped_in_any_noise(curves, part, errors, values, present)
    else:
        flagged |= _is_shaped(part, errors, present)
    return np.asarray(flagged & is_inexact & (dof > 0))


def _by_scores(curves: Curves, part: CurvePart, loss: OfPoints) -> np.ndarray:
    values, _, present = curves.run(part, FittedValues).fields
    errors = _without_outliers(np.where(present, scores(loss, part, values), 0), present)
    has_room = present.sum(axis=1) > part.problem.x0.shape[0]
    return np.asarray(_is_shaped(part, errors / _largest(errors)[:, None], present) & has_room)


def _without_outliers(errors: np.ndarray, present: np.ndarray) -> np.ndarray:
    counted = present | ~present.any(axis=1, keepdims=True)
    sizes = np.where(counted, np.abs(np.nan_to_num(errors)), np.nan)
    limit = _OUTLYING * _DEVIATIONS_IN_A_MEDIAN * np.nanmedian(sizes, axis=1, keepdims=True)
    return np.asarray(errors.clip(-limit, limit))


def _is_shaped(part: CurvePart, errors: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Along any predictor or, of an image, any axis."""
    shape, is_complex = part.objective.shape, part.objective.is_complex
    columns = abscissae(part) if shape is None else along_each_axis(shape)
    tests, found = np.maximum(sum(map(varies, columns)), 1), np.zeros(len(errors), bool)
    for x in columns or [np.arange(errors.shape[1] // (1 + is_complex))[None]]:
        ordered = _in_order(errors, present, order_along(x, is_complex))
        found |= _has_shape(ordered, present.sum(axis=1), 1 / tests) & varies(x)
    return found


def _is_shaped_in_any_noise(
    curves: Curves, part: CurvePart, errors: np.ndarray, values: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Noise often grows with the signal, and the few largest residuals would then decide.

    The errors of a fit without weights then show where the noise is least, so a step of the
    weighted fit takes them out.
    """
    level = np.where(present, values, 0)
    level = np.where(present, np.maximum(level / _largest(level)[:, None], _LEAST_LEVEL), 1)
    points, logs = present.sum(axis=1), np.log(level).sum(axis=1)

    def likeliest(part: CurvePart, choices: np.ndarray, rows: Any) -> np.ndarray:
        squares = np.einsum("kcm,kcm->kc", choices, choices)
        deviances = points[rows] * np.log(squares) + np.arange(3)[:, None] * logs[rows]
        chosen = np.argmin(np.nan_to_num(deviances, nan=np.inf), axis=0)
        return _is_shaped(part, choices[chosen, np.arange(len(chosen))], present[rows])

    choices = np.stack([errors, errors / np.sqrt(level), errors / level])
    found = likeliest(part, choices, slice(None))
    if not (rows := np.flatnonzero(found)).size:
        return found
    part, choices = part.take(rows), choices[:, rows]
    apart = dataclasses.replace(part.objective, shared=(), priors=())
    slopes = curves.run(part, lambda _: Linearised(apart)).fields.rows.astype(float)
    slopes = np.nan_to_num(slopes / np.abs(slopes).max(axis=2, keepdims=True), posinf=0, neginf=0)
    for own, power in zip(choices[1:], (0.5, 1)):
        weight = present[rows] / level[rows] ** power
        design = np.nan_to_num(slopes * weight[:, None]).swapaxes(1, 2)
        own -= (design @ (np.linalg.pinv(design, 1e-8) @ own[..., None]))[..., 0]
    found[rows] = likeliest(part, choices, rows)
    return found


def _is_too_large(errors: np.ndarray, dof: np.ndarray, excess: Any) -> np.ndarray:
    """Chi-square. Small counts add `excess` to its variance."""
    from scipy import special

    scale = 2 + excess / dof
    return np.asarray(special.gammaincc(dof / scale, np.sum(errors**2, axis=1) / scale) < _SIZE)


def _in_order(errors: np.ndarray, present: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """With the missing points, which are 0, at the end."""
    if order is not None:
        errors, present = (np.take_along_axis(a, order, 1) for a in (errors, present))
    if present.all():
        return errors
    return np.take_along_axis(errors, np.argsort(~present, axis=1, kind="stable"), 1)


def _has_shape(errors: np.ndarray, points: np.ndarray, share: Any) -> np.ndarray:
    """Von Neumann's ratio, as a beta distribution, and Ljung and Box's sum for longer waves."""
    from scipy import special

    def product(lag: int) -> np.ndarray:
        return np.asarray(
            np.einsum("km,km->k", errors[:, lag:], errors[:, : errors.shape[1] - lag])
        )

    squares, last = product(0), np.take_along_axis(errors, points[:, None] - 1, 1)[:, 0]
    ratio = (2 * squares - 2 * product(1) - errors[:, 0] ** 2 - last**2) / (4 * squares)
    shape = ((points**2 - 1) / np.maximum(points - 2, 1) - 1) / 2
    # Only a ratio more than a deviation below its mean can be so unlikely.
    found = (0.5 - ratio) * np.sqrt(8 * shape + 4) > 1
    found[found] = (
        special.betainc(shape[found], shape[found], ratio[found].clip(0, 1))
        < (np.broadcast_to(_NEIGHBOURS * share, found.shape)[found])
    )
    lags, total = np.minimum(points // _POINTS_FOR_A_LAG, _MOST_LAGS), np.zeros(len(points))
    if lags.max(initial=0) < _LEAST_LAGS:
        return np.asarray(found)
    for lag in range(1, lags.max(initial=0) + 1):
        total += np.where(lag <= lags, (product(lag) / squares) ** 2 / (points - lag), 0)
    chance = special.gammaincc(lags / 2, points * (points + 2) * total / 2)
    return np.asarray(found | (lags >= _LEAST_LAGS) & (chance < _WAVES * share))
