"""Reading and writing parts of an array."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .cells import cells_of
from .nodes import Op, Term
from .operations import cast, raises_if, select
from .selections import MaskedEntries, unknown_length
from .symbols import HANDLERS, Array, as_array, as_node, is_series, is_traced, real, result
from .tape import current, give_up


def _taken(array: Any, index: Any, axis: int) -> Any:
    length = array.shape[axis]
    return jnp.take(array, jnp.where(index < 0, index + length, index), axis, mode="clip")


def _traced_part(array: Array, index: Any) -> tuple[int, Term]:
    """The axis and the index, which must be the only one that is not a whole slice."""
    parts = index if type(index) is tuple else (index,)
    if any(type(part) is not slice or part != slice(None) for part in parts[:-1]):
        give_up("this kind of index is not known while tracing")
    if type(parts[-1]) is slice:
        give_up("the ends of a slice are not known while tracing")
    return len(parts) - 1, as_node(parts[-1])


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
    axis, node = _traced_part(array, index)
    if node.dtype == bool:
        return MaskedEntries(array.copy(), node) if node.shape == array.shape else unknown_length()
    if node.dtype.kind not in "iu":
        raise IndexError("An index must be an integer.")
    length = array.shape[axis]
    places: Any = Array(node)
    raises_if(as_node(np.any((places >= length) | (places < -length))))
    shape = (*array.shape[:axis], *node.shape, *array.shape[axis + 1 :])
    op = Op(_taken, (("axis", axis),))
    return result(current().add(op, (array.node, node), shape, array.dtype))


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
    if is_traced(index):
        axis, mask = _traced_part(array, index)
        if mask.dtype != bool or mask.shape != array.shape or axis:
            give_up("an entry is written at a place that is not known while tracing")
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


HANDLERS.update(get=get, set=put)
