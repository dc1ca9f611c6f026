"""The methods and attributes of arrays, of scalars, and of what pandas makes of them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .cells import Storage
from .functions import call_function
from .operations import cast
from .symbols import HANDLERS, Array, Scalar, Symbol, as_array, holding, is_traced, real
from .tape import give_up

_AS_FUNCTIONS = frozenset(
    """
    all any argmax argmin clip cumprod cumsum diagonal dot max mean min prod ravel repeat round
    searchsorted squeeze std sum swapaxes take trace var
""".split()
)
# These mean the same for a column without missing values.
_OF_A_COLUMN = frozenset(
    ["all", "any", "clip", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod", "sum"]
)


def _astype(symbol: Symbol, dtype: Any, *, copy: bool = True) -> Any:
    dtype = np.dtype(real(dtype))
    if isinstance(symbol, Scalar):
        return Scalar(cast(symbol.node, dtype))
    if dtype == symbol.dtype:
        return _copy(symbol) if copy else symbol
    return (
        Array(cast(symbol.node, dtype))
        if is_traced(symbol)
        else holding(real(symbol).astype(dtype))
    )


def _copy(symbol: Symbol) -> Any:
    return Array(symbol.node) if isinstance(symbol, Array) else symbol


def _on_cells(name: str) -> Callable[..., Any]:
    def method(symbol: Symbol, *args: Any, **options: Any) -> Any:
        array = as_array(symbol)
        return array.moved(getattr(array.cells, name)(*real(args), **options))

    return method


def _python_numbers(value: Any) -> Any:
    if isinstance(value, Array):
        return [_python_numbers(v) for v in value] if value.ndim else _python_numbers(value[()])
    return Scalar(value.node, True) if isinstance(value, Scalar) else value.item()


def _item(symbol: Symbol, *index: Any) -> Any:
    array = as_array(symbol)
    return _python_numbers(array.moved(array.cells.item(*index)))


def _sort(array: Array, axis: int = -1) -> None:
    array[...] = call_function(np.sort, (array,), {"axis": axis})


def _part(function: Any, symbol: Symbol) -> Any:
    """The real or the imaginary part."""
    if symbol.dtype.kind != "c" and function is np.real:
        return symbol
    found = call_function(function, (symbol,), {})
    return (
        Array(found.node, Storage("it is a part of a complex array"))
        if isinstance(found, Array)
        else found
    )


_METHODS: dict[str, Callable[..., Any]] = {
    **{name: _on_cells(name) for name in ("reshape", "transpose", "flatten")},
    "astype": _astype,
    "copy": _copy,
    "conj": np.conjugate,
    "conjugate": np.conjugate,
    "item": _item,
    "tolist": _python_numbers,
    "sort": _sort,
    "fill": lambda array, value: array.__setitem__(..., value),
}
_PROPERTIES: dict[str, Callable[[Any], Any]] = {
    "T": lambda symbol: symbol.transpose() if isinstance(symbol, Array) else symbol,
    "real": functools.partial(_part, np.real),
    "imag": functools.partial(_part, np.imag),
}


def _of_column(column: Array, name: str) -> Any:
    if name in ("values", "iloc"):
        return _Positions(column) if name == "iloc" else as_array(column)
    if name == "index":
        return column.labels
    if name in ("to_numpy", "abs"):
        return functools.partial(as_array if name == "to_numpy" else abs, column)
    if name in ("std", "var"):
        return lambda ddof=1: call_function(getattr(np, name), (column,), {"ddof": ddof})
    if name not in _OF_A_COLUMN:
        give_up(f"the method {name} of a pandas column has no counterpart")
    return lambda *args: call_function(getattr(np, name), (column, *args), {})


class _Positions:
    def __init__(self, column: Array) -> None:
        self._column = column

    def __getitem__(self, index: Any) -> Any:
        found = as_array(self._column)[index]
        if isinstance(found, Array):
            found.labels = self._column.labels[real(index)]
        return found


def attribute(symbol: Symbol, name: str) -> Any:
    if not hasattr(symbol.stands_for, name):
        if name == "at" and not symbol.is_python:  # the function is partly written in JAX
            return symbol.__jax_array__().at
        raise AttributeError(f"{symbol.stands_for.__name__!r} object has no attribute {name!r}")
    if isinstance(symbol, Array) and symbol.labels is not None:
        return _of_column(symbol, name)
    if name in _PROPERTIES:
        return _PROPERTIES[name](symbol)
    if name in _METHODS:
        return functools.partial(_METHODS[name], symbol)
    if name in _AS_FUNCTIONS:
        return lambda *args, **options: call_function(getattr(np, name), (symbol, *args), options)
    return getattr(symbol.known(f"the attribute {name}"), name)


HANDLERS.update(attribute=attribute)
