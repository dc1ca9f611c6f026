"""The skeleton of every line-search method: a direction, and a search along it.

Bounds: variables that the gradient presses against a bound are left out of the direction, and a
step that reaches a bound is taken if it lowers f enough.

Convergence: a method that learns its curvature may propose a short step only because it has not
learnt it yet. So a short step ends the solve only if the gradient bears it out; otherwise the
method forgets what it learnt and tries again, until that gains nothing.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import convergence
from ..core.control import choose, counter, epsilon, first_status, tiny, where
from ..core.linalg import dot
from ..core.method import Context, Evaluation, Needs, Point, Report
from ..core.status import Status
from .searches.line import Line, Sample, Search

_DOUBTS_BEFORE_RESTART = 4
_IDLE_RESTARTS = 2
import os
FIRST=float(os.environ.get("FIRST",0.3))


class Move(NamedTuple):
    """The step just accepted."""

    step: Array  # d
    change: Array  # y, the change in the gradient of the free variables
    fresh: Array  # it was the first since the method forgot everything


class DescentState(NamedTuple):
    trial: Array
    point: Point
    direction: Array
    slope: Array
    length: Array
    memory: Any
    search: Any
    fresh: Array
    doubts: Array  # short steps in a row that the gradient did not bear out
    idle: Array  # restarts in a row that gained nothing
    mark: Array  # the value at the last restart


class Descent(abc.ABC):
    """A subclass gives the direction."""

    search: Search

    @property
    def needs(self) -> Needs:
        return max(Needs.GRADIENT, self.search.needs)

    def default_steps(self, size: int) -> int:
        return 1000 + 200 * size

    @abc.abstractmethod
    def _forget(self, inverse_curvature: Array) -> Any:
        """The memory that holds only this guess at the diagonal of the inverse Hessian."""

    @abc.abstractmethod
    def _propose(self, memory: Any, move: Move, gradient: Array) -> tuple[Any, Array]:
        """The memory after `move`, and the next direction."""

    def init(self, start: Point, context: Context) -> DescentState:
        zero, zeros, none = jnp.zeros_like(start.value), jnp.zeros_like(start.x), counter()
        search, _ = self.search.start(Line(Sample(zero, zero, zero), zero, zero), zero)
        memory = self._forget(zeros)
        return DescentState(
            start.x, start, zeros, zero, zero, memory, search, context.first, none, none, start.value
        )

    def step(
        self, state: DescentState, evaluation: Evaluation, context: Context
    ) -> tuple[DescentState, Report]:
        region, first = context.region, context.first
        search, accepted, failed, length = self._searched(state, evaluation, context)
        accepted, failed = accepted | first, failed & ~first
        point = choose(accepted, Point(state.trial, evaluation), state.point)
        free = region.allows(point.x, -point.gradient)
        gradient = where(free, point.gradient, 0)

        step = point.x - state.point.x
        held = region.touches(point.x) & (step == 0)
        move = Move(step, where(held, 0, point.gradient - state.point.gradient), state.fresh)
        memory, direction = self._propose(state.memory, move, gradient)
        direction = where(free & region.allows(point.x, direction), direction, 0)
        slope = dot(gradient, direction)

        short = ~first & (
            convergence.gain_is_small(point.value, slope / 2, context)
            | convergence.step_is_small(point.x, direction, context)
        )
        converged = convergence.gradient_is_small(point, gradient, context.limits.gtol, context)
        converged |= short & _is_borne_out(point, gradient, context)
        unmeasured = state.point.value - point.value <= _noise(point)
        doubts = where(short | unmeasured, state.doubts + 1, 0)
        restart = failed | (doubts >= _DOUBTS_BEFORE_RESTART) | ~(slope < 0) | (slope == -np.inf)
        in_vain = state.mark - point.value <= 100 * _noise(point) + convergence.value_floor(context)
        idle = where(restart, where(in_vain, state.idle + 1, 0), state.idle)
        stuck = idle > _IDLE_RESTARTS
        at_rest = convergence.is_at_rest(point, gradient, context) | _is_borne_out(point, gradient, context)
        ended = accepted | failed
        status = first_status(
            (ended & (converged | stuck & at_rest & convergence.any_relative_test(context)), Status.CONVERGED),
            (ended & stuck, Status.STALLED),
        )

        fresh = restart | first
        guess = _inverse_curvature(point.x, gradient, first, idle)
        memory = choose(fresh, self._forget(guess), memory)
        direction = where(fresh, -guess * gradient, direction)
        slope = dot(gradient, direction)
        begun, first_length = self.search.start(_line(point, direction, slope), jnp.ones_like(slope))
        mark, doubts = where(fresh, point.value, state.mark), where(fresh, 0, doubts)
        state = choose(
            ended,
            DescentState(state.trial, point, direction, slope, first_length, memory, begun, fresh, doubts, idle, mark),
            state._replace(point=point, length=length, search=search),
        )
        trial = region.move(point.x, state.length * state.direction)
        return state._replace(trial=trial), Report(accepted, status)

    def _searched(
        self, state: DescentState, evaluation: Evaluation, context: Context
    ) -> tuple[Any, Array, Array, Array]:
        """The search's next state, whether it accepts, whether it fails, and its next length."""
        start, direction = state.point, state.direction
        line = _line(start, direction, state.slope)
        sample = Sample(state.length, evaluation.value, dot(evaluation.gradient, direction))
        search, (accepted, failed, length) = self.search.advance(state.search, line, sample)
        if context.region.bounded:
            # Past the first bound the path bends, so the search itself only works up to there.
            edge = jnp.min(context.region.room(start.x, direction))
            expected = dot(start.gradient, state.trial - start.x)
            falls = (expected < 0) & (evaluation.value <= start.value + 1e-4 * expected + line.noise)
            beyond, reached = state.length > edge, state.length >= edge
            accepted = where(reached, falls & (beyond | accepted | (sample.slope < 0)), accepted)
            again, retry = self.search.start(line, jnp.minimum(edge, state.length))
            search, failed = choose(beyond, again, search), failed & ~beyond & ~accepted
            length = jnp.minimum(where(beyond, retry, length), edge)
        return search, accepted, failed, length


def _noise(point: Point) -> Array:
    return 8 * epsilon(point.x) * jnp.abs(point.value)


def _line(point: Point, direction: Array, slope: Array) -> Line:
    eps = epsilon(slope)
    resolution = eps / jnp.max(jnp.abs(direction) / (jnp.abs(point.x) + eps * jnp.abs(direction) + tiny(slope)))
    return Line(Sample(jnp.zeros_like(slope), point.value, slope), _noise(point), resolution)


def _is_borne_out(point: Point, gradient: Array, context: Context) -> Array:
    """Whether the gradient alone, with no model, suggests that little is left to gain."""
    limits, value = context.limits, jnp.abs(point.value)
    level = jnp.maximum(30 * jnp.sqrt(limits.ftol), 100 * limits.xtol)
    slight = convergence.sensitivity(point.x, gradient) <= level * jnp.minimum(value, context.span)
    # Near a minimum of zero the gradient is large beside f: a tiny step would use up all of f.
    reach = 100 * limits.xtol * dot(jnp.abs(gradient), jnp.abs(point.x))
    return slight | (value <= reach + convergence.value_floor(context))


def _inverse_curvature(x: Array, gradient: Array, first: Array, idle: Array) -> Array:
    """A diagonal for which the first step changes no variable by more than a share of its size.

    At the start, variables of like size share one scale. Restarts alternate between each
    variable's own size and a size of at least 1, since either may be the wrong guess.
    """
    own, largest = jnp.abs(x), jnp.max(jnp.abs(x))
    shared = where(own > 0, jnp.minimum(largest, 100 * own), where(largest > 0, largest, 1))
    later = where((idle == 1) | (own == 0), jnp.maximum(own, 1), own)
    size = where(first, shared, later)
    share = where(first, FIRST, jnp.full_like(largest, 0.01))
    return size * (size * (share / jnp.maximum(jnp.max(size * jnp.abs(gradient)), tiny(x) ** 0.5)))
