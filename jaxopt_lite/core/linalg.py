"""Small linear algebra in plain array operations: LAPACK for each lane costs more than a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import epsilon, tiny, where
from .marked import marked

_UNROLLED = 24
_LAPACK = 64
# Rows. From the first, their products no longer fit in the registers. Beyond the second, loops
# over the variables are as fast as unrolled code, and compile in a fraction of the time.
_BLOCKED, LOOPED = 4, 12


def identity(like: Array) -> Array:
    """A boolean identity matrix, built from indices so that a large one costs no memory."""
    shape = (like.shape[0],) * 2
    return lax.broadcasted_iota(np.int32, shape, 0) == lax.broadcasted_iota(np.int32, shape, 1)


def diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(entries: Array) -> Array:
    return where(identity(entries), entries, 0)


def outer(a: Array, b: Array) -> Array:
    return lax.expand_dims(a, [1]) * b


def dot(a: Array, b: Array) -> Array:
    """A vector or each row of a matrix times a vector; as a sum, XLA fuses it with its inputs."""
    return lax.reduce_sum(a * b, (a.ndim - 1,))


def norm(vector: Array) -> Array:
    return lax.sqrt(dot(vector, vector))


def symmetric(matrix: Array) -> Array:
    """The matrix with the upper triangle of this one, so that the lower is never computed."""

    def mirrored(matrix: Array) -> Array:
        rows, columns = (lax.broadcasted_iota(np.int32, matrix.shape, axis) for axis in (0, 1))
        return where(rows <= columns, matrix, matrix.T)

    return marked("symmetric", mirrored, matrix) if len(matrix) > LOOPED else mirrored(matrix)


def restricted(matrix: Array, free: Array) -> Array:
    """The rows and columns of the free variables, and those of the identity for the others."""
    both = lax.expand_dims(free, [1]) & free
    return where(both, matrix, identity(free).astype(matrix.dtype))


def entry(array: Array, k: Any) -> Array:
    """`array[k]` for an index known to be in range."""
    found: Array = lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)
    return found


def sweep(
    body: Callable[..., Any], carried: Any, size: int, rows: Any = None, **options: Any
) -> Any:
    """A scan over `(k, rows[k])` that is traced once, and unrolled if it is short."""
    counted = (lax.iota(np.int32, size), rows)
    return lax.scan(lambda c, x: body(c, *x), carried, counted, unroll=size <= _UNROLLED, **options)


def _forward(columns: Array, b: Array) -> Array:
    if b.ndim > 1:
        return jax.vmap(_forward, (None, 0))(columns, b)
    if len(b) > _LAPACK:
        return jax.scipy.linalg.solve_triangular(columns, b, "T", unit_diagonal=True)
    y: Array = sweep(lambda y, k, c: (y - c * entry(y, k), None), b, len(b), columns)[0]
    return y


def _backward(columns: Array, y: Array) -> Array:
    def substitute(x: Array, k: Array, column: Array) -> tuple[Array, None]:
        return where(lax.iota(np.int32, len(x)) == k, x - dot(column, x), x), None

    if len(y) > _LAPACK:
        return jax.scipy.linalg.solve_triangular(columns, y, "N", unit_diagonal=True)
    x: Array = sweep(substitute, y, len(y), columns, reverse=True)[0]
    return x


def products(rows: Array, *more: Array) -> tuple[Array, ...]:
    """Those of the rows with each other and, for one more vector, with it and its square."""

    def plain(rows: Array, *more: Array) -> tuple[Array, ...]:
        matrix = jnp.matmul(rows, rows.T, precision="highest")
        return matrix, *(dot(left, vector) for vector in more for left in (rows, vector))

    return marked("products", plain, rows, *more) if len(rows) >= _BLOCKED else plain(rows, *more)


class Factor(NamedTuple):
    """A + E = L D L' with a unit lower triangle L, and a diagonal E that is 0 if A is definite."""

    columns: Array  # row k is column k of L, without the 1
    inverse: Array  # 1 / D
    pivots: Array  # what D was before E raised it

    def forward(self, b: Array) -> Array:
        """The solution of L y = b, or one for each row of b."""
        if len(self.inverse) > LOOPED:
            return marked("forward", _forward, self.columns, b)
        return _forward(self.columns, b)

    def backward(self, y: Array) -> Array:
        """The solution of L' x = y."""
        if len(y) > LOOPED:
            return marked("backward", _backward, self.columns, y)
        return _backward(self.columns, y)

    def solve(self, b: Array) -> Array:
        return self.backward(self.forward(b) * self.inverse)

    def inverse_form(self, b: Array) -> Array:
        """b' (A + E)^-1 b."""
        y = self.forward(b)
        return dot(y * self.inverse, y)

    def inverted(self) -> Array:
        def rows_of_inverse(columns: Array) -> Array:
            return _forward(columns, identity(columns).astype(columns.dtype))

        if len(self.inverse) <= LOOPED:
            rows = rows_of_inverse(self.columns)
            return symmetric(dot(lax.expand_dims(rows * self.inverse, [1]), rows))
        rows = marked("inverse of a triangle", rows_of_inverse, self.columns)
        return symmetric(products(rows * jnp.sqrt(self.inverse))[0])


def factor(matrix: Array, *, bound: Array | None = None) -> Factor:
    """Factor a symmetric matrix from its upper triangle.

    A pivot that is negative or lost in rounding is raised. With `bound`, it is also raised until
    the entries of L sqrt(D) have squares below it (Gill and Murray), which keeps E moderate.
    """
    floors = 2 * epsilon(matrix) * jnp.abs(diagonal(matrix)) + tiny(matrix) ** 0.9
    if bound is None and len(matrix) > LOOPED:
        return marked("factor", _factored, matrix, floors)
    return _factored(matrix, floors, bound)


def _factored(matrix: Array, floors: Array, bound: Array | None = None) -> Factor:
    size = len(matrix)

    def eliminate(rest: Array, k: Array, floor: Array) -> tuple[Array, Factor]:
        row = entry(rest, k)
        pivot, below = entry(row, k), where(lax.iota(np.int32, size) > k, row, 0)
        if bound is not None:
            floor = lax.max(floor, jnp.max(below * below) / bound)
        inverse = 1 / lax.max(lax.abs(pivot), floor)
        return rest - outer(below * inverse, below), Factor(below * inverse, inverse, pivot)

    def by_elimination() -> Factor:
        result: Factor = sweep(eliminate, matrix, size, floors)[1]
        return result

    if size <= _LAPACK:
        return by_elimination()
    root = jnp.linalg.cholesky(matrix, upper=True)
    pivots = diagonal(root) ** 2
    definite = Factor(jnp.triu(root, 1) / diagonal(root)[:, None], 1 / pivots, pivots)
    chosen: Factor = lax.cond(jnp.all(pivots > floors), lambda: definite, by_elimination)
    return chosen


def solve_pivoted(matrix: Array, b: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting, for a matrix that may be indefinite."""
    size = len(b)
    if size > _LAPACK:
        solution: Array = jnp.linalg.solve(matrix, b)
        return solution

    def eliminate(carried: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, used = carried
        column = entry(rows.T, k)
        chosen = lax.argmax(where(used, -1, jnp.abs(column)), 0, np.int32)
        pivot, here = entry(column, chosen), lax.iota(np.int32, size) == chosen
        row = entry(rows, chosen) * where(pivot == 0, 0, 1 / pivot)
        return (where(here[:, None], row, rows - outer(column, row)), used | here), chosen

    first = (jnp.concatenate([matrix, b[:, None]], axis=1), jnp.zeros(size, bool))
    (rows, _), order = lax.scan(eliminate, first, lax.iota(np.int32, size))
    return rows[:, -1][order]
