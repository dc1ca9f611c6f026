"""A copy of the user's function, and of all that it reaches, which sees the tracer's counterparts.

Nothing of the user's, or of any library, is changed.
"""

import abc
import builtins
import functools
import sys
import types
from typing import Any

import jax
import numpy as np

from ..errors import is_users
from ..mentions import catches, names_in, package_of
from . import counterparts
from .cells import Storage
from .functions import call_function
from .moves import Joiner
from .nodes import constant
from .numbers import BUILTINS, MATH, Vectorized
from .rewriting import HELPERS, rewritten
from .symbols import Array, Symbol, as_array, as_node, holding, is_traced, result
from .tape import current

_LONGEST_CONTAINER = 64  # the entries of a longer one are left as they are
_CAN_BE_DERIVED_FROM = 1 << 10  # Py_TPFLAGS_BASETYPE
_BY_IDENTITY = {id(original): own for original, own in (BUILTINS | MATH).items()}
_BY_IDENTITY |= {id(np.r_): Joiner(np.r_), id(np.c_): Joiner(np.c_), id(np.vectorize): Vectorized}
_BUILTINS = {name: _BY_IDENTITY.get(id(value), value) for name, value in vars(builtins).items()}
# With these a function may have NumPy's arithmetic raise.
_STRICT = frozenset({"errstate", "seterr", "simplefilter", "filterwarnings"})


class _Ufunc:
    def __init__(self, ufunc: Any) -> None:
        self._ufunc = ufunc

    def __call__(self, *args: Any, **options: Any) -> Any:
        args = tuple(as_array(a) if not isinstance(a, Symbol) and is_traced(a) else a for a in args)
        found = self._ufunc(*args, **options)
        return found if any(found is a for a in (*args, options.get("out"))) else holding(found)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._ufunc, name)
        return _Ufunc(found) if callable(found) else found


def _of_numpy(function: Any) -> Any:
    return lambda *args, **options: call_function(function, args, options)


def _of_jax(function: Any) -> Any:
    def to_jax(leaf: Any) -> Any:
        return (
            leaf.__jax_array__() if isinstance(leaf, Symbol) else getattr(leaf, "stands_for", leaf)
        )

    def call(*args: Any, **options: Any) -> Any:
        args, options = jax.tree.map(to_jax, (args, options))
        found = function(*args, **options)
        return (
            result(as_node(found))
            if isinstance(found, jax.Array) and isinstance(found.dtype, np.dtype)
            else found
        )

    return call


class _Module:
    def __init__(self, module: types.ModuleType, copier: "Copier") -> None:
        self.__dict__.update(_module=module, _copier=copier)

    def __getattr__(self, name: str) -> Any:
        found = self.__dict__[name] = self._copier(getattr(self._module, name))
        return found


def _is_plain(kind: type) -> bool:
    """A class of the user's own, which can be derived from without any effect."""
    own = [k for k in kind.__mro__[:-1] if k is not abc.ABC]
    files = (getattr(sys.modules.get(k.__module__), "__file__", None) or "" for k in own)
    return (
        type(kind) in (type, abc.ABCMeta)
        and all(
            k.__module__ != "builtins"
            and vars(k).keys().isdisjoint({"__slots__", "__init_subclass__", "__del__"})
            for k in own
        )
        and all(is_users(file) and "-packages" not in file for file in files)
        and bool(kind.__flags__ & _CAN_BE_DERIVED_FROM)
    )


class Copier:
    """Gives the stand-in for any value, and the same one each time."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}
        self._builtins = _BUILTINS | {"__import__": self._import}

    def _import(self, *args: Any, **options: Any) -> Any:
        return self(builtins.__import__(*args, **options))

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, float | int | str | Symbol | np.generic):
            return value
        if id(value) in _BY_IDENTITY:
            return _BY_IDENTITY[id(value)]
        if id(value) not in self._copies:
            self._keep(value, value)  # in case it holds itself
            self._keep(value, self._copy(value))
        return self._copies[id(value)][1]

    def _keep(self, value: Any, copy: Any) -> Any:
        self._copies[id(value)] = value, copy
        return copy

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray and value.dtype.char in "fdFD" and value.dtype.isnative:
            current().outside.append(value)
            return Array(constant(value), Storage(None, value))
        if kind in (list, dict, set, tuple):
            return self._container(value)
        if isinstance(value, types.ModuleType):
            return _Module(value, self)
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind is types.MethodType:
            return self._method(value)
        if kind is np.vectorize:
            options = {"excluded": value.excluded, "signature": value.signature}
            return Vectorized(self(value.pyfunc), value.otypes, **options)
        if kind is np.ufunc:
            return _Ufunc(value)
        if kind is types.FunctionType and is_users(value.__code__.co_filename):
            return self._function(value)
        if (own := counterparts.of_object(value)) is not None or isinstance(value, type):
            return value if own is None else own
        if (
            callable(value)
            and hasattr(value, "__name__")
            and not isinstance(getattr(value, "__self__", None), np.ndarray)
        ):
            if (package := package_of(value)) in ("numpy", "scipy"):
                return _of_numpy(value)
            if package in ("jax", "jaxlib", "jaxopt_lite"):
                return _of_jax(value)
        return self._instance(value) if hasattr(value, "__dict__") and _is_plain(kind) else value

    def _container(self, value: Any) -> Any:
        """A copy, so that what the trace appends to it does not stay there."""
        kind, is_short = type(value), len(value) <= _LONGEST_CONTAINER
        if kind is tuple:
            return tuple(map(self, value)) if is_short else value
        copy = self._keep(value, value.copy())
        if is_short and kind is not set:
            for key in value if kind is dict else range(len(value)):
                copy[key] = self(value[key])
        current().containers.append(copy)
        return copy

    def _method(self, method: Any) -> Any:
        function = method.__func__
        if not isinstance(owner := method.__self__, type) and counterparts.of_object(owner):
            return getattr(self(owner), function.__name__)
        if not (
            isinstance(function, types.FunctionType) and is_users(function.__code__.co_filename)
        ):
            return method
        return types.MethodType(self(function), self(method.__self__))

    def _instance(self, value: Any) -> Any:
        kind: Any = type(value)
        methods: dict[str, Any] = {}
        for base in reversed(kind.__mro__[:-1]):
            methods |= vars(base)
        derived = type(kind)(kind.__name__, (kind,), {})
        copy = self._keep(value, object.__new__(derived))
        for name, member in methods.items():
            if isinstance(member, types.FunctionType) and name not in (
                "__init__",
                "__eq__",
                "__repr__",
            ):
                setattr(derived, name, self(member))
            elif type(member) is staticmethod:
                setattr(derived, name, staticmethod(self(member.__func__)))
        vars(copy).update({name: self(entry) for name, entry in vars(value).items()})
        current().containers.append(vars(copy))
        return copy

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        tape, own = current(), function.__globals__
        code = rewritten(function) if tape.rewritten else function.__code__
        names = names_in(function.__code__)
        tape.catches |= catches(function.__code__)
        tape.may_raise |= not names.isdisjoint(_STRICT)
        scope = self._globals.setdefault(id(own), {"__builtins__": self._builtins, **HELPERS})
        cells = tuple(self._cell(cell) for cell in function.__closure__ or ())
        copy = self._keep(function, types.FunctionType(code, scope, function.__name__, None, cells))
        for name in (names | {"__name__", "__package__"}) & own.keys() - scope.keys():
            scope[name] = self(own[name])
        for cell, original in zip(cells, function.__closure__ or ()):
            try:
                cell.cell_contents = self(original.cell_contents)
            except ValueError:  # it is not assigned yet
                continue
        copy.__defaults__, copy.__kwdefaults__ = (
            self(function.__defaults__),
            self(function.__kwdefaults__),
        )
        vars(copy).update(self(vars(function)) if vars(function) else {})
        return copy  # type: ignore[no-any-return]

    def _cell(self, cell: types.CellType) -> Any:
        return self._copies.setdefault(id(cell), (cell, types.CellType()))[1]
