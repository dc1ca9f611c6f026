"""A model that interpolates has a ridge at each knot, and a lower minimum may lie beyond it."""

import dataclasses

import numpy as np

from ..core.outcome import Fields, Outcome
from ..plan.better import keep_better
from ..plan.second_passes import has_default_limits
from ..plan.several_starts import SeveralStarts
from ..plan.stages import Plan, Stage
from .curves import Curves
from .nlp.solver import Scored
from .starting.fitting import FoundStarts
from .uncertainty.statistics import standard_errors

_REACH = 5  # standard errors
_BENT_DOWN = 0.8  # of the rise that a smooth cost has there; less shows a ridge on the way


def _cost(curves: Curves, x: np.ndarray) -> np.ndarray:
    score = curves.starting(x).compute(Scored, with_priors=True)
    return np.asarray(score.of_points + score.of_priors)


@dataclasses.dataclass(frozen=True)
class BeyondKnots(Stage[Curves]):
    option = "The look beyond knots"
    in_lanes = "skipped"

    def solve(self, curves: Curves, inner: Plan[Curves]) -> Outcome:
        outcome = inner.solve(curves)
        fields = outcome.fields
        is_known = np.isfinite(standard_errors(fields)).all(axis=1)
        rows = np.flatnonzero((fields.status == 0) & is_known)
        if not len(rows) or not has_default_limits(curves.driver, curves.problem):
            return outcome
        again, starts = _beyond_ridges(curves.quiet().take(rows), fields.take(rows))
        if len(rows := rows[again]):
            own = curves.quiet().take(rows)
            second = inner.without(SeveralStarts, FoundStarts).solve(own.starting(starts[again]))
            both = fields.take(rows), second.fields
            fields.put(rows, keep_better(*both, *(_cost(own, f.x) for f in both)))
        return outcome


def _beyond_ridges(curves: Curves, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Look to both sides along each parameter's profile. Which fits saw a ridge, and past it."""
    x, unit, covariance = fields.x, fields.covariance_unit, fields.covariance
    cost, (lower, upper) = _cost(curves, x), curves.sides()
    variance = 1 if curves.objective.knows_variance else 2 * cost / np.maximum(fields.dof, 1)
    least, starts = np.full(len(x), _BENT_DOWN), x.copy()
    with np.errstate(all="ignore"):
        for k in range(x.shape[1]):
            along = np.nan_to_num(covariance[:, k] * unit / np.sqrt(covariance[:, k, k, None]))
            for step in (_REACH * along, -_REACH * along):
                room = np.where(step == 0, 1, (np.where(step > 0, upper, lower) - x) / step)
                share = np.minimum(room.min(axis=1), 1)
                there = np.clip(x + share[:, None] * step, lower, upper)
                rise = _cost(curves, there) - cost
                bent = np.where(share > 0.2, rise / (variance * (share * _REACH) ** 2 / 2), np.inf)
                best = (bent < least) & np.any(step != 0, axis=1)
                least[best], starts[best] = bent[best], there[best]
    return least < _BENT_DOWN, starts
