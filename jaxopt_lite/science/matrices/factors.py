"""Triangular factors, with LAPACK's choice of pivots."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import where
from ...core.linalg import entry, outer
from ...core.marked import marked

_UNROLLED = 8


def _sweep(body: Callable[..., Any], carried: Any, size: int, *, reverse: bool = False) -> Any:
    steps = lax.iota(np.int32, size)
    return lax.scan(body, carried, steps, reverse=reverse, unroll=size <= _UNROLLED)


def _swapped(rows: Array, k: Array, other: Array) -> Array:
    """`other` is not before k, which spares the rows that are done."""
    places = lax.broadcasted_iota(np.int32, rows.shape, 0)
    is_other = (places == other) & (places > k)
    return where(places == k, entry(rows, other), where(is_other, entry(rows, k), rows))


def lu(a: Array) -> tuple[Array, Array, Array]:
    """Both factors in one matrix, the row that each step swapped with, and the rows' order."""
    rows, columns = (lax.iota(np.int32, n) for n in a.shape)

    def eliminate(carried: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        a, order = carried
        column = entry(a.T, k)
        size = jnp.abs(column.real) + jnp.abs(column.imag)
        other = lax.argmax(where(rows >= k, size, -1), 0, np.int32)
        a, order = _swapped(a, k, other), _swapped(order, k, other)
        top, column = entry(a, k), entry(a.T, k)
        pivot = entry(top, k)
        below = where(rows > k, column * (1 / where(pivot == 0, 1, pivot)), 0)
        a = a - outer(below, where(columns > k, top, 0))
        return (where((rows > k)[:, None] & (columns == k), below[:, None], a), order), other

    (a, order), pivots = _sweep(eliminate, (a, rows), min(a.shape))
    return a, pivots, order


def permutation(pivots: Array, size: int) -> Array:
    def swap(order: Array, k: Array) -> tuple[Array, None]:
        return _swapped(order, k, entry(pivots, k)), None

    order: Array = _sweep(swap, lax.iota(np.int32, size), len(pivots))[0]
    return order


def solve_triangular(a: Array, b: Array, *, lower: bool, unit: bool) -> Array:
    """`b` is a matrix."""
    rows = lax.iota(np.int32, len(a))

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        column = entry(a.T, k)
        solved = entry(x, k) if unit else entry(x, k) * (1 / entry(column, k))
        rest = x - outer(where(rows > k if lower else rows < k, column, 0), solved)
        return where((rows == k)[:, None], solved, rest), None

    x: Array = _sweep(substitute, b, len(a), reverse=not lower)[0]
    return x


def cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle; NaN if the matrix is not positive definite."""
    rows = lax.iota(np.int32, len(a))

    def eliminate(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        column = entry(rest.T, k)
        pivot = entry(column, k).real
        column = where(rows >= k, column * lax.rsqrt(pivot), 0)
        return rest - outer(column, column.conj()), (column, pivot)

    columns, pivots = _sweep(eliminate, a, len(a))[1]
    return where(rows[:, None] >= rows, where(jnp.all(pivots > 0), columns.T, np.nan), 0)


# Both in one matrix, the order of its rows, and the column of each unknown.
Factors = tuple[Array, Array, Array]


@jax.jit
def _factors(a: Array) -> Factors:
    return *lu(a)[::2], lax.iota(np.int32, len(a))


class Solver:
    """Solves with one matrix. Derivatives pass around the factors, and not through them.

    If its diagonal will do for the pivots, native code keeps the zeros of the matrix.
    """

    def __init__(self, a: Array, *, diagonal_will_do: bool = False) -> None:
        self._a, fixed = a, lax.stop_gradient(a)
        sparse = diagonal_will_do
        self._factors = marked("sparse factors", _factors, fixed) if sparse else _factors(fixed)

    def __call__(self, b: Array) -> Array:
        x: Array = _solve(self._a, self._factors, b)
        return x


@jax.jit
def _substituted(factors: Factors, b: Array) -> Array:
    both, rows, columns = factors
    ordered = jnp.sum(where(rows[:, None] == lax.iota(np.int32, len(b)), b, 0), axis=1)
    half = solve_triangular(both, ordered[:, None], lower=True, unit=True)
    x = solve_triangular(both, half, lower=False, unit=False)[:, 0]
    return x.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
@jax.custom_jvp
def _solve(a: Array, factors: Factors, b: Array) -> Array:
    x: Array = marked("sparse solution", _substituted, factors, b)
    return x


@_solve.__wrapped__.defjvp  # type: ignore[attr-defined,untyped-decorator]
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, factors, b), (da, _, db) = primals, tangents
    x = _solve(a, factors, b)
    return x, _solve(a, factors, db - jnp.sum(da * x, axis=1))
