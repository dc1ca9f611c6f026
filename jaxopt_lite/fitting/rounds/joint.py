"""The starts of a joint fit, which the curves may suggest when they are fitted apart."""

import dataclasses
from typing import Any

import numpy as np

from ...core.outcome import Outcome
from ...plan.better import improves
from ...plan.several_starts import SeveralStarts
from ...plan.stages import Plan, Stage
from ..fits import Fits
from ..shared import fit_jointly
from ..starting.fitting import FoundStarts
from .starts import FromSquares


@dataclasses.dataclass(frozen=True)
class Jointly(Stage[Any]):
    searches: bool  # for a start
    always_apart: bool = False  # the fits of each alone are the one start

    option = "shared="
    couples_rows = True

    def solve(self, curves: Fits[Any], inner: Plan[Fits[Any]]) -> Outcome:
        if not curves.count:
            return inner.solve(curves)

        def after(plan: Plan[Fits[Any]]) -> Fits[Any]:
            return curves.starting(plan.solve(curves.with_objective(shared=())).fields.x)

        if self.always_apart:
            return fit_jointly(after(inner)).outcome
        starts, search = [], inner.find(FoundStarts)
        if search is None or search.survey.given_steps != 0:
            from_given = inner.without(FoundStarts, FromSquares)
            starts.append(after(from_given) if inner.find(SeveralStarts) else curves)
        # Ones may suit every curve alone, and still lead them all astray together.
        if self.searches:
            starts.append(after(inner))
        found = [fit_jointly(start).outcome for start in starts]
        both = np.all([np.isfinite(outcome.fields.cost) for outcome in found], axis=0)
        costs = [outcome.fields.cost[both].sum() for outcome in found]
        return found[-1] if improves(costs[-1], costs[0]) or not both.any() else found[0]
