"""Arrays as a stack of rows, one for each problem, without reading or copying them."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..engine.program import Rows
from ..host.devices import few_bytes
from ..host.jax_version import is_being_traced, is_tracer
from ..host.private import is_as_known
from .arrays import as_array, is_masked, is_read_in_slices
from .times import refuse_times

_BLOCK_BYTES, _FEW = 1 << 22, 16
MOST_COPIED = 1 << 23  # bytes that a result keeps. More would take a part of the time of its solves


def as_source(value: Any, name: str) -> Any:
    """As `as_array`, but what is on disk stays there."""
    if type(value) is np.ndarray:
        return as_array(value, name)
    refuse_times(value, name)
    is_held = isinstance(value, jax.Array) and not is_tracer(value) and not is_being_traced()
    if is_held and value.ndim and isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
        return OnDevice(value)
    if not is_read_in_slices(value):
        return as_array(value, name)
    as_array(np.empty(0, value.dtype), name)
    return value


def stacked(source: Any, batch_axes: Sequence[int], row: tuple[int, ...] | None = None) -> Any:
    """The batch axes as one, in front of the others, which take the shape `row` if it is given."""
    if type(source) is np.ndarray and not batch_axes:
        return source.reshape(1, *(source.shape if row is None else row))
    source = source if batch_axes or isinstance(source, jax.Array) else as_array(source, "An input")
    if isinstance(source, DeviceRows):
        source = OnDevice(source.on_device())
    if isinstance(source, OnDevice):
        return DeviceRows(source, batch_axes, row)
    stack = Stack(source, batch_axes, row)
    if isinstance(source, jax.Array):
        return jax.numpy.transpose(source, stack.order).reshape(stack.shape)
    if type(source) is np.ndarray:
        with contextlib.suppress(ValueError):
            return source.transpose(stack.order).reshape(stack.shape, copy=False)
    return stack


def in_blocks(rows: Any) -> Iterator[np.ndarray]:
    """The rows of a stack, a few megabytes at a time."""
    size = _block_rows(rows)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _block_rows(rows: Any) -> int:
    return max(1, _BLOCK_BYTES // max(8 * math.prod(rows.shape[1:]), 1))


def _is_read_as_floats(source: Any) -> bool:
    """Integers that have gaps, or that are packed, as netCDF's may be."""
    if source.dtype.kind == "f" or type(source) is np.ndarray or isinstance(source, jax.Array):
        return False
    if type(source).__module__.startswith("dask"):
        is_known = is_as_known("a Dask array's _meta", lambda: source._meta.dtype == source.dtype)
        return not is_known or is_masked(source._meta)
    if hasattr(source, "__dask_graph__") or is_masked(source):
        return is_masked(source)
    if any(
        hasattr(source, name)
        for name in ("scale_factor", "add_offset", "_FillValue", "missing_value")
    ):
        return True
    return bool(np.asarray(source[(slice(1),) * len(source.shape)]).dtype.kind == "f")


class Stack:
    """Indexing it reads from the source, by plain slices only."""

    def __init__(self, source: Any, batch_axes: Sequence[int], row: tuple[int, ...] | None) -> None:
        shape = tuple(map(int, source.shape))
        batch = [axis % len(shape) for axis in batch_axes]
        others = [axis for axis in range(len(shape)) if axis not in batch]
        self._source, self._batch, self.order = source, [shape[a] for a in batch], batch + others
        row = tuple(shape[axis] for axis in others) if row is None else row
        self.shape, self.ndim = (math.prod(self._batch), *row), 1 + len(row)
        self.dtype = np.dtype(float) if _is_read_as_floats(source) else source.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, which: Any) -> np.ndarray:
        if isinstance(which, tuple):  # the slices by which another stack reads this one
            return np.asarray(self[which[0]][(slice(None), *which[1:])])
        if isinstance(which, slice):
            first, stop, step = which.indices(len(self))
            return self._span(first, stop) if step == 1 else self[np.arange(first, stop, step)]
        if np.ndim(which) == 0:
            return np.asarray(self._span(int(which), int(which) + 1)[0])
        wanted, back = np.unique(which, return_inverse=True)
        # A few scattered rows are read alone, and many a block at a time.
        gaps = np.diff(wanted) > 1 if len(wanted) <= _FEW else np.diff(wanted // _block_rows(self))
        runs = np.split(wanted, np.flatnonzero(gaps) + 1)
        parts = [self._span(run[0], run[-1] + 1)[run - run[0]] for run in runs if len(run)]
        return np.asarray(self._joined(parts)[back])

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        if not parts:
            return np.empty((0, *self.shape[1:]), self.dtype)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _span(self, first: int, stop: int) -> np.ndarray:
        def read(box: tuple[slice, ...]) -> Any:
            sides = dict(zip(self.order, box))
            index = tuple(sides.get(axis, slice(None)) for axis in range(len(self.order)))
            values = as_array(self._source[index], "An input").transpose(self.order)
            return values.reshape(math.prod(values.shape[: len(self._batch)]), *self.shape[1:])

        return self._joined([read(box) for box in _boxes(self._batch, int(first), int(stop))])


class LazyRows:
    """Rows that are made when they are read. A subclass gives `_rows`."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, *, is_in_memory: bool = False) -> None:
        self.shape, self.ndim, self.dtype = shape, len(shape), np.dtype(dtype)
        self.is_in_memory = is_in_memory

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, which: Any) -> np.ndarray:
        rows = np.arange(*which.indices(len(self))) if isinstance(which, slice) else which
        if not np.size(rows):
            return np.empty((0, *self.shape[1:]), self.dtype)
        return self._rows(np.ravel(rows)).reshape(np.shape(rows) + self.shape[1:])


class Picked(LazyRows):
    """Some rows of a stack."""

    def __init__(self, stack: Any, rows: np.ndarray) -> None:
        is_near = isinstance(stack, np.ndarray) or getattr(stack, "is_in_memory", False)
        super().__init__((len(rows), *stack.shape[1:]), stack.dtype, is_in_memory=is_near)
        self._stack, self._picks = stack, rows

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._stack[self._picks[rows]])


class OnDevice:
    """A JAX array, which comes to the host only if it is read."""

    def __init__(self, array: jax.Array) -> None:
        self.array, self.shape, self.ndim, self.dtype = array, array.shape, array.ndim, array.dtype

    def __getitem__(self, which: Any) -> Any:
        return np.asarray(jax.device_get(self.array))[which]


class DeviceRows(Stack):
    """A stack of a JAX array. A few rows are picked where it lies."""

    is_in_memory = True

    def __init__(
        self, source: OnDevice, batch_axes: Sequence[int], row: tuple[int, ...] | None
    ) -> None:
        super().__init__(source, batch_axes, row)
        self._layout = batch_axes, row

    def on_device(self) -> jax.Array:
        array: jax.Array = self._source.array
        is_as_wanted = array.shape == self.shape and self.order == sorted(self.order)
        return array if is_as_wanted else array.transpose(self.order).reshape(self.shape)

    @functools.cached_property
    def _on_host(self) -> Any:
        return stacked(self._source[...], *self._layout)

    def __getitem__(self, which: Any) -> np.ndarray:
        is_near = all(device.platform == "cpu" for device in self._source.array.devices())
        is_few = isinstance(which, np.ndarray) and which.ndim == 1 and _FEW * len(which) < len(self)
        if is_near or not is_few or "_on_host" in vars(self):
            return np.asarray(self._on_host[which])
        return rows_of(self.on_device(), which)


def copied(data: Any, most_bytes: int) -> Any:
    """None if the arrays are larger, or on a disk. Those of JAX cannot change, and are shared."""

    def is_near(array: Any) -> bool:
        if isinstance(array, Stack | Picked):
            return is_near(array._source if isinstance(array, Stack) else array._stack)
        if type(array).__module__.startswith("xarray"):
            return array.chunks is None
        return isinstance(array, np.ndarray | LazyRows | OnDevice) and not isinstance(
            array, np.memmap
        )

    leaves, structure = jax.tree.flatten(data)
    arrays = {
        place: leaf.array if isinstance(leaf, Rows) else leaf
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, np.ndarray)
        or (isinstance(leaf, Rows) and not isinstance(leaf.array, DeviceRows))
    }
    size = sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays.values())
    if size > most_bytes or not all(map(is_near, arrays.values())):
        return None
    for place, array in arrays.items():
        leaf = leaves[place]
        leaves[place] = Rows(np.array(array[:]), leaf.dtype) if leaf is not array else array.copy()
    return jax.tree.unflatten(structure, leaves)


def repeated_to_few_sizes(rows: np.ndarray) -> np.ndarray:
    """XLA compiles for each size."""
    return np.resize(rows, _FEW ** math.ceil(math.log(len(rows) + 1, _FEW)))


def rows_of(array: jax.Array, rows: np.ndarray) -> np.ndarray:
    """Each shard gives its own, so that nothing goes between devices."""
    found = np.empty((len(rows), *array.shape[1:]), array.dtype)
    for shard in array.addressable_shards:
        first, stop, _ = shard.index[0].indices(len(array))
        if len(own := np.flatnonzero((rows >= first) & (rows < stop))):
            picks = repeated_to_few_sizes(rows[own] - first)
            with few_bytes(), jax.enable_x64(array.dtype.itemsize == 8):
                found[(own, *shard.index[1:])] = jax.device_get(shard.data[picks])[: len(own)]
    return found


def _boxes(shape: Sequence[int], first: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Slices of the leading axes that cover the flat positions from `first` to `stop`, in order."""
    inner = math.prod(shape[1:])
    while first < stop:
        row, offset = divmod(first, inner)
        if offset == 0 and stop - first >= inner:
            rows = (stop - first) // inner
            yield (slice(row, row + rows),)
            first += rows * inner
        else:
            end = min(stop - row * inner, inner)
            yield from ((slice(row, row + 1), *box) for box in _boxes(shape[1:], offset, end))
            first = row * inner + end
