"""The common case, settled in lanes: a Hessian that is clearly definite, at a point at rest."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import where
from ..core.linalg import diagonal_matrix, factor, outer, restricted, symmetric
from ..core.method import Needs
from ..core.problem import Problem, ScalarObjective
from ..engine.program import Once

# A power of the machine's epsilon: an end is known to its square root at best, and the Hessian of
# a flat minimum changes by about that much there.
CLEAR_CURVATURE = 0.33
KINK_SLOPE = 0.25  # likewise, as a share of the curvature: far more than a smooth end has left
_MARGIN = 2  # what is nearer to a threshold is left to the eigenvalues


@dataclasses.dataclass(frozen=True)
class DistanceToMinimum(Once[Array]):
    """The Newton step's largest share of the box, or inf unless the point is clearly a minimum.

    `extra` holds the widths of the box, the spread of f and its relative rounding error.
    """

    objective: ScalarObjective

    def compute(self, problem: Problem) -> Array:
        x, (widths, spread, eps) = problem.x0, problem.extra
        found = self.objective.evaluate(x, problem, Needs.HESSIAN)[0]
        hessian, slope = symmetric(found.hessian) * outer(widths, widths), found.gradient * widths
        lower, upper = problem.region.sides(x)
        slight = jnp.sqrt(eps) * spread
        held = (x <= lower) & (slope > slight) | (x >= upper) & (slope < -slight)
        free = ~held & (widths > 0)
        slope = where(free, slope, 0)
        scale = jnp.maximum(jnp.sum(jnp.abs(hessian)), spread)
        shift = diagonal_matrix(where(free, _MARGIN * eps**CLEAR_CURVATURE * scale, 0))
        factored = factor(restricted(hessian, free) - shift)
        is_clear = jnp.all(factored.pivots > 0) & (scale < np.inf)
        is_clear &= jnp.all(_MARGIN * jnp.abs(slope) <= eps**KINK_SLOPE * scale)
        return where(is_clear, jnp.max(jnp.abs(factored.solve(slope))), np.inf)
