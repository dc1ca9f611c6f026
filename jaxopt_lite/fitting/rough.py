"""The first steps of a fit in float32, where they cost a third.

They are those of Levenberg and Marquardt, without the care that hard cases need: at any sign of
one the attempt is given up, and the fit begins at its own start. Otherwise it begins at this end.
No verdict rests on float32.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import choose, counter, flag, lazy_cond, where
from ..core.linalg import diagonal, dot, factor, outer, symmetric
from ..core.method import Evaluation, Needs, Point
from ..core.problem import Problem
from ..engine.driver import HeadStart
from ..methods import trust
from ..methods.subproblems import Quadratic, levenberg_step
from ..tracing.narrowed import narrowed_data

_MOST_CALLS, _SPARE_CALLS = 40, 5  # the second are kept for float64, under a limit of the user's
_LEAST_PIVOT = 1e-5  # of its diagonal entry: a smaller one leaves a step two digits
# Shares of the cost. Float32 cannot judge a gain below the first. It is done when the step after
# the next is expected to gain less than the second.
_UNJUDGED, _ENOUGH = 1e-4, 2e-12
_SLOW = 0.25  # a step that leaves this share of the promise has met the rounding, or a long crawl
_SETTLED = 3e-5  # of each parameter: the end of a fit to exact data
# This share of the way is left to go when an amplitude is solved for, so that the cost that remains
# is not only the rounding of a difference.
_SHORT_OF_IT = 0.01


class _RoughState(NamedTuple):
    trial: Array
    step: Array  # that leads there
    point: Point
    scale: Array  # the squares of those of a trust region
    radius: Array  # its square
    length: Array  # the square of that of the trial
    predicted: Array
    rate: Array  # the share of the promise that the last step left
    whole: Array
    steps: Array
    calls: Array
    has_arrived: Array


@dataclasses.dataclass(frozen=True)
class RoughFit:
    """A `Program`. Its objective computes in float32."""

    objective: Any
    amplitude: int | None  # the parameter that the model is proportional to

    def start(self, problem: Problem) -> _RoughState:
        x = problem.region.clip(problem.x0).astype(np.float32)
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        return _RoughState(
            trial=x,
            step=zeros,
            point=Point(x, self.objective.blank(x, Needs.HESSIAN)),
            scale=zeros,
            radius=zero,
            length=zero,
            predicted=zero,
            rate=zero,
            whole=flag(),
            steps=counter(),
            calls=counter(),
            has_arrived=flag(),
        )

    def step(self, state: _RoughState, given: Problem) -> tuple[_RoughState, Array]:
        problem, first, before = narrowed_data(given), state.calls == 0, state.point.value
        tried = Point(state.trial, self.objective.evaluate(state.trial, problem, Needs.HESSIAN)[0])
        if self.amplitude is not None:
            tried = _projected(tried, self.amplitude, state.point.x, problem)
        gain = before - tried.value
        is_unjudged = state.whole & (jnp.maximum(state.predicted, -gain) < _UNJUDGED * before)
        ratio = where(is_unjudged | first, 1, gain / state.predicted)
        accepted = ratio > trust.ACCEPTABLE
        point = choose(accepted, tried, state.point)

        hessian, squares = symmetric(point.hessian), diagonal(point.hessian)
        scale = trust.squared_scale(point, problem.x0)
        scale = jnp.maximum(
            scale, where(accepted, trust.SCALE_MEMORY**2, jnp.float32(1)) * state.scale
        )
        radius = where(first, dot(scale, point.x * point.x), _next_radius(state, ratio))
        factors = factor(hessian)
        newton = -factors.solve(point.gradient)
        promise, length = -dot(point.gradient, newton) / 2, dot(scale, newton * newton)
        whole, is_clear = length <= radius, jnp.all(factors.pivots > _LEAST_PIVOT * squares)
        is_clear &= (length + point.value < np.inf) & jnp.all(squares > 1e-30)
        step, length, predicted = lazy_cond(
            is_clear & ~whole, lambda: _within(point, scale, radius), (newton, length, promise)
        )
        if self.amplitude is None:  # a leap is left to the full method
            is_clear &= ~first | whole | ~jnp.any(trust.leaps(point)[1])

        trial, calls, steps = point.x + step, state.calls + 1, state.steps + (accepted & ~first)
        rate = where(accepted & state.whole, promise / state.predicted, 1)
        has_arrived = promise * jnp.minimum(rate, 1) <= _ENOUGH * point.value
        has_arrived |= is_unjudged & (rate > _SLOW)
        has_arrived |= jnp.all(jnp.abs(newton) <= _SETTLED * jnp.abs(point.x))
        is_clear &= ~jnp.any(problem.region.touches(trial))
        most = jnp.minimum(given.limits.max_steps, given.limits.max_evals)
        is_clear &= calls < jnp.minimum(most - _SPARE_CALLS, _MOST_CALLS)
        has_arrived &= whole & is_clear
        after = _RoughState(
            trial=trial,
            step=step,
            point=point,
            scale=scale,
            radius=radius,
            length=length,
            predicted=predicted,
            rate=rate,
            whole=whole,
            steps=steps,
            calls=calls,
            has_arrived=has_arrived,
        )
        return after, has_arrived | ~is_clear

    def finish(self, state: _RoughState, problem: Problem) -> HeadStart:
        dtype, counts = problem.x0.dtype, state.has_arrived
        end = state.point.x.astype(dtype) + state.step.astype(dtype)
        return HeadStart(
            x=problem.region.clip(where(counts, end, problem.x0)),
            fall=jnp.zeros((), dtype),
            steps=where(counts, state.steps + 1, 0),
            calls=where(counts, state.calls, 0),
            learnt=state.rate,
        )


def _next_radius(state: _RoughState, ratio: Array) -> Array:
    earned = trust.widening(ratio, flag()) ** 2 * state.length
    return where(ratio > trust.POOR, jnp.maximum(state.radius, earned), state.length / 16)


def _within(point: Point, scale: Array, radius: Array) -> tuple[Array, Array, Array]:
    """The step, the square of its length, and the decrease that it is expected to give."""
    unit = lax.rsqrt(scale)
    model = Quadratic(point.gradient * unit, symmetric(point.hessian) * outer(unit, unit))
    step = levenberg_step(model, jnp.sqrt(radius))
    return step * unit, dot(step, step), model.decrease(step)


def _projected(point: Point, k: int, before: Array, problem: Problem) -> Point:
    """With the best amplitude, whose effect on the normal equations is known without a pass.

    Only a shape that explains half of the data has its amplitude solved for, and never to the other
    sign: the fit could otherwise settle in another minimum than plain steps would.
    """
    (x, (value, gradient, hessian, *_)), is_it = point, np.arange(len(point.x)) == k
    hessian, slope = symmetric(hessian), gradient[k]
    change = -(1 - _SHORT_OF_IT) * slope / hessian[k, k]
    new, lowered = x[k] + change, value + change * (slope + change * hessian[k, k] / 2)
    moved = where(is_it, new, x)
    serves = (new * before[k] > 0) & (new * new * hessian[k, k] > 2 * lowered) & (lowered > 0)
    serves &= ~problem.region.touches(moved)[k]
    factors = where(is_it, 1, new / x[k])
    gradient = (gradient + change * hessian[k]) * factors
    better = Point(moved, Evaluation(lowered, gradient, hessian * outer(factors, factors)))
    return choose(serves, better, point)
