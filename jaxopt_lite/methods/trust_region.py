"""The skeleton of every trust-region method.

Minimise a quadratic model of f within a radius, in variables scaled by the model's diagonal.
Accept the step if f falls, and widen or narrow the radius by how well the model predicted it.
Variables that the gradient presses against a bound stay out of the model.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import convergence
from ..core.control import choose, counter, epsilon, first_status, flag, where
from ..core.linalg import diagonal, dot, factor, norm, outer, restricted, symmetric
from ..core.method import Context, Evaluation, Needs, Point, Report
from ..core.status import Status
from .subproblems import Quadratic

import os
DECAY = float(os.environ.get("DECAY", 0.5)); R0 = float(os.environ.get("R0", 1)); GROW = float(os.environ.get("GROW", 4))


class TrustState(NamedTuple):
    trial: Array
    point: Point
    scale: Array  # D: the radius bounds |D d|
    radius: Array
    length: Array  # |D d| of the trial
    predicted: Array  # the decrease that the model expects of the trial
    promise: Array  # the decrease that it expects of its own minimum
    whole: Array  # the trial is that minimum
    narrowed: Array  # the last step whose effect could be measured narrowed the radius


class TrustMethod(abc.ABC):
    needs = Needs.HESSIAN

    def default_steps(self, size: int) -> int:
        return 1000 + 200 * size

    @abc.abstractmethod
    def _step_within(self, model: Quadratic, radius: Array) -> Array:
        """A step for a model whose own minimum is out of reach."""

    def _fault(self, point: Point, free: Array, scale: Array, context: Context) -> Array:
        """Whether the function has stopped responding to its variables."""
        return flag()

    def init(self, start: Point, context: Context) -> TrustState:
        zero, scale = jnp.zeros_like(start.value), jnp.zeros_like(start.x)
        return TrustState(start.x, start, scale, zero, zero, zero, zero, flag(), flag())

    def step(
        self, state: TrustState, evaluation: Evaluation, context: Context
    ) -> tuple[TrustState, Report]:
        first, region, eps = context.first, context.region, epsilon(state.trial)
        gain, noise = state.point.value - evaluation.value, _noise(state.point)
        # Below the rounding error of f a step cannot be judged, but the gradient still guides it.
        blind = (jnp.abs(state.predicted) <= noise) & (jnp.abs(gain) <= noise)
        accepted = first | blind | (gain > 1e-4 * jnp.abs(state.predicted))
        point = choose(accepted, Point(state.trial, evaluation), state.point)

        hessian = symmetric(point.hessian)
        curvature = jnp.sqrt(jnp.abs(diagonal(hessian)))
        scale = jnp.maximum(curvature, where(accepted, DECAY * state.scale, state.scale))
        ratio = gain / jnp.abs(state.predicted)
        poor = ~first & ~blind & ~(ratio > 0.25)
        growth = where(blind | (jnp.abs(ratio - 1) < 0.02), GROW, where(ratio > 0.75, 2, jnp.ones_like(ratio)))
        radius = where(poor, state.length / 4, jnp.maximum(state.radius, growth * state.length))
        extent = R0 * norm(scale * point.x)
        radius = where(first, where(extent > 0, extent, np.inf), radius)

        free = region.allows(point.x, -point.gradient)
        gradient = where(free, point.gradient, 0)
        unit = where(scale > 0, 1 / scale, 0)
        model = Quadratic(gradient * unit, restricted(hessian * outer(unit, unit), free & (scale > 0)))
        newton = -factor(model.hessian).solve(model.gradient)
        if point.evaluation.newton is not None:
            newton = point.evaluation.newton * scale
        promise = -dot(model.gradient, newton) / 2

        rounding = (2 * eps) ** 2 * dot(curvature * point.x, curvature * point.x)
        converged = (
            convergence.gain_is_small(point.value, promise, context, rounding)
            | convergence.step_is_small(point.x, newton * unit, context)
            | convergence.gradient_is_small(point, gradient, context.limits.gtol, context)
        )
        moved = jnp.abs(state.trial - state.point.x)
        negligible = jnp.all(moved <= convergence.resolution(point.x, 4 * eps, context))
        no_better = where(state.whole, promise >= 0.95 * state.promise, state.narrowed)
        stuck = ~first & (blind & no_better | ~accepted & (negligible | ~(radius > 0)))
        at_rest = convergence.any_relative_test(context) & (
            (promise <= eps**0.5 * jnp.abs(point.value) + 100 * noise)
            | jnp.all(jnp.abs(newton * unit) <= eps**0.5 * jnp.abs(point.x))
            | convergence.is_at_rest(point, gradient, context)
        )
        status = first_status(
            ((converged | stuck) & self._fault(point, free, scale, context), Status.FLAT),
            (converged | stuck & at_rest, Status.CONVERGED),
            (stuck, Status.STALLED),
        )

        whole = norm(newton) <= radius
        if region.bounded:
            whole &= jnp.all(region.clip(point.x + newton * unit) == point.x + newton * unit)
        needed = ~whole & (status < 0)
        step = self._restricted_step(needed, model, newton, radius, point.x, unit, context)
        predicted = where(whole, promise, model.decrease(step))
        narrowed = where(blind, state.narrowed, poor)
        trial = region.move(point.x, step * unit)
        state = TrustState(trial, point, scale, radius, norm(step), predicted, promise, whole, narrowed)
        return state, Report(accepted, status)

    def _restricted_step(
        self,
        needed: Array,
        model: Quadratic,
        newton: Array,
        radius: Array,
        x: Array,
        unit: Array,
        context: Context,
    ) -> Array:
        """Where `needed`, the step within the radius and the box; elsewhere Newton's.

        Variables that cross a bound are pinned to it and the others are solved for again, so
        that a minimum on a bound is reached as fast as one inside.
        """
        region = context.region

        def attempt(carried: tuple[Array, ...]) -> tuple[Array, ...]:
            _, best, pinned, offset, count = carried
            if not region.bounded:
                return flag(), self._step_within(model, radius), pinned, offset, count
            gradient = where(pinned, 0, model.gradient + dot(model.hessian, offset))
            rest = Quadratic(gradient, restricted(model.hessian, ~pinned))
            step = where(pinned, offset, self._step_within(rest, radius))
            room = region.room(x, step * unit)
            crossed = ~pinned & (room < 1)
            step = where(crossed, room * step, step)
            best = where((count == 0) | (model.decrease(step) > model.decrease(best)), step, best)
            pinned |= crossed
            return jnp.any(crossed) & (count < 3), best, pinned, where(pinned, step, 0), count + 1

        first = (needed, newton, jnp.zeros(x.shape, bool), jnp.zeros_like(x), counter())
        return lax.while_loop(lambda carried: carried[0], attempt, first)[1]


def _noise(point: Point) -> Array:
    """The rounding error of f: its own, and that of terms as large as the variables make them."""
    size = jnp.sqrt(dot(jnp.abs(diagonal(point.hessian)) * point.x, point.x))
    value = jnp.abs(point.value)
    return 4 * epsilon(value) * (value + size * jnp.sqrt(value))
