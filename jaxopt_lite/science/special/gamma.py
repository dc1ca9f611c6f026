"""The logarithm of the gamma function, and its derivatives."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import where
from . import coefficients as c
from .series import horner, polynomial, with_slopes

_LARGE = 9.5  # from here Stirling's series has all the digits
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
_SHIFTS = 10


def _angle(x: Array) -> Array:
    """pi x, less its whole half turns, which are taken off without rounding."""
    return math.pi * (x - jnp.round(x))


def _of_positive(x: Array) -> Array:
    """Whole steps bring x close to 2, where the function is a multiple of the distance."""
    whole = jnp.floor(x + 0.5)
    rest = x - whole
    product = where(whole == 0, x * (x + 1), where(whole == 1, x, 1))
    for k in range(1, int(_LARGE) - 1):
        product *= where(whole >= k + 2, x - k, 1)
    logarithm = jnp.log(where(x < _LARGE, product, x))
    near = rest * polynomial(rest, c.GAMMALN) + where(whole < 2, -logarithm, logarithm)
    small = horner(1 / (x * x), _STIRLING) / x + (math.log(2 * math.pi) - 1) / 2
    return where(x < _LARGE, near, (x - 0.5) * (logarithm - 1) + small)


@jax.jit
def gammaln(x: Array) -> Array:
    mirrored = x < 0
    value = _of_positive(where(mirrored, 1 - x, jnp.abs(x)))
    sine = jnp.abs(jnp.sin(_angle(x)))
    return where(jnp.isinf(x), np.inf, where(mirrored, jnp.log(math.pi / sine) - value, value))


@with_slopes(lambda _, x: zeta(jnp.full_like(x, 2), x))
def digamma(x: Array) -> Array:
    size = where(x < 0, 1 - x, x)
    # The reciprocals of the steps up to a large argument, over one divisor.
    above, below, small = jnp.zeros_like(x), jnp.ones_like(x), jnp.minimum(size, _LARGE)
    for k in range(_SHIFTS):
        above, below = above * (small + k) + below, below * (small + k)
    large = where(size < _LARGE, size + _SHIFTS, size)
    square = 1 / (large * large)
    series = square * horner(square, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    value = jnp.log(large) - 0.5 / large - series - where(size < _LARGE, above / below, 0)
    mirrored = where(x == jnp.round(x), np.nan, value - math.pi / jnp.tan(_angle(x)))
    return where(x < 0, mirrored, where(x == 0, np.nan, value))


@jax.jit
def trigamma(x: Array) -> Array:
    """As `polygamma` of order 1, without its loop."""
    size = where(x < 0, 1 - x, x)
    steps = sum(1 / (size + k) ** 2 for k in range(_SHIFTS))
    share = 1 / (size + _SHIFTS)
    value = steps + share * (1 + share / 2 + share**2 * horner(share**2, _BERNOULLI))
    return where(x < 0, (math.pi / jnp.sin(_angle(x))) ** 2 - value, value)


def _log_rising(n: Array, k: Array) -> Array:
    """Stirling's series, some whole steps further up, with its large terms cancelled on paper."""

    def rest(x: Array) -> Array:
        return jnp.asarray(horner(1 / (x * x), _STIRLING) / x)

    top, ratios = n + _SHIFTS, [1 + k * (1 / (n + j)) for j in range(_SHIFTS)]
    steps = sum(jnp.log(math.prod(ratios[half::2])) for half in (0, 1))
    large = (top - 0.5) * jnp.log1p(k * (1 / top)) + k * (jnp.log(top + k) - 1)
    return large + rest(top + k) - rest(top) - steps


# log(gamma(n + k) / gamma(n)) for n > 0 and k >= 0, which keeps its digits where n is huge.
log_rising = with_slopes(
    lambda _, n, k: jax.jvp(lambda n: _log_rising(n, k), (n,), (jnp.ones_like(n),))[1],
    lambda _, n, k: digamma(n + k),
)(_log_rising)


@jax.jit
def hurwitz_zeta(s: Array, q: Array) -> Array:
    """By Euler and Maclaurin's sum. A negative q needs a whole s, and a term for each unit."""
    count = where(q > -1e6, jnp.maximum(jnp.ceil(_LARGE + 1.5 * jnp.minimum(s, 60) - q), 0), 0)

    def add(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        k, total = carried
        return k + 1, total + where(k < count, (q + k) ** -s, 0)

    first = jnp.zeros((), q.dtype), jnp.zeros_like(count)
    total = lax.while_loop(lambda carried: jnp.any(carried[0] < count), add, first)[1]
    end = q + count
    tail, rising = end / (s - 1) + 0.5, s / (2 * end)
    for k, number in enumerate(_BERNOULLI, 1):
        tail += number * rising
        rising *= (s + 2 * k - 1) * (s + 2 * k) / ((2 * k + 1) * (2 * k + 2) * end * end)
    value = where(q == np.inf, 0, total + tail * end**-s)
    is_pole = (s == 1) | (s > 1) & (q <= 0) & (q == jnp.round(q))
    return where(is_pole, np.inf, where((s > 1) & (q > -1e6), value, np.nan))


@with_slopes(lambda *_: 0, lambda _, order, x: polygamma(order + 1, x))
def polygamma(order: Array, x: Array) -> Array:
    size = jnp.exp(gammaln(order + 1)) * hurwitz_zeta(order + 1, x)
    return where(order == 0, digamma(x), where(order % 2 == 1, size, -size))


def _zeta_by_order(value: Array, s: Array, q: Array) -> Array:
    step = 1e-5 * jnp.minimum(s - 1, 1)
    return (zeta(s + step, q) - zeta(s - step, q)) / (2 * step)


zeta: Callable[..., Array] = with_slopes(_zeta_by_order, lambda _, s, q: -s * zeta(s + 1, q))(
    hurwitz_zeta
)
