"""A name for a program that means the same in every process, if it can have one."""

import dataclasses
import enum
import functools
import hashlib
import platform
import sys
import types
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xxhash
from jax.extend.core import Primitive

_PLAIN = (type(None), bool, int, float, complex, str, bytes, slice, range)
_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("jax", "jaxlib", "llvmlite", "numpy", "scipy")


class _UnstableError(Exception):
    """Only this process can tell what the value does."""


def _belongs(kind: Any, *packages: str) -> bool:
    return str(kind.__module__).partition(".")[0] in packages


def _words(value: Any) -> Iterator[str]:
    kind = type(value)
    yield kind.__qualname__
    if kind in _PLAIN or isinstance(value, np.generic | np.dtype | enum.Enum):
        yield repr(value)
    elif isinstance(value, Primitive):
        yield value.name
    elif hasattr(kind, "stable_parts"):
        yield from _words(value.stable_parts())
    elif isinstance(value, tuple | list):
        yield str(len(value))
        for part in value:
            yield from _words(part)
    elif isinstance(value, frozenset):
        yield repr(sorted(tuple(_words(part)) for part in value))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _printed(value)
    elif isinstance(value, type) and _belongs(value, "builtins", "numpy", "jax", _PACKAGE):
        yield f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, types.FunctionType) and _belongs(value, _PACKAGE):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _words((value.__module__, value.__code__.co_firstlineno, cells))
    elif dataclasses.is_dataclass(value) and _belongs(kind, _PACKAGE):
        yield from _words([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif _belongs(kind, "jax", "jaxlib") and not callable(value):
        yield from _printed(value)
    else:
        raise _UnstableError


def _printed(value: Any) -> Iterator[str]:
    if " at 0x" in (text := repr(value)):
        raise _UnstableError
    yield text


@functools.cache
def _environment() -> str | None:
    """Our own source, since a version number does not change with every edit."""
    content, files = xxhash.xxh3_128(), sorted(Path(__file__).parents[1].rglob("*.py"))
    try:
        for path in files:
            content.update(path.read_bytes())
    except OSError:
        return None
    versions = [import_module(name).__version__ for name in _LIBRARIES]
    found = (content.hexdigest(), versions, sys.version, platform.machine())
    return repr(found) if files else None


def digest(value: Any) -> str | None:
    """Of the value, and of the code that gives it its meaning."""
    try:
        words = list(_words((_environment(), value)))
    except (_UnstableError, RecursionError, ImportError):
        return None
    return _environment() and hashlib.sha256(repr(words).encode()).hexdigest()
