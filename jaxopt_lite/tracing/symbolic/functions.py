"""The other functions of NumPy: those that JAX computes as NumPy does, and those made of others."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...science.matrices import spectra
from . import counterparts, namesakes
from .moves import MOVES
from .nodes import CONSTANT, Op, Term
from .operations import select
from .selections import MaskedEntries, unknown_length
from .symbols import (
    HANDLERS,
    Array,
    Scalar,
    Symbol,
    as_array,
    as_node,
    holding,
    is_series,
    is_traced,
    real,
    result,
)
from .tape import current, give_up
from .ufuncs import written

_TRANSFORMS = """
    fft 1 n axis norm; ifft 1 n axis norm; rfft 1 n axis norm; irfft 1 n axis norm
    fft2 1 s axes norm; ifft2 1 s axes norm; rfft2 1 s axes norm; irfft2 1 s axes norm
    fftn 1 s axes norm; ifftn 1 s axes norm; rfftn 1 s axes norm; irfftn 1 s axes norm
"""
# By module: the name, how many of the first arguments are arrays, and the keywords that JAX shares.
EXACT = {
    "numpy": """
        all 1 axis keepdims; any 1 axis keepdims; argmax 1 axis; argmin 1 axis; angle 1 deg
        amax 1 axis keepdims; amin 1 axis keepdims; max 1 axis keepdims; min 1 axis keepdims
        sum 1 axis keepdims where; prod 1 axis keepdims; mean 1 axis keepdims; ptp 1 axis keepdims
        std 1 axis ddof keepdims; var 1 axis ddof keepdims; average 1 axis weights; median 1 axis
        nansum 1 axis keepdims; nanmean 1 axis keepdims; nanmax 1 axis; nanmin 1 axis
        cumsum 1 axis; cumprod 1 axis; count_nonzero 1 axis; sort 1 axis; trace 1 offset
        diff 1 n axis prepend append; gradient 1 axis; trapezoid 2 x dx axis; searchsorted 2 side
        dot 2; vdot 2; inner 2; outer 2; matmul 2; tensordot 2 axes; kron 2; cross 2; einsum 0
        sinc 1; i0 1; real 1; imag 1; round 1 decimals; around 1 decimals
        isclose 2 rtol atol; linspace 2 num endpoint; vander 1 N increasing
    """,
    "numpy.linalg": """
        norm 1 ord axis keepdims; solve 2; inv 1; det 1; slogdet 1; matrix_power 1 n; pinv 1
        svdvals 1
    """,
    "numpy.fft": _TRANSFORMS,
    "scipy.fft": _TRANSFORMS,
    "scipy.fftpack": "fft 1 n axis; ifft 1 n axis",
    "scipy.special": "softmax 1 axis; log_softmax 1 axis",
}
_KEEP_LABELS = (np.cumsum, np.cumprod, np.round, np.around)
_OPERAND = object()


def exact_entries(module: str) -> list[list[str]]:
    return [entry.split() for entry in EXACT[module].strip().replace("\n", ";").split(";")]


@functools.cache
def _exact(module: str) -> dict[Any, tuple[Any, int, frozenset[str]]]:
    ours: Any = jnp.fft if "fft" in module else functools.reduce(getattr, module.split("."), jax)
    return {
        getattr(sys.modules[module], name): (getattr(ours, name), int(count), frozenset(keywords))
        for name, count, *keywords in exact_entries(module)
    }


def _entry(function: Any) -> tuple[Any, int, frozenset[str]] | None:
    tables = (_exact(module) for module in EXACT if module in sys.modules)
    return next((table[function] for table in tables if function in table), None)


def _filled(template: Any, operands: Any) -> tuple[list[Any], dict[str, Any]]:
    rest = iter(operands)
    args, options = template
    args = [next(rest) if arg is _OPERAND else arg for arg in args]
    return args, {name: next(rest) if value is _OPERAND else value for name, value in options}


def _call(*operands: Any, function: Any, template: Any, part: Any, like: Any) -> Any:
    args, options = _filled(template, operands)
    found = function(*args, **options)
    found = found if part is None else found[part]
    if found.shape != like:
        raise NotImplementedError(f"JAX's {function.__name__} gives another shape")
    return found


def _sample(node: Term) -> np.ndarray:
    """Values on which NumPy shows the shape and type of a result, and which no solver refuses."""
    if node.op is CONSTANT:
        return np.asarray(node.value)
    if len(node.shape) > 1 and node.shape[-1] == node.shape[-2]:
        return np.broadcast_to(np.eye(node.shape[-1], dtype=node.dtype), node.shape)
    return np.broadcast_to(np.ones((), node.dtype), node.shape)


def _by_jax(function: Any, ours: Any, arrays: int, args: Any, options: dict[str, Any]) -> Any:
    nodes: list[Term] = []

    def placed(value: Any, is_array: bool) -> Any:
        if value is None or not (
            is_array
            or isinstance(value, Symbol | np.ndarray | list)
            or is_traced(value)
            or is_series(value)
        ):
            return real(value)
        if function in (np.matmul, np.dot) and hasattr(value, "columns"):
            value = value.to_numpy()
        nodes.append(as_node(value))
        return _OPERAND

    given = tuple(placed(arg, k < arrays) for k, arg in enumerate(args))
    template = given, tuple((name, placed(value, False)) for name, value in options.items())
    samples, named = _filled(template, map(_sample, nodes))
    with np.errstate(all="ignore"):
        found = function(*samples, **named)
    current().may_raise |= (
        "linalg" in getattr(function, "__module__", "") and function is not np.linalg.norm
    )
    labels = getattr(args[0], "labels", None) if function in _KEEP_LABELS else None

    def output(part: int | None, like: Any) -> Any:
        like = np.asarray(like)
        params = {"function": ours, "template": template, "part": part, "like": like.shape}
        op = Op(_call, tuple(params.items()))
        return result(current().add(op, tuple(nodes), like.shape, like.dtype), labels)

    if not isinstance(found, tuple | list):
        return output(None, found)
    parts = [output(part, like) for part, like in enumerate(found)]
    return type(found)(*parts) if hasattr(found, "_fields") else type(found)(parts)


def _named(function: Any, arrays: int, args: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """With all but the arrays as keywords, since JAX may have them in another order."""
    if len(args) <= arrays or function in (np.einsum, np.gradient):
        return args, options
    try:
        names = list(inspect.signature(function).parameters)[arrays:]
    except ValueError:
        give_up(f"{function.__name__} has no counterpart with so many arguments")
    return args[:arrays], {**dict(zip(names, args[arrays:])), **options}


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        unknown_length()
    weak = [c.stands_for(0) if getattr(c, "is_python", False) else c for c in choices]
    dtype = np.result_type(*(c if type(c) in (int, float) else as_node(c).dtype for c in weak))
    node = select(as_node(condition), map(as_node, choices), dtype)
    return Array(node)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = (
            np.where(condition, choice, default)
            if not is_traced((condition, choice, default))
            else _where(condition, choice, default)
        )
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = as_array(a) if type(a) in (list, tuple) else a
    raised = +a if low is None else np.maximum(a, low)
    return raised if high is None else np.minimum(raised, high)


def _horner(coefficients: Any, x: Any) -> Any:
    """From the highest power down."""
    x = as_array(x)
    if as_array(coefficients).ndim != 1:
        give_up("a polynomial has a counterpart only for a list of coefficients")
    value = np.zeros_like(x)
    for coefficient in as_array(coefficients):
        value = value * x + coefficient
    return value


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    x = as_array(x)
    is_one = not isinstance(condlist, list | tuple) and np.ndim(condlist) == x.ndim
    conditions: list[Any] = [
        as_array(c, np.dtype(bool)) for c in ([condlist] if is_one else condlist)
    ]
    if len(funclist) == len(conditions) + 1:
        conditions.append(as_array(~functools.reduce(np.logical_or, conditions)))
    y = np.zeros_like(x)
    for condition, piece in zip(conditions, funclist, strict=True):
        if callable(piece) and (is_traced(condition) or real(condition).any()):
            y[condition] = piece(x[condition], *args, **options)
        elif not callable(piece):
            y[condition] = piece
    return y


def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = float(np.finfo(current().dtype).max)
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)[()]


def _lower_triangle(function: Any, in_jax: Any) -> Callable[[Any], Any]:
    """JAX would use the mean of the matrix and its transpose, at least for a derivative."""

    def ours(a: Any) -> Any:
        return in_jax(jnp.tril(a) + jnp.tril(a, -1).mT.conj())

    return lambda a: _by_jax(function, ours, 1, (a,), {})


def _shape_of(a: Any) -> tuple[int, ...]:
    return a.shape if isinstance(a, Symbol) else as_node(a).shape


COMPOSED: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.polyval: _horner,
    np.polynomial.polynomial.polyval: lambda x, c: _horner(as_array(c)[::-1], x),
    np.nan_to_num: _nan_to_num,
    np.logspace: lambda start, stop, num=50: (
        10.0 ** call_function(np.linspace, (start, stop, num), {})
    ),
    np.linalg.cholesky: _lower_triangle(np.linalg.cholesky, jnp.linalg.cholesky),
    np.linalg.eigh: _lower_triangle(np.linalg.eigh, spectra.with_safe_vectors),
    np.linalg.eigvalsh: _lower_triangle(np.linalg.eigvalsh, jnp.linalg.eigvalsh),
    np.isreal: lambda x: np.imag(x) == 0,
    np.isscalar: lambda element: isinstance(element, Scalar),
    np.iterable: lambda y: not isinstance(y, Symbol) or y.ndim > 0,
    np.shape: _shape_of,
    np.ndim: lambda a: len(_shape_of(a)),
    np.size: lambda a, axis=None: np.size(np.broadcast_to(0, _shape_of(a)), axis),
    np.iscomplexobj: lambda x: as_node(x).dtype.kind == "c",
    np.isrealobj: lambda x: as_node(x).dtype.kind != "c",
}
# These may make a view, write, or call back with what is traced, even if their arguments are known.
_ALWAYS = {**MOVES, np.piecewise: _piecewise}


def _fits(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> bool:
    try:
        _signature(function).bind(*args, **options)
    except TypeError:
        return False
    return True


_signature = functools.cache(inspect.signature)


def _has_symbol(value: Any) -> bool:
    is_sequence = type(value) in (list, tuple)
    return isinstance(value, Symbol) or (is_sequence and any(map(_has_symbol, value)))


def call_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Any function of NumPy or SciPy. If nothing in its arguments is traced, it is the real one."""
    for arg in args:
        if type(arg) is MaskedEntries:
            return arg.passed_to(function, args, options)
    if isinstance(out := options.get("out"), Symbol):
        return written(
            out, call_function(function, args, {k: v for k, v in options.items() if k != "out"})
        )
    is_unknown = is_traced((args, options))
    own = COMPOSED.get(function) or counterparts.of_function(function)
    own = own if is_unknown or hasattr(own, "sees_all_calls") else None
    if is_unknown or function is np.piecewise or _has_symbol(args):
        own = own or _ALWAYS.get(function)
    if own is not None and _fits(own, args, options):
        return own(*args, **options)
    if not is_unknown:
        found = function(*real(args), **real(options))
        return counterparts.of_object(found) or holding(found)
    if (entry := _entry(function)) is not None:
        ours, arrays, keywords = entry
        args, options = _named(function, arrays, args, options)
        options = {name: v for name, v in options.items() if v is not None or name == "axis"}
        if (
            real(options.get("dtype", "")) in (float, np.float64)
            and as_node(args[0]).dtype == float
        ):
            del options["dtype"]
        if keywords.issuperset(options):
            return _by_jax(function, ours, arrays, args, options)
    module, name = (
        getattr(function, "__module__", None) or "numpy",
        getattr(function, "__name__", ""),
    )
    return _by_jax(function, namesakes.find(module, name), 0, args, options)


HANDLERS.update(function=call_function)
