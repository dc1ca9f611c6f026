"""Operations on nodes that the rest of the tracer builds on."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .nodes import CONSTANT, Op, Term, constant
from .tape import current, give_up

BOOL, FLOAT, INT = np.dtype(bool), np.dtype(float), np.dtype(int)


def _unchanged(value: Any) -> Any:
    """A replay brings each result to the type of its node."""
    return value


_CAST, _WHERE, _OR = Op(_unchanged), Op(jnp.where), Op(jnp.logical_or)


def elementwise(op: Op, args: tuple[Term, ...], dtype: Any) -> Term:
    shape = args[0].shape
    for arg in args[1:]:
        if arg.shape and arg.shape != shape:
            shape = np.broadcast_shapes(shape, arg.shape) if shape else arg.shape
    node = current().add(op, args, shape, dtype)
    node.is_elementwise = True
    return node


def cast(node: Term, dtype: Any) -> Term:
    if node.dtype == dtype:
        return node
    dtype = np.dtype(dtype)
    if dtype.char not in "?bBhHiIlLqQfdFD" or node.dtype.kind == "c" != dtype.kind:
        give_up(f"a conversion from {node.dtype} to {dtype} has no counterpart")
    if node.op is CONSTANT:
        return constant(node.value.astype(dtype))
    return elementwise(_CAST, (node,), dtype)


def select(condition: Term, choices: Iterable[Term], dtype: Any) -> Term:
    yes, no = choices
    if condition.op is CONSTANT and not condition.shape and yes.shape == no.shape:
        return cast(yes if condition.value else no, dtype)
    return elementwise(_WHERE, (cast(condition, BOOL), cast(yes, dtype), cast(no, dtype)), dtype)


def is_choice(node: Term) -> bool:
    return bool(node.op == _WHERE)


def raises_if(condition: Term) -> None:
    """Where this scalar holds, Python raises, which makes the function's value NaN."""
    tape = current()
    tape.may_raise = True
    tape.invalid = (
        condition if tape.invalid is None else elementwise(_OR, (tape.invalid, condition), BOOL)
    )


def _finite_or_nan(value: Any) -> Any:
    return jnp.where(jnp.isfinite(value), value, np.nan)


def raising_on_overflow(node: Term) -> Term:
    """Where NumPy gives inf, Python's own arithmetic raises."""
    current().may_raise = True
    return elementwise(Op(_finite_or_nan), (node,), node.dtype)
