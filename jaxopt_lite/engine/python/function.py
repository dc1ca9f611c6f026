"""A Python function as an operation that JAX can trace and differentiate, but not see into."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

# Its operands are a caller, x, the rest of a `Guide`, and the function's further arguments. It
# gives the derivative of some order, with an axis for each differentiation and then the outputs.
CALL = Primitive("python_call")
# Of a caller, some points and those further arguments: a row of values for each point.
AT_EACH = Primitive("python_at_each")
# The calls that a problem has made since this was last asked.
CALLS_MADE = Primitive("python_calls_made")
# Gives x back. Where its flag is set, the latest slopes may serve for x too, if x is close by.
KEEP_SLOPES = Primitive("python_keep_slopes")
# Gives a `Listener` x, f and the number of a step, and says whether to stop.
TELL = Primitive("python_tell")
PRIMITIVES = (CALL, AT_EACH, CALLS_MADE, KEEP_SLOPES, TELL)


class Guide(NamedTuple):
    """The first operand of a `PythonFunction`. The user's code is data, so it compiles nothing."""

    callers: tuple[Any, ...]  # a `Caller` for each function
    lower: Any  # the user's own bounds, which a joint fit or a profile does not narrow
    upper: Any
    start: Any
    noise: Any  # of the values, relative to their terms


@dataclasses.dataclass(frozen=True)
class PythonFunction:
    """`function(x, operands)`, as `Traced` is. Several functions give their values end to end."""

    shapes: tuple[tuple[int, ...], ...]
    scheme: str = "auto"  # of differences: "forward", "central", or central where that is needed

    primitives = frozenset[str]()
    factorises = False

    @property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        joined = (sum(map(math.prod, self.shapes)),)
        return [jax.ShapeDtypeStruct(self.shapes[0] if len(self.shapes) == 1 else joined, float)]

    def prefers_reverse(self, otherwise: bool) -> bool:
        return otherwise

    def sharpened(self) -> "PythonFunction":
        """With the most accurate differences."""
        return dataclasses.replace(self, scheme="central")

    def __call__(self, x: Array, operands: Sequence[Any]) -> Array:
        (callers, *guide), *values = operands
        parts = [
            CALL.bind(caller, x, *guide, *values, order=0, size=math.prod(s), scheme=self.scheme)
            for caller, s in zip(callers, self.shapes)
        ]
        return jnp.concatenate(parts).reshape(self.outputs[0].shape)

    def at_each(self, points: Array, operands: Sequence[Any]) -> Array:
        """A row of values for each point, from one call if the function broadcasts."""
        (callers, *_), *values = operands
        sizes = map(math.prod, self.shapes)
        return jnp.hstack(
            [AT_EACH.bind(c, points, *values, size=s) for c, s in zip(callers, sizes)]
        )


def calls_made(x: Array) -> Array:
    count: Array = CALLS_MADE.bind(x)
    return count


def tell(listener: Any, x: Array, value: Array, steps: Array) -> Array:
    stops: Array = TELL.bind(listener, x, value, steps)
    return stops


def with_old_slopes(x: Array, flag: Array) -> Array:
    same: Array = KEEP_SLOPES.bind(x, flag)
    return same


def _shape(caller: Any, x: Any, *_: Any, order: int, size: int, scheme: str) -> Any:
    return jax.core.ShapedArray((*x.shape * order, size), x.dtype)


def _with_change(primals: Any, tangents: Any, *, order: int, **params: Any) -> tuple[Array, Array]:
    value = CALL.bind(*primals, order=order, **params)
    slopes = CALL.bind(*primals, order=order + 1, **params)
    along = ad.instantiate_zeros(tangents[1]).reshape(-1, *[1] * (order + 1))
    return value, jnp.sum(slopes * along, axis=0)


CALL.def_abstract_eval(_shape)
AT_EACH.def_abstract_eval(
    lambda _, x, *values, size: jax.core.ShapedArray((x.shape[0], size), x.dtype)
)
CALLS_MADE.def_abstract_eval(lambda x: jax.core.ShapedArray((), np.int32))
TELL.def_abstract_eval(lambda *_: jax.core.ShapedArray((), bool))
KEEP_SLOPES.def_abstract_eval(lambda x, flag: x)
ad.primitive_jvps[CALL] = _with_change
