"""The variable that a function is proportional to, if it has one."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..host.jax_version import split_constants

_KEEPING = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy imag neg real reduce_sum
    reshape rev slice squeeze stack sub transpose
    """.split()
)
_VARIABLES = "x"  # in place of a degree: the vector of all variables


def _degree(eqn: JaxprEqn, given: Sequence[Any], variable: int) -> Any:
    """The power of the variable that the result is proportional to; None if there is none."""
    name, params = eqn.primitive.name, eqn.params
    if _VARIABLES in given:
        if name != "slice" or eqn.outvars[0].aval.shape != (1,):  # type: ignore[attr-defined]
            return None
        return int(params["start_indices"][0] == variable)
    if None in given:
        return None
    if not any(given):
        return 0
    if name in ("mul", "div"):
        return given[0] + given[1] * (1 if name == "mul" else -1)
    is_real = getattr(eqn.outvars[0].aval, "dtype", None) in ("float64", "complex128")
    return given[0] if name in _KEEPING and is_real and len(set(given)) == 1 else None


def _degrees(jaxpr: Jaxpr, given: Sequence[Any], variable: int) -> list[Any]:
    degrees = dict(zip(jaxpr.invars, given)) | dict.fromkeys(jaxpr.constvars, 0)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [0 if isinstance(atom, Literal) else degrees[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit":
            found = _degrees(split_constants(eqn.params["jaxpr"])[0], read(eqn.invars), variable)
        elif eqn.primitive.name == "unstack" and read(eqn.invars) == [_VARIABLES]:
            found = [int(k == variable) for k in range(len(eqn.outvars))]
        else:
            found = [_degree(eqn, read(eqn.invars), variable)] * len(eqn.outvars)
        degrees.update(zip(eqn.outvars, found))
    return read(jaxpr.outvars)


def amplitude_of(program: Any) -> int | None:
    """The first input of the program is the vector of the variables."""
    jaxpr = split_constants(program)[0]
    given = [_VARIABLES] + [0] * (len(jaxpr.invars) - 1)
    size = jaxpr.invars[0].aval.size  # type: ignore[attr-defined]
    return next((k for k in range(size) if _degrees(jaxpr, given, k) == [1]), None)
