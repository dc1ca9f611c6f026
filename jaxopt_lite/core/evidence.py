"""Whether the last steps of a search are evidence enough of a minimum, at no further cost.

They are if Newton's method has converged as it does only near a regular one. Any other end goes to
the verdict, which asks the function itself.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import convergence
from .constraints import lagrangian_gradient
from .control import epsilon, flag, tiny, where
from .linalg import diagonal, dot, factor, outer, products, restricted, symmetric
from .method import Context, Point

# Toward a pole, an inflection or a limit, each step gains a tenth or more of what the last did.
_QUADRATIC = 1e-3
_PARABOLA = 0.05  # of the promise. On an exponential tail a step gains 0.63 of it
# Powers of eps: a pivot, or a variable's effect as a share of f, that is well above rounding, and
# the share of a variable by which Newton's step may still move it.
_CLEAR, _SETTLED = 0.6, 0.33
_STIFFNESS = 1e3  # across an active constraint, in curvatures of f


def promised_gain(before: Point, after: Point, last: Array) -> Array:
    """By the gradient, for this step. It is -1 for good once the values have belied a promise.

    Terms that cancel may then have lost their digits, and with them their derivatives.
    """
    promised, gained = jnp.abs(dot(before.gradient, after.x - before.x)), before.value - after.value
    size, eps = jnp.abs(before.value), epsilon(last)
    is_belied = gained > promised / _QUADRATIC + eps**_CLEAR * size
    if before.evaluation.constraints is None:  # one of Newton's last steps gains half
        is_off = jnp.abs(gained - promised / 2) > _PARABOLA * promised + eps**_CLEAR * size
        is_belied |= is_off & (promised < eps**_SETTLED * size)
    return where(is_belied | (last < 0), -1, promised)


def is_evident(
    point: Point, multipliers: Array | None, last_gain: Array, context: Context
) -> Array:
    """`last_gain` is the `promised_gain` of the step to this point."""
    if point.hessian is None:
        return flag()
    reach, eps = convergence.reach(point.x, context), epsilon(point.x)
    gradient, hessian = point.gradient * reach, symmetric(point.hessian) * outer(reach, reach)
    # Where subnormals are not flushed, as on a GPU, a function that fades ends among them.
    least = jnp.maximum(eps**_CLEAR * jnp.abs(point.value), tiny(point.x) / eps)
    is_balanced = flag(True)
    if multipliers is not None:
        force = jnp.max(jnp.abs(gradient))
        gradient = lagrangian_gradient(point.evaluation, multipliers) * reach
        hessian += _stiffening(point, multipliers, reach, force, hessian, context)
        least = jnp.maximum(least, eps**_CLEAR * force)
        pulls = dot(jnp.abs(point.evaluation.jacobian.T), jnp.abs(multipliers)) * reach
        is_balanced = eps**_CLEAR * jnp.max(pulls) <= force
    free = context.region.allows(point.x, where(jnp.abs(gradient) > least, -gradient, 0))
    hessian, gradient = restricted(hessian, free), where(free, gradient, 0)
    factors = factor(hessian)
    is_definite = ~free | (factors.pivots > jnp.maximum(eps**_CLEAR * diagonal(hessian), least))
    step = factors.solve(gradient)
    is_settled = jnp.all(is_definite & (jnp.abs(step) <= eps**_SETTLED))
    return is_balanced & is_settled & (dot(step, gradient) < _QUADRATIC * last_gain)


def _stiffening(
    point: Point, multipliers: Array, reach: Array, force: Array, hessian: Array, context: Context
) -> Array:
    """With it the Lagrangian's Hessian is definite if it is so along the active constraints."""
    normals = point.evaluation.jacobian * reach
    squares = dot(normals, normals)
    is_active = ((multipliers != 0) | (context.sides.lower == context.sides.upper)) & (squares > 0)
    size = jnp.maximum(force, jnp.max(jnp.abs(diagonal(hessian))))
    weights = where(is_active & (size < np.inf), _STIFFNESS * size / squares, 0)
    return symmetric(products(normals.T * jnp.sqrt(weights))[0])
