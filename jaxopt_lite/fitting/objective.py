"""The objective of one curve, with the verdict and the covariance at its end."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import verdict
from ..core.control import counter, flag, where
from ..core.linalg import diagonal, dot, factor, outer, restricted, symmetric
from ..core.losses import REDESCENDING, ROBUST
from ..core.method import Algorithm, Point
from ..core.outcome import Doubt, Fields, SharedTerms
from ..core.problem import Problem
from ..core.rank import column_units, normal_matrix, scaled_inverse
from ..core.squares import in_own_units
from ..core.status import Status
from ..core.units import has_extreme_square, power_of_two
from ..tracing.amplitude import amplitude_of
from ..tracing.narrowed import Narrowed, can_narrow
from . import noise
from .noise import Moments
from .residuals import CurveResiduals, varied_in
from .rough import RoughFit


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


@dataclasses.dataclass(frozen=True)
class CurveObjective(CurveResiduals):
    cost_only: bool = False

    def prelude(self, method: Algorithm, size: int) -> RoughFit | None:
        is_plain = method.extrapolates and not (
            self.careful or self.kinked or self.shared or self.with_others or self.is_orthogonal
        )
        if not is_plain or self.derivatives != "autodiff" or not can_narrow(self.function):
            return None
        function: Any = self.function
        is_linear = self.loss == "linear" and not self.priors
        amplitude = amplitude_of(function.program()) if is_linear else None
        return RoughFit(dataclasses.replace(self, function=Narrowed(function)), amplitude)

    def moments(self, residuals: Array, problem: Problem) -> Moments:
        present = self.present(problem)
        points = jnp.sum(present, dtype=np.int32).astype(residuals.dtype)
        if self.loss not in ROBUST:
            return Moments(points, dot(residuals, residuals), points, points)
        terms = functools.partial(self._terms_of_points, problem=problem)
        f_scale = problem.extra.f_scale / (1 if problem.units is None else problem.units.residual)
        if self.absolute_sigma:
            return noise.expected_moments(self.loss, terms, points, f_scale)
        parameters = jnp.sum(varied_in(problem), dtype=residuals.dtype)
        return noise.robust_moments(self.loss, terms, residuals, present, parameters, f_scale)

    def variance(self, xp: Any, moments: Moments, dof: Any) -> Any:
        return noise.variance(xp, moments, dof, self.loss, known=self.knows_variance)

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        unfit, varied = status == Status.NONFINITE_VALUE, varied_in(problem)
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
        return self._information(residuals, rows[None], varied_in(problem), problem)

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
        status, lost, doubt = verdict.examine(self, point.x, status, residuals, rows, problem)
        return status, information._replace(known=information.known & ~lost), doubt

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
        inverse = information.inverse * outer(information.unit, information.unit)
        moments = jnp.stack(information.moments)
        return shared_terms(self.shared, point, problem, information.normal, inverse, moments)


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


def shared_terms(
    places: tuple[int, ...],
    point: Point,
    problem: Problem,
    normal: Array,
    inverse: Array,
    moments: Any,
) -> SharedTerms:
    """One fit's part of the Schur complement, for a step and for the covariance.

    `inverse` is that of its information `normal`, over its own parameters.
    """
    shared, hessian = np.array(places), symmetric(point.hessian)
    unit = column_units(diagonal(hessian), problem.region.allows(point.x, -point.gradient))
    factors = factor(restricted(hessian * outer(unit, unit), unit > 0))
    drift = jax.vmap(lambda row: factors.solve(row * unit) * unit)(hessian[shared])
    coupling = dot(normal[shared][:, None], inverse)
    return SharedTerms(
        moments=moments,
        drift=drift,
        gradient=point.gradient[shared] - dot(drift, point.gradient),
        hessian=hessian[shared][:, shared] - dot(drift[:, None], hessian[shared]),
        coupling=coupling,
        information=normal[shared][:, shared] - dot(coupling[:, None], normal[shared]),
        squares=jnp.abs(diagonal(normal))[shared],
    )


def with_unknowns(xp: Any, covariance: Any, known: Any, varied: Any) -> Any:
    """inf in the rows and columns of what is not known, and 0 in those of what is not varied."""
    covariance = xp.where(
        known[..., None] & known[..., None, :] & (xp.abs(covariance) < np.inf), covariance, np.inf
    )
    return xp.where(varied[..., None] & varied[..., None, :], covariance, 0)
