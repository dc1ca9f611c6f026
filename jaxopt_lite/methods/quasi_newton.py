"""Quasi-Newton methods: s = -A g, where A learns the inverse Hessian from each step d and change y.

BFGS: A+ = (I - r d y') A (I - r y d') + r d d', with r = 1 / (d'y). Choose it for smooth
functions of up to some hundreds of variables whose Hessian is costly.
"""

import dataclasses

from jax import Array

from ..core.control import where
from ..core.linalg import diagonal_matrix, dot, outer, symmetric
from .descent import Descent, Move
from .searches.line import Search
from .searches.wolfe import Wolfe


@dataclasses.dataclass(frozen=True)
class BFGS(Descent):
    """The method `"bfgs"`."""

    search: Search = Wolfe()

    def _forget(self, inverse_curvature: Array) -> Array:
        return diagonal_matrix(inverse_curvature)

    def _propose(self, memory: Array, move: Move, gradient: Array) -> tuple[Array, Array]:
        inverse, step = symmetric(memory), move.step
        image, curvature = dot(inverse, move.change), dot(step, move.change)
        expected, convex = dot(image, move.change), curvature > 0
        weight = where(convex, 1 / curvature, 0)
        size = where(move.fresh & convex, curvature / expected, 1)
        other = weight * ((1 + size * expected * weight) / 2 * step - size * image)
        inverse = symmetric(size * inverse + outer(step, other) + outer(other, step))
        return inverse, -dot(inverse, gradient)
