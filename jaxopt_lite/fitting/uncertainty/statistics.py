"""What is computed from a finished fit only when it is asked for."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.control import where
from ...core.linalg import diagonal, dot
from ...core.losses import ROBUST
from ...core.outcome import Fields
from ...core.problem import Problem
from ...core.units import is_extreme
from ...engine.program import Once
from ..curves import Curves
from ..nlp.solver import Scored
from ..noise import Moments
from ..objective import CurveObjective


class Summary(NamedTuple):
    """For each curve; with shared parameters, all but the first five are the whole batch's."""

    cost: Any
    sse: Any
    data_squares: Any
    total_squares: Any  # about the weighted mean
    r_squared: Any
    points: Any
    variance: Any  # of a point, in units of its sigma
    noise: Any  # the standard deviation of a new point, likewise
    dispersion: Any  # what twice a rise in the cost is divided by, to follow chi-square
    aic: Any
    bic: Any
    log_likelihood: Any


class _Totals(NamedTuple):
    cost: Any
    sse: Any
    moments: Any  # `Moments`, stacked
    total_squares: Any
    data_squares: Any
    varies: Any  # 1 unless the data are constant
    constant: Any  # the part of -2 log L that the parameters do not change


class FittedPoints(NamedTuple):
    values: Any  # of the model
    errors: Any  # the data less those, in units of sigma
    present: Any


@dataclasses.dataclass(frozen=True)
class _Sums(Once[_Totals]):
    objective: CurveObjective

    def compute(self, problem: Problem) -> _Totals:
        objective, observed = self.objective, problem.extra
        residuals, present = objective.residuals(problem.x0, problem), objective.present(problem)
        y, ones = (
            objective.standardised(v, problem) for v in (observed.y, jnp.ones_like(observed.y))
        )
        pairs = zip(*(jnp.split(v, 2) for v in (y, ones))) if objective.is_complex else [(y, ones)]
        centred = jnp.concatenate([a - dot(a, unit) / dot(unit, unit) * unit for a, unit in pairs])
        if objective.loss == "poisson":
            constant = 2 * (y - y * jnp.log(where(y > 0, y, 1)) + jax.lax.lgamma(y + 1))
        else:
            sigma = jnp.ones_like(y) if observed.sigma is None else observed.sigma
            sigma = sigma if observed.whitening is None else 1 / diagonal(observed.whitening)
            constant = math.log(2 * math.pi) + 2 * jnp.log(sigma)
        errors = residuals - y if objective.loss == "poisson" else residuals
        return _Totals(
            cost=objective.cost(residuals, problem),
            sse=dot(errors, errors),
            moments=jnp.stack(objective.moments(residuals, problem)),
            data_squares=dot(y, y),
            total_squares=dot(centred, centred),
            varies=jnp.any(centred != 0).astype(y.dtype),
            constant=jnp.sum(where(present, constant, 0)),
        )


@dataclasses.dataclass(frozen=True)
class FittedValues(Once[FittedPoints]):
    """The model at each curve's own points, and the residuals in units of their errors."""

    objective: CurveObjective

    def compute(self, problem: Problem) -> FittedPoints:
        values = self.objective.model(problem.x0, problem)
        errors = self.objective.standardised(problem.extra.y - values, problem)
        if self.objective.is_orthogonal:
            errors = -self.objective.residuals(problem.x0, problem)
        return FittedPoints(
            values=values,
            errors=errors,
            present=self.objective.present(problem),
        )


@dataclasses.dataclass(frozen=True)
class _Largest(Once[Any]):
    objective: CurveObjective

    def compute(self, problem: Problem) -> Any:
        return jnp.max(jnp.abs(self.objective.data(problem)))


def has_extreme_units(curves: Curves, x: Any) -> bool:
    """Whether sums of squares over these curves, with parameters x, may leave the type's range."""
    sizes = np.abs(np.c_[curves.compute(_Largest), x])
    with np.errstate(all="ignore"):
        return bool(np.any((sizes > 0) & (sizes < np.inf) & is_extreme(sizes**4)))


def summarise(curves: Curves, x: Any, dof: Any) -> Summary:
    objective = curves.objective
    sums = curves.starting(x).compute(_Sums)
    own_cost, own_sse, data_squares = sums.cost, sums.sse, sums.data_squares
    if objective.priors or objective.has_likelihood:
        score = curves.starting(x).compute(Scored, with_priors=True)
        own_cost = score.of_points + score.of_priors
        if objective.has_likelihood:
            sums = sums._replace(cost=score.of_points, constant=np.zeros_like(sums.constant))
    if objective.shared:
        members = np.isfinite(own_cost) & (sums.moments[:, 0] > 0)
        pooled = (np.broadcast_to(a[members].sum(axis=0), a.shape) for a in sums)
        sums = _Totals(*pooled)._replace(total_squares=sums.total_squares)
    moments = Moments(*sums.moments.T)
    xp = jnp if curves.precision.traced else np
    with np.errstate(all="ignore"):
        points, estimated = (
            moments.points,
            moments.points - dof + objective.variances * (not objective.knows_variance),
        )
        # A sum that has underflowed must not pass for an exact fit.
        lost = (sums.total_squares > 0) & is_extreme(sums.total_squares) & is_extreme(sums.sse)
        lost |= (sums.total_squares == 0) & (sums.varies > 0)
        sums = sums._replace(cost=xp.where(lost, np.nan, sums.cost))
        misfit = 2 * sums.cost
        if not objective.knows_variance:
            misfit = points * (xp.log(misfit / points) + 1)
        # A robust loss is no likelihood, and errors in x have a parameter for each point.
        is_other = objective.loss in ROBUST or objective.is_quantile or objective.is_orthogonal
        deviance = (misfit + sums.constant) * (np.nan if is_other else 1)
        variance = xp.where(lost, np.inf, objective.variance(xp, moments, dof))
        return Summary(
            cost=own_cost,
            sse=own_sse,
            data_squares=data_squares,
            points=points,
            total_squares=sums.total_squares,
            r_squared=xp.where(lost, np.nan, 1 - own_sse / sums.total_squares),
            variance=variance,
            noise=_noise(xp, variance, sums.sse / dof, objective),
            dispersion=variance * moments.bend / points,
            aic=deviance + 2 * estimated,
            bic=deviance + xp.log(points) * estimated,
            log_likelihood=-deviance / 2,
        )


def _noise(xp: Any, variance: Any, mean_square: Any, objective: CurveObjective) -> Any:
    """A robust loss's variance is too large by its inefficiency, the mean square by outliers."""
    if objective.loss in ROBUST:
        plain = 1 if objective.knows_variance else mean_square
        variance = xp.where(variance < np.inf, xp.minimum(variance, plain), variance)
    return variance**0.5


def standard_errors(fields: Fields) -> np.ndarray:
    variances = np.diagonal(fields.covariance, axis1=1, axis2=2)
    return np.asarray(np.sqrt(variances) * fields.covariance_unit)


def critical_value(level: float, dof: Any, known_variance: bool) -> Any:
    """The two-sided quantile of Student's t, or of the normal if the variance is known."""
    from scipy import special

    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    if known_variance:
        return np.full(np.shape(dof), special.ndtri((1 + level) / 2))
    distinct, places = np.unique(np.maximum(dof, 1), return_inverse=True)
    return special.stdtrit(distinct, (1 + level) / 2)[places].reshape(np.shape(dof))
