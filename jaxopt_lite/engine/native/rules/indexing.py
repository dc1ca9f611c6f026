"""Primitives that index by computed integers. An index out of range behaves as in XLA."""

import math
from collections.abc import Sequence

from jax.lax import GatherScatterMode as Mode

from .. import graph as g
from .. import routines
from .. import tensor as t
from ..graph import Node, UnsupportedError
from ..lowering import Site, rule
from ..scatter import Scatter
from ..tensor import Index, Position, Tensor
from .shapes import clamped, view

# With no more places to land, or updates that are unrolled, each is compared with each place.
_FEW_PLACES = 8
_SCATTERS = {
    "scatter": None,
    "scatter-add": "add",
    "scatter-sub": "add",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}


def _position(value: Node) -> Node:
    if value.dtype.kind == "u" and value.dtype.itemsize == 8:
        value = g.minimum(value, 2**62)
    return g.convert(value, g.INDEX)


def _corner(starts: Sequence[Tensor], outer: Sequence[int], inner: Sequence[int]) -> list[Position]:
    return [
        clamped(t.plain(_position(s.at(()))), n - k + 1) for s, n, k in zip(starts, outer, inner)
    ]


def _window(position: Position, start: Position, length: int) -> tuple[Node, Position]:
    """Whether `position` lies in the window at `start`, and a place in the window."""
    if length == 1:
        return t.as_node(position).eq(start), 0
    offset = t.as_node(position - start)
    return (offset >= 0) & (offset < length), clamped(t.plain(offset), length)


@rule("dynamic_slice", knows="slice_sizes")
def _dynamic_slice(site: Site, x: Tensor, *starts: Tensor) -> Tensor:
    corner = _corner(starts, x.shape, site.shape)
    return view(x, site.shape, lambda index: [p + c for p, c in zip(index, corner)])


@rule("dynamic_update_slice")
def _dynamic_update_slice(site: Site, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    if 0 in update.shape:
        return x
    corner = _corner(starts, x.shape, update.shape)

    def entry(index: Index) -> Node:
        inside, source = g.const(True, g.BOOL), []
        for position, start, length, whole in zip(index, corner, update.shape, x.shape):
            if length < whole:
                within, position = _window(position, start, length)
                inside &= within
            source.append(position)
        return g.select(inside, update.at(source), x.at(index))

    return t.build(x.shape, x.dtype, entry, x, update)


def _starts(
    indices: Tensor, batch: Index, axes: Sequence[int], room: Sequence[int]
) -> tuple[dict[int, Position], Node]:
    """The clamped start of a window along each of `axes`, and whether none had to be clamped."""
    fits, starts = g.const(True, g.BOOL), {}
    for k, axis in enumerate(axes):
        start = _position(indices.at((*batch, k)))
        fits &= (start >= 0) & (start < room[axis])
        starts[axis] = clamped(t.plain(start), room[axis])
    return starts, fits


def _mode(site: Site) -> Mode:
    mode: Mode = site("mode")
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise UnsupportedError(f"indexing with {mode} has no native form")
    return mode


@rule(
    "gather",
    knows="dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
)
def _gather(site: Site, x: Tensor, indices: Tensor) -> Tensor:
    numbers, fills = site("dimension_numbers"), _mode(site) == Mode.FILL_OR_DROP
    room = [n - k + 1 for n, k in zip(x.shape, site("slice_sizes"))]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    window_axes = [a for a in range(len(x.shape)) if a not in dropped]
    x = x.stored() if t.long_axes(indices.shape) else x

    def entry(index: Index) -> Node:
        batch = tuple(p for a, p in enumerate(index) if a not in numbers.offset_dims)
        starts, fits = _starts(indices, batch, numbers.start_index_map, room)
        source = [starts.get(a, 0) for a in range(len(x.shape))]
        for axis, other in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims):
            source[axis] = batch[other]
        for axis, other in zip(window_axes, numbers.offset_dims):
            source[axis] = source[axis] + index[other]
        value = x.at(source)
        return g.select(fits, value, g.const(site("fill_value"), x.dtype)) if fills else value

    return t.build(site.shape, x.dtype, entry, x, indices)


@rule(
    *_SCATTERS,
    knows="update_jaxpr update_consts dimension_numbers indices_are_sorted unique_indices mode",
)
def _scatter(site: Site, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    name, numbers = site.eqn.primitive.name, site("dimension_numbers")
    op, clips, count = _SCATTERS[name], _mode(site) == Mode.CLIP, indices.shape[:-1]
    if op is None and site("update_jaxpr") is not None:
        raise UnsupportedError("a scatter that applies a function has no native form")
    if 0 in updates.shape:
        return x
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    kept = [a for a in range(len(x.shape)) if a not in dropped]
    window_of = dict(zip(kept, numbers.update_window_dims))
    sizes = [updates.shape[window_of[a]] if a in window_of else 1 for a in range(len(x.shape))]
    room = [n - k + 1 for n, k in zip(x.shape, sizes)]
    batch_axes = [a for a in range(len(updates.shape)) if a not in numbers.update_window_dims]
    paired = dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims))

    def target(index: Index) -> Node:
        batch = tuple(index[a] for a in batch_axes)
        starts, fits = _starts(indices, batch, numbers.scatter_dims_to_operand_dims, room)
        place = [batch[paired[a]] if a in paired else starts.get(a, 0) for a in range(len(room))]
        place = [p + index[window_of[a]] if a in window_of else p for a, p in enumerate(place)]
        flat = t.as_node(t.flatten_index(place, x.shape))
        return flat if clips else g.select(fits, flat, math.prod(x.shape))

    if t.long_axes(count) and (op is None or math.prod(room) > _FEW_PLACES) and 0 not in x.shape:
        targets = t.build(updates.shape, g.INDEX, target, indices)
        routine = Scatter("sub" if name == "scatter-sub" else op, math.prod(x.shape))
        return t.from_buffer(
            x.shape, routines.call(routine, *map(t.to_buffer, (x, targets, updates)))
        )
    updates = t.reused(updates, x.shape + count)

    def hit(index: Index, batch: Index) -> tuple[Node, Node]:
        """Whether update number `batch` lands on `index`, and with what value."""
        starts, fits = _starts(indices, batch, numbers.scatter_dims_to_operand_dims, room)
        lands = g.const(True, g.BOOL) if clips else fits
        source = dict(zip(batch_axes, batch))
        for axis, position in enumerate(index):
            if sizes[axis] < x.shape[axis]:
                start = batch[paired[axis]] if axis in paired else starts.get(axis, 0)
                if sizes[axis] == 1 and isinstance(position, Node):
                    # One comparison with the loop's index lets a carried buffer change in place.
                    start, lands = g.select(lands, t.as_node(start), -1), lands.like(True)
                within, position = _window(position, start, sizes[axis])
                lands &= within
            if axis in window_of:
                source[window_of[axis]] = position
        return lands, updates.at([source[a] for a in range(len(updates.shape))])

    if op is not None:
        total = t.fold(
            op, x.shape, x.dtype, count,
            lambda i, k: g.select(*hit(i, k), g.identity(op, x.dtype)), indices, updates,
        )  # fmt: skip
        combine = g.sub if name == "scatter-sub" else g.COMBINE[op]
        return t.elementwise(combine, x.shape, x.dtype, x, total)

    def overwritten(index: Index) -> Node:
        value = x.at(index)
        for batch in t.indices(count):
            value = g.select(*hit(index, batch), value)
        return value

    return t.build(x.shape, x.dtype, overwritten, x, indices, updates)
