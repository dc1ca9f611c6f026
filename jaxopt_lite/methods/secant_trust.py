"""A trust region for a function that integrates, whose Hessian is known only in part.

The model is Gauss-Newton's matrix or, while that predicts worse, the same plus what secants have
shown of the rest (Dennis, Gay and Welsch, 1981). Lengths are shares of the box.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import convergence
from ..core.control import choose, counter, first_status, flag, lazy_cond, tiny, where
from ..core.cube import Cube
from ..core.linalg import dot, factor, norm, outer, restricted, symmetric
from ..core.method import Algorithm, Context, Evaluation, Needs, Point, Report
from ..core.status import RUNNING, Status
from .subproblems import Quadratic, exact_step, tie_breaker
from .trust import GOOD, POOR

_FIRST_RADIUS = 0.1
_WINDOW = 10  # evaluations, over which the gain is measured
_PATIENCE = 300  # windows, for which a search may take to catch up at its present gain
_MOST_PINNINGS = 2
_NOTHING_LEFT, _FAR = 1e-10, 0.3  # a share of the size of f, and the length over which it is sought
# Values count as level within so many least gains, and points as the same within this length.
LEVEL, NEAR = 100, 0.03


class Pace(NamedTuple):
    """How a search is run, as data of its problem."""

    cube: Cube
    effort: Any  # of the integrators
    origin: Any  # the size of f is its distance from this or from 0,
    terms: Any  # plus this. The errors of its integrations show both
    least_gain: Any  # of a window, as a share of that size
    least_step: Any  # of Newton's, below which so little a gain is not waited for
    record: Any  # of earlier rounds; a search that cannot catch up with it ends as STOPPED

    def size(self, value: Any) -> Any:
        xp = value.__array_namespace__()
        return xp.minimum(abs(value), abs(value - self.origin)) + self.terms


class _State(NamedTuple):
    trial: Array
    point: Point
    radius: Array
    step: Array
    secant: Array
    uses_secant: Array
    first_value: Array
    mark: Array  # the value when this window began
    turns: Array


class _Local(NamedTuple):
    """The model, and the box around its point."""

    model: Quadratic
    below: Array
    above: Array

    @property
    def room(self) -> Array:
        """To the bound that the gradient presses toward."""
        return where(self.model.gradient > 0, -self.below, self.above)

    @property
    def free(self) -> Array:
        return (self.room > 0) & (self.below < self.above)

    def damped(self, damping: Any) -> Quadratic:
        """With Coleman and Li's term, which keeps a search from sliding onto a plateau."""
        gradient, free = self.model.gradient, self.free
        matrix = self.model.damped(damping + jnp.abs(gradient) / where(free, self.room, 1))
        return Quadratic(where(free, gradient, 0), restricted(matrix, free))

    def newton(self, gain: Array, reach: float) -> tuple[Array, Array]:
        """Its step and promise. Without curvature, a slope of `gain` over `reach` promises that."""
        gradient, matrix, _ = self.damped(gain / (2 * reach**2) + tiny(gain) ** 0.5)
        step = -factor(matrix).solve(gradient)
        return step, -dot(gradient, step) / 2

    def is_flat(self, level: Array) -> Array:
        """Whether f may stay level further off than `NEAR`."""
        held = where(self.free, 0, jnp.abs(self.model.gradient) * NEAR)
        matrix = self.model.damped(2 * (held - level) / NEAR**2)
        return ~jnp.all(factor(restricted(matrix, self.below < self.above)).pivots > 0)


def _in_the_cube(point: Point, cube: Cube) -> Quadratic:
    widths = cube.widths(point.x)
    return Quadratic(point.gradient * widths, symmetric(point.hessian) * outer(widths, widths))


@dataclasses.dataclass(frozen=True)
class SecantTrust(Algorithm):
    """`Context.bracket` is its `Pace`. It ends as FLAT at a minimum that is not isolated."""

    needs = Needs.HESSIAN

    def default_steps(self, size: int) -> int:
        return 500 + 50 * size

    def init(self, start: Point, context: Context) -> _State:
        radius, blank = jnp.full_like(start.value, _FIRST_RADIUS), jnp.zeros_like(start.hessian)
        return _State(
            start.x, start, radius, 0 * start.x, blank, flag(), start.value, start.value, counter()
        )

    def step(
        self, state: _State, evaluation: Evaluation, context: Context
    ) -> tuple[_State, Report]:
        pace: Pace = context.bracket
        state, accepted = _after_trial(state, Point(state.trial, evaluation), context)
        (x, _), cube = state.point, pace.cube
        known, unit = _in_the_cube(state.point, cube), cube.to_unit(x)
        model = known._replace(hessian=known.hessian + where(state.uses_secant, state.secant, 0))
        lower, upper = context.region.sides(x)
        local = _Local(model, *(where(x == a, 0, cube.to_unit(a) - unit) for a in (lower, upper)))
        status = _status(state, local, context)
        step = _step(
            local, state.radius, tie_breaker(x, local.free, context.region), status == RUNNING
        )
        trial = where(
            step <= local.below, lower, where(step >= local.above, upper, cube.moved(x, step))
        )
        is_over = state.turns % _WINDOW == 0
        state = state._replace(
            trial=context.region.clip(trial),
            step=step,
            mark=where(is_over, state.point.value, state.mark),
            turns=state.turns + 1,
        )
        return state, Report(accepted, status)


def _after_trial(state: _State, tried: Point, context: Context) -> tuple[_State, Array]:
    """With the point, the radius and the secant that follow from it."""
    pace, step = context.bracket, state.step
    old, new = (_in_the_cube(point, pace.cube) for point in (state.point, tried))
    gain, plain = state.point.value - tried.value, old.decrease(step)
    corrected = plain - dot(dot(state.secant, step), step) / 2
    predicted = where(state.uses_secant, corrected, plain)
    # Within the error of the integration a step cannot be judged, but the gradient still guides it.
    noise = pace.least_gain * pace.size(state.point.value) / 10
    in_noise = (jnp.abs(predicted) <= noise) & (jnp.abs(gain) <= noise)
    in_noise &= tried.value <= state.first_value
    accepted, ratio = context.first | (gain > 0) | in_noise, gain / jnp.abs(predicted)
    length, is_poor = norm(step), ~in_noise & ~((ratio > POOR) & (predicted > 0))
    radius = where(
        is_poor, length / 4, jnp.maximum(state.radius, where(ratio > GOOD, 2 * length, 0))
    )
    secant = _updated(state.secant, step, old, new)
    is_judged = jnp.isfinite(gain) & ~in_noise
    after = state._replace(
        point=choose(accepted, tried, state.point),
        radius=where(context.first, state.radius, radius),
        secant=where(
            accepted & ~context.first & jnp.isfinite(jnp.sum(secant)), secant, state.secant
        ),
        uses_secant=where(
            is_judged, jnp.abs(corrected - gain) < jnp.abs(plain - gain), state.uses_secant
        ),
        first_value=where(context.first, tried.value, state.first_value),
    )
    return after, accepted


def _updated(secant: Array, step: Array, old: Quadratic, new: Quadratic) -> Array:
    """It first shrinks to the size that this step shows. NaN without positive curvature."""
    change = new.gradient - old.gradient
    unknown, own = change - dot(old.hessian + new.hessian, step) / 2, dot(secant, step)
    share = jnp.fmin(jnp.abs(dot(unknown, step) / dot(own, step)), 1)
    miss, curvature = unknown - share * own, dot(change, step)
    along = change / where(curvature > 0, curvature, np.nan)
    half = outer(miss - dot(miss, step) / 2 * along, along)
    return share * secant + half + half.T


def _status(state: _State, local: _Local, context: Context) -> Array:
    pace, point, limits = context.bracket, state.point, context.limits
    size = pace.size(point.value)
    least, nothing = pace.least_gain * size, jnp.maximum(limits.ftol, _NOTHING_LEFT) * size
    newton, promise = local.newton(nothing, _FAR)
    converged = (promise <= nothing) | (promise <= least) & (norm(newton) <= pace.least_step)
    converged |= convergence.step_is_small(point.x, newton * pace.cube.widths(point.x), context)
    slopes = where(local.free, point.gradient, 0)
    converged |= convergence.gradient_is_small(point, slopes, limits.gtol, context)
    gain, is_over = state.mark - point.value, (state.turns % _WINDOW == 0) & ~context.first
    is_slow, level = is_over & (gain <= least), LEVEL * least

    def verdict() -> Array:
        is_minimum = converged | (local.newton(level, NEAR)[1] <= level)
        return first_status(
            (~is_minimum, Status.STALLED),
            (local.is_flat(level), Status.FLAT),
            (True, Status.CONVERGED),
        )

    is_behind = (
        is_over & (state.turns > _WINDOW) & (point.value - level - _PATIENCE * gain > pace.record)
    )
    return lazy_cond(converged | is_slow, verdict, first_status((is_behind, Status.STOPPED)))


def _step(local: _Local, radius: Array, tie_break: Array, needed: Array) -> Array:
    """Variables that cross a bound are pinned there, and the others are solved for again."""
    model = local.damped(0)

    def attempt(carried: Any) -> Any:
        _, best, free, offset, count = carried
        gradient = where(free, model.gradient + dot(model.hessian, offset), 0)
        rest = Quadratic(gradient, restricted(model.hessian, free))
        wanted = where(free, exact_step(rest, radius, tie_break), offset)
        step = jnp.clip(where(jnp.isfinite(wanted), wanted, 0), local.below, local.above)
        is_better = (count == 0) | (local.model.decrease(step) > local.model.decrease(best))
        crossed = free & (step != wanted)
        free &= ~crossed
        again = jnp.any(crossed) & (count < _MOST_PINNINGS)
        return again, where(is_better, step, best), free, where(free, 0, step), count + 1

    zeros = jnp.zeros_like(model.gradient)
    step: Array = lax.while_loop(
        lambda c: c[0], attempt, (needed, zeros, local.free, zeros, counter())
    )[1]
    return step
