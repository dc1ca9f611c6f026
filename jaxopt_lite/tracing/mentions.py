"""What a function's code refers to, told without running it."""

import functools
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax

from .errors import is_users

_JAX = frozenset({"jax", "jaxlib", "jaxopt_lite"})
_NUMPY = frozenset({"numpy", "scipy", "math", "cmath", "random", "pandas"})
# With these a function can tell that it is being traced, or give another value at each call.
_TELLING = frozenset({"isinstance", "isscalar", "type", "random", "default_rng"})
_LINEAR_PIECES = frozenset({"interp", "interp1d"})
_TESTS_OF_NAN = frozenset({"isnan", "isfinite", "isna", "notna", "dropna", "masked_invalid"})
_MOST_FUNCTIONS = 200


class Mentions(NamedTuple):
    jax: bool
    numpy: bool  # or another library that JAX's tracers do not pass through
    may_differ: bool  # its trace may not be what Python computes, even if it is written in JAX
    interpolates: bool
    knows_nan: bool


@functools.lru_cache(1024)
def names_in(code: types.CodeType) -> frozenset[str]:
    """The globals and attributes that it uses, or any function that is defined within it."""
    inner = (names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*inner)


@functools.lru_cache(1024)
def catches(code: types.CodeType) -> bool:
    """Whether it has an `except` clause. A `with` block or a generator has a handler too."""
    import dis

    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    if any(map(catches, inner)):
        return True
    operations = [i.opname for i in dis.get_instructions(code)] if code.co_exceptiontable else []
    return operations.count("PUSH_EXC_INFO") > operations.count("WITH_EXCEPT_START")


def cell_values(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # it is not assigned yet
            continue


def package_of(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0]
    is_function = isinstance(value, types.FunctionType | types.BuiltinFunctionType)
    owner = value if is_function else type(value)
    package = str(getattr(owner, "__module__", "")).partition(".")[0]
    return "scipy" if package == "uarray" else package  # the type of the functions in scipy.fft


def _parts(value: Any, names: frozenset[str]) -> Iterable[Any]:
    """What a function that uses these names can reach through `value`."""
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if type(value) in (list, tuple, dict):
        return list(value.values() if isinstance(value, dict) else value)[:16]
    own = getattr(value, "__dict__", None) or {}
    if isinstance(value, types.ModuleType | type):
        return [own[name] for name in names if name in own]
    methods = (vars(kind).get(n) for kind in type(value).__mro__[:-1] for n in (*names, "__call__"))
    return [*(m for m in methods if m is not None), *(own[n] for n in names if n in own)]


def mentions(functions: Iterable[Any]) -> Mentions:
    functions = list(functions)
    packages, seen, codes = set[str](), dict[Any, Any](), list[types.CodeType]()
    waiting, every_name = [(function, frozenset[str]()) for function in functions], frozenset[str]()
    while waiting and len(codes) < _MOST_FUNCTIONS:
        value, names = waiting.pop(0)
        if value is None or isinstance(value, float | int | str) or (id(value), names) in seen:
            continue
        seen[id(value), names], package = value, package_of(value)
        is_own = isinstance(value, types.FunctionType) and is_users(value.__code__.co_filename)
        if isinstance(value, jax.Array) or (package in _JAX and not is_own):
            packages.add("jax")
        elif package in _NUMPY:
            is_code = callable(value) or isinstance(value, types.ModuleType)
            packages |= {"numpy"} if is_code else set()
            packages |= {"random"} & {package, *str(type(value).__module__).split(".")}
        elif not isinstance(value, types.FunctionType):
            waiting += [(part, names) for part in _parts(value, names)]
        elif is_own and (id(value), None) not in seen:
            seen[id(value), None], names = value, names_in(value.__code__)
            codes.append(value.__code__)
            every_name |= names
            found = [*map(value.__globals__.get, names), *cell_values(value)]
            waiting += [(part, names) for part in (*found, *(value.__defaults__ or ()))]
            # The attributes of a bound method's object are named in the method.
            waiting += [(f, every_name) for f in functions if not isinstance(f, types.FunctionType)]
    # A library that is built on JAX knows about tracers.
    own = [code for code in codes if "-packages" not in code.co_filename]
    can_tell = "numpy" in packages and any(names_in(code) & _TELLING for code in own)
    return Mentions(
        jax="jax" in packages or any(name.partition(".")[0] == "jax" for name in every_name),
        numpy="numpy" in packages,
        may_differ=can_tell or "random" in packages or any(map(catches, own)),
        interpolates=not every_name.isdisjoint(_LINEAR_PIECES),
        knows_nan=any(name.startswith("nan") for name in every_name - {"nan"})
        or not every_name.isdisjoint(_TESTS_OF_NAN),
    )
