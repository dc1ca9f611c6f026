"""The residuals of one curve: its weights, missing points and priors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import first_status, where
from ..core.linalg import dot, entry
from ..core.losses import Terms, poisson_terms
from ..core.method import Evaluation, Needs
from ..core.problem import Problem
from ..core.squares import SquaresObjective
from ..core.status import Status
from ..core.units import Units, units_for
from . import orthogonal


class Inputs(NamedTuple):
    """`Problem.operands` of a curve."""

    constants: tuple[Any, ...]
    fixed: tuple[Any, ...]  # the parameters that are, and then the user's `inputs`
    predictors: tuple[Any, ...]


class Prior(NamedTuple):
    """Each parameter that has one gives a further residual, after those of the points."""

    mean: Any
    sd: Any
    scale: Any = None  # of the noise, if that is not known, by which those residuals are multiplied

    @property
    def weight(self) -> Any:
        return (1 if self.scale is None else self.scale) / self.sd


class Observed(NamedTuple):
    """`Problem.extra` of a curve."""

    y: Any
    sigma: Any = None
    whitening: Any = None  # the inverse of a Cholesky factor of the points' covariance
    f_scale: Any = None
    others: Any = None  # (centre, gradient, Hessian): the cost of the other curves, as a quadratic
    prior: Any = None
    nlp: Any = None  # the data of a likelihood and of constraints
    sigma_x: Any = None  # an array like each predictor, or None for one that is exact
    weights: Any = None  # of the observations of a likelihood; 0 marks a missing one
    first: Any = None  # its first start, by which later ones know the sizes of the variables
    pin: Any = None  # (weights, values) of a stiff spring, which holds an entry that is no variable
    # Under a transformation only.
    pointwise: Any = None  # the constants of the objective's function of that name
    wanted: Any = None  # 0 where a traced mask leaves the curve out


def point_axis(predictor: Any, points: int) -> int | None:
    return next((a for a in (-1, 0) if predictor.ndim and predictor.shape[a] == points), None)


def _is_whole(rows: Array) -> Array:
    return ~jnp.any(jnp.isnan(rows), tuple(range(1, rows.ndim)))


def varied_in(problem: Problem) -> Array:
    return problem.region.allows(problem.x0, jnp.zeros_like(problem.x0))


@dataclasses.dataclass(frozen=True)
class CurveResiduals(SquaresObjective):
    """Unless `masked`, a missing point or a bad sigma makes the value NaN, and costs nothing."""

    masked: bool = False
    absolute_sigma: bool = False
    shared: tuple[int, ...] = ()  # pinned by their bounds; the result says how they should move
    with_others: bool = False  # `Observed.others` is given
    is_complex: bool = False  # y has the real parts of all points, and then the imaginary ones
    shape: tuple[int, ...] | None = None  # of the points, if they lie along several axes
    priors: tuple[int, ...] = ()  # the parameters that have one
    nlp: Any = None  # a likelihood and constraints, which only `nlp/solver.py` minimises
    pointwise: Any = None  # the trace of the user's sigma or loss, for the stages under `jit`

    is_orthogonal: bool = False  # `Observed.sigma_x` counts
    is_quantile: bool = False  # which only `rounds/quantiles.py` minimises
    variances: int = 1  # that are estimated, unless they are known

    has_data = True

    def present(self, problem: Problem) -> Array:
        """Which points are not missing."""
        y, sigma = problem.extra.y, problem.extra.sigma
        present = ~jnp.isnan(y) if self.masked else jnp.ones(y.shape, bool)
        if sigma is not None:
            present &= sigma < np.inf
        for x in (*problem.operands.predictors, *jax.tree.leaves(problem.extra.sigma_x)):
            if (axis := point_axis(x, self._points(problem))) is not None:
                whole = _is_whole(jnp.moveaxis(x, axis, 0))
                present &= jnp.concatenate([whole, whole]) if self.is_complex else whole
        return present

    def _points(self, problem: Problem) -> int:
        return len(problem.extra.y) // (1 + self.is_complex)

    def filled(self, x: Array, problem: Problem) -> Array:
        """A model that sums or steps along x would spread a NaN to the other points."""
        if not self.masked or (axis := point_axis(x, self._points(problem))) is None:
            return x
        rows = jnp.moveaxis(x, axis, 0)
        last = jnp.max(where(_is_whole(rows), lax.iota(np.int32, len(rows)), 0))
        return where(jnp.isnan(x), jnp.expand_dims(entry(rows, last), axis), x)

    def model(self, x: Array, problem: Problem) -> Array:
        constants, fixed, predictors = problem.operands
        predictors = (self.filled(values, problem) for values in predictors)
        values: Array = self.function(x, (*constants, *fixed, *predictors))
        return values

    def prior_residuals(self, x: Array, problem: Problem) -> Array:
        prior: Prior = problem.extra.prior
        residuals: Array = (jnp.stack([x[k] for k in self.priors]) - prior.mean) * prior.weight
        return residuals

    def standardised(self, values: Array, problem: Problem) -> Array:
        """Differences from the data in units of their errors, and 0 where a point is missing."""
        sigma, whitening = problem.extra.sigma, problem.extra.whitening
        if sigma is not None and self.masked:
            sigma = where(self.present(problem), sigma, 1)
        # Masked before any product, since 0 times NaN would reach a reverse-mode derivative.
        values = where(self.present(problem), values, 0) if self.masked else values
        if sigma is not None:
            values = values * where(sigma > 0, 1 / sigma, np.nan)
        return values if whitening is None else jnp.matmul(whitening, values, precision="highest")

    def shifted(self, x: Array, problem: Problem) -> tuple[orthogonal.Residuals, tuple[int, int]]:
        """The residuals as a function of shifts in the predictors, and the shape of those."""
        errors, points = problem.extra.sigma_x, len(problem.extra.y)
        counts = [0 if sigma is None else sigma.size // points for sigma in errors]
        filled = [self.filled(values, problem) for values in problem.operands.predictors]

        def residuals(shifts: Array) -> Array:
            parts = jnp.split(shifts, np.cumsum(counts)[:-1])
            predictors = tuple(
                a
                if sigma is None
                else a + where(self.present(problem), sigma, 0) * part.reshape(a.shape)
                for a, sigma, part in zip(filled, errors, parts)
            )
            values = self.function(
                x, (*problem.operands.constants, *problem.operands.fixed, *predictors)
            )
            return self.standardised(values - problem.extra.y, problem)

        return residuals, (sum(counts), points)

    def _distances(self, x: Array, problem: Problem) -> Array:
        residuals, shape = self.shifted(x, problem)
        held = self.shifted(lax.stop_gradient(x), problem)[0]
        is_exact = self.derivatives in ("autodiff", "patched") and not self.reverse
        return orthogonal.distances(residuals, held, shape, x.dtype, is_exact=is_exact)

    def raw_residuals(self, x: Array, problem: Problem) -> Array:
        """For counts the model itself, whose small values a difference would round away."""
        if self.is_orthogonal:
            values = self._distances(x, problem)
        else:
            values = self.model(x, problem)
            values = values if self.loss == "poisson" else values - problem.extra.y
            values = self.standardised(values, problem)
        return (
            jnp.concatenate([values, self.prior_residuals(x, problem)]) if self.priors else values
        )

    def data(self, problem: Problem) -> Array:
        y = self.standardised(problem.extra.y, problem)
        if self.priors:
            y = jnp.concatenate([y, problem.extra.prior.mean * problem.extra.prior.weight])
        return y if problem.units is None else y / problem.units.residual

    def units(self, problem: Problem, wanted: Any) -> Units | None:
        if not self.careful:
            return None
        x = problem.region.clip(problem.x0)
        rows, size = self.linearised(x, problem)[1], jnp.max(jnp.abs(self.data(problem)))
        # A joint fit adds up terms over the curves, so they must keep the same units.
        wanted &= not self.shared and not self.with_others
        return units_for(x, rows, size, of_residuals=not self.knows_variance, wanted=wanted)

    def terms(self, residuals: Array, problem: Problem) -> Terms:
        if not self.priors:
            return self._terms_of_points(residuals, problem)
        own, gaps = jnp.split(residuals, [len(problem.extra.y)])
        squares = Terms(gaps * gaps / 2, gaps, *[jnp.ones_like(gaps)] * 2)
        return Terms(*map(jnp.append, self._terms_of_points(own, problem), squares))

    def _terms_of_points(self, residuals: Array, problem: Problem) -> Terms:
        if self.loss != "poisson":
            return self.robust(residuals, problem.extra.f_scale, problem)
        return poisson_terms(residuals, self.standardised(problem.extra.y, problem))

    def data_status(self, problem: Problem) -> Array:
        y, sigma, present = problem.extra.y, problem.extra.sigma, self.present(problem)
        points = jnp.sum(present, dtype=np.int32)
        cases: list[tuple[Any, Status]] = []
        if problem.extra.wanted is not None:
            cases.append((problem.extra.wanted == 0, Status.MASKED))
        if self.masked:
            cases.append((jnp.any(present & jnp.isinf(y)), Status.NONFINITE_DATA))
            if sigma is not None:
                cases.append((jnp.any(present & (sigma <= 0)), Status.BAD_SIGMA))
        else:
            cases.append((points < len(y), Status.NONFINITE_VALUE))
        if self.loss == "poisson":
            cases.append((jnp.any(present & (y < 0)), Status.NEGATIVE_COUNTS))
        needed = jnp.sum(varied_in(problem), dtype=np.int32)
        if self.priors and self.knows_variance:
            needed -= jnp.sum(problem.extra.prior.weight > 0, dtype=np.int32)
        too_few = points < (jnp.maximum(needed, 1) if problem.l1 is None else 1)
        return first_status(*cases, (too_few, Status.TOO_FEW_POINTS))

    def blank(self, x: Array, needs: Needs) -> Evaluation:
        blank = super().blank(x, needs)
        return blank._replace(triangle=None) if self.with_others else blank

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        (value, gradient, hessian, triangle, *_), calls = super().evaluate(x, problem, needs)
        if self.with_others:
            centre, slope, curvature = problem.extra.others
            change = dot(curvature, x - centre)
            value += dot(slope + change / 2, x - centre)
            if needs:
                gradient, hessian = gradient + slope + change, hessian + curvature
            triangle = None
        value = where(self.data_status(problem) < 0, value, np.nan)
        return Evaluation(value, gradient, hessian, triangle), calls

    @property
    def has_likelihood(self) -> bool:
        return self.nlp is not None and bool(self.nlp.has_likelihood)

    @property
    def knows_variance(self) -> bool:
        return self.absolute_sigma or self.loss == "poisson"
