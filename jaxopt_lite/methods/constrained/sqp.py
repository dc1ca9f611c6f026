"""Sequential quadratic programming with exact second derivatives.

Each step minimises a quadratic model of the Lagrangian within the linearised constraints and the
bounds. It is judged by f plus a weighted sum of violations; a refused step is first corrected for
the constraints' curvature, and then shortened. Where the linearised constraints cannot be met, the
step lowers the squared violation instead. Choose it for any smooth constraints.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import convergence
from ...core.constraints import constraint_scales, is_feasible, lagrangian_gradient
from ...core.control import choose, counter, epsilon, first_status, flag, tiny, where
from ...core.linalg import diagonal, dot
from ...core.method import Context, Evaluation, Needs, Point, Report
from ...core.status import Status
from ..subproblems import leaning
from .local_model import Plan, plan_step

_FIRST_DAMPING = 1e-2
_KICKS = 4


class SqpState(NamedTuple):
    trial: Array
    point: Point
    multipliers: Array
    plan: Plan
    length: Array
    corrected: Array  # the step has had its second-order correction
    weights: Array  # of the violations in the merit function
    scales: Array  # of the violations while they alone are lowered
    predicted: Array  # the decrease in merit at full length
    damping: Array
    size: Array  # of the changes in f
    idle: Array  # steps in a row whose gain could not be measured
    kicks: Array
    kicked: Array  # the trial is a jump away from a dead end, and is taken if it is finite


@dataclasses.dataclass(frozen=True)
class SQP:
    """The method `"sqp"`."""

    needs = Needs.HESSIAN

    def default_steps(self, size: int) -> int:
        return 500 + 50 * size

    def weigh(self, state: SqpState, constraints: Array, context: Context) -> Array:
        """The multipliers that the trial will have if it is accepted."""
        planned = where(state.plan.restoring, 0, state.plan.multipliers)
        return state.multipliers + state.length * (planned - state.multipliers)

    def init(self, start: Point, context: Context) -> SqpState:
        zero, none, zeros = jnp.zeros_like(start.value), counter(), start.evaluation.constraints
        plan = Plan(jnp.zeros_like(start.x), zeros, jnp.zeros_like(start.x), zero, flag(), flag())
        return SqpState(
            start.x,
            start,
            zeros,
            plan,
            zero,
            flag(),
            zeros,
            zeros + 1,
            zero,
            zero + _FIRST_DAMPING,
            zero,
            none,
            none,
            flag(True),
        )

    def step(
        self, state: SqpState, evaluation: Evaluation, context: Context
    ) -> tuple[SqpState, Report]:
        tried, eps, was_restoring = (
            Point(state.trial, evaluation),
            epsilon(state.trial),
            state.plan.restoring,
        )
        gain, noise = (
            _merit(state, state.point, context) - _merit(state, tried, context),
            _noise(state, context),
        )
        expected, finite = state.length * state.predicted, evaluation.value < np.inf
        blind = (expected <= noise) & (jnp.abs(gain) <= noise)
        accepted = finite & (state.kicked | blind | (gain > 1e-4 * expected))
        point = choose(accepted, tried, state.point)
        feasible, reach = is_feasible(point, context), _reach(point, context)
        moved = jnp.abs(state.trial - state.point.x)
        failed = ~accepted & (
            state.kicked | (state.length < 1e-3) | jnp.all(moved <= 4 * eps * reach)
        )
        corrects = ~accepted & ~failed & finite & ~state.corrected & ~was_restoring
        idle = where(
            failed
            | accepted
            & (gain <= noise + where(was_restoring, 1e-7 * _merit(state, point, context), 0)),
            state.idle + 1,
            where(accepted, 0, state.idle),
        )
        idle = where(state.kicked, 0, idle)

        multipliers = where(
            accepted, self.weigh(state, evaluation.constraints, context), state.multipliers
        )
        easing = where(
            state.length == 1,
            where(gain > 0.25 * expected, 0.1, jnp.ones_like(gain)),
            jnp.minimum(1 / state.length, 100),
        )
        damping = where(
            accepted & ~state.kicked, state.damping * where(blind, 0.1, easing), state.damping
        )
        damping = where(
            failed | accepted & (state.length < 1),
            jnp.maximum(where(failed, 100 * damping, damping), 1e-3),
            damping,
        )
        damping = jnp.clip(damping, eps**0.75, 1 / eps)
        size = jnp.maximum(jnp.max(jnp.abs(point.gradient) * reach), state.size / 2)
        scales = where(was_restoring & ~state.kicked, state.scales, _lengths(point, reach, context))
        shift = evaluation.constraints - dot(point.evaluation.jacobian, state.trial - point.x)
        values = where(corrects, shift, point.evaluation.constraints)
        gives_up_f = ~feasible & (
            failed | accepted & ~state.kicked & (state.length < 0.02) | (idle > 2)
        )
        replans = accepted | failed | corrects
        plan = plan_step(
            replans,
            point,
            values,
            multipliers,
            state.plan,
            damping,
            size,
            scales,
            reach,
            gives_up_f,
            context,
        )

        # A correction that is larger than the step itself is no correction.
        mends = (
            corrects
            & ~plan.restoring
            & (
                jnp.max(jnp.abs(plan.step - state.plan.step) / reach)
                < 0.5 * jnp.max(jnp.abs(state.plan.step) / reach)
            )
        )
        share = jnp.clip(jnp.nan_to_num(expected / (2 * (expected - gain))), 0.1, 0.5)
        retreat = state._replace(length=state.length * share, corrected=flag(True))
        retreat = retreat._replace(
            trial=where(
                mends,
                context.region.move(point.x, plan.step),
                context.region.move(point.x, retreat.length * state.plan.step),
            ),
            length=where(mends, 1, retreat.length),
        )

        pressure = jnp.abs(plan.multipliers)
        weights = where(
            plan.restoring, 0, jnp.maximum(1.5 * pressure, (state.weights + pressure) / 2)
        )
        # A constraint that is not pressed on may still be broken by the step.
        weights = jnp.maximum(weights, 1e-6 * size / scales)
        fresh = SqpState(
            context.region.move(point.x, plan.step),
            point,
            multipliers,
            plan,
            jnp.ones_like(gain),
            flag(),
            weights,
            scales,
            gain,
            damping,
            size,
            idle,
            state.kicks,
            flag(),
        )
        linear = point.evaluation._replace(
            value=point.value + dot(point.gradient, plan.step),
            constraints=point.evaluation.constraints + dot(point.evaluation.jacobian, plan.step),
        )
        fresh = fresh._replace(
            predicted=jnp.abs(
                _merit(fresh, point, context) - _merit(fresh, Point(point.x, linear), context)
            )
        )

        converged, stuck = _verdict(fresh, feasible, reach, context)
        dead_end = stuck & ~converged & ~feasible | converged & ~plan.convex & (state.kicks < 1)
        kicks = dead_end & (state.kicks < _KICKS)
        status = first_status(
            (kicks | ~(accepted | failed), -1),
            (converged, Status.CONVERGED),
            (stuck & feasible, Status.STALLED),
            (stuck, Status.INFEASIBLE),
        )
        fresh = fresh._replace(multipliers=where(converged, plan.multipliers, multipliers))
        fresh = choose(kicks, _kicked(fresh, converged, reach, context), fresh)
        state = choose(accepted | failed, fresh, retreat)
        return state._replace(trial=where(jnp.isnan(state.trial), point.x, state.trial)), Report(
            accepted, status
        )


def _reach(point: Point, context: Context) -> Array:
    return jnp.maximum(jnp.abs(point.x), convergence.typical(context))


def _lengths(point: Point, reach: Array, context: Context) -> Array:
    """How much each constraint changes when the variables change by their own sizes."""
    change = dot(jnp.abs(point.evaluation.jacobian), reach)
    size = jnp.maximum(change, 1e-3 * jnp.abs(context.sides.excess(point.evaluation.constraints)))
    return where(size > 0, size, 1)


def _merit(state: SqpState, point: Point, context: Context) -> Array:
    excess = context.sides.excess(point.evaluation.constraints)
    squares = dot(excess / state.scales, excess / state.scales) / 2
    merit = where(state.plan.restoring, squares, point.value + dot(state.weights, jnp.abs(excess)))
    return where(point.value < np.inf, merit, np.inf)


def _noise(state: SqpState, context: Context) -> Array:
    point, eps = state.point, epsilon(state.trial)
    blur = 4 * eps * constraint_scales(point, context)
    excess = jnp.abs(context.sides.excess(point.evaluation.constraints))
    own = convergence.noise(point) + 4 * eps * dot(jnp.abs(point.gradient), jnp.abs(point.x))
    return where(
        state.plan.restoring,
        dot(excess / state.scales, blur / state.scales),
        own + dot(state.weights, blur),
    )


def _verdict(
    state: SqpState, feasible: Array, reach: Array, context: Context
) -> tuple[Array, Array]:
    """Whether the point is a solution, and whether there is no way on from it."""
    point, plan, limits = state.point, state.plan, context.limits
    residual = lagrangian_gradient(point.evaluation, plan.multipliers) + plan.bound_multipliers
    miss, scale = jnp.max(jnp.abs(residual) * reach), jnp.max(jnp.abs(point.gradient) * reach)
    level = jnp.maximum(jnp.sqrt(limits.ftol), 100 * limits.xtol)
    balanced = (miss <= level * scale) | convergence.is_borne_out(point, residual, context)
    balanced |= (
        (plan.damping <= 1e-6)
        & jnp.all((diagonal(point.hessian) > 0) | (residual == 0))
        & convergence.is_at_rest(point, residual, context)
    )
    short = convergence.gain_is_small(
        point.value, state.predicted, context, _noise(state, context) / 4
    )
    short |= convergence.step_is_small(point.x, plan.step, context)
    short |= jnp.max(jnp.abs(plan.step) / reach) * (miss + scale) <= limits.gtol * scale
    stuck = (state.idle > 8) | plan.restoring & (
        state.predicted <= 1e-12 * _merit(state, point, context) + tiny(miss)
    ) & ~feasible
    nearly = (miss <= epsilon(miss) ** 0.35 * scale) | convergence.is_at_rest(
        point, residual, context
    )
    nearly &= state.predicted <= epsilon(miss) ** 0.4 * (
        jnp.abs(point.value) + scale + jnp.minimum(context.span, 1)
    )
    converged = short & balanced & is_feasible(
        point, context, 1e-3
    ) | stuck & nearly & feasible & convergence.any_relative_test(context)
    # The Hessian can tell a minimum from a maximum only if it had about the right multipliers.
    stale = dot(jnp.abs(plan.multipliers - state.multipliers), state.scales) > 0.5 * dot(
        jnp.abs(plan.multipliers), state.scales
    )
    return converged & ~plan.restoring & ~(stale & context.first), stuck


def _kicked(state: SqpState, gently: Array, reach: Array, context: Context) -> SqpState:
    """Off a point where the violation is stationary, or f is at a constrained saddle."""
    x, count = state.point.x, state.kicks
    signs = 1 - 2 * ((count * (lax.iota(np.int32, len(x)) + 1) + count // 2) % 2)
    way = leaning(x, jnp.ones(x.shape, bool), context.region) * signs.astype(x.dtype)
    way = where(context.region.allows(x, way), way, -way)
    step = way * reach * where(gently, 0.01, jnp.minimum(0.3 * 3 ** count.astype(x.dtype), 3))
    return state._replace(
        trial=context.region.clip(x + step),
        kicks=count + 1,
        kicked=flag(True),
        damping=jnp.full_like(state.damping, _FIRST_DAMPING),
    )
