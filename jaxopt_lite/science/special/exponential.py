"""The exponential integral E1, and Lambert's W."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, lazy_cond, where
from . import coefficients as c
from .series import horner, polynomial, with_slopes

SERIES_TO, TAIL_FROM = 1, 4
# W about its branch point, in powers of sqrt(2 (e x + 1)).
_AT_THE_BRANCH = (
    -1, 1, -1 / 3, 11 / 72, -43 / 540, 769 / 17280, -221 / 8505, 680863 / 43545600, -1963 / 204120,
)  # fmt: skip
_MOST_STEPS = 100


@with_slopes(lambda _, x: -jnp.exp(-x) / x)
def exp1(x: Array) -> Array:
    inverse = 1 / x
    middle = polynomial((8 * inverse - 5) * (1 / 3), c.EXP1_MIDDLE)
    tail = where(x < TAIL_FROM, middle, polynomial(8 * inverse - 1, c.EXP1_TAIL))
    near = x * polynomial(x, c.EXP1) - np.euler_gamma - jnp.log(x)
    return where(x < SERIES_TO, near, tail * inverse * jnp.exp(-x))


def _root_at_the_branch(z: Array) -> Array:
    high = float(np.asarray(1 / math.e, z.real.dtype))
    return jnp.sqrt(2 * math.e * (z + high + (1 / math.e - high - 1.2428753672788363e-17)))


def _slope(w: Array, z: Array) -> Array:
    is_small = jnp.abs(w) < 0.5
    return where(is_small, jnp.exp(-where(is_small, w, 0)), w / where(is_small, 1, z)) / (1 + w)


def _real_principal(x: Array) -> Array:
    """Two steps of Fritsch, Shafer and Crowley's iteration, which is of the fourth order."""
    root, rough = _root_at_the_branch(x), jnp.log1p(x)
    series = horner(root, _AT_THE_BRANCH)
    w = where(root < 0.7, series, rough * (1 - jnp.log1p(rough) / (2 + rough)))
    for _ in range(2):
        gap = jnp.log(x / w) - w
        q = 2 * (1 + w) * (1 + w + gap * (2 / 3))
        w += w * gap * (q - gap) / ((1 + w) * (q - 2 * gap))
    return where(root < 0.03, series, where((jnp.abs(x) < 1e-20) | (x == np.inf), x, w))


def _any_branch(z: Array, branch: int) -> Array:
    """Halley's iteration, from the starts of Corless and others (1996)."""
    root, logarithm = _root_at_the_branch(z), jnp.log(z) + 2j * math.pi * branch
    w, x, y = logarithm - jnp.log(logarithm), z.real, z.imag
    if branch == 0:
        is_central = (x > -1) & (x < 1.5) & (jnp.abs(y) < 1) & (x > -2.5 * jnp.abs(y) - 0.2)
        rough = jnp.log1p(z)
        w = where(is_central, rough * (1 - jnp.log1p(rough) / (2 + rough)), w)
    if branch == -1:
        on_axis = jnp.log(-z)
        w = where((y == 0) & (x < 0) & (x > -1 / math.e), on_axis - jnp.log(-on_axis), w)
    touches: Any = {0: True, -1: y >= 0, 1: y < 0}.get(branch, False)
    series = horner(root if branch == 0 else -root, _AT_THE_BRANCH)
    w = where(touches & (jnp.abs(root) < 1.28), series, w)
    is_done = touches & (jnp.abs(root) < 0.03) | (z == 0) | ~jnp.isfinite(z)

    def step(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, is_done, count = carried
        gap = w - jnp.exp(jnp.log(z) - w)
        gap = where(jnp.abs(w) < 500, w - z * jnp.exp(-w), gap)
        change = where(is_done, 0, gap / (w + 1 - (w + 2) * gap / (2 * w + 2)))
        return w - change, ~(jnp.abs(change) > epsilon(z) ** 0.5 * jnp.abs(w)), count + 1

    def goes_on(carried: tuple[Array, Array, Array]) -> Array:
        return ~jnp.all(carried[1]) & (carried[2] < _MOST_STEPS)

    w = lax.while_loop(goes_on, step, (w, is_done, counter()))[0]
    return where(z == 0, -np.inf if branch else 0, where(jnp.isinf(z), logarithm, w))


def _lambertw(z: Array, branch: int) -> Array:
    wide = z.astype(np.result_type(z.dtype, np.complex64))
    if branch or z.dtype.kind == "c":
        return _any_branch(wide, branch)
    real, is_beyond = _real_principal(z).astype(wide.dtype), jnp.isnan(_root_at_the_branch(z))
    beyond = lazy_cond(jnp.any(is_beyond & (z < 0)), lambda: _any_branch(wide, 0), real)
    return where(is_beyond, beyond, real)


@functools.cache
def lambertw(branch: int) -> Any:
    """The function on that branch. Its values are complex, as SciPy's are."""
    return with_slopes(lambda w, z: _slope(w, z.astype(w.dtype)))(lambda z: _lambertw(z, branch))
