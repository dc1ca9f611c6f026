"""Where a function may jump, told from its jaxpr: at comparisons, roundings and remainders."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params

from ..host.jax_version import (
    COMPOSITE,
    composite_name,
    split_constants,
    with_constants,
    without_constants,
)

_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_REMAINDERS = frozenset({"rem", "remainder", "fmod"})
_QUOTIENTS = _REMAINDERS | {"floor_divide"}
_ROUNDINGS = frozenset({"floor", "ceil", "round", "sign", "heaviside"})
_WITH_LEVELS = _COMPARISONS | _QUOTIENTS | _ROUNDINGS | {"convert_element_type"}
_JUMPING = _COMPARISONS | _QUOTIENTS | _ROUNDINGS
_JUMPING |= {"searchsorted", "digitize", "_select", "argmax", "argmin"}
_JUMPING |= {COMPOSITE}  # one that cannot be named may be any of those
# The other functions of these libraries are continuous, whatever they compare within.
_LIBRARIES = tuple(os.path.dirname(f) + os.sep for f in (jax.__file__, os.path.dirname(__file__)))


def _name(eqn: JaxprEqn) -> str:
    name = eqn.primitive.name
    return str(eqn.params["name"]) if name == "jit" else composite_name(eqn) or name


def _jumps(eqn: Any) -> bool:
    if eqn.primitive.name == "convert_element_type":
        return bool(eqn.invars[0].aval.dtype.kind == "f" and eqn.outvars[0].aval.dtype.kind in "iu")
    if _name(eqn) in _JUMPING:
        return any(getattr(v.aval.dtype, "kind", "") == "f" for v in eqn.invars)
    inner = list(jaxprs_in_params(eqn.params))
    if eqn.primitive.name == "jit" and str(inner[0].debug_info.func_filename).startswith(
        _LIBRARIES
    ):
        return False
    return any(_jumps(e) for jaxpr in inner for e in jaxpr.eqns)


def _followed(jaxpr: Jaxpr, causes: dict[Any, int]) -> Iterator[tuple[JaxprEqn, int]]:
    """Each equation, with the bits of the inputs that reach it. `causes` takes those of results."""
    for eqn in jaxpr.eqns:
        bits = 0
        for atom in eqn.invars:
            bits |= causes.get(atom, 0) if isinstance(atom, Var) else 0
        causes.update(dict.fromkeys(eqn.outvars, bits))
        yield eqn, bits


def moving_outputs(
    function: Callable[..., Any], inputs: Sequence[Array], moving: Sequence[int]
) -> list[bool]:
    jaxpr, _ = split_constants(jax.make_jaxpr(lambda *a: function(*a))(*inputs))
    causes = {jaxpr.invars[k]: 1 for k in moving}
    list(_followed(jaxpr, causes))
    outputs: list[Any] = jaxpr.outvars
    return [
        v.aval.dtype.kind in "fc" and isinstance(v, Var) and bool(causes.get(v)) for v in outputs
    ]


TIME, STATE, MOVING = 1, 2, 4


class Switches:
    """Of `function(*args)`. `causes` has the bits of each argument, and the first is the time."""

    def __init__(
        self, function: Callable[..., Any], args: Sequence[Any], causes: Sequence[int]
    ) -> None:
        self._program = jax.make_jaxpr(lambda *a: function(*a))(*args)
        jaxpr, _ = split_constants(self._program)
        reached = dict(zip(jaxpr.invars, causes))
        self._switches = [(e, bits) for e, bits in _followed(jaxpr, reached) if bits and _jumps(e)]
        self.is_timed = any(isinstance(v, Var) and reached.get(v, 0) & TIME for v in jaxpr.outvars)
        self._timed = [
            eqn
            for eqn, bits in self._switches
            if bits & (TIME | STATE) == TIME and not (eqn.outvars[1:] or _name(eqn) == "scan")
        ]

    def _moving(self) -> list[JaxprEqn]:
        return [e for e, bits in self._switches if bits & STATE or (bits & TIME and bits & MOVING)]

    @property
    def move(self) -> bool:
        """Whether the time of a jump may depend on what moves."""
        return bool(self._moving())

    @property
    def have_levels(self) -> bool:
        """Whether `levels` tells how each jump moves."""
        return all(e in self._timed and _name(e) in _WITH_LEVELS for e in self._moving())

    @property
    def has_marks(self) -> bool:
        return bool(self._timed)

    def _each(self, read: Callable[..., Array], args: Sequence[Any]) -> Array:
        """`read(name, result, *operands)` of each jump that the time alone brings about."""
        wanted = [[*eqn.outvars, *eqn.invars] for eqn in self._timed]
        jaxpr = without_constants(self._program).replace(outvars=[v for g in wanted for v in g])
        values = iter(jaxpr_as_fun(with_constants(jaxpr, self._program.consts))(*args))
        found = (read(_name(e), *(next(values) for _ in g)) for e, g in zip(self._timed, wanted))
        return jnp.concatenate([jnp.ravel(part).astype(args[0].dtype) for part in found])

    def marks(self, *args: Any) -> Array:
        """They change at each jump that the time alone brings about."""
        return self._each(_mark, args)

    def levels(self, *args: Any) -> Array:
        """For each mark, a smooth function that has a fixed value where the mark changes."""
        return self._each(_level, args)


def _mark(name: str, result: Array, *operands: Array) -> Array:
    return jnp.floor(operands[0] / operands[1]) if name in _REMAINDERS else result


def _level(name: str, result: Array, *operands: Array) -> Array:
    if name not in _WITH_LEVELS:
        return jnp.zeros(jnp.shape(result))
    if name in _COMPARISONS:
        return operands[0] - operands[1]
    level = operands[0] / operands[1] if name in _QUOTIENTS else operands[0]
    return jnp.broadcast_to(level, jnp.shape(result))
