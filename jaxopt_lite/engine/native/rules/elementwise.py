"""Primitives that work on each entry alone."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from jax import lax

from .. import elementary
from .. import graph as g
from .. import tensor as t
from ..graph import Node, UnsupportedError, select
from ..lowering import Site, rule
from ..tensor import Tensor


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        return select(b.eq(0), ~a.like(0), g.apply("idiv", a, _safe_divisor(a, b)))
    # As in XLA, a divisor that is the same all along a loop is inverted once.
    if any(v.op == "index" for v in a.free - b.free):
        return a * (1 / b)
    return a / b


def _remainder(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return elementary.library("fmod", a, b)
    return select(b.eq(0), a, g.apply("irem", a, _safe_divisor(a, b)))


def _safe_divisor(a: Node, b: Node) -> Node:
    """The processor traps on a division by zero or one that overflows; XLA defines both."""
    traps = b.eq(0)
    if a.dtype.kind == "i":
        traps |= a.eq(np.iinfo(a.dtype).min) & b.eq(-1)
    return select(traps, 1, b)


def _sign(a: Node) -> Node:
    return select(a > 0, 1, a if a.dtype.kind == "u" else select(a < 0, -1, a))


def _shift(op: str, a: Node, amount: Node) -> Node:
    bits = 8 * a.dtype.itemsize
    inside = (amount >= 0) & (amount < bits)
    if op == "ashr":
        return g.apply(op, a, select(inside, amount, bits - 1))
    # Without the mask, LLVM 22 leaves the test to a GPU's own shift, which sees only 32 bits.
    return select(inside, g.apply(op, a, amount & (bits - 1)), 0)


def _select_n(which: Node, *cases: Node) -> Node:
    if which.dtype == g.BOOL:
        return select(which, cases[-1], cases[0])
    chosen = cases[-1]
    for k in reversed(range(len(cases) - 1)):
        chosen = select(which <= k, cases[k], chosen)
    return chosen


def sorts_before(a: Node, b: Node) -> Node:
    """The order of `jnp.sort`: NaN comes last."""
    return (a < b) | (g.isnan(b) & ~g.isnan(a)) if a.dtype.kind == "f" else a < b


def _total_order(a: Node) -> Node:
    """An integer that orders floats as IEEE's totalOrder does."""
    if a.dtype.kind != "f":
        return a
    bits = g.bitcast(a, np.dtype(f"i{a.dtype.itemsize}"))
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


_PLAIN: dict[str, Callable[..., Node]] = {
    **g.COMBINE, **elementary.INLINED,
    **{name: functools.partial(elementary.library, name) for name in elementary.FROM_LIBRARY},
    **{name: functools.partial(g.apply, name) for name in ("sqrt", "floor", "ceil")},
    "add_any": g.add, "sub": g.sub, "div": _divide, "rem": _remainder,
    "neg": operator.neg, "abs": operator.abs, "not": operator.invert, "sign": _sign,
    "square": lambda a: a * a,
    "rsqrt": lambda a: 1 / g.apply("sqrt", a),
    "is_finite": lambda a: abs(a) < math.inf,
    "lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge,
    "eq": Node.eq, "ne": lambda a, b: ~a.eq(b),
    "lt_to": lambda a, b: _total_order(a) < _total_order(b),
    "le_to": lambda a, b: _total_order(a) <= _total_order(b),
    "clamp": lambda low, a, high: g.clamp(a, low, high),
    "select_n": _select_n,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
}  # fmt: skip


@rule(*_PLAIN, knows="accuracy")
def _plain(site: Site, *operands: Tensor) -> Tensor:
    if isinstance(site.eqn.params.get("accuracy"), lax.Tolerance):
        raise UnsupportedError("a function with a stated 'accuracy' has no native form")
    name = site.eqn.primitive.name
    apply = t.rolled if name in elementary.INLINED else t.elementwise
    return apply(_PLAIN[name], site.shape, site.dtype, *operands)


@rule("integer_pow", knows="y")
def _integer_pow(site: Site, x: Tensor) -> Tensor:
    power = functools.partial(elementary.integer_power, exponent=site("y"))
    return t.elementwise(power, site.shape, site.dtype, x)


@rule("round", knows="rounding_method")
def _round(site: Site, x: Tensor) -> Tensor:
    even = site("rounding_method") == lax.RoundingMethod.TO_NEAREST_EVEN

    def rounded(a: Node) -> Node:
        if not even:
            return g.apply("round", a)
        # Above this every float is whole, and adding it rounds a smaller one.
        whole = 2.0 ** np.finfo(a.dtype).nmant
        return select(abs(a) < whole, elementary.copysign(abs(a) + whole - whole, a), a)

    return t.elementwise(rounded, site.shape, site.dtype, x)


@rule("convert_element_type", knows="new_dtype weak_type")
def _convert(site: Site, x: Tensor) -> Tensor:
    dtype = site.dtype
    if dtype == x.dtype:
        return x
    return t.elementwise(lambda a: g.convert(a, dtype), site.shape, dtype, x)


@rule("bitcast_convert_type", knows="new_dtype")
def _bitcast(site: Site, x: Tensor) -> Tensor:
    dtype = site.dtype
    if dtype.itemsize != x.dtype.itemsize:
        raise UnsupportedError("a bitcast between types of different sizes has no native form")
    return t.elementwise(lambda a: g.bitcast(a, dtype), site.shape, dtype, x)
