"""Quantile regression: the loss is rounded off near 0, less in each round, until that is lost.

The answers lie nearly on a line in the width of the rounding, which gives each round its start.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import where
from ...core.outcome import Outcome
from ...core.problem import Problem
from ...core.status import Status
from ...engine.program import Once, Rows
from ...plan.stages import Plan, Stage
from ...plan.task import Task
from ...plan.verdict.ends import continued
from ...solve.scalarised import Scalarised, concluded, scalar_plan, scalar_task

_SHRINK, _MOST_ROUNDS = 0.1, 40
# Powers of eps, for the width as a share of a typical residual: the last, and that from which a
# search may stall, since a flat face of the loss has then lost its curvature.
_LAST, _SHARP = 0.55, 0.2
_LEAST_BEYOND = 2.5  # points on the thin side of the curve, for the density there to be known
_ROUNDINGS = 1e3  # of the data


@dataclasses.dataclass(frozen=True)
class _Rounded(Scalarised):
    """`Observed.f_scale` holds the width, and the slopes of the loss above the curve and below."""

    def value(self, x: Array, problem: Problem) -> Array:
        (width, above, below), curve = problem.extra.f_scale, self.inner
        residuals = curve.residuals(x, problem)
        # Less its value at 0, so that the cost of a missing point is 0.
        sizes = residuals**2 / (jnp.sqrt(residuals**2 + width**2) + width)
        cost = jnp.sum((above + below) * sizes + (below - above) * residuals) / 2
        return where(curve.data_status(problem) < 0, cost + problem.penalty(x), np.nan)


@dataclasses.dataclass(frozen=True)
class _Residuals(Once[tuple[Array, Array]]):
    """NaN where a point is missing; and the size of the data."""

    curve: Any

    def compute(self, problem: Problem) -> tuple[Array, Array]:
        residuals = self.curve.residuals(problem.region.clip(problem.x0), problem)
        size = jnp.max(jnp.abs(self.curve.data(problem)))
        return where(self.curve.present(problem), -residuals, np.nan), size


def _quantiles(ordered: np.ndarray, counts: np.ndarray, shares: Any) -> np.ndarray:
    place = np.clip(shares * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
    below, above = (
        ordered[np.arange(len(ordered)), f(place).astype(int)] for f in (np.floor, np.ceil)
    )
    return np.asarray(below + (above - below) * (place % 1))


def _of_parts(curves: Any, x: np.ndarray, measure: Any) -> np.ndarray:
    """`measure(part, residuals, the size of the data)` gives a number for each curve."""
    parts = curves.starting(x).parts
    return np.asarray(curves.joined([measure(p, *curves.run(p, _Residuals).fields) for p in parts]))


def _typical(part: Any, residuals: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The median size, unless the curve passes through most points."""
    eps, counts = np.finfo(residuals.dtype).eps, np.sum(~np.isnan(residuals), axis=1)
    median = _quantiles(np.sort(np.abs(residuals), axis=1), counts, 0.5)
    least = _ROUNDINGS * eps ** (1 - _LAST) * size
    typical = np.maximum(median, np.where(least > 0, least, eps))
    return np.where(np.isfinite(typical), typical, 1)


@dataclasses.dataclass(frozen=True)
class Quantile(Stage[Any]):
    """It takes the place of the kernel of least squares."""

    share: float  # of the points that lie below the curve
    scale: float  # of the loss

    option = "loss='absolute' or 'quantile'"

    def _solved(self, curves: Any, x: np.ndarray, widths: np.ndarray, *, verdict: bool) -> Outcome:
        slopes = self.scale * np.array([self.share, 1 - self.share])
        data = np.c_[widths, np.broadcast_to(slopes, (len(widths), 2))]
        own = curves.starting(x).observing(lambda p: {"f_scale": Rows(p.own(data), x.dtype)})
        task: Task[Any] = scalar_task(own, _Rounded)
        outcome = scalar_plan(task, verdict=verdict).solve(task)
        return outcome._replace(fields=outcome.fields._replace(doubt=None))

    def solve(self, curves: Any, inner: Plan[Any]) -> Outcome:
        if not curves.count:
            return inner.solve(curves)
        curves, eps = curves.in_memory(), np.finfo(curves.precision.dtype).eps
        x = np.clip(curves.given_starts(), *curves.sides())
        widths = _of_parts(curves, x, _typical)
        # The verdict is given while the loss is still smooth.
        fields = (outcome := self._solved(curves, x, widths, verdict=True)).fields
        rows, before = np.flatnonzero(fields.status == 0), fields.x.copy()
        for _ in range(_MOST_ROUNDS):
            own, last = curves.quiet().take(rows), fields.take(rows)
            typical = _of_parts(own, last.x, _typical) if len(rows) else widths[rows]
            if not np.any(is_on := widths[rows] > eps**_LAST * typical):
                rows = rows[is_on]
                break
            rows, own, last, typical = (
                rows[is_on],
                own.take(np.flatnonzero(is_on)),
                last.take(is_on),
                typical[is_on],
            )
            is_sharp, is_far = widths[rows] <= eps**_SHARP * typical, widths[rows] > typical
            widths[rows] = np.minimum(_SHRINK * widths[rows], typical)
            x = last.x + _SHRINK * (last.x - before[rows]) * ~is_far[:, None]
            before[rows] = last.x
            x = np.where(last.x == 0, 0, x)
            found = continued(last, self._solved(own, x, widths[rows], verdict=False).fields)
            found.status[is_sharp & (found.status == Status.STALLED)] = Status.CONVERGED
            fields.put(rows, found)
            rows = rows[found.status == 0]
        fields.status[rows] = Status.MAX_STEPS
        return self._with_errors(curves, outcome)

    def costs(self, curves: Any, x: np.ndarray) -> np.ndarray:
        def loss(part: Any, residuals: np.ndarray, size: np.ndarray) -> np.ndarray:
            return np.asarray(
                self.scale * np.nansum(residuals * (self.share - (residuals < 0)), axis=1)
            )

        penalty = 0 if curves.problem.l1 is None else curves.gathered(lambda p: p.l1) * abs(x)
        return np.asarray(_of_parts(curves, x, loss) + np.sum(penalty + 0 * x, axis=1))

    def _with_errors(self, curves: Any, outcome: Outcome) -> Outcome:
        """Koenker and Bassett's, for noise of one distribution."""
        found = concluded(curves.with_objective(absolute_sigma=True), outcome)
        fields = found.fields
        if fields.covariance is None:
            return found._replace(fields=fields._replace(cost=outcome.fields.fun))
        with np.errstate(all="ignore"):
            spread = _of_parts(
                curves, fields.x, lambda p, r, _: self._sparsity(r, p.own(fields.dof))
            )
            variance = np.where(spread >= 0, self.share * (1 - self.share) * spread**2, np.inf)
            scaled = fields.covariance * variance[:, None, None].astype(fields.x.dtype)
            covariance = np.where(
                fields.covariance == 0, 0, np.where(np.isfinite(scaled), scaled, np.inf)
            )
        return found._replace(fields=fields._replace(covariance=covariance))

    def _sparsity(self, residuals: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """1 over the noise's density at the quantile, by Hall and Sheather's bandwidth.

        The points that the curve passes through say nothing of it.
        """
        from scipy import special

        z, spent = special.ndtri(self.share), np.sum(~np.isnan(residuals), axis=1) - dof
        ranks = np.argsort(np.argsort(np.abs(residuals), axis=1), axis=1)
        ordered = np.sort(np.where(ranks < spent[:, None], np.nan, residuals), axis=1)
        shape = 1.5 * np.exp(-z * z) / (2 * np.pi * (2 * z * z + 1))
        reach = (special.ndtri(0.975) ** 2 * shape / dof) ** (1 / 3)
        low, high = (
            np.clip(self.share + s * reach, 1 / (dof + 1), dof / (dof + 1)) for s in (-1, 1)
        )
        low, high = np.nan_to_num(low), np.nan_to_num(high)
        rise = _quantiles(ordered, dof, high) - _quantiles(ordered, dof, low)
        beyond = (dof + spent) * min(self.share, 1 - self.share)
        return np.where((dof > 1) & (beyond >= _LEAST_BEYOND), rise / (high - low), np.nan)
