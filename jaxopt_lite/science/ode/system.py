"""What is integrated, and where the integration stands."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import where
from ..sensitivities import Jet, Jets
from ..switches import MOVING, STATE, TIME, Switches

# Of the time, the state, and the operands that follow the `InitialValues`.
Function = Callable[..., Array]


class InitialValues(NamedTuple):
    """The first operands of an `Integration`; those of its functions follow."""

    effort: Any  # which `integrated` puts in front of the others
    y0: Any
    start: Any
    times: Any
    rtol: Any
    atol: Any
    max_step: Any
    max_steps: Any
    critical: Any  # times at which a step must end
    dose_times: Any
    doses: Any  # what each adds to the state


GIVEN = len(InitialValues._fields)


class Events(NamedTuple):
    """Where a condition changes its sign, the state changes."""

    conditions: Function
    change: Function  # its first argument says which events happen
    directions: tuple[int, ...]  # 1 for a rise alone, -1 for a fall alone, or 0 for either


@dataclasses.dataclass(frozen=True)
class Conditions:
    """Of several events, each with a function of its own."""

    each: tuple[Function, ...]

    def __call__(self, *args: Array) -> Array:
        return jnp.concatenate([jnp.ravel(condition(*args)) for condition in self.each])


@dataclasses.dataclass(frozen=True)
class Changes:
    """Likewise. Those that happen together do so in their order."""

    each: tuple[Function, ...]

    def __call__(self, happen: Array, t: Array, y: Array, *operands: Array) -> Array:
        for now, change in zip(happen, self.each):
            y = where(now, change(t, y, *operands), y)
        return y


@dataclasses.dataclass(frozen=True)
class _Share:
    function: Function
    first: int
    last: int

    def __call__(self, t: Array, y: Array, *operands: Array) -> Array:
        return self.function(t, y, *operands[self.first : self.last])


def sharing_operands(
    parts: Sequence[tuple[Function, Sequence[Any]]],
) -> tuple[list[Function], list[Any]]:
    """From functions with operands of their own: each as a function of all, and those."""
    functions, operands = list[Function](), list[Any]()
    for function, own in parts:
        functions.append(_Share(function, len(operands), len(operands) + len(own)))
        operands += own
    return functions, operands


class Place(NamedTuple):
    """Times count from the start, in the direction of the integration."""

    done: Array
    last: Array  # the length of the step that ended there
    y: Jet
    curve: Jet


def switches_of(rates: Function, operands: Sequence[Array], moving: Sequence[bool]) -> Switches:
    given, moves = InitialValues(*operands[:GIVEN]), InitialValues(*moving[:GIVEN])
    causes = [TIME | MOVING * moves.start, STATE, *(MOVING * m for m in moving[GIVEN:])]
    return Switches(rates, (given.start, given.y0, *operands[GIVEN:]), causes)


class System:
    """Its methods take operands, which may carry derivatives. `fixed` are those without any."""

    def __init__(self, rates: Function, events: Events | None, jets: Jets) -> None:
        self.jets, self.function = jets, jax.jit(lambda *args: rates(*args))  # traced once
        self.switches = self.all_switches = switches_of(rates, jets.operands, jets.moving)
        if events is not None:
            both = Conditions((rates, events.conditions))
            self.all_switches = switches_of(both, jets.operands, jets.moving)
        self.fixed = lax.stop_gradient(jets.operands)
        given = self.given = InitialValues(*self.fixed[:GIVEN])
        falls = jnp.any(given.times > given.times[-1]) | (given.start > given.times[-1])
        self.sign = where(falls, -1, jnp.ones_like(given.start))
        self.never = np.array(np.inf, given.y0.dtype)

    def time(self, operands: Sequence[Array], done: Array) -> Array:
        time: Array = InitialValues(*operands[:GIVEN]).start + self.sign * done
        return time

    def since_start(self, operands: Sequence[Array], time: Array) -> Array:
        done: Array = self.sign * (time - InitialValues(*operands[:GIVEN]).start)
        return done

    def at(self, function: Function, operands: Sequence[Array], done: Array, y: Array) -> Array:
        return function(self.time(operands, done), y, *operands[GIVEN:])

    def rates(self, operands: Sequence[Array], done: Array, y: Array) -> Array:
        """In the direction of the integration."""
        return self.sign * self.at(self.function, operands, done, y)

    def marks(self, done: Array) -> Array:
        """Of the rates and of the events' conditions."""
        return self.at(self.all_switches.marks, self.fixed, done, self.given.y0)
