"""Primitives that are stated in JAX by simpler ones."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ....core.places import code_of
from ....host.jax_version import COMPOSITE, expand_composite
from ....science.special import bessel, entries, error, gamma
from ...program import ROWS_OPERATION
from .. import graph as g
from ..lowering import Site, lower, rule
from ..tensor import Tensor


def _polynomial(x: Array, *coefficients: Array) -> Array:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _log2(x: Array) -> Array:
    """Exact at the powers of two, since a caller may round it down."""
    rough = lax.log(x) / math.log(2)
    if x.dtype.kind == "c":
        return rough
    whole = jnp.round(rough)
    return jnp.where(lax.exp2(whole) == x, whole, rough)


def _sine_of_half_turns(x: Array, quarter_turns: int) -> Array:
    """The argument is reduced without rounding, so the zeros are exact."""
    within_turn = x - 2 * jnp.round(x / 2)
    quarters = jnp.round(2 * within_turn)
    angle = math.pi * (within_turn - quarters / 2)
    quadrant = quarters.astype("i4") + quarter_turns
    size = jnp.where(quadrant & 1, lax.cos(angle), lax.sin(angle))
    signed = jnp.where(quadrant & 2, -size, size)
    return jnp.where(size == 0, 0 if quarter_turns else jnp.copysign(0, x), signed)


def _trigamma(order: Array, x: Array) -> Array:
    return jnp.asarray(gamma.trigamma(x))


_DEFINITIONS: dict[str, Callable[..., Array]] = {
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "log2": _log2,
    "erfc": error.erfc,
    "lgamma": gamma.gammaln,
    "digamma": gamma.digamma,
    "polygamma": gamma.polygamma,
    "zeta": gamma.hurwitz_zeta,
    "bessel_i0e": bessel.i0e,
    "bessel_i1e": bessel.i1e,
    "erf_inv": lambda x: entries.call("erfinv", x)[0],
    "igamma": lambda a, x: entries.call("gammainc", a, x)[0],
    "igammac": lambda a, x: entries.call("gammaincc", a, x)[0],
    "igamma_grad_a": lambda a, x: entries.by_differences("gammainc", 0, a, x)[0],
    "regularized_incomplete_beta": lambda a, b, x: entries.call("betainc", a, b, x)[0],
    "sinpi": lambda x: _sine_of_half_turns(x, 0),
    "cospi": lambda x: _sine_of_half_turns(x, 1),
    "tanpi": lambda x: _sine_of_half_turns(x, 0) / _sine_of_half_turns(x, 1),
}


@rule(*_DEFINITIONS, knows="unroll accuracy", complex_too=True)
def _defined(site: Site, *operands: Tensor) -> list[Tensor]:
    definition = _DEFINITIONS[site.eqn.primitive.name]
    if definition is gamma.polygamma and not operands[0].shape and g.equals(operands[0].at(()), 1):
        definition = _trigamma  # a likelihood of counts spends most of its time there
    return site.defined_as(lambda *a: jnp.broadcast_to(definition(*a), site.shape), *operands)


@rule(ROWS_OPERATION, knows="work batched count")
def _solve_within(site: Site, *operands: Tensor) -> list[Tensor]:
    """A function that calls a solver itself."""

    def solve(*arrays: Array) -> list[Array]:
        work, batched, count = site("work"), site("batched"), site("count")

        def one(rows: list[Array | None]) -> list[Array]:
            own = [a if row is None else row for a, row in zip(arrays, rows)]
            return [a[0] for a in work.inline(own, (False,) * len(own), 1, is_remote=False)]

        rows = [a if own else None for a, own in zip(arrays, batched)]
        found = lax.scan(lambda _, rows: (None, one(rows)), None, rows, length=count)[1]
        return [*found, jnp.full(count, code_of("native", "it runs within a kernel"), "int32")]

    return site.defined_as(solve, *operands)


@rule(COMPOSITE, knows="_prim", complex_too=True)
def _composite(site: Site, *operands: Tensor) -> list[Tensor]:
    return lower(expand_composite(site.eqn), operands, site.active)
