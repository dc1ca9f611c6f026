"""The call of an integrator, whose effort a search can lower while it is far from an answer."""

import dataclasses
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from ...host.jax_version import is_being_traced, split_constants
from ..sensitivities import AdaptiveLoop, Jet, Jets, Roughness, Setup, differentiably, unchanged

AS_ASKED = 0.0, np.inf, np.inf  # the least and the most `rtol`, and the most steps
_CALLS: weakref.WeakKeyDictionary[Jaxpr, tuple[AdaptiveLoop, Setup]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _AfterEffort:
    setup: Setup

    def __call__(self, effort: Array, *inputs: Array) -> Sequence[Array]:
        return [effort, *self.setup(*inputs)]


@dataclasses.dataclass(frozen=True)
class _Flat:
    """Along one long axis, native code has loops where it would unroll several short ones."""

    loop: AdaptiveLoop

    def roughness(self, operands: Sequence[Array], moving: Sequence[bool]) -> Roughness:
        return self.loop.roughness(operands, moving)

    def run(self, jets: Jets, tighter: float = 1.0) -> Jet:
        value, slopes = self.loop.run(jets, tighter)
        return Jet(value.ravel(), None if slopes is None else slopes.reshape(len(slopes), -1))


@functools.partial(jax.jit, static_argnames=("loop", "setup"))
def _integration_of_an_ode(*inputs: Array, loop: AdaptiveLoop, setup: Setup) -> Array:
    found: Array = differentiably(*inputs, loop=_Flat(loop), setup=_AfterEffort(setup))
    return found


def integrated(*inputs: Array, loop: AdaptiveLoop, setup: Setup = unchanged) -> Array:
    """As `differentiably`, but flat. The effort comes before the operands that `setup` gives."""
    effort = np.array(AS_ASKED, jnp.result_type(*(a for a in inputs if a.dtype.kind == "f")))
    call = functools.partial(_integration_of_an_ode, loop=loop, setup=setup)
    if is_being_traced():  # `jit` gives the same program to both calls
        _CALLS[_program(jax.make_jaxpr(call)(effort, *inputs).eqns[-1])] = loop, setup
    found: Array = call(effort, *inputs)
    return found


def _program(eqn: Any) -> Jaxpr:
    return split_constants(eqn.params["jaxpr"])[0]


def loop_and_setup(eqn: Any) -> tuple[AdaptiveLoop, Setup] | None:
    """Of such a call, unless a transformation has changed it."""
    return _CALLS.get(_program(eqn)) if is_integration(eqn) else None


def is_integration(eqn: Any) -> bool:
    """Whether it is such a call, whose first operand is the effort."""
    return bool(eqn.primitive.name == "jit" and eqn.params["name"] == "_integration_of_an_ode")
