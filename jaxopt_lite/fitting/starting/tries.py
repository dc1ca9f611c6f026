"""Short fits from many starts, and how good their ends are."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.outcome import Fields, Outcome
from ...engine.program import Rows
from ...plan.better import improves, merit
from ...plan.second_passes import MISSING_POINTS, solve_part
from ..abscissae import order_of_points
from ..curves import CurvePart, Curves
from ..fits import PIECE
from .programs import Projected, Projection, Summed

STEPS = 50  # a try that needs more is crawling, and another start is the better use of the time
# Shares of the cost, and of the squares of the data: more than two ends of one minimum differ by.
CLEARLY_LOWER, _ROUNDING = 1e-6, 1e6
# A negative correlation, as of a fast oscillation, counts beyond so many points, and up to this
# share, since a fit leaves noise a little of it.
_FEWEST_TO_ALTERNATE, _ALTERNATING = 16, 0.9


class Trials(NamedTuple):
    """Each has a row for a curve."""

    x: np.ndarray
    cost: np.ndarray  # inf if there is none
    converged: np.ndarray
    points: np.ndarray
    floor: np.ndarray  # a cost that is only rounding
    shape: np.ndarray  # of the residuals, in standard deviations of what noise would give
    signal: np.ndarray  # the same of the data
    share: np.ndarray  # of the data's variance that is not explained

    @staticmethod
    def of_good_fits(fields: Fields) -> "Trials":
        """For plain least squares that are known to leave only noise."""
        count, size = fields.x.shape
        floor, shape, share = np.zeros((3, count))
        return Trials(
            x=np.array(fields.x),
            cost=fields.sse.astype(float) / 2,
            converged=np.ones(count, bool),
            points=fields.dof + float(size),
            floor=floor,
            shape=shape,
            signal=np.full(count, np.inf),
            share=share,
        )

    def take(self, rows: Any) -> "Trials":
        return Trials(*(field[rows] for field in self))

    def put(self, rows: Any, other: "Trials") -> None:
        for own, new in zip(self, other):
            own[rows] = new

    @property
    def merit(self) -> np.ndarray:
        return np.asarray(merit(np.maximum(self.cost, self.floor), self.converged))

    def beats(self, other: "Trials") -> np.ndarray:
        return np.asarray(improves(self.merit, other.merit, CLEARLY_LOWER))

    def improve(self, rows: np.ndarray, other: "Trials") -> np.ndarray:
        """Take those of `other` that are clearly lower, and say which."""
        better = other.beats(self.take(rows))
        self.put(rows[better], other.take(better))
        return better


def _shape(products: np.ndarray, points: np.ndarray) -> np.ndarray:
    """By Fisher's transform of the correlations. Fitting makes them negative on a few points."""
    correlation = np.nan_to_num(products[:, 1:] / products[:, :1])
    either_way = np.abs(correlation).max(axis=1) * np.clip(
        1 - _FEWEST_TO_ALTERNATE / points, 0, _ALTERNATING
    )
    return np.asarray(
        np.arctanh(np.minimum(np.maximum(correlation[:, 0] + 1 / points, either_way), 0.999))
        * np.sqrt(points)
    )


def _with_order(part: CurvePart) -> CurvePart:
    order = order_of_points(part)
    aux = order if order is None or order.ndim == 1 else Rows(order, order.dtype)
    return part.having(aux=aux)


def judged(curves: Curves, outcome: Outcome) -> Trials:
    fields = outcome.fields
    sums = curves.changed(_with_order).starting(fields.x).compute(Summed)
    sums = jax.tree.map(lambda a: a.astype(float, copy=False), sums)
    with np.errstate(all="ignore"):
        return Trials(
            x=np.array(fields.x),
            cost=np.where(np.isfinite(sums.cost), sums.cost, np.inf),
            converged=fields.status == 0,
            points=sums.points,
            floor=np.nan_to_num(_ROUNDING * np.finfo(fields.x.dtype).eps ** 2 * sums.size)
            if curves.objective.loss != "poisson"
            else 0 * sums.points,
            shape=_shape(sums.residual, sums.points),
            signal=_shape(sums.centred, sums.points),
            share=np.nan_to_num(
                sums.residual[:, 0] / sums.centred[:, 0], nan=np.inf, posinf=np.inf
            ),
        )


def briefly(curves: Curves, starts: np.ndarray | None, steps: int = STEPS) -> Outcome:
    """The first pass alone, which still has its doubts. Without `starts`, from the given ones."""

    def solve(part: CurvePart) -> Outcome:
        limits = part.problem.limits
        most: Any = np.minimum(limits.max_steps, np.int32(steps))[...]
        brief = part.having(limits=limits._replace(max_steps=most))
        return solve_part(brief, [MISSING_POINTS], curves.execution, verdict=False)

    return (curves if starts is None else curves.starting(starts)).together(solve)


def _repeated(curves: Curves, times: int) -> Curves:
    return curves if times == 1 else curves.take(np.repeat(np.arange(curves.count), times))


def projected(curves: Curves, points: np.ndarray, linear: tuple[int, ...]) -> Projection:
    """`points` are (curves, any number, n)."""
    if points.shape[1] > (most := max(PIECE // curves.problem.extra.y.shape[0], 1)):
        runs = (points[:, first : first + most] for first in range(0, points.shape[1], most))
        parts = zip(*(projected(curves, run, linear) for run in runs))
        return Projection(*(np.concatenate(part, axis=1) for part in parts))
    program, found = functools.partial(Projected, linear=linear), []
    for rows in curves.in_pieces(points.shape[1]):
        own = curves if len(rows) == curves.count else curves.take(rows)
        with np.errstate(over="ignore"):
            starts = points[rows].reshape(-1, points.shape[2]).astype(curves.precision.dtype)
        found.append(_repeated(own, points.shape[1]).starting(starts).compute(program))
    sse, x = (np.concatenate(parts) for parts in zip(*found))
    x = feasible_for_counts(curves, x.reshape(points.shape), linear)
    return Projection(sse.reshape(points.shape[:2]), x)


def feasible_for_counts(curves: Curves, x: np.ndarray, linear: tuple[int, ...]) -> np.ndarray:
    """Least squares may leave a baseline below 0. `x` is (curves, any number, n)."""
    if curves.objective.loss != "poisson":
        return x
    flat = x.reshape(-1, x.shape[2])
    if (rows := np.flatnonzero(np.any(flat[:, linear] < 0, axis=1))).size:
        cost = curves.take(rows // x.shape[1]).starting(flat[rows]).compute(Summed).cost
        failed = np.ix_(rows[~np.isfinite(cost)], linear)
        flat[failed] = np.abs(flat[failed])
    return flat.reshape(x.shape)


def best_in_groups(found: Projection, groups: int) -> np.ndarray:
    """The lowest point of each run of them, since the lowest of all are often alike."""
    count, _, size = found.x.shape
    best = found.sse.reshape(count, groups, -1).argmin(axis=2)
    return np.take_along_axis(found.x.reshape(count, groups, -1, size), best[..., None, None], 2)[
        :, :, 0
    ]


def from_each(curves: Curves, starts: np.ndarray) -> Trials:
    """`starts` are (curves, any number, n). For each curve its ends follow, the best first."""
    repeated, (count, each, size) = _repeated(curves, starts.shape[1]), starts.shape
    ends = judged(repeated, briefly(repeated, starts.reshape(-1, size)))
    order = np.argsort(ends.merit.reshape(count, each), axis=1, kind="stable")
    return ends.take((order + each * np.arange(count)[:, None]).ravel())
