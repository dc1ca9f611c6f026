"""Arrays of graph nodes.

An array is a function from an index to a node. A short axis is only ever indexed by Python
integers, which unrolls it; a long axis is indexed by a loop variable, so that code does not grow
with the data. Every index is inside the array: whoever computes one clamps it first.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ...core.walk import postorder
from . import graph as g
from .graph import DType, Node

Position: TypeAlias = int | Node
Index: TypeAlias = tuple[Position, ...]
Shape: TypeAlias = tuple[int, ...]

# A chain of lazy arrays is evaluated by recursion, so a longer one is cut by storing it.
_MAX_DEPTH = 100
_REMEMBERED_WINDOWS = 8
_FEWEST_ROLLED = 5
_SIDE_BY_SIDE, _SLIGHT_SUM = 4, 16  # sums, and the operations for a term of one


class Tensor:
    """An array whose entries are built when they are asked for."""

    def __init__(
        self, shape: Shape, dtype: DType, entry: Callable[[Index], Node], depth: int = 0
    ) -> None:
        self.shape, self.dtype, self.depth = shape, dtype, depth
        self._entry = entry
        self.buffer: Node | None = None  # that holds it in row-major order, if it is read from one
        self._known: dict[Index, Node] = {}
        self._stored: Tensor | None = None
        self._windows: list[Sequence[range]] = []

    def at(self, index: Sequence[Position]) -> Node:
        key = tuple(map(plain, index))
        if key not in self._known:
            g.current().spend(1)
            self._known[key] = self._entry(key)
        return self._known[key]

    def stored(self) -> Tensor:
        """The same array computed once into memory, for readers that would recompute it."""
        if self.depth == 0:
            return self
        if self._stored is None:
            self._stored = from_parts(self.shape, self.dtype, parts(self))
        return self._stored

    def will_read(self, window: Sequence[range]) -> None:
        """Stores the array if windows overlap: each stencil in a chain would multiply the work."""
        if self.depth and any(_overlap_widely(window, other) for other in self._windows):
            self._entry = self.stored().at
        self._windows = [*self._windows[-_REMEMBERED_WINDOWS:], window]


def _overlap_widely(first: Sequence[range], second: Sequence[range]) -> bool:
    shared = [min(a.stop, b.stop) - max(a.start, b.start) for a, b in zip(first, second)]
    is_wide = all(2 * n >= max(len(a), len(b), 1) for n, a, b in zip(shared, first, second))
    return is_wide and first != second


class Dense(Tensor):
    """An array with short axes only: a node for each entry."""

    def __init__(self, cells: np.ndarray, dtype: DType) -> None:
        super().__init__(cells.shape, dtype, self._lookup)
        self.cells = cells

    def at(self, index: Sequence[Position]) -> Node:
        if Node in map(type, index):
            return super().at(index)
        place: Any = tuple(index)
        cell: Node = self.cells[place]
        return cell

    def _lookup(self, index: Index) -> Node:
        return _choose(self.cells, index, lambda cell: cell)


def plain(position: Any) -> Position:
    if isinstance(position, Node):
        return int(position.info) if position.op == "const" else position
    return int(position)


def as_node(position: Position) -> Node:
    return position if isinstance(position, Node) else g.const(position, g.INDEX)


def flatten_index(index: Sequence[Position], shape: Sequence[int]) -> Position:
    flat: Position = 0
    for position, length in zip(index, shape):
        flat = flat * length + position
    return flat


def _choose(cells: np.ndarray, index: Index, read: Callable[[Node], Node]) -> Node:
    """`read(cells[index])`, where entries of `index` may be computed."""
    computed = [(p, n) for p, n in zip(index, cells.shape) if isinstance(p, Node)]
    fixed: Any = tuple(slice(None) if isinstance(p, Node) else p for p in index)
    options = [read(cell) for cell in np.ravel(cells[fixed])]
    if len(set(options)) == 1:
        return options[0]
    position = as_node(flatten_index(*zip(*computed)))
    inside_loop = any(v.op == "index" for option in options for v in option.free)
    if len(options) > (16 if position.varying else 3) and not inside_loop:
        return g.load(g.pack(options), position)
    chosen = options[-1]
    for k, option in enumerate(options[:-1]):
        chosen = g.select(position.eq(k), option, chosen)
    return chosen


def is_long(length: int) -> bool:
    graph = g.current()
    return length > graph.unroll and length not in graph.also_unrolled


@contextlib.contextmanager
def unrolling(length: int) -> Iterator[None]:
    """Within it, axes of this length are short too."""
    graph = g.current()
    before, graph.also_unrolled = graph.also_unrolled, graph.also_unrolled | {length}
    try:
        yield
    finally:
        graph.also_unrolled = before


def long_axes(shape: Sequence[int]) -> list[int]:
    return [] if 0 in shape else [axis for axis, length in enumerate(shape) if is_long(length)]


def indices(shape: Shape) -> Iterator[Index]:
    return iter(()) if 0 in shape else itertools.product(*map(range, shape))


def _dense(shape: Shape, dtype: DType, cells: Sequence[Node]) -> Dense:
    array = np.empty(len(cells), object)
    array[:] = cells
    return Dense(array.reshape(shape), dtype)


def build(shape: Shape, dtype: DType, entry: Callable[[Index], Node], *sources: Tensor) -> Tensor:
    """The array of `entry(index)`, which reads the arrays `sources`."""
    if not long_axes(shape):
        g.current().spend(math.prod(shape))
        return _dense(shape, dtype, [entry(i) for i in indices(shape)])
    lazy = Tensor(shape, dtype, entry, 1 + max((s.depth for s in sources), default=0))
    return lazy.stored() if lazy.depth > _MAX_DEPTH else lazy


def scalar(value: Node) -> Tensor:
    return _dense((), value.dtype, [value])


def from_buffer(shape: Shape, buffer: Node) -> Tensor:
    def entry(index: Index) -> Node:
        return g.load(buffer, flatten_index(index, shape))

    found = (Tensor if long_axes(shape) else build)(shape, buffer.dtype, entry)
    found.buffer = buffer
    return found


def constant(values: np.ndarray) -> Tensor:
    if long_axes(values.shape):
        return from_buffer(values.shape, g.constant_buffer(values))
    return _dense(values.shape, values.dtype, [g.const(v, values.dtype) for v in values.flat])


def elementwise(rule: Callable[..., Node], shape: Shape, dtype: DType, *operands: Tensor) -> Tensor:
    if not long_axes(shape):
        if 0 in shape:
            return _dense(shape, dtype, [])
        g.current().spend(math.prod(shape))
        cells = np.frompyfunc(rule, len(operands), 1)(*(x.cells for x in operands))  # type: ignore[attr-defined]
        return Dense(np.asarray(cells, object), dtype)
    sources = [reused(x, shape) for x in operands]

    def entry(index: Index) -> Node:
        return rule(*(x.at([0 if n == 1 else p for p, n in zip(index, x.shape)]) for x in sources))

    return build(shape, dtype, entry, *sources)


def rolled(rule: Callable[..., Node], shape: Shape, dtype: DType, *operands: Tensor) -> Tensor:
    """As `elementwise`, for a rule so long that even a few entries are better served by a loop."""
    if long_axes(shape):
        return elementwise(rule, shape, dtype, *operands)
    given = list(zip(*(np.broadcast_to(x.cells, shape).flat for x in operands)))  # type: ignore[attr-defined]
    places = {cells: k for k, cells in enumerate(dict.fromkeys(given))}
    columns = list(zip(*places))
    has_constants = any(len({*c}) > 1 and any(n.op == "const" for n in c) for c in columns)
    if len(places) < _FEWEST_ROLLED or has_constants:
        return elementwise(rule, shape, dtype, *operands)
    index = g.variable(len(places), 0)

    def at_index(cells: Sequence[Node]) -> Node:
        if len({*cells}) == 1:
            return cells[0]
        if all(n.op == "add" and g.equals(n.args[1], -1) for n in cells):  # which `pow` looks for
            return at_index([n.args[0] for n in cells]) - 1
        return g.load(g.pack(cells), index)

    found = g.table(rule(*map(at_index, columns)), [index])
    return _dense(shape, dtype, [g.load(found, places[cells]) for cells in given])


def reused(x: Tensor, shape: Sequence[int]) -> Tensor:
    """`x`, stored if loops over `shape` would compute each of its entries many times."""
    return x.stored() if 0 < len(long_axes(x.shape)) < len(long_axes(shape)) else x


def sweep(shape: Shape, level: int = 0) -> tuple[list[Node], Iterator[Index]]:
    """A variable for each long axis, and the indices that cover `shape` with them."""
    variables = {a: g.variable(shape[a], level + k) for k, a in enumerate(long_axes(shape))}
    ranges: list[Any] = [
        [variables[a]] if a in variables else range(n) for a, n in enumerate(shape)
    ]
    return list(variables.values()), itertools.product(*ranges)


def fold(
    op: str,
    shape: Shape,
    dtype: DType,
    lengths: Shape,
    term: Callable[[Index, Index], Node],
    *sources: Tensor,
) -> Tensor:
    """The array of `term(index, inner)` combined by `op` over every `inner` below `lengths`."""

    def entry(index: Index) -> Node:
        variables, inner = sweep(lengths, len(long_axes(shape)))
        terms = [term(index, i) for i in inner] or [g.identity(op, dtype)]
        while op in ("max", "min") and len(terms) > 2:  # in pairs, since each waits for the last
            terms = [*map(g.COMBINE[op], terms[::2], terms[1::2]), *terms[len(terms) & ~1 :]]
        total = functools.reduce(g.COMBINE[op], terms)
        for variable in reversed(variables):
            total = g.reduce(op, variable, total)
        return total

    result = build(shape, dtype, entry, *sources)
    return _side_by_side(result) or result.stored() if long_axes(lengths) else result


def _side_by_side(sums: Tensor) -> Tensor | None:
    """Stored a few at a time, if each has so little to do that it would wait for its last term."""
    long, shape = long_axes(sums.shape), sums.shape
    if not long or g.current().is_alone or len(part_sizes(shape)) > 1:
        return None
    variables, (index,) = sweep(shape)
    terms = postorder([sums.at(index)], lambda n: [a for a in n.args if a.free - {*variables}])
    if len(terms) > _SLIGHT_SUM or not sums.at(index).varying:
        return None
    length = shape[long[-1]]
    block = g.variable(-(-length // _SIDE_BY_SIDE), len(long) - 1)
    first = g.minimum(block * _SIDE_BY_SIDE, length - _SIDE_BY_SIDE)  # the last block overlaps
    places = [(*index[: long[-1]], first + k, *index[long[-1] + 1 :]) for k in range(_SIDE_BY_SIDE)]
    entries = [(sums.at(place), as_node(flatten_index(place, shape))) for place in places]
    return from_buffer(shape, g.filled(entries, [*variables[:-1], block], math.prod(shape)))


def parts(x: Tensor) -> list[Node]:
    """`x` as a few nodes: for each entry of its short axes, a scalar or a buffer of the rest."""
    variables, places = sweep(x.shape)
    return [g.table(x.at(i), variables) if variables else x.at(i) for i in places]


def part_sizes(shape: Shape) -> list[int | None]:
    """The `size` of each node that `parts` gives for an array of this shape."""
    long = long_axes(shape)
    size = math.prod(shape[a] for a in long)
    return [size if long else None] * (math.prod(shape) // size)


def from_parts(shape: Shape, dtype: DType, nodes: Sequence[Node]) -> Tensor:
    """The inverse of `parts`."""
    long = long_axes(shape)
    if not long:
        return _dense(shape, dtype, nodes)
    return from_buffers(shape, dtype, nodes, long)


def from_buffers(shape: Shape, dtype: DType, nodes: Sequence[Node], inner: list[int]) -> Tensor:
    """An array whose axes `inner` lie within each buffer, and whose others choose the buffer."""
    outer = [a for a in range(len(shape)) if a not in inner]
    buffers = np.array(nodes, object).reshape([shape[a] for a in outer])

    def entry(index: Index) -> Node:
        position = flatten_index([index[a] for a in inner], [shape[a] for a in inner])
        return _choose(buffers, tuple(index[a] for a in outer), lambda b: g.load(b, position))

    make = Tensor if long_axes(shape) else build
    return make(shape, dtype, entry)


def by_parts(x: Tensor) -> Node:
    """As `to_buffer`, with loops over the long axes alone."""
    if isinstance(x, Dense):
        return g.pack(list(x.cells.flat))
    loops, places = sweep(x.shape)
    entries = [(x.at(i), as_node(flatten_index(i, x.shape))) for i in places]
    return g.filled(entries, loops, math.prod(x.shape))


def to_buffer(x: Tensor) -> Node:
    """All of a non-empty `x` in one row-major buffer."""
    has_few_parts = 1 < len(part_sizes(x.shape)) <= g.current().unroll
    if isinstance(x, Dense) or (has_few_parts and not g.current().is_alone):
        return by_parts(x)
    variables = [g.variable(length, level) for level, length in enumerate(x.shape)]
    return g.table(x.at(variables), variables)
