"""How large a program becomes when it is unrolled, told from its shapes without building it."""

import math
from collections import Counter
from collections.abc import Container
from typing import Any

from jax.extend.core import Jaxpr, jaxprs_in_params

from ...core.marked import MARKED
from .elementary import INLINED
from .lowering import is_complex

_INLINED_COST, _COMPLEX_COST = 25, 3
_REARRANGING = frozenset(
    [
        *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
        *("iota", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"),
        "unstack",
    ]
)


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def operations(jaxpr: Jaxpr, unroll: int, limit: int) -> int:
    """The scalar operations before any is simplified away; the count stops soon after `limit`."""

    def cells(shape: tuple[int, ...]) -> int:
        return math.prod(length for length in shape if length <= unroll)

    total = 0
    for eqn in jaxpr.eqns:
        name, params = eqn.primitive.name, eqn.params
        if name in _REARRANGING:
            continue
        if inner := list(jaxprs_in_params(params)):
            own = sum(operations(j, unroll, limit - total) for j in inner)
            if name == "scan" and not 0 < params["unroll"] < params["length"]:
                own *= cells((params["length"],))
        else:
            own = max(cells(_shape(v)) for v in (*eqn.invars, *eqn.outvars))
            if name == "dot_general":
                (summed, _), _ = params["dimension_numbers"]
                lengths = tuple(_shape(eqn.invars[0])[axis] for axis in summed)
                own = 2 * cells(_shape(eqn.outvars[0]) + lengths)
            own *= _INLINED_COST if name in INLINED else 1
            own *= _COMPLEX_COST if is_complex(eqn.outvars[0].aval) else 1
        total += own
        if total > limit:
            break
    return total


def longest_axis(jaxpr: Jaxpr, ignored: Container[int]) -> int:
    """Of what is computed. Data from which a few rows are drawn do not count."""
    variables = [v for eqn in jaxpr.eqns for v in eqn.outvars]
    own = max((n for v in variables for n in _shape(v) if n not in ignored), default=1)
    inner = (longest_axis(j, ignored) for eqn in jaxpr.eqns for j in jaxprs_in_params(eqn.params))
    return int(max([own, *inner]))


def marked_lengths(jaxpr: Jaxpr) -> Counter[str]:
    """For each mark, the longest axis of what its parts give, or 0 if there are none."""
    longest = Counter[str]()
    for eqn in jaxpr.eqns:
        if eqn.primitive is MARKED:
            lengths = (max(_shape(v), default=1) for v in eqn.outvars)
            longest |= Counter({eqn.params["name"]: max(lengths, default=0)})
        for inner in jaxprs_in_params(eqn.params):
            longest |= marked_lengths(inner)
    return longest
