"""Derivatives of a Python function by finite differences, for many problems at once.

A step follows its variable's size, so units do not matter. Where that changes the function too
little to show above its noise, or so much that it is no longer straight, the step is adapted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# (points, the problem of each) -> a row of values for each
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ROUNDS = 5
_MOST_GROWTH = 1e4  # of a step in one round
_SLACK = 100  # a change may be this far outside of its range before it is taken again
_CLEAR = 1e4  # times the noise
# Times the usual share of the function. Beyond them its rounding, or its curvature, spoils a slope.
_WEAK, _STRONG = 1e-2, 10
_BEND = 1.5  # a power of that share; the bend of a well-scaled function is its square
_LONGEST = 1e-4  # of a variable, unless the usual step is longer
_POINT_ENTRIES = 1 << 22  # held at once
_SHORT_ROW = 48
# A second difference is checked at steps so many times shorter. A kink off centre can pass at one.
_FINER = (2, 8)


class Stencil(NamedTuple):
    """Where derivatives are wanted. Each array has a row for each problem."""

    x: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    typical: np.ndarray  # the size of a variable that is 0
    noise: np.ndarray  # a column
    largest: np.ndarray  # of the values so far, likewise
    earlier: np.ndarray  # x, when slopes were last wanted
    sizes: np.ndarray  # (problems, 2, n): the range of sizes whose steps have served; it is updated
    least: np.ndarray  # the size that a smaller variable counts as

    def take(self, rows: np.ndarray) -> "Stencil":
        return Stencil(*(array[rows] for array in self))

    @property
    def size(self) -> np.ndarray:
        """Of each variable, as far as its step is concerned."""
        size = np.clip(np.maximum(np.abs(self.x), self.least), self.sizes[:, 0], self.sizes[:, 1])
        # A bound such as 1e-30 stands for 0.
        is_nothing = (self.x <= self.lower) & (np.abs(self.x) < self.noise * self.typical)
        return np.where((size > 0) & ~is_nothing, size, self.typical)


def _moved(
    evaluate: Evaluate, site: Stencil, rows: np.ndarray, *moves: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """The values with some variables set anew: a move is the variable and its value, by point."""
    found, most = [], max(_POINT_ENTRIES // site.x.shape[1], 1)
    for first in range(0, len(rows), most):
        span = slice(first, first + most)
        points = site.x[rows[span]]
        for columns, values in moves:
            points[np.arange(len(points)), columns[span]] = values[span]
        found.append(evaluate(points, rows[span]))
    return found[0] if len(found) == 1 else np.concatenate(found)


def _largest(values: np.ndarray) -> np.ndarray:
    if values.shape[-1] < _SHORT_ROW < len(values):  # NumPy reduces along a short last axis slowly
        return np.asarray(np.fmax.reduce(np.abs(values.T, order="C"), axis=0, initial=0)).T
    return np.asarray(np.fmax.reduce(np.abs(values), axis=-1, initial=0))


def _quotients(
    evaluate: Evaluate, site: Stencil, step: np.ndarray, wanted: np.ndarray, central: bool
) -> tuple[np.ndarray, np.ndarray, Any]:
    """For the wanted variables: the slopes, the largest change by their step, and its bend."""
    rows, columns = np.nonzero(wanted)
    x, low, high, step = (a[wanted] for a in (site.x, site.lower, site.upper, step))
    reaches = 2 if central else 1
    reach = np.minimum(step, np.maximum(high - x, x - low) / reaches)
    reach = np.where(high - x >= reaches * reach, reach, -reach)

    def change(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        there = np.clip(x + offset, low, high)
        rise = _moved(evaluate, site, rows, (columns, there))
        rise -= site.value[rows]
        return (there - x)[:, None], rise

    a, rise = change(reach)
    if not central:
        size = _largest(rise)
        rise /= a
        return rise, size, 0
    b, other = change(np.where((x - step >= low) & (x + step <= high), -reach, 2 * reach))
    slopes = (rise / a * b - other / b * a) / (b - a)
    # At the edge of the function's domain one side is all there is.
    one_sided = np.where(np.isfinite(rise), rise / a, other / b)
    slopes = np.where(np.isfinite(slopes), slopes, one_sided)
    return slopes, np.maximum(_largest(rise), _largest(other)), _largest(rise - other * (a / b))


def _adapted(
    evaluate: Evaluate, site: Stencil, *, central: bool, is_objective: bool, rounds: int = _ROUNDS
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (problems, variables, outputs), and the change by each variable's step."""
    share, own = site.noise ** (1 / 3 if central else 1 / 2), np.abs(site.x)
    least = np.minimum(_CLEAR * site.noise / share, 1) * own
    most = np.maximum(np.maximum(_LONGEST / share, 1) * own, np.maximum(site.typical, 1))
    if central and not is_objective:  # nothing tells the units of a variable that is 0
        most = np.where(own == 0, np.inf, most)
    slopes, change = np.zeros((*own.shape, site.value.shape[1])), np.zeros(own.shape)
    bend = np.zeros(own.shape)
    wanted, size, level = site.lower < site.upper, site.size, _largest(site.value)[:, None]
    for _ in range(rounds):
        if not wanted.any():
            break
        found = _quotients(evaluate, site, share * size, wanted, central)
        slopes[wanted], change[wanted], bend[wanted] = found
        if is_objective:  # near its minimum the change is of second order
            low, power = np.minimum(_CLEAR * site.noise, share**2) * site.largest, 1 / 2
        else:
            terms = np.maximum(share * level, _largest(change * np.minimum(own / size, 1))[:, None])
            low, power = _WEAK * np.minimum(terms, share * _SLACK * site.largest), 1
        high = np.maximum(_STRONG * share * site.largest, _SLACK * low)
        growth = np.where(
            change > 0, np.minimum((low / change) ** power, _MOST_GROWTH), _MOST_GROWTH
        )
        site.sizes[:, 0] = np.minimum(size * growth, most)
        longest, is_coarse = size * high / change, (change > high * _SLACK) | ~np.isfinite(change)
        if central:  # the bend tells how long a step is beside the function's own features
            most_bend = share**_BEND * site.largest
            longest = np.fmin(longest, size * np.sqrt(most_bend / bend))
            is_coarse |= bend > most_bend * _SLACK
        site.sizes[:, 1] = np.maximum(longest, np.maximum(least, site.sizes[:, 0]))
        site.sizes[:, 1][~(site.sizes[:, 1] > 0) | (change == 0)] = np.inf
        better = site.size
        wanted &= (change <= low / _SLACK) & (better > 2 * size) | is_coarse & (better < size / 2)
        size = np.where(wanted, better, size)
    # What had no effect here may have one at the next point.
    site.sizes[:, 0][change == 0] = 0
    return slopes, change


def slopes(evaluate: Evaluate, site: Stencil, scheme: str, is_objective: bool) -> np.ndarray:
    """Forward where that is accurate, since it costs half."""
    if scheme == "central":
        return _adapted(evaluate, site, central=True, is_objective=is_objective)[0]
    if is_objective:  # steps are adapted by central differences only
        found, change = _adapted(
            evaluate,
            site._replace(sizes=site.sizes.copy()),
            central=False,
            is_objective=True,
            rounds=1,
        )
        # A forward slope is biased by half the curvature times the step, which shows near the end.
        share = _largest(change) / np.abs(site.value[:, 0])
        blur, limit = site.noise[:, 0], site.noise[:, 0] ** (1 / 4)
        unclear = ~((share > blur / limit) & (share < limit)) | np.any(change == 0, axis=1)
        unclear |= np.all(np.abs(site.x - site.earlier) <= limit[:, None] * site.size, axis=1)
    else:
        found, _ = _adapted(evaluate, site, central=False, is_objective=False)
        unclear = np.zeros(len(found), bool)
    if scheme == "forward":
        unclear[:] = False
    if not np.isfinite(found).all():
        unclear |= np.any(~np.isfinite(found) & np.isfinite(site.value)[:, None], axis=(1, 2))
    if len(rows := np.flatnonzero(unclear)):
        part = site.take(rows)
        found[rows] = slopes(lambda at, own: evaluate(at, rows[own]), part, "central", is_objective)
        site.sizes[rows] = part.sizes
    return found


def of_slopes(evaluate: Evaluate, site: Stencil) -> np.ndarray:
    """The second derivatives, from a `site` whose values are the user's own first ones."""
    count, size = site.x.shape
    found, wanted = np.zeros((count, size, site.value.shape[1])), site.lower < site.upper
    step = np.sqrt(site.noise) * np.maximum(np.abs(site.x), site.typical)
    if wanted.any():
        found[wanted] = _quotients(evaluate, site, step, wanted, False)[0]
    both = found.reshape(count, size, size, -1)
    return np.asarray((both + both.swapaxes(1, 2)) / 2)


def _on_a_kink(
    evaluate: Evaluate, site: Stencil, step: np.ndarray, bends: np.ndarray
) -> np.ndarray:
    """For each variable and output, whether its second difference is not of second order.

    Such a bend would pass for a huge curvature, beside which any slope looks like none.
    """

    def disagrees(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        x, coarse = site.x[rows, columns], bends[rows, columns]
        blur, found = _SLACK * site.noise[rows] * site.largest[rows], np.zeros(coarse.shape, bool)
        for times in _FINER:
            short = step[rows, columns] / times
            ends = sum(_moved(evaluate, site, rows, (columns, x + way)) for way in (short, -short))
            fine = times**2 * (ends - 2 * site.value[rows])
            found |= np.abs(fine - coarse) > np.abs(coarse) / 2 + times**2 * blur
        return found

    found = np.zeros(bends.shape, bool)
    # A kink bends more than anything smooth, so one variable tells whether to try them all.
    suspect = disagrees(np.arange(len(bends)), np.argmax(_largest(bends), axis=1))
    if (wanted := suspect.any(axis=1, keepdims=True) & (step > 0)).any():
        found[wanted] = disagrees(*np.nonzero(wanted))
    return found


def curvatures(evaluate: Evaluate, site: Stencil) -> np.ndarray:
    """Second derivatives from n^2 + n + 4 values, about a centre that leaves room in the box."""
    count, size = site.x.shape
    step = np.minimum(site.noise ** (1 / 4) * site.size, (site.upper - site.lower) / 2)
    centre = np.clip(site.x, site.lower + step, site.upper - step)
    value, shifted = site.value.copy(), np.flatnonzero(np.any(centre != site.x, axis=1))
    if len(shifted):
        value[shifted] = evaluate(centre[shifted], shifted)
    first, second = np.triu_indices(size)
    rows, i, j = np.repeat(np.arange(count), len(first)), *np.tile([first, second], count)
    there, sums = site._replace(x=centre), -2 * value[rows]
    for sign in (1, -1):
        ends = np.clip(centre + sign * step, site.lower, site.upper)
        sums += _moved(evaluate, there, rows, (i, ends[rows, i]), (j, ends[rows, j]))
    found = np.zeros((count, size, size, value.shape[1]))
    found[rows, i, j] = found[rows, j, i] = sums
    along = found[:, np.arange(size), np.arange(size)]
    mixed = (found - along[:, :, None] - along[:, None]) / 2
    found = np.where(np.eye(size, dtype=bool)[..., None], found, mixed)
    area = (step[:, :, None] * step[:, None])[..., None]
    smooth = ~_on_a_kink(evaluate, there._replace(value=value), step, along)
    return np.where((area > 0) & smooth[:, :, None] & smooth[:, None], found / area, 0)
