"""The objective of least squares, by the normal equations or, where they leave doubt, by QR."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import plateau, verdict
from .control import counter, epsilon, flag, where
from .linalg import dot, products
from .losses import ROBUST, Terms, robust_terms
from .method import Evaluation, Needs, Point
from .outcome import Doubt, Fields
from .problem import Differentiable, Problem
from .rank import Orthogonalised, Triangle, normal_matrix, orthogonalise, scaled_inverse
from .units import Units, safe_range, units_for

_MOST_ERROR = 1e-4  # of a Jacobian, as far as its rank is concerned


@dataclasses.dataclass(frozen=True)
class SquaresObjective(Differentiable):
    """Half the loss of a vector function. `Problem.extra` is the scale of a robust loss.

    With the user's own `rho`, it is that scale and the operands of `rho`.
    """

    loss: str = "linear"
    least_weight: float = 0.1  # of a robust loss: the share of its slope that a step takes as bend
    careful: bool = False  # in safe units, with steps by QR, and with its end point examined
    kinked: bool = False  # the end should be a kink, and is judged from both sides
    with_residuals: bool = False  # the result holds them and their Jacobian
    rho: Any = None

    squares = True

    def raw_residuals(self, x: Array, problem: Problem) -> Array:
        values: Array = self.function(x, problem.operands)
        return values

    def residuals(self, x: Array, problem: Problem) -> Array:
        if problem.units is None:
            return self.raw_residuals(x, problem)
        scaled: Array = self.raw_residuals(x * problem.units.x, problem) / problem.units.residual
        return scaled

    def data(self, problem: Problem) -> Array | None:
        """What the residuals are differences from, in their units, if that is known."""
        return None

    def robust(self, residuals: Array, scale: Array, problem: Problem, rho: Any = None) -> Terms:
        scale = scale if problem.units is None else scale / problem.units.residual
        return robust_terms(rho or ROBUST[self.loss], residuals, scale, self.least_weight)

    def terms(self, residuals: Array, problem: Problem) -> Terms:
        if self.rho is None:
            return self.robust(residuals, problem.extra, problem)
        scale, operands = problem.extra

        def rho(z: Array) -> tuple[Array, Array, Array]:
            value, slope, bend = self.rho(z, operands)
            return value, slope, slope + 2 * z * bend

        return self.robust(residuals, scale, problem, rho)

    def cost(self, residuals: Array, problem: Problem) -> Array:
        if self.loss == "linear":
            return dot(residuals, residuals) / 2
        return jnp.sum(self.terms(residuals, problem).cost)

    def linearised(self, x: Array, problem: Problem) -> tuple[Array, Array, Array]:
        """The residuals, their Jacobian transposed, and the number of calls."""
        return self.with_derivative(
            lambda x: self.residuals(x, problem), x, problem, reverse=self.reverse
        )

    def units(self, problem: Problem, wanted: Any) -> Units | None:
        if not self.careful:
            return None
        x = problem.region.clip(problem.x0)
        residuals, rows, _ = self.linearised(x, problem)
        size = jnp.max(jnp.abs(residuals))
        return units_for(x, rows, size, of_residuals=True, wanted=wanted)

    def orthogonalised(
        self, rows: Array, residuals: Array, used: Array, problem: Problem
    ) -> Orthogonalised:
        power = {"forward": 1 / 2, "central": 2 / 3}.get(self.derivatives)
        error = 4 * epsilon(rows) ** power if power else 0
        if problem.limits.noise is not None:  # a step may be up to 100 times shorter than is best
            error = jnp.minimum(100 * problem.limits.noise ** (2 / 3), _MOST_ERROR)
        return orthogonalise(rows, residuals, used, error)

    def factored(
        self, residuals: Array, rows: Array, free: Array, problem: Problem
    ) -> Orthogonalised:
        """The QR factors of the plain least squares that has the same step."""
        if self.loss == "linear":
            return self.orthogonalised(rows, residuals, free, problem)
        terms = self.terms(residuals, problem)
        root = jnp.sqrt(terms.weight)
        return self.orthogonalised(
            rows * root, where(root > 0, terms.slope / root, 0), free, problem
        )

    def blank(self, x: Array, needs: Needs) -> Evaluation:
        triangle = Triangle.blank(x) if self.careful and needs else None
        return super().blank(x, needs)._replace(triangle=triangle)

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        if needs == Needs.VALUE:
            return Evaluation(self.cost(self.residuals(x, problem), problem)), counter(1)
        residuals, rows, calls = self.linearised(x, problem)
        evaluation = self.normal_equations(residuals, rows, problem)
        if self.careful:
            free = problem.region.allows(x, -evaluation.gradient)
            qr = self.factored(residuals, rows, free, problem)
            evaluation = evaluation._replace(triangle=Triangle.of(qr))
        return evaluation, calls

    def normal_equations(self, residuals: Array, rows: Array, problem: Problem) -> Evaluation:
        if self.loss == "linear":
            hessian, gradient, squares = products(rows, residuals)
            return Evaluation(squares / 2, gradient, hessian)
        costs, slope, _, weight = self.terms(residuals, problem)
        return Evaluation(jnp.sum(costs), dot(rows, slope), normal_matrix(rows, weight))

    def is_too_blunt(self, residuals: Array, problem: Problem) -> Array:
        """With most points beyond `f_scale`, a step expects less gain than float32 can spare."""
        if self.loss not in ROBUST or residuals.dtype != np.float32:
            return flag()
        return 2 * jnp.sum(self.terms(residuals, problem).curvature) < len(residuals)

    def rounding(self, residuals: Array, problem: Problem) -> Array:
        """The cost of residuals that are only the rounding of the data, or that underflow."""
        least = jnp.asarray(safe_range(residuals)[0] * epsilon(residuals), residuals.dtype)
        if (data := self.data(problem)) is None:
            return least
        share = epsilon(data) if problem.limits.noise is None else problem.limits.noise
        errors = plateau.ROUNDINGS * share * data
        weight = 1 if self.loss == "linear" else self.terms(residuals, problem).weight
        return dot(errors * weight, errors) / 2 + least

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        x, gradient, doubt = point.x, point.gradient, counter(Doubt.NONE)
        if self.kinked:
            residuals, sides, status = verdict.across_kink(self, x, status, problem)
            rows = jnp.mean(sides, axis=0)
            gradient = self.normal_equations(residuals, rows, problem).gradient
        elif self.careful:
            residuals, rows, _ = self.linearised(x, problem)
            status, _, doubt = verdict.examine(self, x, status, residuals, rows, problem)
        else:
            residuals, rows, _ = self.linearised(x, problem)
            imprecise = scaled_inverse(point.hessian, problem.region.allows(x, -gradient))[2]
            imprecise |= self.is_too_blunt(residuals, problem)
            doubt = verdict.doubt(point, status, imprecise, problem)
        fields = Fields(
            status=status,
            cost=point.value,
            sse=2 * point.value if self.loss == "linear" else dot(residuals, residuals),
            grad=gradient,
            doubt=doubt,
            fun=residuals if self.with_residuals else None,
            jac=rows.T if self.with_residuals else None,
        )
        return in_own_units(fields, problem.units)


def in_own_units(fields: Fields, units: Units | None) -> Fields:
    """All but x and the covariance, as the user would compute them."""
    if units is None:
        return fields
    size = units.residual
    factors = {
        "cost": (size, size),
        "sse": (size, size),
        "fun": (size, 1),
        "jac": (size, 1 / units.x),
        "grad": (size, size / units.x),
    }
    named = fields.named()
    return fields._replace(**{n: named[n] * a * b for n, (a, b) in factors.items() if n in named})
