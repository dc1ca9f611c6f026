"""The starts of a fit with priors, constraints or a likelihood, from plain least squares."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ...core.outcome import Outcome
from ...core.status import Status
from ...plan.better import improves, keep_better
from ...plan.exploration.stage import Globally
from ...plan.several_starts import SeveralStarts
from ...plan.stages import Plan, Stage
from ..curves import Curves
from ..nlp.solver import ByNlp, Scored, finite_start, without_nlp
from ..starting.fitting import FoundStarts
from ..starting.symmetries import Symmetry, exchanges
from ..starting.tries import projected
from .likelihood import likeliest_values
from .pointwise import OfPoints, lazily

_MOST_EXCHANGES, _REARRANGED = 200, 2
_SAME_FIT = 1e-6  # of the cost: a rearranged fit has only its linear parameters solved anew


def as_plain_squares(curves: Curves, loss: OfPoints | None) -> Curves:
    plain = curves.changed(without_nlp).with_objective(priors=())
    plain = plain.observing(lambda part: {"prior": None})
    if loss is None:
        return plain
    in_model_units = functools.partial(likeliest_values, loss)
    plain = plain.observing(lambda part: {"y": lazily(part, in_model_units)})
    return plain.with_objective(absolute_sigma=False)


def _scores(curves: Curves, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The costs, and the violations."""
    score = curves.starting(x).compute(Scored, with_priors=True)
    cost, violation = (
        np.where(np.isfinite(a), a, np.inf)
        for a in (score.of_points + score.of_priors, score.violation)
    )
    return cost, violation


def _lowest(curves: Curves, starts: Sequence[np.ndarray], first: Outcome | None = None) -> Outcome:
    """The first of the lowest fits that converge."""
    outcomes = (curves.local_plan.solve(curves.starting(x)) for x in starts)
    best = first or next(outcomes)
    for outcome in outcomes:
        both = best.fields, outcome.fields
        costs = (np.where(f.status == 0, _scores(curves, f.x)[0], np.inf) for f in both)
        best = best._replace(fields=keep_better(*both, *costs))
    return best


@dataclasses.dataclass(frozen=True)
class FromSquares(Stage[Curves]):
    loss: OfPoints | None

    @property
    def option(self) -> str:  # type: ignore[override]
        return "A function as loss" if self.loss else "constraints="

    def solve(self, curves: Curves, inner: Plan[Curves]) -> Outcome:
        if not curves.count:
            return inner.solve(curves)
        plain, found, search = as_plain_squares(curves, self.loss), None, inner.find(FoundStarts)
        if search or inner.find(SeveralStarts) or inner.find(Globally):
            found = inner.without(ByNlp).solve(plain := plain.in_memory())
        linear, moves = (search.survey.search.linear, search.survey.moves) if search else ((), ())
        return _PlainFits(plain, found, linear, moves).fit(curves)


@dataclasses.dataclass(frozen=True)
class _PlainFits:
    """`found` are the fits of `plain`, if a start had to be found or there were several."""

    plain: Curves
    found: Outcome | None
    linear: tuple[int, ...]
    moves: Sequence[Symmetry]  # that are known to leave a fit as good as it was

    def fit(self, curves: Curves) -> Outcome:
        if curves.objective.has_likelihood:
            return self._by_likelihood(curves)
        outcome = self._unconstrained(curves.changed(without_nlp))
        if curves.objective.nlp is None:
            return outcome
        inactive = np.zeros(
            (curves.count, curves.objective.nlp.constraints), outcome.fields.x.dtype
        )
        fields = outcome.fields._replace(multipliers=inactive)
        if len(rows := np.flatnonzero((_scores(curves, fields.x)[1] > 0) | (fields.status != 0))):
            own, x = curves.quiet().take(rows), fields.x[rows]
            given = [own.given_starts()] * (self.found is None)
            again = _lowest(own, [*given, x, *self._rearranged(curves, rows, x)]).fields
            fields.put(rows, again._replace(nfev=again.nfev + fields.nfev[rows]))
        return outcome._replace(fields=fields)

    def _unconstrained(self, curves: Curves) -> Outcome:
        if self.found is None:
            return curves.local_plan.solve(curves)
        return self._from_found(curves) if curves.objective.priors else self.found

    def _from_found(self, curves: Curves) -> Outcome:
        assert self.found is not None
        x, objective = self.found.fields.x, curves.objective
        starts = [x]
        if objective.priors:
            starts.append(at_priors := x.copy())
            at_priors[:, objective.priors] = curves.gathered(lambda p: p.extra.prior.mean)
        if objective.priors or objective.nlp.constraints:
            starts += self._rearranged(curves, np.arange(curves.count), x)
        return _lowest(curves.quiet(), starts)

    def _by_likelihood(self, curves: Curves) -> Outcome:
        outcome = (
            curves.local_plan.solve(curves) if self.found is None else self._from_found(curves)
        )
        fields = outcome.fields
        is_open = (fields.status != 0) | np.isinf(fields.covariance).any(axis=(1, 2))
        if len(rows := np.flatnonzero(is_open)):
            own = curves.quiet().take(rows)
            starts = [own.given_starts()]
            if self.found is None:
                starts = [self.plain.local_plan.solve(self.plain.quiet().take(rows)).fields.x]
            elif np.any(fields.status == Status.NONFINITE_VALUE):
                # Least squares may put a probability at 0 or 1, where the data rule it out.
                starts.append(own.starting(fields.x[rows]).compute(finite_start))
            first = outcome._replace(fields=fields.take(rows))
            fields.put(rows, _lowest(own, starts, first).fields)
        return outcome

    def _rearranged(self, curves: Curves, rows: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """Like components in another order, or other signs, may fit as well and suit better."""
        known = [move for move in self.moves if move.kind in ("swap", "flip")]
        guessed = itertools.islice(exchanges(x.shape[1], self.linear), _MOST_EXCHANGES)
        moves = [*known, *guessed]
        chosen = np.empty((min(_REARRANGED, len(moves)), *x.shape), x.dtype)
        for piece in filter(len, curves.take(rows).in_pieces(len(moves) + 1)) if moves else ():
            places, points = piece, x[piece]
            for _ in range(x.shape[1] ** 2):
                tried, cost, violation = self._tried(curves, rows[places], points, moves)
                best = np.lexsort((cost, violation > 0))[:, : len(chosen), None]
                chosen[:, places] = np.take_along_axis(tried, best, 1).swapaxes(0, 1)
                # An order takes several exchanges, each an equal fit that violates less.
                is_equal = ~improves(cost[:, :1], cost, _SAME_FIT)
                nearest = np.where(is_equal, violation, np.inf).argmin(axis=1)
                if not len(moving := np.flatnonzero(nearest)):
                    break
                places, points = places[moving], tried[moving, nearest[moving]]
        return list(chosen)

    def _tried(
        self, curves: Curves, rows: np.ndarray, x: np.ndarray, moves: Sequence[Symmetry]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each curve: x and its moves, with their costs and violations."""
        points = np.stack([x, *(move.once(x) for move in moves)], axis=1).astype(x.dtype)
        points = projected(self.plain.quiet().take(rows), points, self.linear).x
        repeated = curves.take(np.repeat(rows, points.shape[1]))
        cost, violation = _scores(repeated, points.reshape(-1, x.shape[1]))
        return points, cost.reshape(len(rows), -1), violation.reshape(len(rows), -1)
