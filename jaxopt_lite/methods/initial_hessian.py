"""The curvature that a descent method assumes before it has measured any."""

import jax.numpy as jnp
from jax import Array

from ..core.control import tiny, where

# The most that the step changes a variable, as a share of its size. The start may be far from the
# minimum, while a restart is usually near it.
_FIRST_SHARE, _RESTART_SHARE = 0.3, 0.01
# Within this factor of the largest variable, a small start is taken for chance, not for units.
_SAME_UNITS = 100
# Beyond this factor it is taken for units. In between, its size is raised by `_COMPROMISE`.
_OTHER_UNITS, _COMPROMISE = 1e4, 10
# The least divisor, as a power of the least normal number: the quotient has room left to grow.
_DIVISOR_POWER = 0.75


def initial_inverse_hessian(
    x: Array, gradient: Array, first: Array, idle_restarts: Array, known: Array | None
) -> Array:
    """A diagonal for which the first step changes no variable by more than a share of its size.

    At the start, variables of like size share one scale. Restarts alternate between each
    variable's own size and a size of at least 1, since either may be the wrong guess.
    Sizes that are `known` serve until a restart has gained nothing.
    """
    own, largest = jnp.abs(x), jnp.max(jnp.abs(x))
    smaller = where(_OTHER_UNITS * own >= largest, _COMPROMISE * own, own)
    alike = where(_SAME_UNITS * own >= largest, largest, smaller)
    shared = where(own > 0, alike, where(largest > 0, largest, 1))
    later = where((idle_restarts == 1) | (own == 0), jnp.maximum(own, 1), own)
    size = where(first, shared, later)
    size = size if known is None else where(idle_restarts == 0, known, size)
    share = where(first, _FIRST_SHARE, jnp.full_like(largest, _RESTART_SHARE))
    steepest = jnp.maximum(jnp.max(size * jnp.abs(gradient)), tiny(x) ** _DIVISOR_POWER)
    return size * (size * (share / steepest))
