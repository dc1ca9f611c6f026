"""The loop over steps and times, with the control of the error."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, counter, epsilon, lazy_cond, tiny, where
from ...core.marked import INTEGRATION, marked
from ..sensitivities import Jet, Jets, Roughness
from . import steps
from .jumps import halved, interruptions
from .stiffness import Stiffness
from .system import GIVEN, Events, Function, InitialValues, Place, System, switches_of

METHODS = ("auto", "explicit", "implicit")
TOLERANCE, MOST_STEPS = 1.49012e-8, 100_000  # by default; the first is that of SciPy's odeint
_ORDER, _SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 5, 0.9, 0.1, 6
_FIRST_SHARE = 1e-3  # of the whole span; and after an event, of the step that was planned
_FEWEST_STEPS = 64  # where the time is read, since that may hide a pulse
_ROUNDINGS = 16  # of the time, in the shortest step; and of the state, in the least tolerance
_FROM_NOTHING = 1e-4  # of atol; a state that rises from 0 has no size to go by at first
_FORCED = 200  # a shortest step that fails its test counts as this many
_DRIFT = 1000  # roundings of the fastest rate: a state that changes more slowly is at rest
_FOREVER = 1e30  # spans


class _State(NamedTuple):
    place: Place
    next: Array  # the length of the next step
    peak: Array  # the largest entry of y so far
    left: Array  # steps; below 0 the integration has failed
    stiffness: Stiffness
    waiting: tuple[Any, ...]  # the state of each `Interruption`


@dataclasses.dataclass(frozen=True)
class Integration:
    """An `AdaptiveLoop` that gives the state at each time, and NaN from where it has failed."""

    rates: Function
    method: str
    events: Events | None = None
    rests: bool = False  # whether a time may be inf, for the steady state

    def roughness(self, operands: Sequence[Array], moving: Sequence[bool]) -> Roughness:
        switches, moves = switches_of(self.rates, operands, moving), InitialValues(*moving[:GIVEN])
        if not switches.have_levels:
            return Roughness.HIDDEN
        has_doses = len(InitialValues(*operands[:GIVEN]).dose_times) > 0
        doses_move = has_doses and (moves.dose_times or moves.start)
        return Roughness(switches.move or doses_move or self.events is not None)

    def run(self, jets: Jets, tighter: float = 1.0) -> Jet:
        def states() -> tuple[Jet, Array]:
            system = System(self.rates, self.events, jets)
            rates = functools.partial(system.rates, system.fixed, system.given.start)
            return _Stepper(self, system, tighter).states(), jax.jacfwd(rates)(system.given.y0)

        return marked(INTEGRATION, states)[0]


class _Stepper:
    def __init__(self, loop: Integration, system: System, tighter: float) -> None:
        self._loop, self._system, self._jets = loop, system, system.jets
        self._interruptions, given = interruptions(system, loop.events), system.given
        self._is_timed = system.all_switches.is_timed
        asked = jnp.maximum(given.rtol, _ROUNDINGS * epsilon(given.y0))
        factor = tighter * jnp.clip(1, *given.effort[:2] / jnp.max(asked))
        self._rtol = jnp.maximum(asked * factor, _ROUNDINGS * epsilon(given.y0))
        self._atol = given.atol * factor
        self._longest = jnp.minimum(jnp.maximum(factor, 1) ** (1 / _ORDER) / _FEWEST_STEPS, 1)
        # A missing time has been given the value of the last one, which is then out of order.
        is_gap = given.times == given.times[-1]
        ahead = system.since_start(system.fixed, given.times)
        self._targets = lax.cummin(ahead, reverse=True)
        self._span = jnp.max(where(ahead < np.inf, ahead, 0)) if loop.rests else ahead[-1]
        self._unit = where(self._span > 0, self._span, 1)
        self._is_gap = is_gap & (ahead > self._targets)
        self._is_in_order = jnp.all((is_gap | (ahead == self._targets)) & (ahead >= 0))
        self._is_in_order &= ~jnp.any(system.since_start(system.fixed, given.dose_times) < 0)

    def states(self) -> Jet:
        system, zero = self._system, jnp.zeros_like(self._span)

        def at_start(operands: Sequence[Array]) -> tuple[Array, Array, Array]:
            given = InitialValues(*operands[:GIVEN])
            curve = steps.straight(system.rates(operands, zero, given.y0))
            return given.y0, curve, system.since_start(operands, given.times)

        y, curve, times = self._jets.through(at_start).split()
        most = jnp.minimum(system.given.effort[2], system.given.max_steps).astype(np.int32)
        first = _State(
            place=Place(zero, zero + 1, y, curve),
            next=_FIRST_SHARE * self._unit,
            peak=zero,
            left=where(self._is_in_order, most, -1),
            stiffness=Stiffness.first(y.value, is_stiff=self._loop.method == "implicit"),
            waiting=tuple(kind.first() for kind in self._interruptions),
        )
        times = jax.tree.map(
            jnp.transpose, times._replace(value=self._targets + _change(times.value))
        )
        value, slopes = jax.tree.map(
            lambda a: where(self._is_gap.reshape(-1, *[1] * (a.ndim - 1)), a[-1], a),
            lax.scan(self._to_next_time, first, (self._targets, times))[1],
        )
        return Jet(value, None if slopes is None else jnp.moveaxis(slopes, 0, 1))

    def _due(self, state: _State) -> Array:
        times = (
            kind.due(own, state.place) for kind, own in zip(self._interruptions, state.waiting)
        )
        return functools.reduce(jnp.minimum, times, jnp.asarray(self._system.never))

    def _to_next_time(self, state: _State, time: tuple[Array, Jet]) -> tuple[_State, Jet]:
        target = time[0]

        def goes_on(state: _State) -> Array:
            done = state.place.done
            return ((done < target) | (self._due(state) <= target)) & (state.left >= 0)

        def turn(state: _State) -> _State:
            return self._stepped(self._interrupted(state, target), target)

        if self._interruptions:
            target = jnp.minimum(target, np.finfo(target.dtype).max)  # nothing is due at inf
            state = lax.while_loop(goes_on, turn, state)
        else:
            state = self._stepped(state, target)
        place = state.place

        def between(_: Any, time: Array, y: Array, curve: Array) -> Array:
            rest = (place.done - time) / place.last
            return steps.along(curve, y, where(place.done < np.inf, rest, 0))

        found = self._jets.through(between, time[1], place.y, place.curve)
        return state, jax.tree.map(lambda a: where(state.left >= 0, a, np.nan), found)

    def _interrupted(self, state: _State, target: Array) -> _State:
        """After the first jump that is due, if any is."""

        def jumped(number: int, state: _State) -> _State:
            own, place = kinds[number].jump(state.waiting[number], state.place)
            waiting = (own if k == number else other for k, other in enumerate(state.waiting))
            # The next event may follow so soon that a long step would pass both its crossings.
            is_event = self._loop.events is not None and not number
            return state._replace(
                place=place,
                next=state.next * (_FIRST_SHARE if is_event else 1),
                left=state.left - 1,
                waiting=tuple(kind.after_jump(own, place) for kind, own in zip(kinds, waiting)),
            )

        kinds = self._interruptions
        for number, kind in enumerate(kinds):
            due = kind.due(state.waiting[number], state.place)
            is_due = due <= jnp.minimum(jnp.minimum(state.place.done, target), self._due(state))
            state = lazy_cond(is_due, functools.partial(jumped, number, state), state)
        return state

    def _stepped(self, state: _State, target: Array) -> _State:
        """To or past the target, unless something interrupts."""

        def goes_on(state: _State) -> Array:
            return (state.place.done < jnp.minimum(target, self._due(state))) & (state.left >= 0)

        def is_mild(state: _State) -> Array:
            return goes_on(state) & ~state.stiffness.is_stiff

        if self._loop.method != "implicit":
            state = lax.while_loop(is_mild, functools.partial(self._step, steps.explicit), state)
        if self._loop.method != "explicit":
            state = lax.while_loop(goes_on, functools.partial(self._step, steps.implicit), state)
        return state

    def _before_a_switch(self, done: Array, end: Array, least: Array) -> Array:
        """The end of a step that stops short of the next jump, or only crosses it."""

        def is_past(time: Array) -> Array:
            return ~jnp.all(self._system.marks(time) == here)

        here = self._system.marks(done)
        before, after = halved(is_past, where(is_past(end), done, end), end, least / 4)
        return where(after - done <= least, after, before - where(before < end, least / 4, 0))

    def _goal(self, done: Array) -> Array:
        return where(done < self._span, self._span, np.inf) if self._loop.rests else self._span

    def _end_of_step(self, state: _State) -> tuple[Array, Array]:
        """And the least length that the time can tell."""
        system, done, goal = self._system, state.place.done, self._goal(state.place.done)
        now = done + (jnp.abs(system.given.start) if self._is_timed else 0)
        least = _ROUNDINGS * epsilon(now) * jnp.maximum(now, epsilon(now) * self._unit)
        longest = jnp.minimum(
            system.given.max_step, goal * (self._longest if self._is_timed else 1)
        )
        end = done + jnp.maximum(jnp.minimum(state.next, longest), least)
        critical = system.since_start(system.fixed, system.given.critical)
        critical = where(critical > done + least, critical, np.inf)
        end = jnp.min(jnp.concatenate([critical, jnp.stack([goal, self._due(state), end])]))
        if system.all_switches.has_marks:
            end = self._before_a_switch(done, end, least)
        return end, least

    def _allowed(self, before: Array, after: Array, peak: Array) -> Array:
        """The error of each state, which one in tiny units must not drown in."""
        least = where(jnp.all(self._system.given.y0 == 0), self._atol * _FROM_NOTHING, 0)
        floor = jnp.clip(self._rtol * peak, least, self._atol) + tiny(peak)
        return floor + self._rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))

    def _tried(
        self, method: Callable[..., steps.Step], state: _State, end: Array
    ) -> tuple[Place, Array, Array]:
        """Where a step leads, the peak, and its error and its change in units of the tolerance."""
        system, (done, _, y, _) = self._system, state.place

        def advance(operands: Sequence[Array], y: Array) -> steps.Step:
            def rates(t: Array, y: Array) -> Array:
                found: Array = system.function(t, y, *operands[GIVEN:])
                return found

            return method(rates, system.time(operands, done), system.sign * (end - done), y)

        def peak(step: steps.Step) -> Array:
            return jnp.maximum(state.peak, jnp.max(jnp.abs(lax.stop_gradient(step.y))))

        def sizes(step: steps.Step, own: steps.Step, more: Any = 0) -> Array:
            allowed: Array = self._allowed(y.value, step.y, peak(step)) + more
            both = jnp.stack([jnp.max(jnp.abs(own.errors), axis=0), jnp.abs(own.curve[0])])
            return both[: 1 + self._loop.rests] * (1 / allowed)

        def keep(step: steps.Step, change: steps.Step, before: Array) -> tuple[Array, ...]:
            own = sizes(step, change, self._rtol / 2 * (jnp.abs(before) + jnp.abs(change.y)))
            # A derivative that does not exist must not stop the state.
            return change.y, change.curve, jnp.max(where(own < np.inf, own, 0), axis=1)

        step, kept = self._jets.through(advance, y, keep=keep)
        worst, (slopes, curves, others) = jnp.max(sizes(step, step), axis=1), kept or (None,) * 3
        worst = worst if others is None else jnp.maximum(worst, jnp.max(others, axis=0))
        place = Place(end, end - done, Jet(step.y, slopes), Jet(step.curve, curves))
        return place, peak(step), lax.stop_gradient(worst)

    def _step(self, method: Callable[..., steps.Step], state: _State) -> _State:
        end, least = self._end_of_step(state)
        place, peak, sizes = self._tried(method, state, end)
        length, y = place.last, lax.stop_gradient(place.y.value)
        rates = functools.partial(self._system.rates, self._system.fixed, end)
        error = where(jnp.isfinite(sizes[0]) & jnp.all(jnp.isfinite(rates(y))), sizes[0], np.inf)
        for kind in self._interruptions:
            error = jnp.maximum(error, kind.error(state.place.done, place))
        is_shortest = length <= 2 * least
        accepted = (error <= 1) | is_shortest & (error < np.inf)
        # The next step waits for this root, which needs few digits.
        root = jnp.exp(jnp.log(error.astype(np.float32)) * (-1 / _ORDER)).astype(error.dtype)
        factor = jnp.clip(_SAFETY * root, _LEAST_FACTOR, _MOST_FACTOR)
        # A step that was cut short says nothing against the length that was planned.
        following = jnp.maximum(
            length * factor, where(accepted & (length < state.next / 2), state.next, 0)
        )
        cost = where(
            is_shortest & (error > 1), where(accepted, counter(_FORCED), state.left + 1), 1
        )
        if self._system.all_switches.has_marks:  # a step across a jump is expected to fail its test
            cost = where(accepted, 1, cost)
        waiting = zip(self._interruptions, state.waiting)
        after = state._replace(
            place=place,
            peak=peak,
            stiffness=self._stiffness(state.stiffness.probed(rates, y), place, following),
            waiting=tuple(kind.after_step(own, state.place.done, place) for kind, own in waiting),
        )
        if self._loop.rests:
            after = self._at_rest(after, sizes[1])
            cost = where(end > _FOREVER * self._unit, state.left + 1, cost)
        after = choose(accepted, after, state)
        # No one reads the curve of a refused step.
        place = after.place._replace(curve=place.curve)
        return after._replace(place=place, next=following, left=state.left - cost)

    def _stiffness(self, probed: Stiffness, place: Place, following: Array) -> Stiffness:
        if self._loop.method != "auto":
            return probed
        return probed.after_step(place.last, following, self._goal(place.done) - place.done)

    def _at_rest(self, state: _State, change: Array) -> _State:
        """A small change is not enough, since a slow mode shows only in a long step."""
        system, place = self._system, state.place
        drift = _DRIFT * epsilon(change) * state.stiffness.fastest * place.last
        rests = change <= jnp.minimum(drift / jnp.max(self._rtol), 1)
        rests, forever = rests & (place.done > self._span), _FOREVER * self._unit
        for kind, own in zip(self._interruptions, state.waiting):
            rests &= kind.is_over(own, place, forever)
        if system.all_switches.has_marks:
            rests &= jnp.all(system.marks(place.done) == system.marks(forever))
        return state._replace(place=place._replace(done=where(rests, np.inf, place.done)))


def _change(a: Array) -> Array:
    """Zeros with the derivatives of `a`."""
    return where(jnp.isfinite(a), a - lax.stop_gradient(a), 0)


def first_time(times: Array) -> Array:
    """Of those that are not missing, which have been given the value of the last."""
    times = jnp.asarray(times)
    present = times != times[-1]
    return where(jnp.any(present), times[jnp.argmax(present)], times[0])
