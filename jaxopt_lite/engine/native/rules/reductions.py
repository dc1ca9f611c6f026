"""Primitives that combine entries along axes: sums, products of matrices, running sums, sorts."""

import math
from collections.abc import Sequence

import numpy as np

from .. import blocked, loops
from .. import graph as g
from .. import tensor as t
from ..graph import Node, UnsupportedError
from ..lowering import Site, rule
from ..tensor import Index, Position, Shape, Tensor
from .elementwise import sorts_before
from .shapes import flip, replaced, stack, take, view

# Sorting by ranks takes time in the square of the length.
_LONGEST_SORT = 128
_LEAST_UNROLLED = 15  # entries
_REDUCTIONS = {"sum": "add", "prod": "mul", **{op: op for op in ("max", "min", "and", "or", "xor")}}


def _merge(*placed: tuple[Sequence[int], Sequence[Position]]) -> list[Position]:
    """One index from pairs of (axes, their positions)."""
    found = {a: p for axes, positions in placed for a, p in zip(axes, positions)}
    return [found[a] for a in range(len(found))]


def _others(shape: Shape, axes: Sequence[int]) -> list[int]:
    return [a for a in range(len(shape)) if a not in axes]


def _reduced(op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    kept = _others(x.shape, axes)
    shape, lengths = (tuple(x.shape[a] for a in group) for group in (kept, axes))
    return t.fold(op, shape, x.dtype, lengths, lambda i, k: x.at(_merge((kept, i), (axes, k))), x)


@rule(*(f"reduce_{name}" for name in _REDUCTIONS), knows="axes")
def _reduce(site: Site, x: Tensor) -> Tensor:
    return _reduced(_REDUCTIONS[site.eqn.primitive.name.removeprefix("reduce_")], x, site("axes"))


@rule("argmax", "argmin", knows="axes index_dtype")
def _arg_extreme(site: Site, x: Tensor) -> Tensor:
    (axis,), dtype = site("axes"), site.dtype
    extreme = _reduced(site.eqn.primitive.name.removeprefix("arg"), x, [axis])

    def candidate(index: Index, inner: Index) -> Node:
        value = x.at((*index[:axis], *inner, *index[axis:]))
        wins = value.eq(extreme.at(index)) | g.isnan(value)
        return g.select(wins, g.convert(t.as_node(inner[0]), dtype), x.shape[axis] - 1)

    return t.fold("min", site.shape, dtype, (x.shape[axis],), candidate, x, extreme)


def _is_sparse(*factors: Tensor) -> bool:
    """Unrolled axes may hold zeros that are known, and that the plain product leaves out."""
    return any(len(t.part_sizes(x.shape)) > _LEAST_UNROLLED for x in factors)


@rule("dot_general", knows="dimension_numbers precision preferred_element_type")
def _dot(site: Site, a: Tensor, b: Tensor) -> Tensor:
    if not isinstance(site("precision"), tuple | None):
        raise UnsupportedError("a product by a named algorithm has no native form")
    # JAX converts mixed operands to the result's type, but narrows equal ones after the sum.
    if a.dtype == b.dtype and not np.can_cast(a.dtype, site.dtype):
        raise UnsupportedError("a product in a narrower type than its factors has no native form")
    (summed_a, summed_b), (batch_a, batch_b) = site("dimension_numbers")
    free_a, free_b = _others(a.shape, summed_a + batch_a), _others(b.shape, summed_b + batch_b)
    lengths, dtype = tuple(a.shape[axis] for axis in summed_a), site.dtype
    rows, columns = (math.prod(x.shape[k] for k in free) for x, free in ((a, free_a), (b, free_b)))
    is_plain = len(lengths) == 1 and a.dtype == b.dtype == dtype and dtype.kind == "f"
    if is_plain and blocked.suits(rows, columns, *lengths) and not _is_sparse(a, b):
        orders = (*batch_a, *free_a, *summed_a), (*batch_b, *free_b, *summed_b)
        return blocked.product(a, b, orders, len(batch_a))
    a, b = (t.reused(x, site.shape + lengths) for x in (a, b))

    def product(index: Index, inner: Index) -> Node:
        rest = index[len(batch_a) :]
        left = a.at(_merge((batch_a, index), (free_a, rest), (summed_a, inner)))
        right = b.at(_merge((batch_b, index), (free_b, rest[len(free_a) :]), (summed_b, inner)))
        return g.COMBINE["and" if dtype == g.BOOL else "mul"](
            g.convert(left, dtype), g.convert(right, dtype)
        )

    return t.fold("or" if dtype == g.BOOL else "add", site.shape, dtype, lengths, product, a, b)


@rule("cumsum", "cumprod", "cummax", "cummin", knows="axis reverse")
def _cumulative(site: Site, x: Tensor) -> Tensor:
    op, axis = _REDUCTIONS[site.eqn.primitive.name.removeprefix("cum")], site("axis")
    if 0 in x.shape:
        return x
    x = flip(x, [axis]) if site("reverse") else x
    shape = x.shape[:axis] + x.shape[axis + 1 :]

    def advance(turn: Position, totals: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        total = t.elementwise(g.COMBINE[op], shape, x.dtype, totals[0], take(x, axis, turn))
        return [total], [total]

    totals = [t.build(shape, x.dtype, lambda _: g.identity(op, x.dtype))]
    if t.is_long(x.shape[axis]):
        _, (rows,) = loops.counted(x.shape[axis], totals, advance)
        result = view(rows, x.shape, lambda i: (i[axis], *i[:axis], *i[axis + 1 :]))
    else:
        for turn in range(x.shape[axis]):
            totals += advance(turn, totals[-1:])[0]
        result = stack(totals[1:], axis)
    return flip(result, [axis]) if site("reverse") else result


@rule("sort", knows="dimension is_stable num_keys")
def _sort(site: Site, *operands: Tensor) -> list[Tensor]:
    axis, shape = site("dimension"), site.shape
    if shape[axis] > _LONGEST_SORT:
        raise UnsupportedError(f"a sort of more than {_LONGEST_SORT} values has no native form")
    arrays, length = [x.stored() for x in operands], (shape[axis],)

    def goes_first(index: Index, inner: Index) -> Node:
        first = t.as_node(inner[0]) < index[axis]
        for key in reversed(arrays[: site("num_keys")]):
            theirs, ours = key.at(replaced(index, axis, inner[0])), key.at(index)
            first = sorts_before(theirs, ours) | (first & ~sorts_before(ours, theirs))
        return g.convert(first, g.INDEX)

    ranks = t.fold("add", shape, g.INDEX, length, goes_first).stored()

    def holder(index: Index, inner: Index) -> Node:
        has_rank = ranks.at(replaced(index, axis, inner[0])).eq(index[axis])
        return g.select(has_rank, t.as_node(inner[0]), 0)

    order = t.fold("max", shape, g.INDEX, length, holder).stored()
    return [view(x, shape, lambda i: replaced(i, axis, order.at(i))) for x in arrays]
