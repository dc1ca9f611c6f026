"""What the noise and the lines say of ends around which f is no parabola."""

from typing import Any, NamedTuple

import numpy as np

from ...core.convergence import AT_REST
from ...core.status import Status
from .aside import on_bounds
from .ends import Doubted
from .lines import FAR, Lines, Side, first_lengths
from .noise import Noise
from .quadratic import MOST_VARIABLES, NO_GAIN, ZERO, Model
from .slopes import NewtonStep

_NOISES = 10  # a change of f counts beyond so many of its second differences
# Powers of eps, as shares of f. A success must not be so far above a point close by, nor so noisy.
_CLEAR_GAIN = 0.4
# Noise leaves no minimum to be found beyond this share of what f changes further out, or beyond its
# square as a share of f.
_UNRESOLVED = 0.01
# Of a line, in sizes of x. A variable that has not moved may be of quite another order than its
# start. For any other, a look so far out would only find the rounding of terms that cancel.
_LENGTHS = FAR, 4**14
_RAN_AWAY = 1e8  # times its start, or 1: even a sharp edge cannot be told from a tail there
_STEEP = 0.1  # of x: an axis along which f has not risen by then is level
_TAKES_PART = 0.05  # of the largest share of a direction


class Findings(NamedTuple):
    """A row for each end."""

    status: np.ndarray  # what it is, unless there is a lower point
    runs_off: np.ndarray
    lowest: np.ndarray  # the lowest point that was seen before f rose again
    gain: Any  # there
    least_gain: np.ndarray  # that is not noise
    clear_gain: np.ndarray  # that refutes a success
    is_slope: Any  # f falls at once toward that point, and rises on the other side
    is_smooth: np.ndarray  # the gradient is as good as 0, and not for a plateau along an axis


def _directions(ends: Doubted, model: Model | None, moving: Any = True) -> tuple[np.ndarray, int]:
    """Each is as long as x is large. The first are the axes, of which the number follows."""
    x, reach, way = ends.x, ends.reach, ends.x - ends.start
    moved_most = np.argsort(-np.abs(way) / reach, axis=1)[:, :MOST_VARIABLES, None]
    axes = (moved_most == np.arange(x.shape[1])) * reach[:, None]
    others = [(way * moving)[:, None], (x * moving)[:, None]]
    if model is not None:
        others += [model.newton[:, None], model.directions]
    elif ends.has_slopes:
        others += [ends.run(NewtonStep, ends.start).step[:, None]]
    oblique = np.nan_to_num(np.concatenate(others, axis=1))
    oblique /= np.fmax.reduce(np.abs(oblique) / reach[:, None], axis=2, keepdims=True)
    oblique[np.count_nonzero(oblique, axis=2) < 2] = 0
    # A variable that is far below its size may be so on its way to a pole.
    own = axes * np.where(np.abs(x) < reach * ends.eps**0.5, np.abs(x) / reach, 0)[:, None]
    return np.nan_to_num(np.concatenate([axes, oblique, own], axis=1)), axes.shape[1]


def _survey(
    ends: Doubted, model: Model | None, least: np.ndarray, first: np.ndarray, moving: Any = True
) -> tuple[np.ndarray, int, Side]:
    directions, axes = _directions(ends, model, moving)
    has_moved = np.abs(ends.x - ends.start) > _TAKES_PART * ends.reach
    lengths = np.where(np.any((directions != 0) & has_moved[:, None], axis=2), *_LENGTHS)
    sides = ends.run(Lines, directions, lengths, least, first).sides
    return directions, axes, Side(*map(np.array, sides))


def _lines(
    ends: Doubted, model: Model | None, least: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, int, Side]:
    """Some variables may run off together while the others stay, and get lines of their own."""
    directions, axes, sides = _survey(ends, model, least, first)
    has_tail = np.any((directions[:, :axes] != 0) & sides.is_tail[:, :axes].any(2)[..., None], 1)
    is_level = np.all(sides.lowest_at == 0, axis=(1, 2))
    if len(rows := np.flatnonzero(is_level & (has_tail.sum(axis=1) > 1) & ~has_tail.all(axis=1))):
        own = ends.take(rows)
        part = None if model is None else Model(*(field[rows] for field in model))
        directions[rows], _, found = _survey(own, part, least[rows], first[rows], has_tail[rows])
        ends.put(rows, own)
        for field, new in zip(sides, found):
            field[rows] = new
    return directions, axes, sides


def _slope(ends: Doubted) -> np.ndarray:
    """The most that f changes with one variable's size, to first order; NaN without a gradient."""
    if ends.problem.sides is not None:
        return np.asarray(ends.fields.optimality * ends.reach.max(axis=1))
    if ends.fields.grad is None:
        return np.full(len(ends.x), np.nan)
    return np.asarray(np.max(np.abs(ends.fields.grad) * ends.reach * ~on_bounds(ends), axis=1))


def findings(ends: Doubted, model: Model | None) -> Findings:
    eps, (lower, upper), rows = ends.eps, ends.sides, np.arange(len(ends.x))
    scatter = ends.run(Noise, ends.start)
    size, fall = np.abs(scatter.value), np.fmin(np.abs(scatter.start_value - scatter.value), 1)
    # A start on a floor of 0 tells nothing of the range of f.
    far = np.fmin(scatter.far_change, 1)
    fall = np.where(size + fall < eps * far, far, fall)
    floor = _NOISES * scatter.noise + ZERO * np.finfo(size.dtype).eps * fall
    least = eps**NO_GAIN * size + floor + np.maximum(ends.ignored, np.finfo(size.dtype).tiny)
    is_smooth = _slope(ends) <= eps**AT_REST * (size + fall)
    directions, axes, sides = _lines(ends, model, least, first_lengths(is_smooth, ends.x.dtype))
    both = np.stack([directions, -directions], axis=2)

    shares = np.abs(both) / ends.reach[:, None, None]
    is_endless = np.where(both > 0, upper[:, None, None], -lower[:, None, None]) == np.inf
    takes_part = shares > _TAKES_PART * np.fmax.reduce(shares, axis=3, keepdims=True)
    is_far = np.abs(ends.x) > _RAN_AWAY * np.maximum(np.abs(ends.start), 1)
    nears_a_limit = (sides.is_open & sides.is_tail[..., ::-1])[..., None]
    is_level = (sides.rises_at >= 1) & (sides.rises_at[..., ::-1] < np.inf)
    nears_a_limit = nears_a_limit | is_far[:, None, None] & is_level[..., None]
    runs_off = np.any(nears_a_limit & is_endless & takes_part, axis=(1, 2))
    rises = sides.rises_at[:, :axes] < np.inf
    is_enclosed = np.all(
        rises | ~is_endless[:, :axes].any(3, where=takes_part[:, :axes]), axis=(1, 2)
    )
    is_floor = is_enclosed & rises.any(axis=(1, 2)) & ~sides.is_tail.any(axis=(1, 2))
    depth = np.fmin(scatter.far_change, _UNRESOLVED * (size + fall))
    is_unresolved = (scatter.noise > _UNRESOLVED * depth) | ~is_enclosed
    # Nor does one that is all but there, as on a kink that another search has found.
    extent = np.where(size + fall < eps**0.5 * far, far, size + fall)
    is_unresolved &= scatter.noise > eps**_CLEAR_GAIN * extent
    status = np.select(
        [is_unresolved & scatter.is_steady, runs_off.any(axis=1), is_unresolved, is_floor],
        [Status.UNBOUNDED, Status.RUNS_OFF, Status.STALLED, Status.CONVERGED],
        ends.fields.status,
    )

    runs_off &= (status == Status.RUNS_OFF)[:, None]
    status[runs_off.any(axis=1) & (ends.fields.status == Status.FLAT)] = Status.FLAT

    line, side = np.divmod(sides.lowest.reshape(len(rows), -1).argmin(axis=1), 2)
    step = sides.lowest_at[rows, line, side, None] * both[rows, line, side]
    is_slope = (sides.rises_at[rows, line, 1 - side] <= sides.lowest_at[rows, line, side]) & (
        sides.rises_at[rows, line, side] < np.inf
    )
    is_held = np.any((directions[:, :axes] != 0) & on_bounds(ends)[:, None], axis=2)
    is_steep = np.sum(sides.rises_at[:, :axes] < _STEEP, axis=2) + is_held >= 2
    is_steep |= ~directions[:, :axes].any(axis=2)
    return Findings(
        status=status,
        runs_off=runs_off,
        lowest=np.clip(ends.x + step, lower, upper),
        gain=scatter.value - sides.lowest[rows, line, side],
        least_gain=least,
        clear_gain=eps**_CLEAR_GAIN * size + _NOISES * floor,
        is_slope=is_slope,
        is_smooth=is_smooth & (is_steep.all(axis=1) | (ends.problem.sides is not None)),
    )
