"""The intake of arrays, and the rules of precision."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..host.devices import Home
from ..host.jax_version import has_tracer, is_being_traced, is_tracer
from ..tracing.widened import loses_digits
from .times import refuse_times


class _ComplexError(TypeError, ValueError):
    """Programs for SciPy expect the second."""


def is_number_list(value: Any) -> bool:
    """A list or plain tuple of numbers, or of such lists, is an array and not a pytree."""
    return type(value) in (list, tuple) and all(
        isinstance(v, numbers.Number | np.bool_)
        or getattr(v, "ndim", None) == 0
        or is_number_list(v)
        for v in value
    )


def is_array_like(value: Any) -> bool:
    if isinstance(value, str | bytes | np.dtype | type):
        return False
    has_data = hasattr(value, "__array__") or (hasattr(value, "shape") and hasattr(value, "dtype"))
    return has_data or isinstance(value, numbers.Number | range) or is_number_list(value)


def is_masked(value: Any) -> bool:
    """NumPy's masked array, or astropy's."""
    return isinstance(value, np.ma.MaskedArray) or (
        hasattr(value, "unmasked") and hasattr(value, "mask")
    )


def _may_hold_masks(value: Any) -> bool:
    """A list whose entries `np.asarray` would strip of their masks."""
    if type(value) not in (list, tuple):
        return is_masked(value) or is_read_in_slices(value)
    return not set(map(type, value)) <= {float, int} and any(map(_may_hold_masks, value))


def _read(source: Any) -> Any:
    """All of an array that is elsewhere. Its own `__array__` may drop a mask or a scale."""
    if hasattr(source, "__dask_graph__") and source.__dask_graph__() is not None:
        return source.compute()
    found = source[(slice(None),) * len(source.shape)]
    return np.asarray(found) if is_read_in_slices(found) and not is_masked(found) else found


def is_read_in_slices(value: Any) -> bool:
    """An array on a disk, such as Zarr's or HDF5's, or a masked one, which must be converted."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return is_masked(value) and value.ndim > 0
    is_column_or_sparse = hasattr(value, "iloc") or hasattr(value, "toarray")
    has_type = isinstance(getattr(value, "dtype", None), np.dtype) and value.dtype.kind in "biufc"
    sliceable = hasattr(value, "__getitem__") and bool(getattr(value, "shape", ()))
    return has_type and sliceable and not is_column_or_sparse


def flatten(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda v: is_number_list(v) and len(v) > 0)


def as_array(value: Any, name: str) -> Any:
    """An array of real numbers, without a copy where it is one already. Masked entries are NaN."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    refuse_times(value, name)
    if is_tracer(value) or (isinstance(value, jax.Array) and is_being_traced()):
        array = value
    elif is_masked(value):
        data = np.asarray(getattr(value, "unmasked", value))
        dtype = np.result_type(data.dtype, np.float32 if data.dtype.kind == "f" else float)
        array = np.where(value.mask, np.nan, data.astype(dtype))
    elif is_read_in_slices(value):
        return as_array(_read(value), name)
    elif type(value) in (list, tuple) and has_tracer(value):
        array = jax.numpy.asarray(value)
    else:
        try:
            has_parts = type(value) in (list, tuple) and _may_hold_masks(value)
            array = np.asarray([as_array(part, name) for part in value] if has_parts else value)
            if array.dtype.kind in "OV":  # nullable columns, None among numbers, bfloat16
                nullable = hasattr(value, "isna")
                array = value.to_numpy(float, na_value=np.nan) if nullable else array.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise _ComplexError(
            f"{name} must be real, but is {array.dtype}. Split it into real and imaginary parts."
        )
    if array.dtype.kind not in "biuf" and not is_tracer(array):
        raise TypeError(f"{name} must hold numbers, but holds {array.dtype}.")
    return array


def as_type(array: Any, dtype: Any) -> Any:
    if isinstance(array, jax.Array) and is_being_traced():
        return array.astype(dtype)
    return np.asarray(array, dtype)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if these arrays need it, else NumPy, which is faster and compiles nothing."""
    return jax.numpy if any(map(is_tracer, arrays)) else np


def _float_size(value: Any) -> int:
    """The bytes of a float array's entries; 0 for whatever only follows the precision."""
    if isinstance(value, float | int | list | tuple) or not is_array_like(value):
        return 0
    if is_tracer(value) and value.weak_type:
        return 0
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype):
        dtype = value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype
    is_inexact = jax.numpy.issubdtype(dtype, np.inexact)
    return int(dtype.itemsize) // (1 + (dtype.kind == "c")) if is_inexact else 0


class Precision(NamedTuple):
    dtype: np.dtype[Any]
    traced: bool
    x64: bool  # the setting of JAX under which the solve runs
    returns_jax: bool
    home: Home = Home()

    @staticmethod
    def of(deciding: Iterable[Any], *, wide: bool = False) -> "Precision":
        """The widest float array decides; with none it is float64, or what a trace allows."""
        values, traced, allowed = list(deciding), is_being_traced(), bool(jax.enable_x64.value)
        widest = max(map(_float_size, values), default=0)
        wide = (wide or widest == 0 or widest >= 8) and (allowed or not traced)
        from_jax = any(isinstance(v, jax.Array) for v in values)
        dtype = np.dtype(np.float64 if wide else np.float32)
        returns_jax, home = from_jax and (allowed or not wide), Home.of(() if traced else values)
        return Precision(dtype, traced, allowed if traced else wide, returns_jax, home)

    def scope(self) -> Any:
        return jax.enable_x64(self.x64)

    def output(self, array: Any) -> Any:
        """A field of a result in the kind of array that the user works with."""
        if self.traced:
            return array
        if not self.returns_jax:
            return np.asarray(array)[()]
        return self.home.put(array if isinstance(array, jax.Array) else np.asarray(array))


def needs_float64(array: Any) -> bool:
    """Whether float32 would blur the differences between its entries, as it does Unix times."""
    ends = np.asarray(array[:1] if not isinstance(array, np.ndarray) else array)
    return loses_digits(ends[:: max(len(ends) // 64, 1)] if ends.ndim > 1 else ends)
