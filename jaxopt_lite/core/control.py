"""Branch-free control flow for code that runs in lanes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .marked import marked
from .status import RUNNING

T = TypeVar("T")


def where(condition: Any, yes: Any, no: Any) -> Array:
    """`jnp.where` in the type of its array arguments; it traces in a tenth of the time."""
    typed = yes if isinstance(yes, jax.Array | np.ndarray) else no
    if not isinstance(typed, jax.Array | np.ndarray):
        return jnp.where(condition, yes, no)
    shape = np.broadcast_shapes(np.shape(condition), np.shape(yes), np.shape(no))

    def full(value: Any, dtype: Any) -> Array:
        value = value if isinstance(value, jax.Array) else np.asarray(value, dtype)
        if value.dtype != dtype:
            value = lax.convert_element_type(value, dtype)
        axes = range(len(shape) - value.ndim, len(shape))
        return value if value.shape == shape else lax.broadcast_in_dim(value, shape, tuple(axes))

    which = condition if np.ndim(condition) == 0 else full(condition, bool)
    return lax.select(which, full(yes, typed.dtype), full(no, typed.dtype))


def choose(condition: Any, yes: T, no: T) -> T:
    """One of two pytrees, by a scalar condition."""
    chosen: T = jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), yes, no)
    return chosen


def lazy_cond(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `condition` holds. Unlike `lax.cond` it is skipped if no lane needs it."""

    def once(_: tuple[Array, T]) -> tuple[Any, T]:
        return np.False_, compute()

    return lax.while_loop(lambda carried: carried[0], once, (condition, otherwise))[1]


def lazy_select(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """As `lazy_cond`, for work that is too slight for a loop in XLA. Only native code skips it."""
    old, structure = jax.tree.flatten(otherwise)
    changed: list[int] = []

    def chosen(condition: Array) -> list[Array]:
        new = jax.tree.leaves(compute())
        changed.extend(k for k, value in enumerate(new) if value is not old[k])
        return [where(condition, new[k], old[k]) for k in changed]

    found = marked("lazy_select", chosen, condition)
    leaves = dict(enumerate(old)) | dict(zip(changed, found))
    result: T = jax.tree.unflatten(structure, leaves.values())
    return result


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first (condition, status) pair that holds, or RUNNING."""
    status: Any = np.array(RUNNING, np.int32)
    for condition, code in reversed(cases):
        status = where(
            condition, code if isinstance(code, jax.Array) else np.array(code, np.int32), status
        )
    return jnp.asarray(status)


def counter(value: int = 0) -> Array:
    return jnp.asarray(int(value), np.int32)


def flag(value: bool = False) -> Array:
    return jnp.asarray(value, bool)


def epsilon(like: Any) -> float:
    return float(np.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    return float(np.finfo(like.dtype).tiny)
