"""A model that interpolates has a ridge at each knot, and a lower minimum may lie beyond it."""

import dataclasses
from typing import Any

import numpy as np

from ..core.outcome import Outcome
from ..core.problem import Problem
from ..engine.program import Once
from ..plan.second_passes import has_default_limits
from .curves import Curves
from .objective import CurveObjective
from .uncertainty.statistics import standard_errors

_REACH = 5  # standard errors
_BENT_DOWN = 0.8  # of the rise that a smooth cost has there; less shows a ridge on the way
_LOWER = 1e-6  # of the cost


@dataclasses.dataclass(frozen=True)
class _Cost(Once[Any]):
    objective: CurveObjective

    def compute(self, problem: Problem) -> Any:
        return self.objective.cost(self.objective.residuals(problem.x0, problem), problem)


def beyond_knots(curves: Curves, outcome: Outcome) -> Outcome:
    """Look to both sides along each parameter's profile, and fit again from beyond any ridge."""
    fields, part = outcome.fields, curves.parts[0]
    errors = standard_errors(fields)
    rows = np.flatnonzero((fields.status == 0) & np.isfinite(errors).all(axis=1))
    if not len(rows) or not has_default_limits(part.driver, part.problem):
        return outcome
    chosen, x = curves.quiet().take(rows), fields.x[rows]
    cost, (lower, upper) = chosen.starting(x).compute(_Cost), chosen.sides()
    variance = 1 if curves.objective.knows_variance else 2 * cost / np.maximum(fields.dof[rows], 1)
    least, starts = np.full(len(rows), _BENT_DOWN), x.copy()
    with np.errstate(all="ignore"):
        unit, covariance = fields.covariance_unit[rows], fields.covariance[rows]
        for k in range(x.shape[1]):
            along = np.nan_to_num(covariance[:, k] * unit / np.sqrt(covariance[:, k, k, None]))
            for step in (_REACH * along, -_REACH * along):
                room = np.where(step == 0, 1, (np.where(step > 0, upper, lower) - x) / step)
                share = np.minimum(room.min(axis=1), 1)
                there = np.clip(x + share[:, None] * step, lower, upper)
                rise = chosen.starting(there).compute(_Cost) - cost
                bent = np.where(share > 0.2, rise / (variance * (share * _REACH) ** 2 / 2), np.inf)
                best = (bent < least) & np.any(step != 0, axis=1)
                least[best], starts[best] = bent[best], there[best]
    if not len(again := np.flatnonzero(least < _BENT_DOWN)):
        return outcome
    refitted = chosen.take(again)
    second = refitted.starting(starts[again]).solve_whole().fields
    is_lower = refitted.starting(second.x).compute(_Cost) < (1 - _LOWER) * cost[again]
    fields.nfev[rows[again]] += second.nfev
    second.nfev[:], kept = fields.nfev[rows[again]], is_lower & (second.status == 0)
    fields.put(rows[again[kept]], second.take(kept))
    return outcome
