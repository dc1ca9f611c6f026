"""The skeleton of every line-search method: a direction, and a search along it.

Bounds: variables that the gradient presses against a bound are left out of the direction, and a
step that reaches a bound is taken if it lowers f enough.

Convergence: a method that learns its curvature may propose a short step only because it has not
learnt it yet. So a short step ends the solve only if the gradient bears it out; otherwise the
method forgets what it learnt and tries again, until that gains nothing.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import convergence
from ..core.control import (
    choose,
    counter,
    epsilon,
    first_status,
    flag,
    lazy_cond,
    lazy_select,
    tiny,
    where,
)
from ..core.linalg import dot, restricted, symmetric
from ..core.method import Context, Evaluation, Needs, Point, Report, Resumable
from ..core.status import RUNNING, Status
from .curvature import is_clearly_indefinite, saddle_escape
from .initial_hessian import initial_inverse_hessian
from .interpolation import Sample
from .landing import loses_effect
from .scaling import FROM_HESSIAN, Scaling, checked_scaling
from .searches.line import SUFFICIENT_DECREASE, Line, LineSearch, Verdict
from .searches.wolfe import Wolfe

# A few short steps may be the method still learning; this many in a row show a bad memory.
_SHORT_STEPS_BEFORE_RESTART = 4
# Restarts alternate between two guesses at the variables' sizes, and each gets its turn.
_MAX_IDLE_RESTARTS = 2
# Rounding errors add up over the steps between restarts, so a gain must exceed this many of them.
_REAL_GAIN = 100
_MOST_RETREATS = 6  # each search may use two: one past the bound, and one on it


class Move(NamedTuple):
    """The step just taken and where it led, in scaled variables."""

    step: Array  # d; zero if the search failed
    change: Array  # y, the change in the gradient of the free variables
    gradient: Array  # zero for variables that a bound holds
    hessian: Any
    fresh: Array  # the method had just forgotten everything
    resize: Array  # and what it then assumed of the curvature was only a guess
    refused: Array


class Proposal(NamedTuple):
    memory: Any
    direction: Array
    exact: Any = False  # it leads to the minimum of the true quadratic model
    convex: Any = True


class DescentState(NamedTuple):
    """After the start, `trial` is `point.x + length * direction`, cut back to the bounds."""

    trial: Array
    point: Point
    direction: Array
    slope: Array
    length: Array
    memory: Any
    search: Any
    scaling: Scaling
    fresh: Array  # as in `Move`
    resize: Array
    short_steps: Array  # in a row, that the gradient did not bear out
    idle_restarts: Array  # in a row, that gained nothing
    restart_value: Array  # f at the last restart
    retreats: Array  # from a bound


class _Iterate(NamedTuple):
    """The point at which a search ended."""

    point: Point
    free: Array  # the variables that no bound holds
    gradient: Array  # zero for the others
    search_failed: Array
    is_reached: Array  # else the search goes on, and nothing that follows from this is used


class _Stationarity(NamedTuple):
    short: Array  # the proposed step, or the gain expected of it, is within the tolerances
    stationary: Array


class _Restart(NamedTuple):
    """Whether to restart, and the counts of `DescentState` with this iterate included."""

    due: Array
    short_steps: Array
    idle_restarts: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Descent(Resumable):
    """A subclass gives the direction."""

    search: LineSearch = dataclasses.field(default_factory=Wolfe)
    scaling: Any = "auto"

    second_order = False

    def __post_init__(self) -> None:
        if not isinstance(self.search, LineSearch):
            raise TypeError(
                f"search must be a line search such as jl.Wolfe(); got {self.search!r}."
            )
        object.__setattr__(self, "scaling", checked_scaling(self.scaling))

    @property
    def needs(self) -> Needs:
        uses_hessian = self.second_order or self.scaling in FROM_HESSIAN
        return Needs.HESSIAN if uses_hessian else max(Needs.GRADIENT, self.search.needs)

    @property
    def sizes_steps(self) -> bool:
        """Whether directions are sized so that a length of 1 is about right."""
        return self.scaling == "auto" and not self.search.unconditional

    @property
    def ignores_null_steps(self) -> bool:
        """Whether a step of zero leaves the memory as it was, so that it need not be put back."""
        return False

    @property
    def retries(self) -> bool:
        """Whether a failed search only asks for another direction."""
        return False

    def default_steps(self, size: int) -> int:
        return 1000 + 200 * size

    @abc.abstractmethod
    def _forget(self, inverse_curvature: Array) -> Any:
        """The memory that holds only this guess at the diagonal of the inverse Hessian."""

    @abc.abstractmethod
    def _propose(self, memory: Any, move: Move) -> Proposal: ...

    def init(self, start: Point, context: Context) -> DescentState:
        zero, ones, none = jnp.zeros_like(start.value), jnp.ones_like(start.x), counter()
        search, _ = self.search.start(self._line(start, ones, zero, context))
        return DescentState(
            trial=start.x,
            point=start,
            direction=ones,
            slope=zero,
            length=zero,
            memory=self._forget(ones),
            search=search,
            scaling=Scaling.at(start, self.scaling),
            fresh=flag(not self.second_order),
            resize=flag(),
            short_steps=none,
            idle_restarts=none,
            restart_value=start.value,
            retreats=none,
        )

    def begun_again(self, state: DescentState) -> DescentState:
        fresh = flag(not self.second_order)
        return state._replace(fresh=fresh, idle_restarts=counter(), short_steps=counter())

    def learnt(self, state: DescentState) -> Any:
        return state.memory

    def begun_at(self, state: DescentState, x: Array, learnt: Any) -> DescentState:
        point = state.point._replace(x=x)
        return state._replace(trial=x, point=point, memory=learnt, fresh=flag())

    def step(
        self, state: DescentState, evaluation: Evaluation, context: Context
    ) -> tuple[DescentState, Report]:
        first = context.first
        state, evaluation = _without_early_landing(state, evaluation, context)
        search, verdict = self._advance_search(state, evaluation, context)
        accepted, failed = verdict.accepted | first, verdict.failed & ~first & ~verdict.accepted
        point = choose(accepted, Point(state.trial, evaluation), state.point)
        scaling = choose(first, Scaling.at(point, self.scaling), state.scaling)
        state = state._replace(scaling=scaling)

        next_search, status = self._next_search(state, point, accepted, failed, context)
        same_search = state._replace(point=point, length=verdict.length, search=search)
        if self.ignores_null_steps:
            same_search = same_search._replace(memory=next_search.memory)
        ended = accepted | failed
        state = choose(ended, next_search, same_search)
        trial = context.region.move(point.x, state.length * state.direction)
        trial = where(jnp.isnan(trial), point.x, trial)
        return state._replace(trial=trial), Report(
            accepted=accepted, status=where(ended, status, RUNNING)
        )

    def _next_search(
        self, state: DescentState, point: Point, accepted: Array, failed: Array, context: Context
    ) -> tuple[DescentState, Array]:
        """The state at the start of the next search, and the status at `point`."""
        free = context.region.allows(point.x, -point.gradient)
        gradient = where(free, point.gradient, 0)
        iterate = _Iterate(
            point=point,
            free=free,
            gradient=gradient,
            search_failed=failed,
            is_reached=accepted | failed,
        )

        proposal = self._next_direction(state, iterate, context)
        tests = self._test_stationarity(iterate, proposal, context)
        proposal = _within_bounds(proposal, iterate, context)
        restart = self._decide_restart(state, iterate, proposal, tests, context)
        status = self._status(iterate, proposal, tests, restart, context)
        state = self._adopt_or_restart(state, iterate, proposal, restart, context)
        if self.leaves_saddles:
            on_saddle = restart.due & ~proposal.convex & (restart.idle_restarts == 0) & (status < 0)
            state = _off_saddle(state, iterate, on_saddle, context)
        search, length = self.search.start(self._line(point, state.direction, state.slope, context))
        return state._replace(search=search, length=length), status

    def _next_direction(self, state: DescentState, iterate: _Iterate, context: Context) -> Proposal:
        """The subclass's proposal, brought back from the scaled variables."""
        point, scaling, hessian = iterate.point, state.scaling, None
        step = point.x - state.point.x
        held = context.region.touches(point.x) & (step == 0)
        if self.second_order:
            hessian = scaling.hessian(restricted(symmetric(point.hessian), iterate.free))
        move = Move(
            step=scaling.scaled_step(step),
            change=scaling.gradient(where(held, 0, point.gradient - state.point.gradient)),
            gradient=scaling.gradient(iterate.gradient),
            hessian=hessian,
            fresh=state.fresh,
            resize=state.resize,
            refused=iterate.search_failed,
        )
        proposal, exact = self._propose(state.memory, move), point.evaluation.triangle
        return proposal._replace(
            direction=scaling.plain_step(proposal.direction) if exact is None else exact.newton,
            convex=flag(True) if context.squares else jnp.asarray(proposal.convex),
        )

    def _test_stationarity(
        self, iterate: _Iterate, proposal: Proposal, context: Context
    ) -> _Stationarity:
        point, gradient, direction = iterate.point, iterate.gradient, proposal.direction
        rounding = convergence.rounding_gain(point, context.limits) if self.second_order else 0.0
        exact = point.evaluation.triangle
        gain = dot(gradient, direction) / 2 if exact is None else exact.promise
        short = convergence.gain_is_small(point.value, gain, context, rounding)
        short |= convergence.step_is_small(point.x, direction, context)
        short &= ~context.first | proposal.exact
        borne_out = lazy_select(
            short & iterate.is_reached,
            lambda: convergence.is_borne_out(point, gradient, context),
            flag(),
        )
        stationary = convergence.gradient_is_small(point, gradient, context.limits.gtol, context)
        stationary |= short & (borne_out | proposal.exact)
        if self.second_order and not context.squares:
            stationary &= ~convergence.slopes_at_zero(point, gradient, direction, context)
        return _Stationarity(short=short, stationary=stationary)

    def _decide_restart(
        self,
        state: DescentState,
        iterate: _Iterate,
        proposal: Proposal,
        tests: _Stationarity,
        context: Context,
    ) -> _Restart:
        value, failed = iterate.point.value, iterate.search_failed
        slope, noise = (
            dot(iterate.gradient, proposal.direction),
            convergence.noise(iterate.point, context.limits),
        )
        in_noise = ~failed & (jnp.abs(state.point.value - value) <= noise)
        short_steps = where(tests.short | in_noise, state.short_steps + 1, 0)
        no_descent = (slope == 0) if self.search.unconditional else (slope >= 0)
        due = ~(jnp.abs(slope) < np.inf) | no_descent
        due |= short_steps >= _SHORT_STEPS_BEFORE_RESTART
        due |= tests.stationary
        due |= failed & (not self.retries)
        due &= ~context.first | self.second_order
        no_gain = state.restart_value - value <= _REAL_GAIN * noise + convergence.value_floor(
            context
        )
        idle = where(due, where(no_gain, state.idle_restarts + 1, 0), state.idle_restarts)
        return _Restart(due=due, short_steps=short_steps, idle_restarts=idle)

    def _status(
        self,
        iterate: _Iterate,
        proposal: Proposal,
        tests: _Stationarity,
        restart: _Restart,
        context: Context,
    ) -> Array:
        point, stalled = iterate.point, restart.idle_restarts > _MAX_IDLE_RESTARTS

        def is_at_rest() -> Array:
            at_rest = convergence.is_borne_out(point, iterate.gradient, context)
            at_rest |= convergence.is_at_rest(point, iterate.gradient, context)
            return at_rest & convergence.any_relative_test(context.limits)

        converged, saddle = tests.stationary | lazy_select(stalled, is_at_rest, flag()), flag()
        if self.leaves_saddles:
            converged &= proposal.convex | (restart.idle_restarts > 0)
        elif self.second_order and not context.squares:
            saddle = lazy_cond(converged, lambda: is_clearly_indefinite(point, context), flag())
        return first_status(
            (saddle, Status.SADDLE), (converged, Status.CONVERGED), (stalled, Status.STALLED)
        )

    def _adopt_or_restart(
        self,
        state: DescentState,
        iterate: _Iterate,
        proposal: Proposal,
        restart: _Restart,
        context: Context,
    ) -> DescentState:
        """Follow the proposal or, with a blank memory, a scaled steepest descent."""
        point, gradient = iterate.point, iterate.gradient
        first, scaling = context.first, state.scaling
        # With a Hessian or a head start, the first direction is already the method's own.
        fresh = restart.due | first & state.fresh
        resize = restart.due | fresh & self.sizes_steps

        def afresh() -> tuple[Array, Array]:
            guess = initial_inverse_hessian(
                point.x, gradient, first, restart.idle_restarts, context.limits.x_scale
            )
            assumed, direction = where(resize | self.sizes_steps, guess, 1), proposal.direction
            if not self.sizes_steps and not self.second_order:
                steepest = -scaling.plain_step(scaling.gradient(gradient))
                direction = where(first & iterate.free, steepest, where(first, 0, direction))
            return where(resize, -guess * gradient, direction), assumed

        forgets, ones = fresh & iterate.is_reached, jnp.ones_like(gradient)
        direction, assumed = lazy_select(forgets, afresh, (proposal.direction, ones))
        blank = self._forget(assumed if scaling.sizes is None else ones)
        return state._replace(
            point=point,
            direction=direction,
            slope=dot(gradient, direction),
            memory=choose(forgets, blank, proposal.memory),
            fresh=fresh,
            resize=resize,
            short_steps=where(fresh, 0, restart.short_steps),
            idle_restarts=restart.idle_restarts,
            restart_value=where(fresh, point.value, state.restart_value),
        )

    def _sample(
        self, length: Array, evaluation: Evaluation, slope: Array, direction: Array
    ) -> Sample:
        curvature = None
        if self.search.needs >= Needs.HESSIAN:
            curvature = dot(dot(evaluation.hessian, direction), direction)
        return Sample(length=length, value=evaluation.value, slope=slope, curvature=curvature)

    def _line(self, point: Point, direction: Array, slope: Array, context: Context) -> Line:
        eps, size, speed = epsilon(slope), jnp.abs(point.x), jnp.abs(direction)
        resolution = eps / jnp.max(speed / (size + eps * speed + tiny(slope)))
        natural = where(jnp.any(size > 0), jnp.max(size), 1) / jnp.max(speed)
        origin = self._sample(jnp.zeros_like(slope), point.evaluation, slope, direction)
        noise = convergence.noise(point, context.limits)
        return Line(origin=origin, noise=noise, resolution=resolution, natural=natural)

    def _advance_search(
        self, state: DescentState, evaluation: Evaluation, context: Context
    ) -> tuple[Any, Verdict]:
        line = self._line(state.point, state.direction, state.slope, context)
        slope = dot(evaluation.gradient, state.direction)
        sample = self._sample(state.length, evaluation, slope, state.direction)
        search, verdict = self.search.advance(state.search, line, sample)
        if not context.region.bounded or self.search.unconditional:
            return search, verdict

        # Past the first bound the path bends. A trial there is taken if it is good enough;
        # if not, the search begins again on the straight part.
        start, (accepted, failed, length) = state.point, verdict
        edge = jnp.min(context.region.room(start.x, state.direction))
        expected = dot(start.gradient, state.trial - start.x)
        highest = start.value + SUFFICIENT_DECREASE * expected + line.noise
        falls, beyond = (expected <= 0) & (sample.value <= highest), state.length > edge
        accepted = where(state.length >= edge, falls & (beyond | accepted | (slope < 0)), accepted)
        if not self.retries:
            again, _ = self.search.start(line)
            search, failed = choose(beyond, again, search), failed & ~beyond
            length = where(beyond, edge, jnp.minimum(length, edge))
        failed |= ~accepted & (self.retries | (edge <= 0))
        return search, Verdict(accepted=accepted, failed=failed, length=length)


def _without_early_landing(
    state: DescentState, evaluation: Evaluation, context: Context
) -> tuple[DescentState, Evaluation]:
    """A trial on a bound that switches a term of the model off is refused, the first few times."""
    if not (context.squares and context.region.bounded):
        return state, evaluation
    refused = jnp.any(context.region.touches(state.trial) & (state.trial != state.point.x))
    refused &= loses_effect(state.point.evaluation, evaluation) & (state.retreats < _MOST_RETREATS)
    value = where(refused, np.inf, evaluation.value)
    return state._replace(retreats=state.retreats + refused), evaluation._replace(value=value)


def _within_bounds(proposal: Proposal, iterate: _Iterate, context: Context) -> Proposal:
    movable = iterate.free & context.region.allows(iterate.point.x, proposal.direction)
    return proposal._replace(direction=where(movable, proposal.direction, 0))


def _off_saddle(
    state: DescentState, iterate: _Iterate, on_saddle: Array, context: Context
) -> DescentState:
    direction, slope = lazy_cond(
        on_saddle,
        lambda: saddle_escape(iterate.point, iterate.gradient, iterate.free, context),
        (state.direction, state.slope),
    )
    return state._replace(direction=direction, slope=slope)
