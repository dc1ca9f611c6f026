"""The likelihood of one data set, with the covariance at its end."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.constraints import ConstrainedObjective
from ...core.control import first_status, where
from ...core.information import inverse_information
from ...core.linalg import dot, products
from ...core.method import Needs, Point
from ...core.outcome import Fields
from ...core.problem import Problem
from ...core.status import Status
from ...solve.rough import SearchObjective
from ..arguments.parametrisation import Parametrisation
from ..objective import shared_terms, with_unknowns
from ..residuals import varied_in


@dataclasses.dataclass(frozen=True)
class Terms:
    """How what the user's function returns stands to the observations. `xp` is NumPy or JAX's."""

    shape: tuple[int, ...]
    of_y: tuple[int, ...]

    @property
    def are_aligned(self) -> bool:
        """Whether there is one for each entry of y, or for each of its rows."""
        return bool(self.shape) and self.shape == self.of_y[: len(self.shape)]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def weights(self, xp: Any, y: Any, given: Any) -> Any:
        """Of each observation, from flat arrays or rows of such; 0 if it is missing."""
        count = self.size if self.are_aligned else self.of_y[0]
        own = xp.where(y == y, 1 if given is None else xp.where(given == given, given, 0), 0)
        return xp.max(own.reshape(*y.shape[:-1], count, -1), axis=-1)

    def weighted(self, xp: Any, values: Any, y: Any, given: Any) -> Any:
        """From the function's flat values. An observation that lacks some entries may count."""
        terms = values[: self.size]
        if not self.are_aligned:
            return terms
        weights = self.weights(xp, y, given)
        counts = weights != 0
        if len(y) > self.size:
            counts &= (terms == terms) | xp.all((y == y).reshape(self.size, -1), axis=1)
        return xp.where(counts, terms if given is None else terms * weights, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Likelihood(SearchObjective):
    """Minus the log-likelihood and the log of the priors. `function` gives terms, then constraints.

    It sees NaN where an observation is missing, which only derivatives in forward mode keep out of
    the others.
    """

    terms: Terms
    variables: Parametrisation
    priors: tuple[int, ...] = ()  # the entries that have one
    is_sandwich: bool = False
    shared: tuple[int, ...] = ()  # as in `CurveResiduals`
    with_others: bool = False
    cost_only: bool = False

    def outputs(self, x: Array, problem: Problem) -> Array:
        constants, fixed, _ = problem.operands
        return jnp.ravel(self.function(x, (*constants, *fixed, problem.extra.y)))

    def _weighted(self, outputs: Array, problem: Problem) -> Array:
        found: Array = self.terms.weighted(jnp, outputs, problem.extra.y, problem.extra.weights)
        return found

    def _beside_data(self, x: Array, problem: Problem) -> Array:
        observed, cost = problem.extra, jnp.zeros((), x.dtype) + problem.penalty(x)
        if self.priors:
            entries = self.variables.entries(x)[np.array(self.priors)]
            gaps = (entries - observed.prior.mean) * observed.prior.weight
            cost += dot(gaps, gaps) / 2
        if observed.pin is not None:
            gaps = (self.variables.entries(x) - observed.pin[1]) * observed.pin[0]
            cost += dot(gaps, gaps) / 2
        if self.with_others:
            centre, slope, curvature = observed.others
            cost += dot(slope + dot(curvature, x - centre) / 2, x - centre)
        return jnp.asarray(cost)

    def _cost(self, outputs: Array, x: Array, problem: Problem) -> Array:
        cost = self._beside_data(x, problem) - jnp.sum(self._weighted(outputs, problem))
        return where(self.data_status(problem) < 0, cost, np.nan)

    def value(self, x: Array, problem: Problem) -> Array:
        return self._cost(self.outputs(x, problem), x, problem)

    def data_status(self, problem: Problem) -> Array:
        y, given, wanted = problem.extra.y, problem.extra.weights, problem.extra.wanted
        cases: list[tuple[Any, Status]] = [] if wanted is None else [(wanted == 0, Status.MASKED)]
        if given is not None:
            cases.append((jnp.any(given < 0), Status.NONFINITE_VALUE))
        entries = jnp.sum(y == y if given is None else (y == y) & (given > 0), dtype=np.int32)
        needed = jnp.sum(varied_in(problem), dtype=np.int32) - len(self.priors)
        # A function that sums for itself may have most of its data elsewhere.
        least = jnp.maximum(needed, 1) if self.terms.are_aligned and problem.l1 is None else 1
        return first_status(*cases, (entries < least, Status.TOO_FEW_POINTS))

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        reason = self.data_status(problem)
        fields = super().conclude(point, status, problem)
        fields = fields._replace(cost=point.value, status=where(reason < 0, status, reason))
        if self.cost_only or problem.sides is not None:
            return fields
        if point.hessian is None:
            hessian = self.hessian(lambda x: self.value(x, problem), point.x, problem)[0]
            point = Point(point.x, point.evaluation._replace(hessian=hessian))
        if point.gradient is None and self.shared:
            point = Point(point.x, self.evaluate(point.x, problem, Needs.HESSIAN)[0])
        return fields.updated(self._estimated(point, problem))

    def _estimated(self, point: Point, problem: Problem, normals: Array | None = None) -> Fields:
        """The covariance is that of the variables, with those on a bound held there."""
        x, varied, observed = point.x, varied_in(problem), problem.extra
        at_bound = problem.region.touches(x) | (
            problem.l1 is not None and (x == 0) & (problem.l1 > 0)
        )
        at_bound &= varied
        free, is_rough = varied & ~at_bound, self.derivatives not in ("autodiff", "patched")
        inverse, known = inverse_information(point.hessian, free, normals, by_differences=is_rough)
        covariance = self._sandwich(inverse, x, free, problem) if self.is_sandwich else inverse
        weights = self.terms.weights(jnp, observed.y, observed.weights)
        estimated = jnp.sum(varied, dtype=np.int32)
        if problem.l1 is not None:
            estimated -= jnp.sum(varied & (x == 0) & (problem.l1 > 0), dtype=np.int32)
        if normals is not None:
            estimated -= jnp.sum(problem.sides.lower == problem.sides.upper, dtype=np.int32)
        dof = jnp.sum(weights != 0, dtype=np.int32) - estimated
        fields = Fields(
            covariance=with_unknowns(jnp, covariance, known, free),
            at_bound=at_bound,
            log_likelihood=self._beside_data(x, problem) - point.value,
            observations=jnp.sum(weights, dtype=x.dtype),
            estimated=estimated,
            dof=dof if self.shared else jnp.maximum(dof, 0),
        )
        if not self.shared:
            return fields
        terms = shared_terms(self.shared, point, problem, point.hessian, inverse, None)
        return fields._replace(shared=terms)

    def _sandwich(self, inverse: Array, x: Array, free: Array, problem: Problem) -> Array:
        """Huber and White's. A prior is as uncertain as it says."""
        _, scores, _ = self.with_derivative(
            lambda x: self._weighted(self.outputs(x, problem), problem),
            x,
            problem,
            reverse=not self.forward,
        )
        if self.priors:
            slopes = self.variables.slopes(x) if self.variables.is_mapped else jnp.eye(len(x))
            pulls = slopes[:, np.array(self.priors)] * problem.extra.prior.weight
            scores = jnp.concatenate([scores, pulls.astype(x.dtype)], axis=1)
        return inverse @ products(where(free[:, None], scores, 0))[0] @ inverse


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConstrainedLikelihood(Likelihood, ConstrainedObjective):
    def values(self, x: Array, problem: Problem) -> Array:
        outputs = self.outputs(x, problem)
        return jnp.append(self._cost(outputs, x, problem), outputs[-self.count :])

    def conclude_with(self, point: Point, multipliers: Array, problem: Problem) -> Fields:
        """An active constraint counts as an equality."""
        fields = super().conclude_with(point, multipliers, problem)
        if self.cost_only:
            return fields
        found = self.evaluate(point.x, problem, Needs.HESSIAN, lambda _: multipliers)[0]
        is_active = (multipliers != 0) | (problem.sides.lower == problem.sides.upper)
        normals = where(is_active[:, None], found.jacobian, 0)
        return fields.updated(self._estimated(Point(point.x, found), problem, normals))
