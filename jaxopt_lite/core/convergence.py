"""The convergence tests that methods share. `Stop` documents them.

A relative test has nothing to hold on to where x or f is 0 at the minimum. The floors for that
case follow the problem's own scale, but never rise above rounding errors in units of 1: a start
that is very far away must not loosen them.
"""

import jax.numpy as jnp
from jax import Array

from .control import epsilon, where
from .linalg import diagonal
from .method import Context, Point


def value_floor(context: Context) -> Array:
    """A change in f that counts as none, where f itself goes to 0."""
    return epsilon(context.span) ** 2 * jnp.minimum(context.span, 1)


def resolution(x: Array, tolerance: Array | float, context: Context) -> Array:
    """The change in each variable that counts as none."""
    start = jnp.abs(context.x0)
    floor = epsilon(x) * where((start > 0) & (start < 1), start, 1)
    return tolerance * jnp.abs(x) + where(jnp.abs(x) <= floor, floor, 0)


def step_is_small(x: Array, step: Array, context: Context) -> Array:
    xtol = context.limits.xtol
    return (xtol > 0) & jnp.all(jnp.abs(step) <= resolution(x, xtol, context))


def gain_is_small(value: Array, gain: Array, context: Context, floor: Array | float = 0) -> Array:
    ftol = context.limits.ftol
    return (ftol > 0) & (jnp.abs(gain) <= ftol * jnp.abs(value) + value_floor(context) + floor)


def sensitivity(x: Array, gradient: Array) -> Array:
    """How much f would change, to first order, if one variable changed by its own size or by 1."""
    return jnp.max(jnp.abs(gradient) * jnp.maximum(jnp.abs(x), 1))


def gradient_is_small(point: Point, gradient: Array, tolerance: Array, context: Context) -> Array:
    """`gradient` is zero for variables that a bound holds."""
    value = jnp.abs(point.value)
    if point.hessian is None:
        return sensitivity(point.x, gradient) <= tolerance * jnp.minimum(value, context.span)
    curvature = jnp.sqrt(jnp.abs(diagonal(point.hessian)))
    return jnp.all(jnp.abs(gradient) <= tolerance * jnp.sqrt(2 * value) * curvature)


def is_at_rest(point: Point, gradient: Array, context: Context) -> Array:
    """Whether a point from which no step succeeds is stationary, as far as arithmetic can tell."""
    size = jnp.minimum(jnp.abs(point.value), context.span) + jnp.minimum(context.span, 1)
    return sensitivity(point.x, gradient) <= epsilon(gradient) ** 0.3 * size


def any_relative_test(context: Context) -> Array:
    limits = context.limits
    on: Array = limits.gtol + limits.xtol + limits.ftol > 0
    return on
