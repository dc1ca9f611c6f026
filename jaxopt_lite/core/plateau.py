"""Parameters that have stopped having an effect, and what that says of a fit.

One that ran off while the fit stayed good, such as a shunt resistance, is undetermined in a true
answer. A term that underflows, or has shrunk onto a single point, is the fault of the start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bounds import Region
from .control import epsilon, flag, lazy_cond, where
from .linalg import diagonal, dot, entry
from .method import Point

# Powers of the machine's epsilon, as shares of the cost. Doubling a parameter has no effect if it
# changes the model by less than the first, which is a little above rounding. Its column still
# points at the residuals if it could explain more than the second, which no converged fit leaves.
_NO_EFFECT, _UNEXPLAINED = 0.5, 0.5
# A share of the cost: more than a parameter without effect gains by running further.
_GAIN = 1e-3
_CHANCE = 1e-6  # that a refit of pure noise leaves as little as one that counts as better
ROUNDINGS = 8  # a model that is this near its data is exact
_RAN_OFF = 1e3  # times its start
_SUPPORT = 1e-3  # of a column's largest entry; at a point with less, the parameter does nothing
# The powers of two by which a silent parameter is tried: every one at first, then ever wider apart.
_DOUBLINGS = np.unique(np.round(np.geomspace(1, 120, 36)))


def without_effect(point: Point, free: Array) -> Array:
    """The free parameters that the cost cannot tell from twice their value, for want of effect."""
    x, squares, eps = point.x, diagonal(point.hessian), epsilon(point.x)
    no_effect = squares * x * x <= eps**_NO_EFFECT * point.value
    # Unlike one whose best value is near 0, it would still help if only it had any effect.
    would_help: Array = (
        point.gradient * (point.gradient / squares) > eps**_UNEXPLAINED * point.value
    )
    return jnp.logical_and(free, (squares == 0) | no_effect & would_help)


def lost_in_rounding(point: Point, free: Array, start: Array, rounding: Array | float = 0) -> Array:
    """In an exact fit, the parameters whose whole effect is the rounding of the others'."""
    x, squares = point.x, diagonal(point.hessian)
    rounding += (ROUNDINGS * epsilon(x)) ** 2 * dot(squares * x, x) / 2
    # An amplitude that has fallen to 0 has the effect that it had at its start.
    size = jnp.maximum(jnp.abs(x), where(start == 0, 1, jnp.abs(start)))
    return free & (squares * size * size <= rounding) & (point.value <= rounding)


def is_switched_off(point: Point, free: Array) -> Array:
    """An amplitude of zero on its bound silences other parameters, and is a true answer."""
    return jnp.any(~free & (point.gradient != 0) & (point.x == 0))


def has_collapsed(rows: Array, undetermined: Array) -> Array:
    """Whether the undetermined parameters act on fewer points than their number, and on few."""
    sizes = where(undetermined[:, None], jnp.abs(rows), 0)
    acts = jnp.any(sizes > _SUPPORT * jnp.max(sizes, axis=1, keepdims=True), axis=0)
    points, present = (jnp.sum(a, dtype=np.int32) for a in (acts, jnp.any(rows != 0, axis=0)))
    alone = (2 * points < present) | (present == 1) & (len(acts) > len(rows))
    return (points > 0) & (points < jnp.sum(undetermined, dtype=np.int32)) & alone


class Tried(NamedTuple):
    """The fit with one parameter moved far away."""

    cost: Array
    slopes: Array  # of the residuals, by that parameter
    refitted: Array  # the cost after a Gauss-Newton step of the others


class _Response(NamedTuple):
    """Of the model to one parameter, at other orders of magnitude."""

    responds: Array
    improves: Array
    transforms: Array  # the fit is then better than chance could make it


def is_plateau(
    point: Point,
    silent: Array,
    undetermined: Array,
    start: Array,
    region: Region,
    dof: Array,
    tried: Callable[[Array, Array], Tried],
) -> Array:
    """`tried(x, k)` is the fit at x, whose entry k has been moved."""
    x, places = point.x, lax.iota(np.int32, len(point.x))
    factors = jnp.asarray(2.0 ** np.r_[-_DOUBLINGS, 0, _DOUBLINGS], x.dtype)
    far = (jnp.abs(x) > _RAN_OFF * jnp.abs(start)) | (jnp.abs(start) > _RAN_OFF * jnp.abs(x))
    suspects = silent | undetermined & far
    by_chance = jnp.minimum(_CHANCE ** (2 / jnp.maximum(dof, 1)), 0.5) * point.value

    def response(k: Array) -> _Response:
        def at(value: Array) -> _Response:
            cost, slopes, refitted = tried(region.clip(where(places == k, value, x)), k)
            improves = cost < (1 - _GAIN) * point.value
            return _Response(jnp.any(jnp.abs(slopes) > 0), improves, refitted < by_chance)

        def anywhere() -> _Response:
            centres = jnp.stack([entry(where(at == 0, 1, at), k) for at in (x, start)])
            values = jnp.ravel(centres[:, None] * factors)
            return _Response(*map(jnp.any, lax.map(at, values)))

        return lazy_cond(entry(suspects, k), anywhere, _Response(flag(), flag(), flag()))

    responds, improves, transforms = lax.map(response, places)
    responds, improves = responds & silent, improves & silent | transforms
    count = jnp.sum(silent, dtype=np.int32)
    all_silent = (count > 0) & jnp.all(silent | region.touches(x) & (x != 0) & (start == x))
    never_felt = responds & (diagonal(point.hessian) == 0) & (x == start)
    ran_off = responds & (jnp.abs(x) > _RAN_OFF * jnp.abs(start))
    term_is_off = jnp.any(responds) & (count > 1) & jnp.any(silent & ~ran_off)
    return jnp.any(improves | never_felt) | term_is_off | all_silent
