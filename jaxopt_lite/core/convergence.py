"""The convergence tests that methods share. `Stop` documents them.

A relative test has nothing to hold on to where x or f is 0 at the minimum. The floors for that
case follow the problem's own scale, but never rise above rounding errors in units of 1: a start
that is very far away must not loosen them. The answer may still lie below them, so the driver
checks a success that rests on them, and a fit, which has data to go by, has no floors.
"""

import math

import jax.numpy as jnp
from jax import Array

from .control import epsilon, where
from .linalg import diagonal, dot
from .method import Context, Point
from .stop import Limits

# A power of the machine's epsilon. Values locate a minimum to its square root at best, and the
# gradient there is as large again as the problem is ill-conditioned.
AT_REST = 0.3
# How far the gradient may exceed what the tolerances on f and on x imply for a perfect scaling.
_SLACK_OF_FTOL, _SLACK_OF_XTOL = 30, 100
_PLAIN_SLOPE, _COLLAPSED = 1e3, 1e-6  # shares of f, and of the range of f seen
# A step this small leaves 1e-8 of the gain. An xtol above all defaults is taken at its word.
_SHARE_OF_THE_WAY, _ROUNDINGS, _LOOSE_XTOL = 1e-4, 32, 1e-8
_SETTLED = 0.01  # of a variable: a smaller step shows that it is only in small units
_MOST_HIDDEN = 1e-6  # of f. A larger gain is tried for, even if it may be only noise


def value_floor(context: Context) -> Array:
    """A change in f that counts as none, where f itself goes to 0."""
    return epsilon(context.span) ** 2 * _range_seen(context)


def _range_seen(context: Context) -> Array:
    trust = context.trust_in_start
    return jnp.zeros_like(context.span) if trust is None else jnp.minimum(context.span, trust)


def typical(x0: Array) -> Array:
    """The size of a variable that is near 0: that of its start, or at most 1."""
    start = jnp.abs(x0)
    return where((start > 0) & (start < 1), start, 1)


def least_size(context: Context) -> Array:
    trust = context.trust_in_start
    return typical(context.x0) if trust is None else typical(context.x0) * trust


def reach(x: Array, context: Context) -> Array:
    """The size of each variable, by which its changes are measured."""
    return jnp.maximum(jnp.abs(x), least_size(context))


def resolution(x: Array, tolerance: Array | float, context: Context) -> Array:
    """The change in each variable that counts as none."""
    if context.trust_in_start is None:
        return tolerance * jnp.abs(x)
    floor = epsilon(x) * least_size(context)
    return tolerance * jnp.abs(x) + where(jnp.abs(x) <= floor, floor, 0)


def step_tolerance(x: Array, context: Context) -> Array:
    """The step in each variable that passes `xtol`.

    The size of a date or of an optical frequency says nothing of the scale on which f changes. The
    way that it has come from its start does.
    """
    xtol = context.limits.xtol
    plain = resolution(x, xtol, context)
    least = where(xtol > _LOOSE_XTOL, xtol, _ROUNDINGS * epsilon(x))
    by_way = _SHARE_OF_THE_WAY * jnp.abs(x - context.x0) + resolution(x, least, context)
    return jnp.minimum(plain, by_way)


def step_is_small(x: Array, step: Array, context: Context) -> Array:
    return (context.limits.xtol > 0) & jnp.all(jnp.abs(step) <= step_tolerance(x, context))


def _ftol(limits: Limits) -> Array:
    return limits.ftol if limits.noise is None else jnp.maximum(limits.ftol, limits.noise)


def gain_tolerance(value: Array, context: Context) -> Array:
    """The change in f that counts as none."""
    return _ftol(context.limits) * jnp.abs(value) + value_floor(context)


def gain_is_small(value: Array, gain: Array, context: Context, floor: Array | float = 0) -> Array:
    small: Array = jnp.abs(gain) <= gain_tolerance(value, context) + floor
    return small & (context.limits.ftol > 0)


def sensitivity(x: Array, gradient: Array) -> Array:
    """How much f would change, to first order, if one variable changed by its own size or by 1."""
    return jnp.max(jnp.abs(gradient) * jnp.maximum(jnp.abs(x), 1))


def gradient_is_small(point: Point, gradient: Array, tolerance: Array, context: Context) -> Array:
    """`gradient` is zero for variables that a bound holds."""
    value = jnp.abs(point.value)
    if point.hessian is None:
        return sensitivity(point.x, gradient) <= tolerance * jnp.minimum(value, context.span)
    curvature = jnp.sqrt(jnp.abs(diagonal(point.hessian)))
    small = jnp.all(jnp.abs(gradient) <= tolerance * jnp.sqrt(2 * value) * curvature)
    triangle = point.evaluation.triangle
    # Columns that are nearly parallel can each be square to residuals that lie in their span.
    return small if triangle is None else small & (triangle.promise <= tolerance * value)


def is_at_rest(point: Point, gradient: Array, context: Context) -> Array:
    """Whether a point from which no step succeeds is stationary, as far as arithmetic can tell."""
    size = jnp.minimum(jnp.abs(point.value), context.span) + _range_seen(context)
    change = jnp.max(jnp.abs(gradient) * reach(point.x, context))
    return change <= size * math.pow(epsilon(gradient), AT_REST)


def is_borne_out(point: Point, gradient: Array, context: Context) -> Array:
    """Whether the gradient alone, with no model, suggests that little is left to gain."""
    limits, value = context.limits, jnp.abs(point.value)
    level = jnp.maximum(_SLACK_OF_FTOL * jnp.sqrt(_ftol(limits)), _SLACK_OF_XTOL * limits.xtol)
    slight = sensitivity(point.x, gradient) <= level * jnp.minimum(value, context.span)
    # Near a minimum of zero the gradient is large beside f: a tiny step would use up all of f.
    spent = _SLACK_OF_XTOL * limits.xtol * dot(jnp.abs(gradient), jnp.abs(point.x))
    # So it would beside a variable such as a date, while the others are still on a plain slope.
    slopes = jnp.abs(gradient) * reach(point.x, context)
    on_a_slope = jnp.any((slopes > level * value) & (slopes < _PLAIN_SLOPE * value))
    spent = where(on_a_slope & (value > _COLLAPSED * context.span), 0, spent)
    return slight | (value <= spent + value_floor(context))


def slopes_at_zero(point: Point, gradient: Array, step: Array, context: Context) -> Array:
    """Whether a variable that has all but vanished lies on a plain slope, and is not settled.

    The curvature there, as of arctan(y / x), may be only the rounding of huge terms that cancel.
    """
    value, size, eps = jnp.abs(point.value), least_size(context), epsilon(point.x)
    slopes, own = jnp.abs(gradient) * size, jnp.abs(point.x)
    is_plain = (slopes > eps**AT_REST * value) & (slopes < _PLAIN_SLOPE * value)
    return jnp.any(is_plain & (own < eps**0.5 * size) & (jnp.abs(step) > _SETTLED * own))


def noise(point: Point, limits: Limits) -> Array:
    """The rounding error of f; with a Hessian, also that of terms as large as x makes them."""
    value = jnp.abs(point.value)
    share = epsilon(value) if limits.noise is None else limits.noise
    if point.hessian is None:
        return 8 * share * value
    terms = jnp.sqrt(_error_of_terms(point, share))
    # Where x's own rounding is not a reason to stop, it must at least not refuse a step.
    own = 0 if point.evaluation.triangle is None else terms
    return 4 * (share * value + terms * (jnp.sqrt(value) + own))


def rounding_gain(point: Point, limits: Limits) -> Array:
    """What the rounding of x alone adds to f at a minimum, or what a function's noise hides."""
    gain = jnp.zeros_like(point.value)
    if point.evaluation.triangle is None:  # otherwise it may hide a gain along a weak direction
        gain = 4 * _error_of_terms(point, epsilon(gain))
    if limits.noise is None:
        return gain
    return gain + jnp.minimum(noise(point, limits), _MOST_HIDDEN * jnp.abs(point.value))


def _error_of_terms(point: Point, share: Array | float) -> Array:
    """With the share applied first, since an overflow would make every gain look like none."""
    errors = share * point.x
    return dot(jnp.abs(diagonal(point.hessian)) * errors, errors)


def any_relative_test(limits: Limits) -> Array:
    on: Array = limits.gtol + limits.xtol + limits.ftol > 0
    return on
