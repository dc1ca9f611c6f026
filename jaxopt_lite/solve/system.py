"""The functions that a user gives to `odeint`, traced into those of an `Integration`."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..host.jax_version import flatten_tree
from ..science.ode.system import Changes, Conditions, Events, Function, sharing_operands
from ..tracing.errors import needs_numpy
from ..tracing.traced import Traced, trace


@dataclasses.dataclass(frozen=True)
class Event:
    """In `odeint`: where `condition` changes its sign, the state becomes what `change` returns.

    Both take the arguments of the rates, `(y, t, *args)`, and are written with `jax.numpy`.

    Attributes:
        condition: returns a number that is continuous in time, such as `y[0] - level`.
        change: returns the new state.
        direction: 1 if only a rise through 0 counts, -1 if only a fall, and 0 for both.

    Example:
        >>> refill = jl.Event(lambda y, t: y - 1, lambda y, t: y + 4, direction=-1)
        >>> print(jl.odeint(lambda y, t: -1.0, 3.0, [0, 1, 3], events=refill).round(6))
        [3. 2. 4.]
    """

    condition: Callable[..., Any]
    change: Callable[..., Any]
    direction: int = 0

    def __post_init__(self) -> None:
        if not (callable(self.condition) and callable(self.change)):
            raise TypeError(
                "An Event needs two functions of (y, t, *args): its condition and change."
            )
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be 1, -1 or 0; got {self.direction!r}.")


@dataclasses.dataclass(frozen=True)
class _Traced:
    function: Traced
    lifted: int  # its first operands, which come before the state

    def __call__(self, t: Array, y: Array, *operands: Array) -> Array:
        found: Array = self.function(t, (*operands[: self.lifted], y, *operands[self.lifted :]))
        return found


def traced_system(
    func: Callable[..., Any],
    events: Sequence[Event],
    args: tuple[Any, ...],
    unravel: Callable[[Array], Any],
    state: Array,
    *,
    tfirst: bool,
) -> tuple[Function, Events | None, list[Any]]:
    """With the operands that they share."""

    def traced(
        own: Callable[..., Any], size: int, wanted: str, refused: str = "c"
    ) -> tuple[Function, list[Any]]:
        def flat(t: Array, y: Array, *args: Any) -> Array:
            found = ravel_pytree(
                own(t, unravel(y), *args) if tfirst else own(unravel(y), t, *args)
            )[0]
            if found.size != size or found.dtype.kind in refused:
                raise ValueError(f"{wanted}, but gave {found.size} of {found.dtype}.")
            return found.astype(y.dtype)

        return _with_operands(flat, args, state)

    size = state.size
    parts = [traced(func, size, f"func must return {size} real rates")]
    for event in events:
        wanted = "An event's condition must return one number, such as y[0] - 1"
        parts.append(traced(event.condition, 1, wanted, "cb"))
        wanted = f"An event's change must return {size} real states"
        parts.append(traced(event.change, size, wanted))
    (rates, *others), operands = sharing_operands(parts)
    if not events:
        return rates, None, operands
    conditions, changes = Conditions(tuple(others[::2])), Changes(tuple(others[1::2]))
    return rates, Events(conditions, changes, tuple(e.direction for e in events)), operands


def _with_operands(
    function: Callable[..., Array], args: Any, state: Array
) -> tuple[Function, list[Any]]:
    """If it allows, each float of `args` is an operand, so that all conditions share its code."""
    leaves, structure = flatten_tree(args)
    is_float = [
        isinstance(a, float | np.floating | jax.Array) and jnp.result_type(a).kind == "f"
        for a in leaves
    ]
    shapes = [jax.ShapeDtypeStruct(shape, state.dtype) for shape in ((), state.shape)]

    def attempt(is_operand: list[bool]) -> tuple[Function, list[Any]]:
        def with_args(t: Array, y: Array, *operands: Array) -> Array:
            rest = iter(operands)
            own = (next(rest) if flag else a for a, flag in zip(leaves, is_operand))
            return function(t, y, *(structure.unflatten(own) if any(is_operand) else args))

        operands = [jnp.asarray(a, state.dtype) for a, flag in zip(leaves, is_operand) if flag]
        found, constants = trace(
            with_args, *shapes, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands)
        )
        return _Traced(found, len(constants)), [*constants, *operands]

    with contextlib.suppress(Exception):
        return attempt(is_float)
    try:
        return attempt([False] * len(leaves))
    except Exception as error:
        if not needs_numpy(error):
            raise
        raise TypeError(
            "func and events must be written with jax.numpy. For one in NumPy call SciPy's odeint "
            "or solve_ivp, which are compiled too when they are inside a model."
        ) from error
