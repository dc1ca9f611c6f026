"""A Jacobian's factors and rank: from J'J where that is safe, and otherwise by QR.

Jacobians come transposed, with a row for each variable, but are spoken of by their columns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import epsilon, where
from .linalg import (
    LOOPED,
    Factor,
    diagonal,
    dot,
    entry,
    factor,
    identity,
    outer,
    products,
    restricted,
)

# The entry of diag((J'J)^-1) above which the normal equations are not trusted, by the size of a
# number in bytes. They lose as many digits as this has.
_INFLATION = {4: 1e4, 8: 1e8}
# In roundings of a point's own row of J. An entry below the first is rounding, and a column whose
# entries are on average below the second adds nothing to the others.
_ROUNDING, _INDEPENDENT = 2, 16
# A power of eps: a variable with a smaller share in a null direction is not part of it.
_NULL_SHARE = 0.4
# A dropped column that explains this much of the residuals, at this many points, is no rounding.
_EXPLAINS, _LEAST_POINTS = 0.8, 3


def column_units(squares: Array, used: Array) -> Array:
    """What scales each used column to length 1, from the squares of the lengths; else 0."""
    return where(used & (squares > 0), lax.rsqrt(squares), 0)


def normal_matrix(rows: Array, weight: Array | None = None) -> Array:
    if weight is None or len(rows) > LOOPED:
        return products(rows if weight is None else rows * jnp.sqrt(weight))[0]
    return jnp.matmul(rows * weight, rows.T, precision="highest")


def scaled_inverse(normal: Array, used: Array) -> tuple[Array, Array, Array]:
    """The inverse of J'J at a unit diagonal, the units, and whether QR must do it again."""
    unit = column_units(diagonal(normal), used)
    inverse = factor(restricted(normal * outer(unit, unit), unit > 0)).inverted()
    return inverse, unit, ~(jnp.max(diagonal(inverse)) < _INFLATION[normal.dtype.itemsize])


class Orthogonalised(NamedTuple):
    """J diag(unit) = Q L', where the columns of Q are orthogonal and those dropped are zero."""

    unit: Array
    factors: Factor  # L, and the squared lengths of Q's columns
    shares: Array  # of the residuals along each column of Q
    mixes: Array  # row k: the multiples of J's scaled columns that make up column k of Q
    overlooked: Array  # residual is left along a column that was dropped

    @property
    def kept(self) -> Array:
        return self.factors.pivots > 0

    @property
    def determined(self) -> Array:
        """The variables that have no part in a null direction."""
        sizes = jnp.abs(self.mixes)
        large = sizes > epsilon(sizes) ** _NULL_SHARE * jnp.max(sizes, axis=1, keepdims=True)
        return self.kept & ~jnp.any(large & ~self.kept[:, None], axis=0)

    @property
    def inverse(self) -> Array:
        """A generalised inverse of the scaled J'J, which is right for the determined variables."""
        # A column of Q has lost what is below rounding, and a short one would magnify the rest.
        sizes = jnp.abs(self.mixes)
        is_real = sizes > _ROUNDING * epsilon(sizes) * jnp.max(sizes, axis=1, keepdims=True)
        mixes = where(is_real, self.mixes, 0).T
        return dot((mixes * self.factors.inverse)[:, None], mixes)

    @property
    def newton(self) -> Array:
        return -dot(self.mixes.T, self.shares) * self.unit


def orthogonalise(rows: Array, residuals: Array, used: Array, error: Any = 0) -> Orthogonalised:
    """Modified Gram-Schmidt. `error` is that of J beyond rounding, as from finite differences.

    Rounding is judged point by point, so that one point of great weight does not hide the others.
    """
    size, eps = len(rows), epsilon(rows)
    unit = column_units(dot(rows, rows), used)
    rows = rows * unit[:, None]
    row_sizes = jnp.sum(jnp.abs(rows), axis=0)
    points = jnp.sum(where(row_sizes > 0, jnp.ones_like(row_sizes), 0))

    def project(carried: Any, k: Array) -> Any:
        rows, mixes, rest = carried
        column, mix = entry(rows, k), entry(mixes, k)
        rounding = eps * jnp.max(jnp.abs(mix)) * row_sizes
        is_real = jnp.abs(column) > _ROUNDING * rounding
        column = where(is_real, column, 0)
        clearance, square = where(is_real, column / rounding, 0), dot(column, column)
        kept = (dot(clearance, clearance) > _INDEPENDENT**2 * points) & (square > error**2)
        inverse, along = where(kept, 1 / square, 0), dot(rest, column)
        overlooked = ~kept & (along * (along / square) > _EXPLAINS * dot(rest, rest))
        overlooked &= jnp.sum(is_real, dtype=np.int32) >= _LEAST_POINTS
        shares = where(lax.iota(np.int32, size) > k, dot(rows, column) * inverse, 0)
        rest = rest - along * inverse * column
        after = (rows - outer(shares, column), mixes - outer(shares, mix), rest)
        return after, (Factor(shares, inverse, where(kept, square, 0)), along * inverse, overlooked)

    first = (rows, identity(rows).astype(rows.dtype), residuals)
    (_, mixes, _), (factors, shares, missed) = lax.scan(project, first, lax.iota(np.int32, size))
    return Orthogonalised(unit, factors, shares, mixes, jnp.any(missed))


class Triangle(NamedTuple):
    """Gauss-Newton's model as |root d + rotated|^2 / 2, which keeps the digits that J'J loses."""

    root: Array
    rotated: Array
    newton: Array  # its minimum

    @staticmethod
    def of(qr: Orthogonalised) -> "Triangle":
        lengths, columns = jnp.sqrt(qr.factors.pivots), qr.factors.columns
        upper = where(identity(columns), 1, columns) * where(qr.unit > 0, 1 / qr.unit, 0)
        return Triangle(lengths[:, None] * upper, lengths * qr.shares, qr.newton)

    @staticmethod
    def blank(x: Array) -> "Triangle":
        return Triangle(jnp.zeros(x.shape * 2, x.dtype), jnp.zeros_like(x), jnp.zeros_like(x))

    @property
    def promise(self) -> Array:
        return dot(self.rotated, self.rotated) / 2

    def decrease(self, step: Array) -> Array:
        change = dot(self.root, step)
        return -dot(self.rotated + change / 2, change)

    def damped_promise(self, damping: Array) -> Array:
        """The decrease that is left if each variable's step costs (damping * step)^2 / 2."""
        rows = jnp.concatenate([self.root.T, where(identity(damping), damping, 0)], axis=1)
        residuals = jnp.concatenate([self.rotated, jnp.zeros_like(damping)])
        return Triangle.of(orthogonalise(rows, residuals, jnp.ones(len(rows), bool))).promise
