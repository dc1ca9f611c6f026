"""SQP's state, and the merit function by which it judges a trial.

The merit is f plus a weighted sum of the violations or, while feasibility is being restored, half
the sum of their scaled squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import convergence
from ...core.constraints import constraint_scales
from ...core.control import epsilon, where
from ...core.linalg import dot
from ...core.method import Context, Point
from ..searches.line import SUFFICIENT_DECREASE
from .local_model import QpStep

_ROUNDING = 4  # the error of a computed value, in multiples of eps times its terms
_SHORTEST_LENGTH = 1e-3  # below this share of the step, a new plan serves better than a retreat
# A solution minimises the merit only if each weight exceeds its multiplier, here by this factor.
_WEIGHT_MARGIN = 1.5
# A constraint without a multiplier may still be violated by the step, so it keeps this weight,
# relative to the changes in f.
_LEAST_WEIGHT = 1e-6
# Where its gradient vanishes, a constraint's scale is this share of its violation.
_LEAST_SCALE = 1e-3


class SqpState(NamedTuple):
    """Merits are comparable only while `plan`, `weights` and `scales` stay the same."""

    trial: Array
    point: Point
    multipliers: Array
    plan: QpStep
    length: Array
    corrected: Array  # the step has had its second-order correction
    weights: Array  # of the violations in the merit function
    scales: Array  # of the violations while they alone are lowered
    predicted: Array  # the decrease in merit at full length
    damping: Array
    size: Array  # of the changes in f
    idle: Array  # steps in a row whose gain could not be measured
    perturbations: Array
    perturbed: Array  # the trial is the start or a perturbation, and is taken if it is finite


class Judgement(NamedTuple):
    """How a trial fared by the merit function."""

    gain: Array
    expected: Array
    in_noise: Array  # both are lost in rounding
    accepted: Array
    failed: Array  # and no shorter step is worth trying


def merit(state: SqpState, point: Point, context: Context) -> Array:
    excess = context.sides.excess(point.evaluation.constraints)
    squares = dot(excess / state.scales, excess / state.scales) / 2
    value = where(state.plan.restoring, squares, point.value + dot(state.weights, jnp.abs(excess)))
    return where(point.value < np.inf, value, np.inf)


def merit_noise(state: SqpState, context: Context) -> Array:
    """The rounding error of the merit at `state.point`."""
    point, rounding = state.point, _ROUNDING * epsilon(state.trial)
    errors = rounding * constraint_scales(point, context)
    excess = jnp.abs(context.sides.excess(point.evaluation.constraints))
    own = convergence.noise(point, context.limits) + rounding * dot(
        jnp.abs(point.gradient), jnp.abs(point.x)
    )
    return where(
        state.plan.restoring,
        dot(excess / state.scales, errors / state.scales),
        own + dot(state.weights, errors),
    )


def judge_trial(state: SqpState, tried: Point, context: Context) -> Judgement:
    gain = merit(state, state.point, context) - merit(state, tried, context)
    expected, noise = state.length * state.predicted, merit_noise(state, context)
    in_noise = (expected <= noise) & (jnp.abs(gain) <= noise)
    good = state.perturbed | in_noise | (gain > SUFFICIENT_DECREASE * expected)
    accepted = (tried.value < np.inf) & good
    least = _ROUNDING * epsilon(gain) * convergence.reach(state.point.x, context)
    too_short = (state.length < _SHORTEST_LENGTH) | jnp.all(
        jnp.abs(tried.x - state.point.x) <= least
    )
    failed = ~accepted & (state.perturbed | too_short)
    return Judgement(
        gain=gain, expected=expected, in_noise=in_noise, accepted=accepted, failed=failed
    )


def next_weights(state: SqpState, plan: QpStep) -> Array:
    """They rise at once, but fall only halfway to the multipliers, lest the steps cycle."""
    sizes = jnp.abs(plan.multipliers)
    weights = jnp.maximum(_WEIGHT_MARGIN * sizes, (state.weights + sizes) / 2)
    return jnp.maximum(where(plan.restoring, 0, weights), _LEAST_WEIGHT * state.size / state.scales)


def predicted_decrease(state: SqpState, context: Context) -> Array:
    """That of the whole planned step, if f and the constraints were linear."""
    point, step = state.point, state.plan.step
    linear = point.evaluation._replace(
        value=point.value + dot(point.gradient, step),
        constraints=point.evaluation.constraints + dot(point.evaluation.jacobian, step),
    )
    return jnp.abs(merit(state, point, context) - merit(state, Point(point.x, linear), context))


def violation_scales(point: Point, reach: Array, context: Context) -> Array:
    """How much each constraint changes when the variables change by their own sizes."""
    change = dot(jnp.abs(point.evaluation.jacobian), reach)
    excess = jnp.abs(context.sides.excess(point.evaluation.constraints))
    size = jnp.maximum(change, _LEAST_SCALE * excess)
    return where(size > 0, size, 1)
