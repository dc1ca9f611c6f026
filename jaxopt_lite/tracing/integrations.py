"""A traced function taken apart at its integrations of ODEs."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from ..core.walk import equations
from ..host.jax_version import Closed, scan_counts
from ..science.ode.effort import is_integration
from .traced import Traced
from .widened import bound_in, retyped

_OPENED = ("jit", "scan")
# A loop or a rule of the user's may have no second derivatives, and `abs` makes kinks.
_IN_THE_WAY = ("while", "custom_vjp_call", "abs", "pure_callback", "io_callback")


def integrates(function: Any) -> bool:
    return isinstance(function, Traced) and any(map(is_integration, equations(function.jaxpr)))


def _holds_one(eqn: JaxprEqn) -> bool:
    return any(
        is_integration(e) for inner in jaxprs_in_params(eqn.params) for e in equations(inner)
    )


def _around(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        if not is_integration(eqn):
            yield eqn
            for inner in jaxprs_in_params(eqn.params) if eqn.primitive.name in _OPENED else ():
                yield from _around(inner)


def comes_apart(function: Any) -> bool:
    """Whether it integrates, and the rest of it is a smooth function of the results."""
    return integrates(function) and not any(
        eqn.primitive.name in _IN_THE_WAY or (eqn.primitive.name not in _OPENED and _holds_one(eqn))
        for eqn in _around(function.jaxpr)
    )


def with_results(
    program: Closed, inputs: Sequence[Any], effort: Array, given: Sequence[Any] | None = None
) -> tuple[list[Any], list[Any]]:
    """Its outputs, and the results of its integrations. Those that are `given` take their place."""
    results: list[Any] = []

    def equation(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if not is_integration(eqn) and not _holds_one(eqn):
            return bound_in({}, eqn, operands)
        own = None if given is None else given[len(results)]
        if is_integration(eqn):
            outputs = own = bound_in({}, eqn, [effort, *operands[1:]]) if own is None else own
        elif eqn.primitive.name == "scan":
            outputs, own = _scan(eqn, operands, effort, own)
        else:
            outputs, own = with_results(eqn.params["jaxpr"], operands, effort, own)
        results.append(own)
        return outputs

    return retyped(program, inputs, {}, equation), results


def _scan(eqn: JaxprEqn, operands: list[Any], effort: Array, given: Any) -> tuple[list[Any], Any]:
    (fixed, count), params = scan_counts(eqn), eqn.params

    def turn(carried: list[Any], rows: Any) -> tuple[list[Any], Any]:
        inputs = [*operands[:fixed], *carried, *rows[0]]
        outputs, results = with_results(params["jaxpr"], inputs, effort, rows[1])
        return outputs[:count], (outputs[count:], results)

    first, rows = operands[fixed : fixed + count], (operands[fixed + count :], given)
    last, (stacked, results) = lax.scan(turn, first, rows, params["length"], params["reverse"])
    return [*last, *stacked], results
