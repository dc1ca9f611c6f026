"""The starts of a fit with priors, constraints or a likelihood, from plain least squares."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ...core.outcome import Outcome
from ..curves import Curves
from ..further.solver import Scored
from ..starting.symmetries import exchanges
from ..starting.tries import projected
from .likelihood import likeliest_values
from .pointwise import Pointwise, lazily

_MOST_EXCHANGES, _REARRANGED = 200, 2
_CLEARLY_LOWER = 1e-8  # as a share of the cost


def without_further(curves: Curves) -> Curves:
    return curves.with_objective(further=None).observing(lambda part: {"further": None})


def as_plain_squares(curves: Curves, loss: Pointwise | None) -> Curves:
    plain = without_further(curves).with_objective(priors=())
    plain = plain.observing(lambda part: {"prior": None})
    if loss is None:
        return plain
    in_model_units = functools.partial(likeliest_values, loss)
    plain = plain.observing(lambda part: {"y": lazily(part, in_model_units)})
    return plain.with_objective(absolute_sigma=False)


def _scores(curves: Curves, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The costs, and which points are feasible."""
    score = curves.starting(x).compute(Scored, with_priors=True)
    cost = score.of_points + score.of_priors
    return np.where(np.isfinite(cost), cost, np.inf), score.is_feasible


def _lowest(curves: Curves, starts: Sequence[np.ndarray], first: Outcome | None = None) -> Outcome:
    """The first of the lowest fits that converge."""
    outcomes = (curves.starting(x).solve_whole() for x in starts)
    best = first or next(outcomes)
    for fields in (outcome.fields for outcome in outcomes):
        old, new = (
            np.where(f.status == 0, _scores(curves, f.x)[0], np.inf) for f in (best.fields, fields)
        )
        nfev = best.fields.nfev + fields.nfev
        better = new + _CLEARLY_LOWER * np.abs(new) < old
        best.fields.put(better, fields.take(better))
        best.fields.nfev[:] = nfev
    return best


@dataclasses.dataclass(frozen=True)
class FromSquares:
    """`found` are the plain fits, if a start had to be found or there were several."""

    plain: Curves
    found: Outcome | None
    linear: tuple[int, ...]

    def fit(self, curves: Curves) -> Outcome:
        if curves.objective.has_likelihood:
            return self._by_likelihood(curves)
        outcome = self._unconstrained(without_further(curves))
        if curves.objective.further is None:
            return outcome
        fields = outcome.fields
        if len(rows := np.flatnonzero(~_scores(curves, fields.x)[1] | (fields.status != 0))):
            own, x = curves.quiet().take(rows), fields.x[rows]
            given = [own.given_starts()] * (self.found is None)
            again = _lowest(own, [*given, x, *self._rearranged(curves, rows, x)]).fields
            fields.put(rows, again._replace(nfev=again.nfev + fields.nfev[rows]))
        return outcome

    def _unconstrained(self, curves: Curves) -> Outcome:
        if self.found is None:
            return curves.solve_whole()
        return self._from_found(curves) if curves.objective.priors else self.found

    def _from_found(self, curves: Curves) -> Outcome:
        assert self.found is not None
        x, objective = self.found.fields.x, curves.objective
        starts = [x]
        if objective.priors:
            starts.append(at_priors := x.copy())
            at_priors[:, objective.priors] = curves.gathered(lambda p: p.extra.prior.mean)
        if objective.priors or objective.further.constraints:
            starts += self._rearranged(curves, np.arange(curves.count), x)
        return _lowest(curves.quiet(), starts)

    def _by_likelihood(self, curves: Curves) -> Outcome:
        outcome = curves.solve_whole() if self.found is None else self._from_found(curves)
        fields = outcome.fields
        is_open = (fields.status != 0) | np.isinf(fields.covariance).any(axis=(1, 2))
        if len(rows := np.flatnonzero(is_open)):
            own = curves.quiet().take(rows)
            starts = [own.given_starts()]
            if self.found is None:
                starts = [self.plain.quiet().take(rows).solve_whole().fields.x]
            first = outcome._replace(fields=fields.take(rows))
            fields.put(rows, _lowest(own, starts, first).fields)
        return outcome

    def _rearranged(self, curves: Curves, rows: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """Like components in another order, or other signs, may fit as well and suit better."""
        moves = list(itertools.islice(exchanges(x.shape[1], self.linear), _MOST_EXCHANGES))
        if not moves:
            return []
        chosen = np.empty((min(_REARRANGED, len(moves)), *x.shape), x.dtype)
        for piece in filter(len, curves.take(rows).in_pieces(len(moves))):
            points = np.stack([move.once(x[piece]) for move in moves], axis=1).astype(x.dtype)
            points = projected(self.plain.quiet().take(rows[piece]), points, self.linear).x
            repeated = curves.take(np.repeat(rows[piece], len(moves)))
            cost, is_feasible = _scores(repeated, points.reshape(-1, x.shape[1]))
            keys = (a.reshape(len(piece), -1) for a in (cost, ~is_feasible))
            best = np.lexsort(tuple(keys))[:, : len(chosen), None]
            chosen[:, piece] = np.take_along_axis(points, best, 1).swapaxes(0, 1)
        return list(chosen)
