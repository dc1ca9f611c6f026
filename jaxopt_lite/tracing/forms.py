"""From the user's functions to one jaxpr: as they are if written in JAX, and else by symbols."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .given_derivatives import with_slopes
from .traced import Traced, trace
from .typed import Form, Typed

# (one function, how its arguments are arranged, x, the operands, what they are like) -> its result
Tracer = Callable[[Any, Any, Array, Sequence[Array], Sequence[Any]], Any]


class TracedForm(NamedTuple):
    function: Traced
    constants: list[Any]  # its first operands; those of the form follow
    form: Form
    shapes: list[tuple[int, ...]]  # that each piece returns
    origin: Any  # a `Traced` holds its Python function only weakly
    is_recalled: bool = False  # from an earlier call


def as_it_is(function: Any, arrange: Any, x: Array, values: Sequence[Array], like: Any) -> Any:
    return function(*arrange(x, values))


def _piece(typed: Typed, call: Tracer, like: Sequence[Any]) -> Callable[[Array, Any], Array]:
    def value_of(x: Array, values: Sequence[Array]) -> Array:
        returned = call(typed.fun, typed.arrange, x, values, like)
        value: Array = typed.output(returned[0] if typed.jac is True else returned, jnp)
        return value.astype(x.dtype)

    def slopes_of(x: Array, values: Sequence[Array], size: int) -> Array:
        returned = call(
            typed.fun if typed.jac is True else typed.jac, typed.arrange, x, values, like
        )
        slopes: Array = typed.slopes(
            returned[1] if typed.jac is True else returned, size, len(x), jnp
        )
        return slopes

    return value_of if typed.jac is None else with_slopes(value_of, slopes_of)


def trace_form(form: Form, call: Tracer, x: jax.ShapeDtypeStruct) -> TracedForm:
    # The function may be pickled, so it must not hold the operands.
    pieces, like, shapes = form.pieces, form.like, list[tuple[int, ...]]()

    def flat_function(x: Array, *values: Array) -> Array:
        parts = [_piece(typed, call, like)(x, list(values)) for typed in pieces]
        shapes[:] = [part.shape for part in parts]
        return parts[0] if len(parts) == 1 else jnp.concatenate([p.reshape(-1) for p in parts])

    operands = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in form.operands)
    function, constants = trace(flat_function, x, *operands)
    return TracedForm(function, constants, form, list(shapes), flat_function)
