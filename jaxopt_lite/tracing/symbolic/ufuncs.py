"""Operators, and the ufuncs of NumPy and `scipy.special` that JAX computes as they do."""

import functools
import operator
import sys
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from . import namesakes
from .counterparts import special
from .indexing import put
from .nodes import CONSTANT, Op, Term, typed_by
from .operations import INT, cast, elementwise, raising_on_overflow
from .selections import MaskedEntries, unknown_length
from .symbols import (
    BINARY,
    HANDLERS,
    OTHERS,
    Array,
    Scalar,
    Symbol,
    as_node,
    holding,
    is_series,
    is_traced,
    real,
    result,
)
from .tape import current, give_up

OF_ANY_TYPE = """
    absolute add bitwise_and bitwise_or bitwise_xor ceil conjugate equal floor fmax fmin greater
    greater_equal invert isfinite isinf isnan less less_equal logical_and logical_not logical_or
    logical_xor maximum minimum multiply negative not_equal positive sign square subtract trunc
""".split()
OF_FLOATS = """
    arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt copysign cos cosh deg2rad degrees
    divide exp exp2 expm1 fabs float_power floor_divide fmod heaviside hypot log log10 log1p log2
    logaddexp logaddexp2 power rad2deg radians reciprocal remainder rint signbit sin sinh sqrt tan
    tanh
""".split()
_NUMPY = {getattr(np, name): Op(getattr(jnp, name)) for name in (*OF_ANY_TYPE, *OF_FLOATS)}
_OF_FLOATS = {getattr(np, name) for name in OF_FLOATS}
_KEEP_INTEGERS = (set(_NUMPY) - _OF_FLOATS) | {np.floor_divide, np.fmod, np.power, np.remainder}
_REDUCTIONS: dict[Any, Any] = {
    np.add: (np.sum, np.cumsum), np.multiply: (np.prod, np.cumprod), np.maximum: (np.max, None),
    np.minimum: (np.min, None), np.logical_and: (np.all, None), np.logical_or: (np.any, None),
}  # fmt: skip
# Python's integers do not wrap, and its booleans count as integers.
_SAFE_FOR_INTEGERS = {"add", "sub", "neg", "pos", "abs"}
_SMALL_FACTOR = 1 << 17  # the seconds of a day are fewer
_LOGICAL = {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor"}


def _counterparts(ufunc: np.ufunc, types: Sequence[Any], args: Sequence[Term]) -> list[Op]:
    """One for each result."""
    if ufunc in _NUMPY:
        if types[0].kind in "fc" or ufunc not in _OF_FLOATS:
            return [_NUMPY[ufunc]]
        # By zero, or to a negative power, integers differ.
        if args[-1].op is CONSTANT and np.all(args[-1].value > 0):
            return [_NUMPY[ufunc]]
    name = ufunc.__name__
    is_special = getattr(sys.modules.get("scipy.special"), name, None) is ufunc
    if is_special and (ops := special.ufunc_ops(name, types, ufunc.nout)):
        return ops
    if ufunc.nout > 1:
        give_up(f"{name} has no counterpart")
    return [
        Op(namesakes.find("scipy.special" if ufunc not in vars(np).values() else "numpy", name))
    ]


def _weak_type(value: Any, node: Term) -> Any:
    """Python's numbers take the type of the arrays that they meet."""
    is_python = (
        value.is_python if isinstance(value, Symbol) else type(value) in (int, float, complex)
    )
    return (
        {"i": int, "f": float, "c": complex}.get(node.dtype.kind, node.dtype)
        if is_python
        else node.dtype
    )


@functools.lru_cache(4096)
def _resolved(ufunc: np.ufunc, types: tuple[Any, ...]) -> tuple[Any, ...]:
    if all(isinstance(t, type) for t in types):
        types = tuple(map(np.dtype, types))
    found = ufunc.resolve_dtypes((*types, *[None] * ufunc.nout))
    return tuple(np.dtype("f4") if t == np.float16 else t for t in found)


def _labels(args: Sequence[Any]) -> Any:
    found: list[Any] = [a.index if is_series(a) else getattr(a, "labels", None) for a in args]
    found = [labels for labels in found if labels is not None]
    if any(not labels.equals(found[0]) for labels in found[1:]):
        give_up("pandas aligns these columns by their labels")
    return found[0] if found else None


def _node(ufunc: np.ufunc, args: Sequence[Any], part: int = 0) -> Term:
    if ufunc.signature:
        give_up(f"{ufunc.__name__} has no counterpart")
    # An integer too large for NumPy is still a number to a float.
    args = [float(a) if type(a) is int and abs(a) >> 63 else a for a in args]
    nodes = [as_node(arg) for arg in args]
    resolved = _resolved(ufunc, tuple(map(_weak_type, args, nodes)))
    types, dtype = resolved[: ufunc.nin], resolved[ufunc.nin + part]
    op = _counterparts(ufunc, types, nodes)[part]
    if (
        ufunc is np.power
        and nodes[1].op is CONSTANT
        and not nodes[1].shape
        and nodes[1].dtype.kind in "iu"
    ):
        power = Op(lax.integer_pow, (("y", int(nodes[1].value)),))
        return typed_by(elementwise(power, (cast(nodes[0], dtype),), dtype), nodes)
    node = elementwise(op, tuple(map(cast, nodes, types)), dtype)
    return typed_by(node, nodes) if ufunc in _KEEP_INTEGERS else node


def _applied(ufunc: np.ufunc, args: Sequence[Any]) -> Any:
    for arg in args:
        if type(arg) is MaskedEntries:
            if ufunc.nout > 1:
                unknown_length()
            return arg.entrywise(lambda *wholes: Array(_node(ufunc, wholes)), args)
    if not is_traced(args):
        return holding(ufunc(*real(args)))
    if ufunc is np.matmul:
        return HANDLERS["function"](ufunc, args, {})
    nodes = [_node(ufunc, args, part) for part in range(ufunc.nout)]
    found = tuple(result(node, _labels(args) if node.shape else None) for node in nodes)
    return found if ufunc.nout > 1 else found[0]


def written(out: Any, value: Any, where: Any = True) -> Any:
    """`out=` and `where=`."""
    if not isinstance(out, Array):
        if current().loose:  # the name is bound to the result, which serves unless it has aliases
            return value
        give_up("an array that the tracer cannot write to is updated in place")
    target = out if out.labels is None else out.moved(out.cells[...])
    if target.buffer.may_be_whole and as_node(value).dtype.kind == "f":
        # Into integers NumPy would not cut the values, but raise.
        target.buffer.may_be_whole = as_node(value).may_be_whole
    value = value if where is True else np.where(where, value, target)
    put(target, ..., value, cuts=False)
    return out


def call_ufunc(ufunc: np.ufunc, method: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    options = dict(options)
    out = options.pop("out", (None,))[0] if ufunc.nout == 1 else None
    if method != "at" and not isinstance(out, Symbol) and not _is_unknown((args, options)):
        given = {} if out is None else {"out": out}
        found = getattr(ufunc, method)(*real(args), **real(options), **given)
        return holding(found) if out is None else found
    where = options.pop("where", True) if method == "__call__" else True
    if method in ("reduce", "accumulate") and ufunc in _REDUCTIONS:
        function = _REDUCTIONS[ufunc][method == "accumulate"]
        value = function and HANDLERS["function"](function, args, {"axis": 0, **options})
    elif options or (where is not True and out is None):  # the last leaves entries unset
        give_up(
            f"{ufunc.__name__} with {', '.join(options) or 'where but no out'} has no counterpart"
        )
    elif method == "outer":
        first, second = (Array(as_node(arg)) for arg in args)
        value = _applied(ufunc, (first[(..., *[None] * second.ndim)], second))
    else:
        value = _applied(ufunc, args) if method == "__call__" else None
    if value is None:
        give_up(f"{ufunc.__name__}.{method} has no counterpart")
    return value if out is None else written(out, value, where)


def _is_unknown(both: tuple[tuple[Any, ...], dict[str, Any]]) -> bool:
    return is_traced(both) or any(type(arg) is MaskedEntries for arg in both[0])


def _is_python(value: Any) -> bool:
    return (
        value.is_python if isinstance(value, Symbol) else type(value) in (float, int, bool, complex)
    )


def _is_small(name: str, args: Sequence[Any]) -> bool:
    """Whether it is a division by a known number, or a small multiple of a rounded float."""
    if name in ("mod", "floordiv"):
        return type(args[1]) is int and 0 < args[1] < _SMALL_FACTOR**2
    factor, other = args if name == "mul" and type(args[0]) is int else (args[-1], args[0])
    if name != "mul" or type(factor) is not int or abs(factor) > _SMALL_FACTOR:
        return False
    return all(source.dtype.kind in "bf" for source in as_node(other).args or [as_node(other)])


def _of_python_numbers(name: str, ufunc: np.ufunc, args: Sequence[Any]) -> Scalar:
    if name not in _LOGICAL:
        args = [
            Scalar(cast(as_node(a), INT), True) if as_node(a).dtype == bool else a for a in args
        ]
        is_whole = all(as_node(a).dtype.kind in "iuO" for a in args if type(a) is not int)
        if is_whole and name not in (*_SAFE_FOR_INTEGERS, "truediv") and not _is_small(name, args):
            give_up("Python's integers have no limit, and traced ones do")
    node = _node(ufunc, args)
    by_known = as_node(args[-1]).op is CONSTANT
    if name == "pow" or (name in ("truediv", "floordiv", "mod") and not by_known):
        node = raising_on_overflow(node)
    return Scalar(node, True)


def apply_operator(name: str, args: tuple[Any, ...], in_place: bool) -> Any:
    ufunc, kinds = BINARY.get(name) or OTHERS[name], set(map(type, args))
    if name in ("eq", "ne") and not kinds.isdisjoint((str, type(None))):
        if any(isinstance(arg, Array) for arg in args):
            give_up("an array is compared with what is no number")
        return name == "ne"
    if not _is_unknown((args, {})):
        value = holding(getattr(operator, f"__{name}__")(*real(args)))
    elif all(map(_is_python, args)):
        return _of_python_numbers(name, ufunc, args)
    elif (
        Scalar in kinds
        and not kinds.isdisjoint((list, tuple))
        and (name == "mul" or any(map(_is_python, args)))
    ):
        give_up("a number meets a list, which is not arithmetic")
    else:
        value = _applied(ufunc, args)
    return written(args[0], value) if in_place else value


HANDLERS.update(ufunc=call_ufunc, operator=apply_operator)
