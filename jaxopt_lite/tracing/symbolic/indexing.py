"""Reading and writing parts of an array."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .cells import cells_of
from .nodes import Op, Shape, Term
from .operations import cast, raises_if, select
from .selections import MaskedEntries, unknown_length
from .symbols import HANDLERS, Array, as_array, as_node, is_series, is_traced, real, result
from .tape import current, give_up

_TRACED = "traced"  # stands for an operand in the pattern of an index


def _index(pattern: tuple[Any, ...], places: Sequence[Any]) -> tuple[Any, ...]:
    rest = iter(places)
    return tuple(
        next(rest) if p is _TRACED else slice(*p) if type(p) is tuple else p for p in pattern
    )


def _taken(array: Any, *places: Any, pattern: tuple[Any, ...]) -> Any:
    return jnp.asarray(array).at[_index(pattern, places)].get(mode="clip")


def _replaced(array: Any, new: Any, *places: Any, pattern: tuple[Any, ...]) -> Any:
    return jnp.asarray(array).at[_index(pattern, places)].set(new, mode="clip")


def _mask_of(array: Array, index: Any) -> Term | None:
    """The index, if it is a mask."""
    parts = index if type(index) is tuple else (index,)
    masks = [p for p in parts if is_traced(p) and type(p) is not slice and as_node(p).dtype == bool]
    if masks and (len(parts) > 1 or as_node(masks[0]).shape != array.shape):
        unknown_length()
    return as_node(masks[0]) if masks else None


def _at_places(array: Array, index: Any) -> tuple[tuple[Any, ...], list[Term], Shape]:
    """For an index with traced integers: its pattern, those, and the shape of what it picks."""
    parts, pattern, nodes = index if type(index) is tuple else (index,), list[Any](), []
    axis, spare = 0, array.ndim - sum(p is not None and p is not Ellipsis for p in parts)
    for part in parts:
        if type(part) is slice and is_traced(part):
            give_up("the ends of a slice are not known while tracing")
        if part is None or part is Ellipsis or type(part) is slice:
            pattern.append(
                real((part.start, part.stop, part.step)) if type(part) is slice else part
            )
        elif (node := as_node(part)).dtype.kind == "b":
            give_up("this kind of index is not known while tracing")
        elif node.dtype.kind not in "iu":
            raise IndexError("An index must be an integer.")
        else:
            places, length = result(node), array.shape[axis]
            if is_traced(is_outside := np.any((places >= length) | (places < -length))):
                raises_if(as_node(is_outside))
            elif is_outside:
                raise IndexError(f"An index is out of bounds for an axis of length {length}.")
            pattern.append(_TRACED)
            nodes.append(node)
        axis += spare if part is Ellipsis else part is not None
    zeros = [np.zeros(node.shape, int) for node in nodes]
    return (
        tuple(pattern),
        nodes,
        np.broadcast_to(0, array.shape)[_index(tuple(pattern), zeros)].shape,
    )


def _known_index(index: Any) -> Any:
    return np.asarray(index) if is_series(index) else real(index)


def get(array: Array, index: Any) -> Any:
    if type(index) is int and array.labels is None:
        return array.moved(array.cells[index])
    if array.labels is not None:
        give_up("pandas reads this column by its labels")
    if type(index) is MaskedEntries:
        unknown_length()
    if not is_traced(index):
        return array.moved(array.cells[_known_index(index)])
    if (mask := _mask_of(array, index)) is not None:
        return MaskedEntries(array.copy(), mask)
    pattern, nodes, shape = _at_places(array, index)
    op = Op(_taken, (("pattern", pattern),))
    found = result(current().add(op, (array.node, *nodes), shape, array.dtype))
    if shape and not any(node.shape for node in nodes):  # to NumPy it is a view, as `Q[state]` is
        found.buffer.part_of = array, index, found, array.buffer.writes
    return found


def _prepare_write(array: Array) -> np.ndarray:
    tape, buffer, cells = current(), array.buffer, array.cells
    if buffer.frozen is not None:
        give_up(f"an array is updated in place, but {buffer.frozen}")
    if buffer.outside is not None:
        others = (other for other in tape.outside if other is not buffer.outside)
        if any(np.may_share_memory(buffer.outside, other) for other in others):
            give_up("an array that shares its memory with another is updated in place")
    for ways in tape.ways:
        ways.before_write(buffer)
    return cells


def put(array: Array, index: Any, value: Any, *, cuts: bool = True) -> None:
    """`cuts`: an array of integers would drop the fractions of the value."""
    if array.labels is not None:
        give_up("pandas writes to this column by its labels")
    if is_traced(index) and (mask := _mask_of(array, index)) is None:
        pattern, nodes, shape = _at_places(array, index)
        new = unknown_length() if type(value) is MaskedEntries else as_node(value)
        np.broadcast_to(np.broadcast_to(0, new.shape), shape)  # it raises as NumPy would
        cuts &= new.dtype.kind == "f"
        op, args = (
            Op(_replaced, (("pattern", pattern),)),
            (array.node, cast(new, array.dtype), *nodes),
        )
        index, value = ..., Array(current().add(op, args, array.shape, array.dtype))
    elif is_traced(index):
        assert mask is not None
        new = value.under(mask).node if type(value) is MaskedEntries else as_node(value)
        if new.shape and type(value) is not MaskedEntries:
            unknown_length()
        cuts &= new.dtype.kind == "f"
        index, value = ..., Array(select(mask, (new, array.node), array.dtype))
    if type(value) is MaskedEntries:
        unknown_length()
    if cuts and array.buffer.may_be_whole and as_node(value).dtype.kind == "f":
        give_up("floats are written to an array that a branch may have made one of integers")
    is_at_hand = isinstance(value, Array) and value.dtype == array.dtype
    cells = (
        as_array(value).cells
        if is_at_hand
        else cells_of(cast(as_node(value), array.dtype), current())
    )
    _prepare_write(array)[_known_index(index)] = cells
    array.buffer.writes += 1
    if array.buffer.part_of is not None:
        whole, place, part, writes = array.buffer.part_of
        if writes != whole.buffer.writes:
            give_up("a view at a place that is not known is written to after its array was")
        put(whole, place, part)
        array.buffer.part_of = whole, place, part, whole.buffer.writes


HANDLERS.update(get=get, set=put)
