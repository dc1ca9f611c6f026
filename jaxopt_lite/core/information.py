"""The inverse of an information matrix, over the directions that the data resolve."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import epsilon, tiny, where
from .linalg import diagonal, diagonal_matrix, dot, entry, identity, outer, restricted, sweep

# The least eigenvalue that counts, at a unit diagonal. Such a matrix is a projection or a Schur
# complement, and so a difference, which resolves nothing within a thousand roundings.
_RESOLVED, _RESOLVED_BY_DIFFERENCES, _ROUNDINGS = 1e-12, 1e-6, 1e3
INVOLVED = 1e-8  # a parameter's squared share of a direction that is not resolved
_UNROLLED = 6


def _least(dtype: np.dtype[Any], by_differences: bool) -> float:
    least = _RESOLVED_BY_DIFFERENCES if by_differences else _RESOLVED
    return max(least, _ROUNDINGS * float(np.finfo(dtype).eps))


def resolved_inverse(
    scaled: np.ndarray, dtype: np.dtype[Any], *, by_differences: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the eigenvectors as columns, and which of them are not resolved. It may be a stack."""
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
    is_null = values < _least(dtype, by_differences)
    inverse = (vectors / np.where(is_null, np.inf, values)[..., None, :]) @ vectors.swapaxes(-1, -2)
    return inverse, vectors, is_null


def _projector(normals: Array, free: Array) -> Array:
    """Onto the directions that these rows leave free."""

    def without(projector: Array, k: Array, normal: Array) -> tuple[Array, None]:
        left = dot(projector, normal)
        is_new = dot(left, left) > epsilon(left) * dot(normal, normal)
        return projector - outer(left, left) * _reciprocal(dot(left, left), is_new), None

    projector = sweep(without, diagonal_matrix(free.astype(normals.dtype)), len(normals), normals)[
        0
    ]
    moves = diagonal(projector) > _ROUNDINGS * epsilon(projector)
    return where(moves[:, None] & moves, projector, 0)


def _reciprocal(value: Array, is_used: Array) -> Array:
    return where(is_used, 1 / where(is_used, value, 1), 0)


def _swept(matrix: Array, least: float) -> tuple[Array, Array]:
    """By Goodnight's sweep operator: a generalised inverse, and the variables that it is right for.

    A variable that those before it explain is left out. Its column then says which those are.
    """
    places = lax.iota(np.int32, len(matrix))

    def pivot_on(table: Array, k: Array) -> tuple[Array, Array]:
        row, here = entry(table, k), places == k
        is_kept = entry(row, k) > least
        inverse = _reciprocal(entry(row, k), is_kept)
        own = where(here, -inverse, row * inverse)
        rest = table - outer(row * inverse, row)
        after = where(here[:, None], own, where(here, own[:, None], rest))
        return where(is_kept, after, table), is_kept

    table, kept = lax.scan(pivot_on, matrix, places, unroll=len(matrix) <= _UNROLLED)
    shares = jnp.sum(where(kept, 0, table * table), axis=1)
    known = kept & (shares <= INVOLVED) & (-diagonal(table) * least < 1)
    return where(kept[:, None] & kept, -table, 0), known


def inverse_information(
    matrix: Array, free: Array, normals: Array | None = None, *, by_differences: bool = False
) -> tuple[Array, Array]:
    """For one problem, within a kernel: the inverse, and which variables it determines.

    It is 0 for those that are not `free`, and across the `normals` of active constraints.
    """
    is_finite = jnp.all(jnp.isfinite(matrix) | ~free, axis=1)
    used, squares = free & is_finite, jnp.abs(diagonal(matrix))
    unit = where(used, lax.rsqrt(where(used & (squares > tiny(matrix)), squares, 1)), 0)
    scaled = where(used[:, None] & used, matrix, 0) * outer(unit, unit)
    least = _least(matrix.dtype, by_differences)
    if normals is None:
        inverse, known = _swept(restricted(scaled, used), least)
    else:
        projector = _projector(where(used, normals, 0) * unit, used)
        inverse, known = _swept(projector @ scaled @ projector + identity(used) - projector, least)
        inverse = projector @ inverse @ projector
    return inverse * outer(unit, unit), known & jnp.all(is_finite | ~free) | ~free
