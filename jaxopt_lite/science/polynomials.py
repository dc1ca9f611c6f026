"""All roots of a real polynomial of low degree, by the iteration of Aberth and Ehrlich."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import counter, epsilon, flag, where
from ..core.linalg import identity

MOST_DEGREE = 8
_MOST_STEPS = 80  # a simple root takes about six, and a triple one thirty
_ROUNDINGS = 8  # of the terms of the polynomial, within which its value counts as 0
_NEARLY_REAL = 0.25  # a power of eps: a triple root is spread by less
_TURN = 0.7  # radians, so that the starts are symmetric about no axis


def _horner(coefficients: Array, z: Array) -> tuple[Array, Array]:
    """The value and the slope."""
    value, slope = jnp.zeros_like(z), jnp.zeros_like(z)
    for coefficient in coefficients:
        value, slope = value * z + coefficient, slope * z + value
    return value, slope


def _is_root(coefficients: Array, z: Array, value: Array) -> Array:
    terms = _horner(jnp.abs(coefficients), jnp.abs(z.real) + jnp.abs(z.imag))[0]
    return ~(jnp.abs(value.real) + jnp.abs(value.imag) > _ROUNDINGS * epsilon(terms) * terms)


def _starts(coefficients: Array) -> Array:
    """On the circles that Newton's polygon gives, so the roots may differ by any decades."""
    logs, degree = jnp.log(jnp.abs(coefficients)), len(coefficients) - 1

    def steepest(i: int, k: int) -> Any:
        return functools.reduce(
            jnp.fmax, [(logs[j] - logs[i]) / (j - i) for j in range(k, degree + 1)]
        )

    sizes = [
        functools.reduce(jnp.fmin, [steepest(i, k) for i in range(k)]) for k in range(1, degree + 1)
    ]
    turns = np.exp(1j * (_TURN + 2 * np.pi * np.arange(degree) / degree))
    dtype = np.result_type(coefficients.dtype, np.complex64)
    return jnp.exp(jnp.stack(sizes)) * jnp.asarray(turns, dtype)


@jax.custom_jvp
def roots(coefficients: Array) -> Array:
    """From the highest power down, in no order. A real root has no imaginary part at all."""

    def reciprocal(z: Array) -> Array:
        size = jnp.abs(z.real) + jnp.abs(z.imag)  # keeps the squares in range
        a, b = z.real / size, z.imag / size
        return lax.complex(a, -b) * (1 / (size * (a * a + b * b)))

    def improve(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, z, steps = carried
        value, slope = _horner(coefficients, z)
        pull = jnp.sum(where(identity(z), 0, reciprocal(z[:, None] - z)), axis=1)
        is_root, moved = (
            _is_root(coefficients, z, value),
            z - value * reciprocal(slope - value * pull),
        )
        # One more step gives a simple root its last digits, and could throw a multiple one off.
        keeps = is_root & ~(jnp.abs(moved - z) < epsilon(z) ** 0.5 * jnp.abs(z))
        return ~jnp.all(is_root) & (steps < _MOST_STEPS), where(keeps, z, moved), steps + 1

    first = flag(True), _starts(coefficients), counter()
    _, z, steps = lax.while_loop(lambda carried: carried[0], improve, first)
    is_real = jnp.abs(z.imag) <= epsilon(z) ** _NEARLY_REAL * jnp.abs(z.real)
    is_real &= _is_root(coefficients, z.real, _horner(coefficients, z.real)[0] / _ROUNDINGS)
    found = lax.complex(z.real, where(is_real, 0, z.imag))
    return where((steps <= _MOST_STEPS) & (coefficients[0] != 0), found, np.nan)


@roots.defjvp
def _changes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (coefficients,), (changes,) = primals, tangents
    z = roots(coefficients)
    slope = _horner(coefficients, z)[1]
    # A multiple root has no derivative, and must not spoil that of another.
    return z, _horner(changes, z)[0] * where(slope == 0, 0, -1 / where(slope == 0, 1, slope))
