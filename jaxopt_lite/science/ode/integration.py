"""The loop over steps and times, with the control of the error and the choice of the method."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, counter, epsilon, flag, tiny, where
from ..sensitivities import Jets
from ..switches import MOVING, STATE, TIME, Switches
from . import steps

METHODS = ("auto", "explicit", "implicit")
TOLERANCE, MOST_STEPS = 1.49012e-8, 100_000  # by default; the first is that of SciPy's odeint
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.1, 6
_FIRST_SHARE = 1e-3  # of the whole span
_FEWEST_STEPS = 64  # where the rates read the time, since they may hide a pulse
_ROUNDINGS = 16  # of the time, in the shortest step; and of the state, in the least tolerance
_FROM_NOTHING = 1e-4  # of atol; a state that rises from 0 has no size to go by at first
_FORCED = 200  # a shortest step that fails its test counts as this many
# The method changes after so many more steps that speak for that than against it.
_VOTES, _STIFF, _WORTH_A_CHANGE = 12, 1.0, 150


class InitialValues(NamedTuple):
    """The first operands of an `Integration`; those of its rates follow."""

    y0: Any
    start: Any
    times: Any
    rtol: Any
    atol: Any
    max_step: Any
    critical: Any  # times at which a step must end


_GIVEN = len(InitialValues._fields)


class _State(NamedTuple):
    """Times count from the start, in the direction of the integration."""

    done: Array
    last: Array  # the length of the step that ended there
    next: Array
    y: Array
    rates: Array
    curve: Array
    peak: Array  # the largest entry of y so far
    left: Array  # steps; below 0 the integration has failed
    votes: Array
    is_stiff: Array


@dataclasses.dataclass(frozen=True)
class Integration:
    """A `Loop` that gives the state at each time, and NaN from where it has failed."""

    rates: Callable[..., Array]  # of the time, the state and further operands
    method: str
    max_steps: int

    def _switches(self, operands: Sequence[Array], moving: Sequence[bool]) -> Switches:
        given, moves = InitialValues(*operands[:_GIVEN]), InitialValues(*moving[:_GIVEN])
        causes = [TIME | MOVING * moves.start, STATE, *(MOVING * m for m in moving[_GIVEN:])]
        return Switches(self.rates, (given.start, given.y0, *operands[_GIVEN:]), causes)

    def jumps(self, operands: Sequence[Array], moving: Sequence[bool]) -> bool:
        return self._switches(operands, moving).move

    def run(self, jets: Jets, tighter: float = 1.0) -> Array:
        switches = self._switches(jets.operands, [False] * len(jets.operands))
        return _Stepper(self, jets, switches, tighter).states()


class _Stepper:
    def __init__(self, loop: Integration, jets: Jets, switches: Switches, tighter: float) -> None:
        self._loop, self._jets, self._switches = loop, jets, switches
        self._rates = jax.jit(lambda *args: loop.rates(*args))  # traced once for all stages
        self._operands = lax.stop_gradient(jets.operands)
        given = self._given = InitialValues(*self._operands[:_GIVEN])
        self._rtol = jnp.maximum(given.rtol * tighter, _ROUNDINGS * epsilon(given.y0))
        self._atol = given.atol * tighter
        # A missing time has been given the value of the last one, which is then out of order.
        is_gap = given.times == given.times[-1]
        falls = jnp.any(given.times > given.times[-1]) | (given.start > given.times[-1])
        self._sign = where(falls, -1, jnp.ones_like(given.start))
        ahead = self._sign * (given.times - given.start)
        self._targets, self._span = lax.cummin(ahead, reverse=True), ahead[-1]
        self._is_gap = is_gap & (ahead > self._targets)
        self._is_in_order = jnp.all((is_gap | (ahead == self._targets)) & (ahead >= 0))

    def states(self) -> Array:
        def at_start(operands: Sequence[Array]) -> tuple[Array, Array, Array]:
            given = InitialValues(*operands[:_GIVEN])
            rates = self._rates(given.start, given.y0, *operands[_GIVEN:])
            return given.y0, rates, self._sign * (given.times - given.start)

        y, rates, times = self._jets.through(at_start)
        zero, one = jnp.zeros_like(self._span), jnp.ones_like(self._span)
        first = _State(
            done=zero,
            last=one,
            next=_FIRST_SHARE * self._span,
            y=y,
            rates=rates,
            curve=jnp.stack([self._sign * rates, *[jnp.zeros_like(y)] * 3], axis=1),
            peak=zero,
            left=where(self._is_in_order, counter(self._loop.max_steps), -1),
            votes=counter(),
            is_stiff=flag(self._loop.method == "implicit"),
        )
        times = where(self._is_gap, self._targets, times)
        _, found = lax.scan(self._to_next_time, first, (self._targets, times.T))
        return jnp.moveaxis(where(self._is_gap[:, None, None], found[-1], found), 0, 1)

    def _to_next_time(self, state: _State, time: tuple[Array, Array]) -> tuple[_State, Array]:
        method = self._loop.method

        def goes_on(state: _State) -> Array:
            return (state.done < time[0]) & (state.left >= 0)

        if method != "implicit":
            explicit = functools.partial(self._step, steps.explicit)
            state = lax.while_loop(lambda s: goes_on(s) & ~s.is_stiff, explicit, state)
        if method != "explicit":
            state = lax.while_loop(goes_on, functools.partial(self._step, steps.implicit), state)

        def between(_: Any, time: Array, y: Array, curve: Array) -> Array:
            rest = (state.done - time) / state.last
            share, (a, b, c, d) = 1 - rest, curve
            found: Array = y + rest * (share * (b + share * (c + share * d)) - a)
            return found

        found = self._jets.through(between, time[1], state.y, state.curve)
        return state, where(state.left >= 0, found, np.nan)

    def _time(self, done: Array) -> Array:
        time: Array = self._given.start + self._sign * done
        return time

    def _before_a_switch(self, done: Array, end: Array, least: Array) -> Array:
        """The end of a step that stops short of the next jump, or only crosses it."""

        def marks(done: Array) -> Array:
            return self._switches.marks(self._time(done), self._given.y0, *self._operands[_GIVEN:])

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_same = jnp.all(marks(middle) == here)
            return where(is_same, middle, ends[0]), where(is_same, ends[1], middle)

        here = marks(done)
        first = where(jnp.all(marks(end) == here), end, done), end
        before, after = lax.while_loop(lambda ends: ends[1] - ends[0] > least / 4, halve, first)
        return where(after - done <= least, after, before - where(before < end, least / 4, 0))

    def _end_of_step(self, state: _State) -> tuple[Array, Array]:
        """And the least length that the time can tell."""
        given, is_timed = self._given, self._switches.is_timed
        now = state.done + (jnp.abs(given.start) if is_timed else 0)
        least = _ROUNDINGS * epsilon(now) * jnp.maximum(now, epsilon(now) * self._span)
        longest = jnp.minimum(given.max_step, self._span / (_FEWEST_STEPS if is_timed else 1))
        end = state.done + jnp.maximum(jnp.minimum(state.next, longest), least)
        critical = self._sign * (given.critical - given.start)
        critical = where(critical > state.done + least, critical, np.inf)
        end = jnp.minimum(end, jnp.min(jnp.append(critical, self._span)))
        return self._before_a_switch(
            state.done, end, least
        ) if self._switches.has_marks else end, least

    def _error(self, state: _State, step: steps.Step, peak: Array) -> Array:
        """In units of the tolerance, which a state in tiny units must not drown in."""
        least = where(jnp.all(self._given.y0 == 0), self._atol * _FROM_NOTHING, 0)
        floor = jnp.clip(self._rtol * peak, least, self._atol)
        allowed = floor + self._rtol * jnp.maximum(jnp.abs(state.y), jnp.abs(step.y)) + tiny(peak)
        errors = jnp.max(jnp.abs(step.errors), axis=1) / allowed
        # A derivative that does not exist must not stop the state.
        worst = jnp.maximum(jnp.max(errors[0]), jnp.max(where(jnp.isfinite(errors), errors, 0)))
        return where(jnp.isfinite(worst) & jnp.all(jnp.isfinite(step.rates[0])), worst, np.inf)

    def _step(self, method: Callable[..., steps.Step], state: _State) -> _State:
        end, least = self._end_of_step(state)
        length = end - state.done

        def advance(operands: Sequence[Array], y: Array, rates: Array) -> steps.Step:
            time = InitialValues(*operands[:_GIVEN]).start + self._sign * state.done
            own = operands[_GIVEN:]
            return method(lambda t, y: self._rates(t, y, *own), time, self._sign * length, y, rates)

        step = self._jets.through(advance, state.y, state.rates)
        seen, before = lax.stop_gradient((step, state))
        peak = jnp.maximum(before.peak, jnp.max(jnp.abs(seen.y[0])))
        error, is_shortest = self._error(before, seen, peak), length <= 2 * least
        accepted = (error <= 1) | is_shortest & (error < np.inf)
        factor = jnp.clip(_SAFETY * jnp.exp(-0.2 * jnp.log(error)), _LEAST_FACTOR, _MOST_FACTOR)
        # A step that was cut short says nothing against the length that was planned.
        following = jnp.maximum(
            length * factor, where(accepted & (length < state.next / 2), state.next, 0)
        )
        cost = where(
            is_shortest & (error > 1), where(accepted, counter(_FORCED), state.left + 1), 1
        )
        if self._switches.has_marks:  # the step across a jump is expected to fail its test
            cost = where(accepted, 1, cost)
        after = state._replace(
            done=end, last=length, y=step.y, rates=step.rates, curve=step.curve, peak=peak
        )
        if self._loop.method == "auto":
            after = self._with_vote(after, seen.stiffness[0], following)
        return choose(accepted, after, state)._replace(next=following, left=state.left - cost)

    def _with_vote(self, state: _State, stiffness: Array, following: Array) -> _State:
        is_long = self._span - state.done > _WORTH_A_CHANGE * following
        for_stiff = where(state.is_stiff, stiffness > _STIFF / 2, (stiffness > _STIFF) & is_long)
        votes = jnp.maximum(state.votes + where(for_stiff == state.is_stiff, -1, counter(1)), 0)
        changes = votes >= _VOTES
        return state._replace(votes=where(changes, 0, votes), is_stiff=state.is_stiff ^ changes)


def first_time(times: Array) -> Array:
    """Of those that are not missing, which have been given the value of the last."""
    times = jnp.asarray(times)
    present = times != times[-1]
    return where(jnp.any(present), times[jnp.argmax(present)], times[0])
