"""What the user's function computes with in place of arrays and numbers."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ...host.jax_version import is_tracer
from .cells import Storage, cells_of, node_of
from .nodes import CONSTANT, INPUT, Shape, Term, constant, typed_by
from .operations import BOOL, cast
from .replay import replayed
from .tape import blame_the_call, current, give_up

# What the modules above this one do for a symbol: "ufunc", "function", "operator", "attribute",
# "get", "set" and "decide". They fill it in, since they make symbols themselves.
HANDLERS: dict[str, Callable[..., Any]] = {}
_PYTHON_TYPES: dict[str, type] = {"b": bool, "i": int, "f": float, "c": complex}


class Symbol:
    __slots__ = ()
    __pandas_priority__ = 1 << 20  # so that a column leaves an operator to the symbol
    __hash__ = None  # type: ignore[assignment]
    node: Term
    labels: Any = None  # the index, if Python has a pandas Series here
    is_python = False  # it stands for one of Python's own numbers

    @property
    def shape(self) -> Shape:
        return self.node.shape

    @property
    def dtype(self) -> Any:
        return self.node.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def stands_for(self) -> type:
        raise NotImplementedError

    def known(self, use: str | None = None) -> Any:
        """Its value, which must not depend on what is traced."""
        if (node := self.node).op is not CONSTANT:
            give_up(f"{use or blame_the_call()} needs a value, which is not known while tracing")
        view = node.value.view()
        view.flags.writeable = False
        return view

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](function, args, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.known(), dtype, copy=copy)

    def __jax_array__(self) -> Any:
        return replayed([self.node], current())[0]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("node", "aval"):
            raise AttributeError(name)
        return HANDLERS["attribute"](self, name)

    def __bool__(self) -> bool:
        if self.size != 1 or self.labels is not None:
            raise ValueError("The truth value of an array with more than one element is ambiguous.")
        if (node := self.node).op is CONSTANT:
            return bool(node.value)
        scalar = node_of(cells_of(node, current()).reshape(()), node.dtype, current())
        return bool(HANDLERS["decide"](cast(scalar, BOOL)))

    def __float__(self) -> float:
        return float(self.known())

    def __complex__(self) -> complex:
        return complex(self.known())

    def __int__(self) -> int:
        return int(self.known("an integer"))

    def __index__(self) -> int:
        return operator.index(self.known("a length, a count or an index of a list"))

    def __repr__(self) -> str:
        return f"<traced {self.dtype}{list(self.shape)}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __copy__(self) -> Any:
        return self.copy() if isinstance(self, Array) else self

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    def __reduce__(self) -> Any:
        give_up("pickle needs a value, which is not known while tracing")


class Scalar(Symbol):
    """One of NumPy's scalars, or one of Python's numbers."""

    __slots__ = ("is_python", "node")

    def __init__(self, node: Term, is_python: bool = False) -> None:
        self.node, self.is_python = node, is_python

    @property
    def stands_for(self) -> type:
        return _PYTHON_TYPES[self.dtype.kind] if self.is_python else self.dtype.type

    def __round__(self, digits: int | None = None) -> Any:
        if digits is not None:
            give_up("round() to some digits has no counterpart")
        return Scalar(cast(as_node(np.rint(self)), int), True)


class Array(Symbol):
    """It has either a node or cells, and makes the other when that is needed."""

    __slots__ = ("_cells", "_dtype", "_node", "_seen", "buffer", "labels")

    def __init__(self, node: Term | None, buffer: Storage | None = None) -> None:
        self._node, self.buffer, self.labels = node, buffer or Storage(), None
        self._cells: Any = None
        self._dtype, self._seen = node and node.dtype, self.buffer.writes
        self.buffer.may_be_whole |= node is not None and node.may_be_whole

    @staticmethod
    def of_cells(cells: np.ndarray, dtype: Any, buffer: Storage | None = None) -> "Array":
        """A view if `buffer` is given."""
        array = Array(None, buffer)
        array._cells, array._dtype = cells, np.dtype(dtype)
        if buffer is None:
            array.buffer.cells = cells
        return array

    @property
    def node(self) -> Term:  # type: ignore[override]
        if self._node is None or self._seen != self.buffer.writes:
            self._node, self._seen = (
                node_of(self._cells, self._dtype, current()),
                self.buffer.writes,
            )
            self._node.may_be_whole |= self.buffer.may_be_whole
        return self._node

    @property
    def cells(self) -> np.ndarray:
        if self._cells is None:
            self._cells = self.buffer.cells = cells_of(self.node, current())
            if (outside := self.buffer.outside) is not None and outside.flags.fnc:
                self._cells = self.buffer.cells = np.asfortranarray(self._cells)
        cells: np.ndarray = self._cells
        return cells

    def moved(self, cells: Any) -> Any:
        """What NumPy made of its cells: a view, a copy or a scalar."""
        if not isinstance(cells, np.ndarray):
            return result(node_of(cells, self._dtype, current()))
        is_view = np.may_share_memory(cells, self.buffer.cells)
        return Array.of_cells(cells, self._dtype, self.buffer if is_view else None).typed_as(self)

    def typed_as(self, source: "Array") -> "Array":
        self.buffer.may_be_whole = source.buffer.may_be_whole
        return self

    @property
    def shape(self) -> Shape:
        return self.node.shape if self._cells is None else self._cells.shape

    @property
    def dtype(self) -> Any:
        return self._dtype

    @property
    def stands_for(self) -> type:
        if self.labels is None:
            return np.ndarray
        import pandas as pd

        return pd.Series  # type: ignore[no-any-return]

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self.moved(self.cells[k]) for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        return HANDLERS["get"](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        HANDLERS["set"](self, index, value)

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))


def _operator(name: str, *, reflected: bool = False, in_place: bool = False) -> Any:
    def method(*args: Any) -> Any:
        return HANDLERS["operator"](name, args[::-1] if reflected else args, in_place)

    return method


BINARY = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.true_divide,
    "floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "matmul": np.matmul,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
}  # fmt: skip
OTHERS = {
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "neg": np.negative, "pos": np.positive, "abs": np.absolute,
    "invert": np.invert,
}  # fmt: skip


def add_operators(kind: type) -> None:
    for name in BINARY:
        setattr(kind, f"__{name}__", _operator(name))
        setattr(kind, f"__r{name}__", _operator(name, reflected=True))
    for name in OTHERS:
        setattr(kind, f"__{name}__", _operator(name))


add_operators(Symbol)
for _name in BINARY:
    setattr(Array, f"__i{_name}__", _operator(_name, in_place=True))


def result(node: Term, labels: Any = None) -> Any:
    """As NumPy returns it: a scalar if it has no axes. What is known is real where that is safe."""
    if node.op is CONSTANT and (not node.shape or node.dtype.kind != "f"):
        return node.value[()] if not node.shape else node.value.copy()
    if not node.shape:
        return Scalar(node)
    array = Array(node)
    array.labels = labels
    return array


def holding(value: Any) -> Any:
    """What real NumPy returned, with its arrays of floats able to take traced values."""
    if type(value) is np.ndarray and value.dtype.char in "fdFD":
        frozen = None if value.flags.writeable else "it may be a view of another array"
        return Array(constant(value), Storage(frozen))
    if type(value) in (tuple, list) and len(value) <= _MOST_RETURNED:
        return type(value)(map(holding, value))
    return value


_MOST_RETURNED = 16


def is_series(value: Any) -> bool:
    return type(value).__name__ == "Series" and hasattr(value, "iloc")


def is_traced(value: Any) -> bool:
    """Whether it is, or holds, anything whose value is not known."""
    if isinstance(value, Symbol):
        return value.node.op is not CONSTANT
    if type(value) in (list, tuple):
        return any(map(is_traced, value))
    if type(value) is dict:
        return any(map(is_traced, value.values()))
    if type(value) is slice:
        return is_traced((value.start, value.stop, value.step))
    return is_tracer(value)


def real(value: Any) -> Any:
    """What Python has in its place, for anything that is not traced."""
    if isinstance(value, Symbol):
        known = value.known("an option")
        return known if isinstance(value, Array) else known.item() if value.is_python else known[()]
    if type(value) in (list, tuple):
        return type(value)(map(real, value))
    if type(value) is dict:
        return {key: real(entry) for key, entry in value.items()}
    return getattr(value, "stands_for", value) if isinstance(value, type) else value


def as_node(value: Any) -> Term:
    """Anything that NumPy takes for an array of numbers, and treats as a plain one."""
    if isinstance(value, Symbol):
        return value.node
    if type(value) is float or isinstance(value, np.generic):
        node = constant(value)
    elif is_tracer(value):
        wide = np.dtype(float) if value.dtype.kind == "f" else value.dtype
        return Term(INPUT, (), value.shape, wide, value)
    elif type(value) in (list, tuple) and is_traced(value):
        return _from_nested(value)
    elif type(value) in (np.ndarray, np.memmap, int, bool, complex, list, tuple, range):
        node = constant(np.array(real(value)))
    elif isinstance(value, jax.Array) or (is_series(value) and not value.hasnans):
        node = constant(np.array(value))
    else:
        gaps = " with missing values" * is_series(value)
        give_up(f"arithmetic on a {type(value).__name__}{gaps} has no counterpart")
    if node.dtype.char not in "?bBhHiIlLqQfdFD":
        give_up(f"arithmetic on values of type {node.dtype} has no counterpart")
    return node if node.dtype.isnative else constant(node.value.astype(node.dtype.newbyteorder()))


def _from_nested(values: Any) -> Term:
    nodes, tape = [as_node(value) for value in values], current()
    dtype = functools.reduce(np.promote_types, {node.dtype for node in nodes})
    cells = np.array([cells_of(cast(node, dtype), tape) for node in nodes])
    return typed_by(node_of(cells, dtype, tape), nodes)


def as_array(value: Any, dtype: Any = None) -> Array:
    """As `np.asarray`: an array of the right type is itself."""
    if isinstance(value, Array) and (dtype is None or value.dtype == dtype):
        return value if value.labels is None else value.moved(value.cells[...])
    node = as_node(value)
    is_users = isinstance(value, np.ndarray) and (dtype is None or value.dtype == dtype)
    buffer = Storage("it is an array that the tracer cannot write to" if is_users else None)
    array = Array(node if dtype is None else cast(node, dtype), buffer)
    buffer.may_be_whole &= dtype is None
    return array
