"""What interrupts an integration: events, jumps of the rates at a time that moves, and doses.

If a jump comes later by `delay`, the state follows its old rates so much longer, and its new ones
so much less. The delay is 0, but its derivatives are not, so this makes first derivatives exact.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, lazy_cond, where
from ..sensitivities import Jet
from . import steps
from .system import GIVEN, Events, InitialValues, Place, System

_MOST_HALVINGS = 80
# Of a step, at which a condition is looked at; and of its size, by which it may leave its chord.
_SHARES, _MOST_BEND = (0, 0.21, 0.47, 0.76, 1), 0.25
_CHATTER = 100  # roundings of the time: an event that comes again so soon would do so without end


def _delay(level: Callable[[Array], Array], done: Array) -> Array:
    """Of the time at which `level` has the value that it has at `done`."""
    value, slope = jax.jvp(level, (done,), (jnp.ones_like(done),))
    slope = lax.stop_gradient(slope)
    change: Array = lax.stop_gradient(value) - value
    return change * where(jnp.abs(slope) > 0, 1 / slope, 0)


def _first(flags: Array, values: Array) -> Array:
    is_first = lax.iota(np.int32, len(flags)) == lax.argmax(flags, 0, np.int32)
    return jnp.sum(where(is_first, values, 0))


def halved(is_past: Callable[[Array], Array], low: Array, high: Array, least: Any) -> Any:
    """The ends of a span no longer than `least` in which `is_past` becomes true."""

    def halve(ends: Any) -> Any:
        low, high, count = ends
        past = is_past(middle := (low + high) / 2)
        return where(past, low, middle), where(past, middle, high), count + 1

    def is_wide(ends: Any) -> Array:
        wide: Array = (ends[1] - ends[0] > least) & (ends[2] < _MOST_HALVINGS)
        return wide

    return lax.while_loop(is_wide, halve, (low, high, counter()))[:2]


class Interruption(abc.ABC):
    """It keeps a state of its own, which its methods take first."""

    def __init__(self, system: System, events: Events | None) -> None:
        self._system, self._events = system, events

    @abc.abstractmethod
    def first(self) -> Any: ...

    def after_step(self, own: Any, began: Array, place: Place) -> Any:
        return own

    def after_jump(self, own: Any, place: Place) -> Any:
        """Of any kind."""
        return own

    def error(self, began: Array, place: Place) -> Any:
        """Of a step, which is refused if that is above 1."""
        return 0

    def is_over(self, own: Any, place: Place, forever: Array) -> Array:
        """Whether it will never happen again if the state stays as it is."""
        return self.due(own, place) == np.inf

    @abc.abstractmethod
    def due(self, own: Any, place: Place) -> Array:
        """When it next happens, if that is known. No step begins there before it has."""

    @abc.abstractmethod
    def jump(self, own: Any, place: Place) -> tuple[Any, Place]: ...

    def _crossed(self, before: Array, after: Array) -> Array:
        assert self._events is not None
        directions = np.array(self._events.directions)
        rises, falls = (before <= 0) & (after > 0), (before >= 0) & (after < 0)
        crossed: Array = rises & (directions >= 0) | falls & (directions <= 0)
        return crossed

    def _set_off(
        self, operands: Sequence[Array], done: Array, before: Array, y: Array, past: Array
    ) -> Array:
        """After the events that a jump from `before` to `y` sets off. None happens twice."""
        system, events = self._system, self._events
        assert events is not None

        def turn(_: Array, carried: Any) -> Any:
            old, y, past = carried
            new = system.at(events.conditions, operands, done, y)
            now = self._crossed(old, new) & ~past
            return (
                new,
                events.change(now, system.time(operands, done), y, *operands[GIVEN:]),
                past | now,
            )

        first = system.at(events.conditions, operands, done, before), y, past
        after: Array = lax.fori_loop(0, len(past), turn, first)[1]
        return after

    def _restarted(self, done: Array, jump: Callable[..., Any], *jets: Jet) -> Place:
        """`jump(operands, *values)` gives the delay, and the state that follows the jump then."""

        def resumed(operands: Sequence[Array], *values: Array) -> tuple[Array, Array]:
            delay, y = jump(operands, *values)
            rates = self._system.rates(operands, done, y)
            return y - delay * lax.stop_gradient(rates), steps.straight(rates)

        return Place(done, jnp.ones_like(done), *self._system.jets.through(resumed, *jets).split())


class _Crossing(NamedTuple):
    conditions: Array  # at the end of the last step
    time: Array
    happen: Array
    previous: Array  # when each has last happened


class Crossings(Interruption):
    """The events, which are found within a step that has passed them."""

    def _conditions(self, done: Array, y: Array) -> Array:
        assert self._events is not None
        return self._system.at(self._events.conditions, self._system.fixed, done, y)

    def _none(self, done: Array, y: Array, previous: Array) -> _Crossing:
        conditions = self._conditions(done, lax.stop_gradient(y))
        return _Crossing(
            conditions, jnp.asarray(self._system.never), jnp.zeros(len(conditions), bool), previous
        )

    def first(self) -> _Crossing:
        assert self._events is not None
        never = jnp.full(len(self._events.directions), -self._system.never)
        return self._none(jnp.zeros_like(self._system.sign), self._system.given.y0, never)

    def error(self, began: Array, place: Place) -> Any:
        """A condition that swings with the time must not do so within one step."""
        if not self._system.all_switches.is_timed:
            return 0
        y = lax.stop_gradient(place.y.value)
        first, *inside, last = (
            self._conditions(began + share * place.last, y) for share in _SHARES
        )
        sizes = jnp.max(jnp.abs(jnp.stack([first, *inside, last])), axis=0)
        bends = (own - first - share * (last - first) for own, share in zip(inside, _SHARES[1:]))
        most = jnp.max(jnp.abs(jnp.stack(list(bends))), axis=0) / (_MOST_BEND * sizes)
        # It grows as the square of the step, and the controller expects the fifth power.
        most = jnp.max(where(most < np.inf, most, 0))
        return most**2 * jnp.sqrt(most)

    def is_over(self, own: _Crossing, place: Place, forever: Array) -> Array:
        later = self._conditions(forever, lax.stop_gradient(place.y.value))
        return super().is_over(own, place, forever) & ~jnp.any(self._crossed(own.conditions, later))

    def after_step(self, own: _Crossing, began: Array, place: Place) -> _Crossing:
        end, curve = lax.stop_gradient((place.y.value, place.curve.value))

        def crossed(done: Array) -> Array:
            y = steps.along(curve, end, (place.done - done) / place.last)
            return self._crossed(own.conditions, self._conditions(done, y))

        def located() -> _Crossing:
            time = halved(lambda done: jnp.any(crossed(done)), began, place.done, 0)[1]
            return after._replace(time=time, happen=crossed(time))

        after = self._none(place.done, end, own.previous)
        return lazy_cond(jnp.any(self._crossed(own.conditions, after.conditions)), located, after)

    def after_jump(self, own: _Crossing, place: Place) -> _Crossing:
        return self._none(place.done, place.y.value, own.previous)

    def due(self, own: _Crossing, place: Place) -> Array:
        return own.time

    def jump(self, own: _Crossing, place: Place) -> tuple[_Crossing, Place]:
        system, events = self._system, self._events
        assert events is not None

        def changed(operands: Sequence[Array], end: Array, curve: Array) -> tuple[Array, Array]:
            def state(done: Array) -> Array:
                return steps.along(curve, end, (place.done - done) / place.last)

            def level(done: Array) -> Array:
                return _first(own.happen, system.at(events.conditions, operands, done, state(done)))

            done = own.time + (delay := _delay(level, own.time))
            before = state(done)
            y = events.change(own.happen, system.time(operands, done), before, *operands[GIVEN:])
            if len(own.happen) > 1:
                y = self._set_off(operands, done, before, y, own.happen)
            return delay, where(chatters, np.nan, y)

        chatters = jnp.any(
            own.happen & (own.time - own.previous <= _CHATTER * epsilon(own.time) * own.time)
        )
        after = own._replace(previous=where(own.happen, own.time, own.previous))
        return after, self._restarted(own.time, changed, place.y, place.curve)


class MovingSwitches(Interruption):
    """A step that crosses one is as short as can be. Its own state is where that step began."""

    def first(self) -> Array:
        return jnp.zeros_like(self._system.sign)

    def after_step(self, own: Array, began: Array, place: Place) -> Array:
        return began

    def _changed(self, own: Array, place: Place) -> Array:
        system = self._system
        marks = functools.partial(system.at, system.switches.marks, system.fixed, y=system.given.y0)
        return jnp.abs(marks(own) - marks(place.done)) > 0

    def due(self, own: Array, place: Place) -> Array:
        return where(jnp.any(self._changed(own, place)), place.done, np.inf)

    def jump(self, own: Array, place: Place) -> tuple[Array, Place]:
        system = self._system

        def delayed(operands: Sequence[Array], y: Array) -> tuple[Array, Array]:
            def level(done: Array) -> Array:
                levels = system.at(system.switches.levels, operands, done, system.given.y0)
                return _first(self._changed(own, place), levels)

            delay = _delay(level, own)
            return delay, y + delay * lax.stop_gradient(system.rates(operands, own, y))

        return place.done, self._restarted(place.done, delayed, place.y)


class Doses(Interruption):
    """Its own state says which are still to come. They are given one at a time."""

    def _times(self, operands: Sequence[Array]) -> Array:
        return self._system.since_start(operands, InitialValues(*operands[:GIVEN]).dose_times)

    def first(self) -> Array:
        return ~jnp.isnan(self._system.given.dose_times)

    def due(self, own: Array, place: Place) -> Array:
        return jnp.min(where(own, self._times(self._system.fixed), np.inf))

    def jump(self, own: Array, place: Place) -> tuple[Array, Place]:
        system = self._system
        is_due = own & (self._times(system.fixed) <= place.done)
        is_this = lax.iota(np.int32, len(own)) == lax.argmax(is_due, 0, np.int32)

        def dosed(operands: Sequence[Array], y: Array) -> tuple[Array, Array]:
            time = jnp.sum(where(is_this, self._times(operands), 0))
            delay = time - lax.stop_gradient(time)
            before = y + delay * lax.stop_gradient(system.rates(operands, place.done, y))
            y = before + jnp.sum(
                where(is_this[:, None], InitialValues(*operands[:GIVEN]).doses, 0), 0
            )
            if self._events is not None:
                none = jnp.zeros(len(self._events.directions), bool)
                y = self._set_off(operands, place.done + delay, before, y, none)
            return delay, y

        return own & ~is_this, self._restarted(place.done, dosed, place.y)


def interruptions(system: System, events: Events | None) -> list[Interruption]:
    """In the order in which those of one time happen."""
    kinds = {
        Crossings: events is not None,
        MovingSwitches: system.switches.move and system.switches.have_levels,
        Doses: len(system.given.dose_times) > 0,
    }
    return [kind(system, events) for kind, is_needed in kinds.items() if is_needed]  # type: ignore[abstract]
