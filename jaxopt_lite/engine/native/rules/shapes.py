"""Primitives that move entries to places known at compile time."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import graph as g
from .. import routines
from .. import tensor as t
from ..graph import Node
from ..lowering import Site, rule, shape_of
from ..scatter import Joined
from ..tensor import Index, Position, Shape, Tensor

_FEW_PIECES = 6


def view(x: Tensor, shape: Shape, source: Callable[[Index], Sequence[Position]]) -> Tensor:
    """The array whose entry `index` is `x[source(index)]`."""
    return t.build(shape, x.dtype, lambda index: x.at(source(index)), x)


def replaced(index: Sequence[Position], axis: int, position: Position) -> Index:
    return (*index[:axis], position, *index[axis + 1 :])


def take(x: Tensor, axis: int, position: Position) -> Tensor:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return view(x, shape, lambda i: (*i[:axis], position, *i[axis:]))


def flip(x: Tensor, axes: Sequence[int]) -> Tensor:
    return view(
        x, x.shape, lambda i: [x.shape[a] - 1 - p if a in axes else p for a, p in enumerate(i)]
    )


def _divmod(position: Position, divisor: int) -> tuple[Position, Position]:
    if not isinstance(position, Node):
        return divmod(position, divisor)
    if divisor == 1:
        return position, 0
    quotient = g.apply("idiv", position, position.like(divisor))
    return quotient, position - quotient * divisor


def clamped(position: Position, length: int) -> Position:
    if isinstance(position, Node):
        return 0 if length == 1 else t.plain(g.clamp(position, 0, length - 1))
    return min(max(position, 0), length - 1)


@rule("copy", "stop_gradient", "optimization_barrier", complex_too=True)
def _same(site: Site, *operands: Tensor) -> Sequence[Tensor]:
    return operands


@rule("iota", knows="dtype shape dimension")
def _iota(site: Site) -> Tensor:
    axis, dtype = site("dimension"), site.dtype
    return t.build(site.shape, dtype, lambda i: g.convert(t.as_node(i[axis]), dtype))


@rule("empty", "empty2", knows="dtype shape memory_space")
def _empty(site: Site) -> Tensor:
    return t.build(site.shape, site.dtype, lambda _: g.const(0, site.dtype))


@rule("broadcast_in_dim", knows="shape broadcast_dimensions")
def _broadcast(site: Site, x: Tensor) -> Tensor:
    axes, shape = site("broadcast_dimensions"), site.shape
    if isinstance(x, t.Dense) and not t.long_axes(shape):
        spread = [x.shape[axes.index(a)] if a in axes else 1 for a in range(len(shape))]
        g.current().spend(math.prod(shape) // 8)
        return t.Dense(np.broadcast_to(x.cells.reshape(spread), shape), x.dtype)
    x = t.reused(x, shape)
    return view(x, shape, lambda i: [0 if n == 1 else i[a] for a, n in zip(axes, x.shape)])


def transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    back = np.argsort(order).tolist()
    return view(x, tuple(x.shape[a] for a in order), lambda i: [i[a] for a in back])


@rule("transpose", knows="permutation")
def _transpose(site: Site, x: Tensor) -> Tensor:
    return transposed(x, site("permutation"))


@rule("squeeze", knows="dimensions")
def _squeeze(site: Site, x: Tensor) -> Tensor:
    return _reshaped(x, site.shape)


@rule("reshape", knows="new_sizes dimensions")
def _reshape(site: Site, x: Tensor) -> Tensor:
    order = site("dimensions")
    return _reshaped(x if order is None else transposed(x, order), site.shape)


def _reshaped(x: Tensor, shape: Shape) -> Tensor:
    if x.buffer is not None and t.long_axes(shape):
        return t.from_buffer(shape, x.buffer)
    # Runs of axes with equal products map to each other, so an axis that stays needs no division.
    runs: list[tuple[list[int], list[int]]] = []
    old, new = ([a for a, n in enumerate(s) if n > 1] for s in (x.shape, shape))
    while old and 0 not in shape:
        sources, targets = [old.pop(0)], [new.pop(0)]
        while gap := math.prod(x.shape[a] for a in sources) - math.prod(shape[a] for a in targets):
            (targets if gap > 0 else sources).append((new if gap > 0 else old).pop(0))
        runs.append((sources, targets))

    def source(index: Index) -> list[Position]:
        found: list[Position] = [0] * len(x.shape)
        for sources, targets in runs:
            flat = t.flatten_index([index[a] for a in targets], [shape[a] for a in targets])
            for axis in sources[:0:-1]:
                flat, found[axis] = _divmod(flat, x.shape[axis])
            found[sources[0]] = flat
        return found

    return view(x, shape, source)


@rule("rev", knows="dimensions")
def _reverse(site: Site, x: Tensor) -> Tensor:
    return flip(x, site("dimensions"))


@rule("slice", knows="start_indices limit_indices strides")
def _slice(site: Site, x: Tensor) -> Tensor:
    starts, strides = site("start_indices"), site("strides") or [1] * len(x.shape)
    x.will_read(list(map(range, starts, site("limit_indices"))))
    return view(
        x, site.shape, lambda i: [p * int(k) + int(s) for p, k, s in zip(i, strides, starts)]
    )


@rule("split", knows="sizes axis")
def _split(site: Site, x: Tensor) -> list[Tensor]:
    axis = site("axis")

    def piece(start: int, shape: Shape) -> Tensor:
        return view(x, shape, lambda i: replaced(i, axis, i[axis] + start))

    starts = np.cumsum([0, *site("sizes")]).tolist()
    return [piece(start, shape_of(v.aval)) for start, v in zip(starts, site.eqn.outvars)]


@rule("unstack", knows="axis")
def _unstack(site: Site, x: Tensor) -> list[Tensor]:
    return [take(x, site("axis"), k) for k in range(x.shape[site("axis")])]


@rule("tile", knows="reps")
def _tile(site: Site, x: Tensor) -> Tensor:
    def source(index: Index) -> list[Position]:
        return [p if r == 1 else _divmod(p, n)[1] for p, n, r in zip(index, x.shape, site("reps"))]

    return view(x, site.shape, source)


def _concatenated(pieces: Sequence[Tensor], axis: int) -> Tensor:
    *starts, length = np.cumsum([0, *(x.shape[axis] for x in pieces)]).tolist()
    filled = [(start, x) for start, x in zip(starts, pieces) if x.shape[axis]]

    def entry(index: Index) -> Node:
        position, chosen = index[axis], None
        for start, x in filled:
            if isinstance(position, Node) or 0 <= position - start < x.shape[axis]:
                value = x.at(replaced(index, axis, clamped(position - start, x.shape[axis])))
                reached = t.as_node(position) >= start
                chosen = value if chosen is None else g.select(reached, value, chosen)
        assert chosen is not None
        return chosen

    first = pieces[0].shape
    shape = (*first[:axis], length, *first[axis + 1 :])
    if t.is_long(length) and all(isinstance(x, t.Dense) for x in pieces) and len(filled) > 3:
        # Many scalars: one lookup is cheaper than a comparison with each of them.
        cells = np.concatenate([x.cells for x in pieces], axis)  # type: ignore[attr-defined]
        return t.build(shape, pieces[0].dtype, t.Dense(cells, pieces[0].dtype).at)
    if t.is_long(length) and len(filled) > _FEW_PIECES and 0 not in shape:
        # Each entry would be computed as if it belonged to every piece.
        order = [axis, *(a for a in range(len(shape)) if a != axis)]
        parts = [t.to_buffer(transposed(x, order)) for _, x in filled]
        whole = routines.call(Joined(math.prod(shape)), *parts)
        return transposed(
            t.from_buffer(tuple(shape[a] for a in order), whole), np.argsort(order).tolist()
        )
    return t.build(shape, pieces[0].dtype, entry, *pieces)


@rule("concatenate", knows="dimension")
def _concatenate(site: Site, *pieces: Tensor) -> Tensor:
    return _concatenated(pieces, site("dimension"))


def stack(pieces: Sequence[Tensor], axis: int) -> Tensor:
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return _concatenated([_reshaped(x, shape) for x in pieces], axis)


@rule("stack", knows="axis")
def _stack(site: Site, *pieces: Tensor) -> Tensor:
    return stack(pieces, site("axis"))


@rule("pad", knows="padding_config")
def _pad(site: Site, x: Tensor, padding: Tensor) -> Tensor:
    fill = padding.at(())

    def entry(index: Index) -> Node:
        if 0 in x.shape:
            return fill
        inside, source = g.const(True, g.BOOL), []
        for position, length, config in zip(index, x.shape, site("padding_config")):
            low, high, gap = map(int, config)
            position, extent = position - low, (length - 1) * (gap + 1) + 1
            if low > 0 or high > 0:
                inside &= (t.as_node(position) >= 0) & (t.as_node(position) < extent)
                position = clamped(position, extent)
            position, between = _divmod(position, gap + 1)
            inside &= t.as_node(between).eq(0)
            source.append(position)
        return fill if g.equals(inside, False) else g.select(inside, x.at(source), fill)

    return t.build(site.shape, x.dtype, entry, x)
