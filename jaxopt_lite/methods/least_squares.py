"""Levenberg-Marquardt: (J'J + damping D^2) d = -J'r, with D the norms of the columns of J.

The damping is the least that keeps |D d| within a trust radius, so near the answer the step is
Gauss-Newton's. Choose it for any sum of squares.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..core.convergence import value_floor
from ..core.linalg import diagonal
from ..core.method import Context, Point
from .subproblems import Quadratic, levenberg_step
from .trust_region import TrustMethod


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(TrustMethod):
    """The least-squares method `"lm"`."""

    def _step_within(self, model: Quadratic, radius: Array) -> Array:
        return levenberg_step(model, radius)

    def _fault(self, point: Point, free: Array, scale: Array, context: Context) -> Array:
        silent = free & (diagonal(point.hessian) == 0)
        # An amplitude of zero on its bound silences other parameters, and is a true answer.
        held = jnp.any(context.region.touches(point.x) & (point.gradient != 0))
        lost = jnp.any(silent) & jnp.all(silent == free) | jnp.any(silent & (scale > 0))
        return lost & ~held & (point.value > value_floor(context))
