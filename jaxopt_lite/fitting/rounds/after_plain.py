"""A penalty, a quantile or errors in x, from where plain least squares end."""

import dataclasses
from typing import Any

import numpy as np

from ...core.outcome import Fields, Outcome
from ...core.problem import Problem
from ...engine.program import Rows
from ...plan.better import keep_better
from ...plan.implicit import Stationary
from ...plan.stages import Plan, Stage
from ...solve.scalarised import Lasso
from ..curves import Curves
from ..fits import nearest_quantiles
from ..starting.fitting import FoundStarts
from .quantiles import Quantile

_INNER = 0.15, 0.85


def without_extras(curves: Curves) -> Curves:
    return curves.with_objective(is_orthogonal=False, is_quantile=False).changed(
        lambda part: part.having(l1=None)
    )


def _tamed(y: Rows) -> Rows:
    """Cut off where it is as far beyond its inner points as those spread."""
    values = y.read(slice(None))
    low, high = nearest_quantiles(values, _INNER).T[..., None]
    with np.errstate(invalid="ignore"):
        return Rows(values.clip(2 * low - high, 2 * high - low), y.dtype)


@dataclasses.dataclass(frozen=True)
class AfterPlain(Stage[Curves]):
    option: str
    is_needed: bool  # or else they start where they are told to
    has_slopes: bool

    def solve(self, curves: Curves, inner: Plan[Curves]) -> Outcome:
        if not self.is_needed or not curves.count:
            return inner.without(FoundStarts).solve(curves)

        def after(own: Curves, plain: Curves) -> Outcome:
            x = inner.without(Lasso, Quantile).solve(without_extras(plain).quiet()).fields.x
            x = np.where(np.isfinite(x), x, own.given_starts())
            return inner.without(FoundStarts).solve(own.starting(x))

        outcome = after(curves := curves.in_memory(), curves)
        if quantile := inner.find(Quantile):  # whose data may have outliers that no squares bear
            tamed = curves.observing(lambda part: {"y": _tamed(part.problem.extra.y)})
            pairs = zip(curves.parts, tamed.parts)
            differs = [
                np.any(abs(a.problem.extra.y.array - b.problem.extra.y.array) > 0, 1)
                for a, b in pairs
            ]
            if len(rows := np.flatnonzero(curves.joined(differs))):
                own = curves.quiet().take(rows)
                both = outcome.fields.take(rows), after(own, tamed.take(rows)).fields
                outcome.fields.put(
                    rows, keep_better(*both, *(quantile.costs(own, f.x) for f in both))
                )
        return outcome

    def equations(
        self, objective: Any, problem: Problem, at: Fields, inner: Plan[Curves]
    ) -> Stationary:
        if not self.has_slopes:
            raise ValueError(
                f"A fit with {self.option} has no derivative, so jax.grad cannot pass through it."
            )
        return inner.equations(objective, problem, at)
