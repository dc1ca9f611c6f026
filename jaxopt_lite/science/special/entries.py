"""Any function of `scipy.special` as one operation of JAX's, which runs SciPy's own C code.

Kinds are NumPy's letters: "d" is a float, "D" a complex number and "p" an integer.
"""

import ctypes
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ...core.control import where
from ...host.callbacks import exact_callback
from ...host.private import is_as_known
from .slopes import exact_slopes

# Its first operand says which entries are needed. All have one shape.
CALL = Primitive("scipy_special")
CALL.multiple_results = True
_LETTERS = {"double": "d", "__pyx_t_double_complex": "D", "Py_ssize_t": "p"}
_STEP = 2.0**-17  # about the cube root of the precision
_CLEAR = 1e-8  # a change by this share of the value has half of its digits


class Entry(NamedTuple):
    symbol: str
    address: int
    results: str
    has_keywords: bool


def _entries() -> dict[tuple[str, str], Entry]:
    return _exported() if is_as_known("SciPy's __pyx_capi__", _computes_a_logit) else {}


def _computes_a_logit() -> bool:
    """Only an entry whose declared signature is the one used here is called."""
    call = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_int)
    return math.isclose(call(_exported()["logit", "d"].address)(0.75, 0), math.log(3))


@functools.cache
def _exported() -> dict[tuple[str, str], Entry]:
    from scipy.special import cython_special

    get_name, get_pointer = (
        ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
            ("PyCapsule_GetName", ctypes.pythonapi)
        ),
        ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
            ("PyCapsule_GetPointer", ctypes.pythonapi)
        ),
    )
    found = {}
    for symbol, capsule in cython_special.__pyx_capi__.items():
        signature = get_name(capsule)
        returned, _, rest = signature.decode().removesuffix(")").partition(" (")
        given, dispatch, keywords = rest.partition(", int __pyx_skip_dispatch")
        types = given.split(", ")
        kinds = "".join(_LETTERS.get(t, "?") for t in types if not t.endswith(" *"))
        written = "".join(_LETTERS.get(t[:-2], "?") for t in types if t.endswith(" *"))
        results = written if returned == "void" else _LETTERS.get(returned, "?")
        if "?" not in kinds + results and bool(dispatch) == (len(results) == 1):
            entry = Entry(symbol, get_pointer(capsule, signature), results, bool(keywords))
            found[re.sub(r"^__pyx_fuse_\d+(_\d+)*", "", symbol), kinds] = entry
    return {key: entry for key, entry in found.items() if _is_a_loop(*key)}


def address_of(symbol: str) -> int:
    return next(entry.address for entry in _entries().values() if entry.symbol == symbol)


def _is_a_loop(name: str, kinds: str) -> bool:
    """Cython also exports pairings of types for which the function has no code."""
    from scipy import special

    loops = getattr(getattr(special, name, None), "types", [kinds])
    return any(re.sub("[lq]", "p", loop.partition("->")[0]) == kinds for loop in loops)


def entry(name: str, kinds: str) -> Entry | None:
    return _entries().get((name, kinds))


def _kinds(args: Sequence[Any]) -> str:
    return "".join({"f": "d", "c": "D"}.get(a.dtype.kind, "p") for a in args)


def call(name: str, *args: Any, needed: Any = True) -> list[Array]:
    """Its results. Python's numbers take the precision of the arrays."""
    dtype = np.finfo(jnp.result_type(float, *args)).dtype
    arrays = [jnp.asarray(a, dtype if type(a) in (int, float) else None) for a in args]
    arrays = [
        a.astype(np.result_type(dtype, a.dtype)) if a.dtype.kind in "fc" else a for a in arrays
    ]
    results: list[Array] = CALL.bind(
        *jnp.broadcast_arrays(needed, *arrays), function=name, kinds=_kinds(arrays)
    )
    return results


def _shapes(needed: Any, *args: Any, function: str, kinds: str) -> list[Any]:
    real = np.finfo(next(a.dtype for a in args if a.dtype.kind in "fc")).dtype
    types = {"d": real, "D": np.result_type(real, np.complex64)}
    return [
        jax.core.ShapedArray(needed.shape, types[k]) for k in _entries()[function, kinds].results
    ]


def _by_scipy(needed: Any, *args: Any, function: str, kinds: str) -> list[np.ndarray]:
    from scipy import special

    needed = np.asarray(needed)
    shapes = _shapes(needed, *args, function=function, kinds=kinds)
    with np.errstate(all="ignore"):
        found = getattr(special, function)(*(np.asarray(a, k)[needed] for a, k in zip(args, kinds)))
        results = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        for result, values in zip(results, found if len(results) > 1 else [found]):
            result[needed] = values
    return results


def _by_callback(*args: Array, **params: Any) -> list[Array]:
    return exact_callback(functools.partial(_by_scipy, **params), _shapes(*args, **params), args)


def by_differences(name: str, place: int, *args: Array, needed: Any = True) -> list[Array]:
    """The derivatives by one argument. A small one is tried with steps of its own size first."""
    x, values = args[place], call(name, *args, needed=needed)
    share, size = _STEP if x.real.dtype == np.float64 else 2.0**-8, lax.stop_gradient(jnp.abs(x))

    def central(step: Array, needed: Any) -> list[Array]:
        sides = x + step, x - step
        up, down = (call(name, *args[:place], s, *args[place + 1 :], needed=needed) for s in sides)
        slopes = []
        for high, low, value in zip(up, down, values):
            # At the edge of the domain one side is all there is.
            has_high, has_low = jnp.isfinite(high), jnp.isfinite(low)
            run = where(has_high, sides[0], x) - where(has_low, sides[1], x)
            slopes.append((where(has_high, high, value) - where(has_low, low, value)) / run)
        return slopes

    # A function of a large argument may still oscillate or decay within a unit of it.
    step = share * jnp.minimum(size, jnp.maximum(1, size * 1e-3))
    narrow = central(step, needed)
    unclear = [
        (size < 1) & ~(jnp.abs(s) * step > _CLEAR * jnp.abs(v)) for s, v in zip(narrow, values)
    ]
    wide = central(jnp.full_like(step, share), needed & functools.reduce(jnp.logical_or, unclear))
    return list(map(where, unclear, wide, narrow))


def _with_change(
    primals: Sequence[Any], tangents: Sequence[Any], *, function: str, kinds: str
) -> tuple[list[Array], list[Array]]:
    (needed, *args), values = primals, CALL.bind(*primals, function=function, kinds=kinds)
    changes = [jnp.zeros_like(value) for value in values]

    def other(name: str, *given: Any) -> Any:
        if (
            entry(name, _kinds([jnp.asarray(a * 1.0 if type(a) is int else a) for a in given]))
            is None
        ):
            given = tuple(a * 1.0 for a in given)
        found = call(name, *given, needed=needed)
        return found if len(found) > 1 else found[0]

    for place, tangent in enumerate(tangents[1:]):
        if not isinstance(tangent, ad.Zero) and kinds[place] != "p":
            slopes = exact_slopes(function, place, other, values, args)
            slopes = slopes or by_differences(function, place, *args, needed=needed)
            changes = [total + slope * tangent for total, slope in zip(changes, slopes)]
    return values, changes


def _in_a_batch(args: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[Any, list[int]]:
    leading = [
        jnp.asarray(a)[None] if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(args, axes)
    ]
    results = CALL.bind(*jnp.broadcast_arrays(*leading), **params)
    return results, [0] * len(results)


CALL.def_impl(lambda *args, **params: list(map(jnp.asarray, _by_scipy(*args, **params))))
CALL.def_abstract_eval(_shapes)
ad.primitive_jvps[CALL] = _with_change
batching.primitive_batchers[CALL] = _in_a_batch
mlir.register_lowering(CALL, mlir.lower_fun(_by_callback), cacheable=False)
