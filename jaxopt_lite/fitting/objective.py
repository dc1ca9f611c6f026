"""The objective of one curve: weights, missing points, and the covariance at the end."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import verdict
from ..core.control import counter, first_status, flag, where
from ..core.linalg import diagonal, dot, entry, factor, outer, restricted, symmetric
from ..core.losses import REDESCENDING, ROBUST, Terms, poisson_terms
from ..core.method import Evaluation, Needs, Point
from ..core.outcome import Doubt, Fields, SharedTerms
from ..core.problem import Problem
from ..core.rank import column_units, normal_matrix, scaled_inverse
from ..core.squares import SquaresObjective, in_own_units
from ..core.status import Status
from ..core.units import Units, has_extreme_square, power_of_two, units_for
from ..tracing.amplitude import amplitude_of
from ..tracing.narrowed import Narrowed, can_narrow
from . import noise
from .noise import Moments
from .rough import RoughFit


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
    further: Any = None  # the data of a likelihood and of constraints


class Information(NamedTuple):
    """What the data say of the parameters at the end of a fit."""

    normal: Array  # J'J; for counts, Fisher's information
    inverse: Array  # of that matrix at a unit diagonal
    unit: Array  # which gives it that diagonal
    known: Array  # the parameters that have a finite variance
    counted: Array  # as many as the rank of J
    imprecise: Array
    sse: Array
    moments: Moments
    from_priors: Any = 0  # how many of the parameters are determined by those


def point_axis(predictor: Any, points: int) -> int | None:
    return next((a for a in (-1, 0) if predictor.ndim and predictor.shape[a] == points), None)


def _is_whole(rows: Array) -> Array:
    return ~jnp.any(jnp.isnan(rows), tuple(range(1, rows.ndim)))


@dataclasses.dataclass(frozen=True)
class CurveObjective(SquaresObjective):
    """Unless `masked`, a missing point or a bad sigma makes the value NaN, and costs nothing."""

    masked: bool = False
    absolute_sigma: bool = False
    shared: tuple[int, ...] = ()  # pinned by their bounds; the result says how they should move
    cost_only: bool = False
    with_others: bool = False  # `Observed.others` is given
    is_complex: bool = False  # y has the real parts of all points, and then the imaginary ones
    shape: tuple[int, ...] | None = None  # of the points, if they lie along several axes
    priors: tuple[int, ...] = ()  # the parameters that have one
    further: Any = None  # a likelihood and constraints, which only `further/solver.py` minimises

    has_data = True

    def present(self, problem: Problem) -> Array:
        """Which points are not missing."""
        y, sigma = problem.extra.y, problem.extra.sigma
        present = ~jnp.isnan(y) if self.masked else jnp.ones(y.shape, bool)
        if sigma is not None:
            present &= sigma < np.inf
        for x in problem.operands.predictors:
            if (axis := point_axis(x, self._points(problem))) is not None:
                whole = _is_whole(jnp.moveaxis(x, axis, 0))
                present &= jnp.concatenate([whole, whole]) if self.is_complex else whole
        return present

    def prelude(self) -> RoughFit | None:
        """Cheap steps that native code takes first, for a closed formula in float64."""
        is_plain = not (self.careful or self.kinked or self.shared or self.with_others)
        if not is_plain or self.derivatives != "autodiff" or not can_narrow(self.function):
            return None
        function: Any = self.function
        is_linear = self.loss == "linear" and not self.priors
        amplitude = amplitude_of(function.program()) if is_linear else None
        return RoughFit(dataclasses.replace(self, function=Narrowed(function)), amplitude)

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

    def raw_residuals(self, x: Array, problem: Problem) -> Array:
        """For counts the model itself, whose small values a difference would round away."""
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
        if self.masked:
            cases.append((jnp.any(present & jnp.isinf(y)), Status.NONFINITE_DATA))
            if sigma is not None:
                cases.append((jnp.any(present & (sigma <= 0)), Status.BAD_SIGMA))
        else:
            cases.append((points < len(y), Status.NONFINITE_VALUE))
        if self.loss == "poisson":
            cases.append((jnp.any(present & (y < 0)), Status.NEGATIVE_COUNTS))
        needed = jnp.sum(_varied(problem), dtype=np.int32)
        if self.priors and self.knows_variance:
            needed -= jnp.sum(problem.extra.prior.weight > 0, dtype=np.int32)
        too_few = points < jnp.maximum(needed, 1)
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

    def moments(self, residuals: Array, problem: Problem) -> Moments:
        present = self.present(problem)
        points = jnp.sum(present, dtype=np.int32).astype(residuals.dtype)
        if self.loss not in ROBUST:
            return Moments(points, dot(residuals, residuals), points, points)
        terms = functools.partial(self._terms_of_points, problem=problem)
        f_scale = problem.extra.f_scale / (1 if problem.units is None else problem.units.residual)
        if self.absolute_sigma:
            return noise.expected_moments(self.loss, terms, points, f_scale)
        parameters = jnp.sum(_varied(problem), dtype=residuals.dtype)
        return noise.robust_moments(self.loss, terms, residuals, present, parameters, f_scale)

    @property
    def has_likelihood(self) -> bool:
        return self.further is not None and bool(self.further.has_likelihood)

    @property
    def knows_variance(self) -> bool:
        return self.absolute_sigma or self.loss == "poisson"

    def variance(self, xp: Any, moments: Moments, dof: Any) -> Any:
        return noise.variance(xp, moments, dof, self.loss, known=self.knows_variance)

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        unfit, varied = status == Status.NONFINITE_VALUE, _varied(problem)
        status, information, doubt = self._verdict(point, status, varied, problem)
        if self.masked:
            reason = self.data_status(problem)
            status = where(unfit & (reason >= 0), reason, status)
        # Until it is masked, a curve with an infinite point looks like an overflow.
        doubt = where(
            ~unfit | (status == Status.NONFINITE_VALUE) & self.masked, doubt, int(Doubt.NONE)
        )
        if self.cost_only:
            return in_own_units(Fields(status=status, cost=point.value, doubt=doubt), problem.units)
        converged, moments = status == Status.CONVERGED, information.moments
        # Only what the data determine uses up a degree of freedom.
        dof = moments.points - jnp.sum(
            where(converged, information.counted, varied), dtype=point.x.dtype
        )
        if self.priors:
            dof += where(converged, information.from_priors, 0)
        covariance, unit = self._covariance(information, dof, problem)
        unknown_noise = converged & (dof > 0) & ~(moments.bend > 0)
        fields = Fields(
            status=status,
            cost=point.value if self.shared else None,
            sse=where(unfit, np.nan, information.sse),
            doubt=doubt,
            covariance=with_unknowns(jnp, covariance, information.known & converged, varied),
            covariance_unit=unit,
            unknown_noise=unknown_noise if self.loss in REDESCENDING else None,
            dof=self._whole(dof),
            prior_scale=self._prior_scale(moments, dof, problem),
            at_bound=problem.region.touches(point.x) & varied if problem.region.bounded else None,
            shared=self._for_shared(point, problem, information) if self.shared else None,
        )
        return in_own_units(fields, problem.units)

    def _whole(self, dof: Array) -> Array:
        """A joint fit adds them up, so there a curve with too few points counts against it."""
        dof = jnp.round(dof) if self.priors else dof
        return (dof if self.shared else jnp.maximum(dof, 0)).astype(np.int32)

    def _prior_scale(self, moments: Moments, dof: Array, problem: Problem) -> Array | None:
        if not self.priors or self.knows_variance:
            return None
        size: Array = jnp.sqrt(self.variance(jnp, moments, dof) * moments.bend / moments.points)
        return size if problem.units is None else size * problem.units.residual

    def information_at(self, x: Array, problem: Problem) -> Information:
        residuals, rows, _ = self.linearised(x, problem)
        return self._information(residuals, rows[None], _varied(problem), problem)

    def _verdict(
        self, point: Point, status: Array, varied: Array, problem: Problem
    ) -> tuple[Array, Information, Array]:
        """The status, the information, and a `Doubt`."""
        none = counter(Doubt.NONE)
        if self.kinked:
            residuals, sides, status = verdict.across_kink(self, point.x, status, problem)
            return status, self._information(residuals, sides, varied, problem), none
        if self.careful or self.masked or self.loss != "linear" or self.priors:
            residuals, rows, _ = self.linearised(point.x, problem)
            information = self._information(residuals, rows[None], varied, problem, point)
        else:  # the Gauss-Newton matrix of the last step is all that a plain fit needs
            points = jnp.asarray(len(problem.extra.y), point.x.dtype)
            sse = 2 * point.value
            moments = Moments(points, sse, points, points)
            information = _from_normal(symmetric(point.hessian), varied, sse, moments)
        if not self.careful:
            imprecise, of_status = information.imprecise, not self.cost_only
            return (
                status,
                information,
                verdict.doubt(point, status, imprecise, problem, of_status=of_status),
            )
        if self.cost_only:
            return status, information, none
        status, lost = verdict.examine(self, point.x, status, residuals, rows, problem)
        return status, information._replace(known=information.known & ~lost), none

    def _information(
        self, residuals: Array, sides: Array, varied: Array, problem: Problem, point: Any = None
    ) -> Information:
        """From the Jacobians to each side of the point, of which a smooth one has one."""
        points = len(problem.extra.y)
        own = residuals[:points] if self.priors else residuals
        moments, blunt = self.moments(own, problem), self.is_too_blunt(residuals, problem)
        if self.loss == "poisson":
            sides = sides * jnp.sqrt(self.terms(residuals, problem).weight)
            own = own - self.standardised(problem.extra.y, problem)
        elif self.priors and self.loss != "linear":  # the loss weighs a point by its mean bend
            weight = jnp.sqrt(moments.points / jnp.maximum(moments.bend, 1))
            sides = sides * where(lax.iota(np.int32, len(residuals)) < points, 1, weight)
        rows = jnp.concatenate(list(sides), axis=1) / len(sides) ** 0.5
        is_at_hand = self.loss == "linear" and point is not None
        normal = symmetric(point.hessian) if is_at_hand else normal_matrix(rows)
        if self.careful:
            qr = self.orthogonalised(rows, jnp.zeros_like(rows[0]), varied, problem)
            information = Information(
                normal=normal,
                inverse=qr.inverse,
                unit=qr.unit,
                known=qr.determined,
                counted=qr.kept,
                imprecise=flag(),
                sse=dot(own, own),
                moments=moments,
            )
        else:
            information = _from_normal(normal, varied, dot(own, own), moments)
            information = information._replace(imprecise=information.imprecise | blunt)
        if not self.priors:
            return information
        pulls = sides[0, :, points:] * information.unit[:, None]
        shares = where(information.known, dot(pulls, pulls) * diagonal(information.inverse), 0)
        return information._replace(from_priors=jnp.sum(shares))

    def _covariance(
        self, information: Information, dof: Array, problem: Problem
    ) -> tuple[Array, Array]:
        """The covariance, and the units that it is in."""
        inverse, unit = information.inverse, information.unit
        # A joint fit has one variance for all its curves.
        variance = 1 if self.shared else self.variance(jnp, information.moments, dof)
        if problem.units is None or self.shared:
            return inverse * outer(unit, unit) * variance, jnp.ones_like(unit)
        sizes = unit * jnp.sqrt(variance) * problem.units.x
        own = where(has_extreme_square(sizes), power_of_two(sizes), 1)
        return inverse * outer(sizes / own, sizes / own), own

    def _for_shared(self, point: Point, problem: Problem, information: Information) -> SharedTerms:
        """This curve's part of the Schur complement, for a step and for the covariance."""
        shared, hessian = np.array(self.shared), symmetric(point.hessian)
        unit = column_units(diagonal(hessian), problem.region.allows(point.x, -point.gradient))
        factors = factor(restricted(hessian * outer(unit, unit), unit > 0))
        drift = jax.vmap(lambda row: factors.solve(row * unit) * unit)(hessian[shared])
        normal = information.normal
        inverse = information.inverse * outer(information.unit, information.unit)
        coupling = dot(normal[shared][:, None], inverse)
        return SharedTerms(
            moments=jnp.stack(information.moments),
            drift=drift,
            gradient=point.gradient[shared] - dot(drift, point.gradient),
            hessian=hessian[shared][:, shared] - dot(drift[:, None], hessian[shared]),
            coupling=coupling,
            information=normal[shared][:, shared] - dot(coupling[:, None], normal[shared]),
            squares=diagonal(normal)[shared],
        )


def _from_normal(normal: Array, varied: Array, sse: Array, moments: Moments) -> Information:
    inverse, unit, imprecise = scaled_inverse(normal, varied)
    return Information(
        normal=normal,
        inverse=inverse,
        unit=unit,
        known=unit > 0,
        counted=unit > 0,
        imprecise=imprecise,
        sse=sse,
        moments=moments,
    )


def _varied(problem: Problem) -> Array:
    return problem.region.allows(problem.x0, jnp.zeros_like(problem.x0))


def with_unknowns(xp: Any, covariance: Any, known: Any, varied: Any) -> Any:
    """inf in the rows and columns of what is not known, and 0 in those of what is not varied."""
    covariance = xp.where(
        known[..., None] & known[..., None, :] & (xp.abs(covariance) < np.inf), covariance, np.inf
    )
    return xp.where(varied[..., None] & varied[..., None, :], covariance, 0)
