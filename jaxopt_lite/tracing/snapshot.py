"""All that a simple function can read, by value. While that is the same, so is its trace.

Only what is known to be harmless passes. Any other function is traced at every call.
"""

import builtins
import dis
import functools
import sys
import types
from collections.abc import Hashable
from typing import Any

import numpy as np

from .mentions import cell_values, names_in

_LIBRARIES = frozenset({"numpy", "scipy", "jax", "math", "cmath"})
_BUILTINS = frozenset(
    "abs all any bool complex enumerate float int len list map max min pow range reversed round "
    "slice sum tuple zip".split()
)
# What reads the world, or the memory as it lies.
_IMPURE = frozenset(
    "config datetime64 debug empty empty_like environ experimental fromfile genfromtxt io load "
    "loadtxt memmap ndarray os pure_callback random rvs stats".split()
)
_WRITES = frozenset({"STORE_GLOBAL", "STORE_ATTR", "IMPORT_NAME", "LOAD_BUILD_CLASS", "LOAD_NAME"})
_MOST_BYTES, _MOST_ENTRIES, _DEEPEST = 1 << 16, 64, 16


class _OpaqueError(Exception):
    pass


@functools.lru_cache(1024)
def _is_plain(code: types.CodeType) -> bool:
    names = names_in(code)
    if names & _IMPURE or any(name.startswith("_") and name.endswith("__") for name in names):
        return False
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return all(i.opname not in _WRITES for i in dis.get_instructions(code)) and all(
        map(_is_plain, inner)
    )


def _is_a_librarys(name: Any) -> bool:
    parts = str(name).split(".")
    is_io = any("npyio" in part or "callback" in part for part in parts)
    return parts[0] in _LIBRARIES and _IMPURE.isdisjoint(parts) and not is_io


def _of_function(function: types.FunctionType, depth: int) -> Hashable:
    code, own = function.__code__, function.__globals__
    if not _is_plain(code) or function.__dict__:
        raise _OpaqueError
    names = names_in(code)
    if any(n not in own and n not in _BUILTINS and hasattr(builtins, n) for n in names):
        raise _OpaqueError
    found = {name: own[name] for name in names if name in own}
    parts = found, list(cell_values(function)), function.__defaults__, function.__kwdefaults__
    return code, _of(parts, names, depth)


def _of(value: Any, names: frozenset[str], depth: int) -> Hashable:
    """`names` are the attributes that may be read of it."""
    kind: Any = type(value)
    if value is None or kind in (bool, int, str, float, complex):
        return kind, repr(value)
    if depth > _DEEPEST:
        raise _OpaqueError
    if kind is np.ndarray or isinstance(value, np.number):
        if value.nbytes > _MOST_BYTES or value.dtype.kind not in "biufc":
            raise _OpaqueError
        return kind, value.shape, value.dtype, value.tobytes()
    if kind in (tuple, list, dict) and len(value) <= _MOST_ENTRIES:
        entries = [*value, *value.values()] if kind is dict else value
        return kind, *(_of(entry, names, depth + 1) for entry in entries)
    if kind is types.ModuleType and _is_a_librarys(value.__name__):
        own = vars(value)
        return value, *(_of(own[n], names - {n}, depth + 1) for n in names if n in own)
    is_routine = kind in (types.FunctionType, types.BuiltinFunctionType, type, type(np.sum))
    is_routine |= kind.__module__.startswith("jax") and callable(value)
    if kind is np.ufunc and "O" not in value.types[0][:1]:
        return value  # type: ignore[no-any-return]
    if is_routine and _is_a_librarys(getattr(value, "__module__", None)) and _is_its_own(value):
        return value  # type: ignore[no-any-return]
    if kind is functools.partial:
        return _of((value.func, value.args, value.keywords), names | _names_of(value), depth + 1)
    if kind is types.FunctionType:
        return _of_function(value, depth + 1)
    raise _OpaqueError


def _is_its_own(routine: Any) -> bool:
    """Whether its module has it, as it has no wrapper that was made around the user's code."""
    module = sys.modules.get(routine.__module__)
    return getattr(module, getattr(routine, "__name__", ""), None) is routine


def _names_of(partial: Any) -> frozenset[str]:
    code = getattr(partial.func, "__code__", None)
    return frozenset() if code is None else names_in(code)


def snapshot(*functions: Any) -> Hashable | None:
    try:
        return _of(functions, frozenset(), 0)
    except _OpaqueError:
        return None
