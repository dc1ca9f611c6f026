"""A closed formula that was traced in float64, computed in float32."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from .traced import Traced
from .widened import NARROWER, bound_in, retyped

# Nothing with a tolerance of its own, such as a loop or a series, and nothing that rounds.
_FORMULA = frozenset(
    """
    abs add add_any and atan atan2 broadcast_in_dim clamp complex concatenate conj
    convert_element_type copy cos cosh div eq erf exp exp2 expm1 ge gt imag integer_pow iota jit le
    log log1p logistic lt max min mul ne neg not or pow real reduce_prod reduce_sum reshape rev
    rsqrt select_n sign sin sinh slice split sqrt square squeeze stack sub tan tanh transpose
    unstack dot_general gather pad reduce_max reduce_min
    """.split()
)


def can_narrow(function: Any) -> bool:
    if not isinstance(function, Traced):
        return False
    return function.primitives <= _FORMULA and function.outputs[0].dtype == np.float64


def narrowed_data(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(NARROWER.get(a.dtype, a.dtype)), tree)


def _equation(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    if eqn.primitive.name == "jit":
        return retyped(eqn.params["jaxpr"], inputs, NARROWER, _equation)
    return bound_in(NARROWER, eqn, inputs)


@dataclasses.dataclass(frozen=True)
class Narrowed:
    wide: Traced

    def __call__(self, x: Array, operands: Sequence[Any]) -> Any:
        with np.errstate(over="ignore"):
            return retyped(self.wide.program(), [x, *operands], NARROWER, _equation)[0]
