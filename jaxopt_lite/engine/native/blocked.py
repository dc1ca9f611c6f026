"""Long products, triangular solves and Cholesky's factor, handed to the routines of `dense`."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from . import dense, routines
from . import graph as g
from . import tensor as t
from .graph import Node
from .tensor import Index, Shape, Tensor

_LEAST = 16  # along each of three axes. With fewer, the copies cost what the blocks save


def suits(*lengths: int) -> bool:
    """A thread of a GPU has no room for the copies, and a lone problem fills the vectors itself."""
    return g.current().lanes > 1 and min(lengths) >= _LEAST


def stride_of(length: int) -> int:
    """Odd, or the rows would all compete for the same few places in the cache."""
    return length | 1


def _rows(shape: Shape, entry: Callable[[Index], Node]) -> Node:
    """One buffer, in which the last axis has a stride."""
    loops, sweep = t.sweep(shape)
    padded = (*shape[:-1], stride_of(shape[-1]))
    entries = [(entry(i), t.as_node(t.flatten_index(i, padded))) for i in sweep]
    return g.filled(entries, loops, math.prod(padded))


def _view(shape: Shape, buffer: Node, position: Callable[[Index], t.Position]) -> Tensor:
    return Tensor(shape, buffer.dtype, lambda index: g.load(buffer, position(index)))


def product(a: Tensor, b: Tensor, orders: Sequence[Sequence[int]], batched: int) -> Tensor:
    """`orders` list the axes of each: so many of the batch, the free ones, and the one summed."""

    def arranged(x: Tensor, order: Sequence[int]) -> tuple[Shape, Node]:
        shape, back = tuple(x.shape[axis] for axis in order), np.argsort(order)
        return shape, _rows(shape, lambda index: x.at([index[k] for k in back]))

    (left, first), (right, second) = map(arranged, (a, b), orders)
    sizes = (math.prod(s) for s in (left[:batched], left[batched:-1], right[batched:-1]))
    routine = dense.MatrixProduct(*sizes, left[-1], stride_of(left[-1]))  # type: ignore[call-arg]
    shape, found = left[:-1] + right[batched:-1], routines.call(routine, first, second)
    return _view(shape, found, lambda index: t.flatten_index(index, shape))


def triangular_solve(
    a: Tensor, b: Tensor, *, left: bool, lower: bool, transposed: bool, unit: bool
) -> Tensor:
    """An upper triangle is a lower one that is read from its end."""
    size, count = a.shape[0], b.shape[left]

    def place(k: t.Position) -> t.Position:
        return k if lower != transposed else t.plain(size - 1 - t.as_node(k))

    def of_matrix(index: Index) -> Node:
        value = a.at([place(k) for k in index[:: -1 if transposed else 1]])
        one = g.const(1, a.dtype)
        return g.select(
            t.as_node(index[0]).eq(index[1]), one if unit else inverses.at(index[:1]), value
        )

    inverses = t.build((size,), a.dtype, lambda i: 1 / a.at([place(i[0])] * 2), a).stored()
    sides = _rows((count, size), lambda i: b.at((i[0], place(i[1]))[:: -1 if left else 1]))
    found = routines.call(
        dense.TriangularSolve(size, count, stride_of(size)), _rows(a.shape, of_matrix), sides
    )
    return _view(b.shape, found, lambda i: i[left] * stride_of(size) + place(i[not left]))


def cholesky(a: Tensor) -> Tensor:
    """From the lower triangle; NaN if the matrix is not positive definite."""
    size, side = a.shape[0], dense.Cholesky.side
    whole = -(-size // side) * side

    def padded(index: Index) -> Node:
        row, column = map(t.as_node, index)
        own = a.at([g.minimum(k, size - 1) for k in (row, column)])
        return g.select(row < size, own, g.convert(row.eq(column), a.dtype))

    routine = dense.Cholesky(whole // side, stride_of(whole))
    found = routines.call(routine, _rows((whole, whole), padded))
    factor = _view(a.shape, found, lambda i: i[0] * routine.stride + i[1])
    roots = t.build((size,), a.dtype, lambda i: 1 / factor.at(i * 2), factor).stored()
    is_definite = t.fold("and", (), g.BOOL, (size,), lambda _, k: roots.at(k) > 0).at(())

    def entry(index: Index) -> Node:
        row, column = map(t.as_node, index)
        own = g.select(row.eq(column), roots.at(index[:1]), factor.at(index))
        return g.select(row >= column, g.select(is_definite, own, np.nan), 0)

    return t.build(a.shape, a.dtype, entry, factor)
