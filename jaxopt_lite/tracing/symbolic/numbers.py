"""Python's builtins and `math`, for traced values."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .counterparts import special
from .nodes import Op
from .operations import FLOAT, INT, cast, elementwise, raising_on_overflow
from .selections import MaskedEntries, in_any_order
from .symbols import Array, Scalar, Symbol, as_array, as_node, is_traced, real
from .tape import current, give_up
from .ways import explore

_SAME_NAME = "cbrt copysign cos degrees fabs fmod hypot radians sin sqrt tan tanh".split()
_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in _SAME_NAME},
    **{f"a{name}": getattr(jnp, f"arc{name}") for name in "cos cosh sin sinh tan tan2".split()},
    "erf": lax.erf,
    "erfc": lax.erfc,
}
# These raise where NumPy's give inf.
_MAY_OVERFLOW: dict[str, Callable[..., Any]] = {
    **{n: getattr(jnp, n) for n in "cosh exp exp2 expm1 log log10 log1p log2 sinh".split()},
    "atanh": jnp.arctanh,
    "pow": jnp.power,
    "lgamma": lax.lgamma,
}
_MAY_RAISE = {"acos", "asin", "acosh", "sqrt", "fmod"}


def python_number(value: Any, dtype: Any) -> Any:
    """As `float(value)` or `int(value)`."""
    if isinstance(value, Array) and value.size != 1:
        raise TypeError("Only an array of one entry can be converted to a number.")
    return Scalar(cast(as_array(value).reshape(()).node, dtype), True)


def _of_floats(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def counterpart(*args: Any) -> Any:
        if name == "log" and len(args) == 2:
            return MATH[math.log](args[0]) / MATH[math.log](args[1])
        if name == "hypot" and len(args) != 2:
            give_up("math.hypot has a counterpart for two arguments only")
        nodes = tuple(
            cast(as_node(a) if isinstance(a, Scalar) else python_number(a, FLOAT).node, FLOAT)
            for a in args
        )
        node = elementwise(Op(function), nodes, FLOAT)
        current().may_raise |= name in _MAY_RAISE
        return Scalar(raising_on_overflow(node) if name in _MAY_OVERFLOW else node, True)

    return counterpart


def _unless_known(original: Any, counterpart: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        if is_traced(args):
            return counterpart(*args, **options)
        return original(*args, **options)

    return call


def _as_python(ufunc: Any, dtype: Any) -> Callable[[Any], Any]:
    return lambda x: python_number(ufunc(python_number(x, FLOAT)), dtype)


def _folding(original: Any, fold: Callable[[list[Any]], Any]) -> Callable[[Any], Any]:
    def call(values: Any) -> Any:
        values = list(values)
        return fold(values) if is_traced(values) else original(values)

    return call


def _gamma(x: Any) -> Any:
    op = special.by_scipy("gamma")
    node = elementwise(op, (python_number(x, FLOAT).node,), FLOAT)
    return Scalar(raising_on_overflow(node), True)


def _of_complex(function: Any) -> Callable[[Any], Any]:
    return lambda z: Scalar(as_node(function(python_number(z, complex))), True)


_CMATH = {
    **{name: name for name in "cos cosh exp log log10 sin sinh sqrt tan tanh".split()},
    **{f"a{name}": f"arc{name}" for name in "cos cosh sin sinh tan tanh".split()},
    "phase": "angle",
}
_OF_MATH = {
    **{name: _of_floats(name, f) for name, f in (_MATH | _MAY_OVERFLOW).items()},
    **{name: _as_python(getattr(np, name), bool) for name in ("isnan", "isinf", "isfinite")},
    **{name: _as_python(getattr(np, name), INT) for name in ("floor", "ceil", "trunc")},
    "gamma": _gamma,
}
MATH = {getattr(math, n): _unless_known(getattr(math, n), f) for n, f in _OF_MATH.items()}
MATH |= {
    getattr(cmath, name): _unless_known(getattr(cmath, name), _of_complex(getattr(np, own)))
    for name, own in _CMATH.items()
}
MATH[math.fsum] = _folding(math.fsum, lambda values: python_number(sum(values), FLOAT))


@functools.partial(jax.jit, static_argnames="beats")
def _better(other: Any, best: Any, *, beats: Any) -> Any:
    """As one operation, so that its comparison is not taken for a jump."""
    return jnp.where(beats(other, best), other, best)


def _extreme(original: Any, beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """The first of equals wins, as in Python, and so does a NaN that comes first."""

    def better(best: Any, other: Any) -> Any:
        if not is_traced((best, other)):
            return original(best, other)
        if any(isinstance(v, Array | np.ndarray | list | tuple) for v in (best, other)):
            return original(best, other)
        nodes = as_node(other), as_node(best)
        dtype = np.result_type(*(n.dtype for n in nodes))
        op = Op(_better, (("beats", beats),))
        node = elementwise(op, tuple(cast(n, dtype) for n in nodes), dtype)
        return Scalar(
            node, all(getattr(v, "is_python", not isinstance(v, np.generic)) for v in (best, other))
        )

    def call(*args: Any, **options: Any) -> Any:
        if type(args[0]) is MaskedEntries and len(args) == 1 and not options:
            return getattr(args[0], original.__name__)()
        values = list(args[0]) if len(args) == 1 else list(args)
        if options or not is_traced(values):
            return original(values, **options)
        found = functools.reduce(better, values)
        if not (current().has_unordered and len(args) == 1 and isinstance(found, Scalar)):
            return found
        return Scalar(elementwise(Op(in_any_order), (found.node,), found.dtype), found.is_python)

    return call


def _sorted(values: Any, **options: Any) -> Any:
    if type(values) is MaskedEntries and not options:
        return values.sorted()
    values = list(values)
    if options or not (current().has_unordered and values and all(map(_is_float, values))):
        return sorted(values, **options)
    return list(np.sort(Array(as_node(values))))


def _is_float(value: Any) -> bool:
    return isinstance(value, Scalar) and value.dtype.kind == "f"


def _quantifier(original: Any, join: Any) -> Callable[[Any], Any]:
    """It reads all the values, so they must be at hand: a generator may count on an early end."""

    def call(values: Any) -> Any:
        if not (isinstance(values, Array) and values.ndim == 1 and is_traced(values)):
            return original(values)
        return python_number(join(values), bool)

    return call


def type_stand_in(original: type, convert: Callable[..., Any]) -> type:
    """It converts traced values too, and is `original` to `isinstance` and as a dtype."""

    class Meta(type):
        def __call__(cls, *args: Any, **options: Any) -> Any:
            has_symbol = any(isinstance(a, Symbol) for a in args) or is_traced(args)
            return convert(*args, **options) if has_symbol else original(*args, **options)

        def __instancecheck__(cls, value: Any) -> bool:
            return is_instance(value, original)

        def __subclasscheck__(cls, kind: type) -> bool:
            return issubclass(real(kind), original)

        def __getattr__(cls, name: str) -> Any:
            return getattr(original, name)

        def __eq__(cls, other: object) -> bool:
            return bool(real(other) == original)

        def __hash__(cls) -> int:
            return hash(original)

    own = {"stands_for": original} | ({} if original is type else {"dtype": np.dtype(original)})
    return Meta(original.__name__, (), own)


def is_instance(value: Any, kinds: Any) -> bool:
    if isinstance(value, Symbol):
        return issubclass(value.stands_for, real(kinds))
    return isinstance(value, real(kinds))


def _number(original: type, dtype: Any) -> type:
    def convert(value: Any) -> Any:
        return python_number(value, dtype) if is_traced(value) else original(real(value))

    return type_stand_in(original, convert)


def _numpy_number(original: type) -> type:
    def convert(value: Any) -> Any:
        array = as_array(value, np.dtype(original))
        return array if array.ndim else array[()]

    return type_stand_in(original, convert)


def _type_of(value: Any) -> Any:
    return (
        TYPES.get(value.stands_for, value.stands_for)
        if isinstance(value, Symbol)
        else TYPES.get(type(value), type(value))
    )


TYPES: dict[Any, Any] = {
    float: _number(float, FLOAT),
    int: _number(int, INT),
    complex: type_stand_in(complex, lambda re, im=0: python_number(re + 1j * im, complex)),
    **{kind: _numpy_number(kind) for kind in (np.float64, np.float32, np.complex128)},
}


def _print(*args: Any, **options: Any) -> None:
    """The trace is no call that the user knows of."""


def _map(function: Any, *lists: Any) -> Any:
    return (explore(functools.partial(function, *args), args) for args in zip(*lists))


BUILTINS: dict[Any, Any] = {
    **TYPES,
    sorted: _sorted,
    min: _extreme(min, lambda a, b: a < b),
    max: _extreme(max, lambda a, b: a > b),
    any: _quantifier(any, np.any),
    all: _quantifier(all, np.all),
    isinstance: is_instance,
    type: lambda *args: _type_of(*args) if len(args) == 1 else type(*args),
    print: _print,
    map: _map,
}


class Vectorized:
    """`np.vectorize`: a call for each entry, which the tape then rolls into a loop."""

    def __init__(self, pyfunc: Any, otypes: Any = None, **options: Any) -> None:
        if any(options.get(name) for name in ("excluded", "signature")):
            give_up("numpy.vectorize has no counterpart with a signature or excluded arguments")
        self._function, self._types = pyfunc, real(otypes)

    def __call__(self, *args: Any, **options: Any) -> Any:
        arrays = np.broadcast_arrays(*map(as_array, (*args, *options.values())))
        kinds: set[Any] = set()

        def call(values: Any) -> Any:
            value = self._function(*values[: len(args)], **dict(zip(options, values[len(args) :])))
            if not found:
                kinds.add(as_node(value).dtype)
            return value

        found: list[Any] = []
        for values in zip(*(array.ravel().tolist() for array in arrays)):
            found.append(explore(functools.partial(call, values)))
        if not self._types and len(kinds) != 1:
            give_up(
                "numpy.vectorize takes the type of all its results from the first, which varies"
            )
        dtype = np.dtype(self._types[0] if self._types else kinds.pop())
        return as_array(found, dtype).reshape(arrays[0].shape)
