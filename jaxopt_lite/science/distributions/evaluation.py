"""A distribution's methods anywhere: outside of its support, and where its tails underflow."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .families import FAMILIES, Family

METHODS = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf")
# At 0 the density of these is 0, though its formula has no value there.
_OPEN = ("lognorm", "invgamma", "invgauss", "invweibull", "exponweib", "fatiguelife")
# By the size of a float: below this a tail is integrated, by so many of Laguerre's nodes.
_FAR, _NODES = {4: 1e-12, 8: 1e-30}, 8
_BY_DIFFERENCE = {"rice": (1e-5, 24)}  # its upper tail is what the lower one leaves of 1


def has(name: str, method: str) -> bool:
    is_known = name in FAMILIES and method in METHODS
    return is_known and (method.endswith(("pdf", "pmf")) or FAMILIES[name].cdf is not None)


def _log_of_far_tail(
    family: Family, x: Array, shapes: Sequence[Array], side: int, nodes: int
) -> Array:
    """Beyond x, above it or below. In the log of the distance from the support's end, or from 0 if
    that is infinite, the log of every density falls nearly in a line there."""
    end = family.support(*shapes)[side > 0]
    is_open = jnp.isinf(end)
    end, way = jnp.where(is_open, 0, end), jnp.where(is_open, 1, -1)

    def log_mass(step: Array) -> Array:
        found: Array = family.logpdf(end + (x - end) * jnp.exp(way * step), *shapes) + way * step
        return found

    first, slope = jax.jvp(log_mass, (jnp.zeros_like(x),), (jnp.ones_like(x),))
    first, rate = lax.stop_gradient((first, -slope))

    def add(total: Array, row: Any) -> tuple[Array, None]:
        return total + row[1] * jnp.exp(log_mass(row[0] / rate) - first + row[0]), None

    rule = [part.astype(x.dtype) for part in np.polynomial.laguerre.laggauss(nodes)]
    total = lax.scan(add, jnp.zeros_like(first), rule, unroll=2)[0]
    return jnp.asarray(jnp.log(total / rate) + jnp.log(jnp.abs(x - end)) + first)


def _log_of_tail(name: str, side: int, x: Array, *shapes: Array) -> Array:
    """A tail near 1 has its digits in the other one."""
    family: Any = FAMILIES[name]
    own, other = (f(x, *shapes) for f in (family.sf, family.cdf)[::side])
    least, nodes = _BY_DIFFERENCE.get(name, (_FAR[x.dtype.itemsize], _NODES))
    is_small, is_far = own < 0.5, own < least
    if family.below_as_above:
        continuous, x, *shapes = family.below_as_above(x, *shapes)
        family, side = FAMILIES[continuous], -side
    is_far &= not family.is_discrete
    near = jnp.log(jnp.where(is_small & ~is_far, own, 1))
    found = jnp.where(is_small, near, jnp.log1p(-jnp.where(is_small, 0, other)))
    if family.is_discrete:
        return found
    # Elsewhere nothing flows back from it, or its NaN would reach a derivative.
    x, *held = (jnp.where(is_far, a, lax.stop_gradient(a)) for a in (x, *shapes))
    far = _log_of_far_tail(family, x, held, side, nodes)
    return jnp.where(is_far, jnp.where(jnp.isnan(far), -np.inf, far), found)


@functools.partial(jax.jit, static_argnames=("name", "method"))
def evaluate(x: Array, loc: Array, scale: Array, *shapes: Array, name: str, method: str) -> Array:
    family, z = FAMILIES[name], (x - loc) / scale
    low, high = family.support(*shapes)
    is_log, kind = method.startswith("log"), method.removeprefix("log")
    nothing, whole = (-np.inf, 0) if is_log else (0, 1)
    # Where it is not used a formula gets a harmless point, or its NaN would reach a derivative.
    harmless = jnp.where(
        low > -np.inf, jnp.minimum(low + 1, (low + high) / 2), jnp.minimum(high - 1, 0)
    )
    if kind in ("pdf", "pmf"):
        inside = (z > low if name in _OPEN else z >= low) & (z <= high) & jnp.isfinite(z)
        inside &= z == jnp.floor(z) if family.is_discrete else True
        value = family.logpdf(jnp.where(inside, z, harmless), *shapes)
        value = value - jnp.log(scale) if is_log else jnp.exp(value) / scale
        value = jnp.where(inside, value, nothing)
    else:
        z = jnp.floor(z) if family.is_discrete else z
        below, above = z < low if family.is_discrete else z <= low, z >= high
        args = jnp.where(below | above, harmless, z), *shapes
        direct = getattr(family, method)
        value = direct(*args) if direct else _log_of_tail(name, 1 if kind == "sf" else -1, *args)
        ends = (nothing, whole) if kind == "cdf" else (whole, nothing)
        value = jnp.where(below, ends[0], jnp.where(above, ends[1], value))
    return jnp.where(family.is_valid(*shapes) & (scale > 0) & ~jnp.isnan(z), value, np.nan)
