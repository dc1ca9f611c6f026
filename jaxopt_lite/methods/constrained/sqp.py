"""Sequential quadratic programming with exact second derivatives.

A refused step is first corrected for the constraints' curvature, and then shortened.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import convergence
from ...core.constraints import is_feasible
from ...core.control import choose, counter, epsilon, first_status, flag, where
from ...core.linalg import dot
from ...core.method import Context, Evaluation, Needs, Point, Report, WithConstraints
from ...core.status import RUNNING, Status
from ..subproblems import tie_breaker
from .local_model import QpStep, plan_step
from .merit import (
    Judgement,
    SqpState,
    judge_trial,
    merit,
    merit_noise,
    next_weights,
    predicted_decrease,
    violation_scales,
)
from .termination import termination

# The damping is relative to a Hessian whose diagonal is at most 1.
_FIRST_DAMPING = 1e-2  # the first multipliers are 0, so the first Hessian is not to be trusted
_GOOD_GAIN_DIVISOR = 4  # a whole step is good if it gains a quarter of the linear prediction
_DAMPING_FALL = 0.1  # after a good step: a few of them lead to Newton's own
_MOST_DAMPING_RISE = 100  # after a failure; a shortened step raises it in proportion, up to this
_DAMPING_AFTER_RETREAT = 1e-3  # at least, since less would hardly change the next step
_LEAST_DAMPING_POWER = 0.75  # of eps: it must still show beside the diagonal

# A retreat keeps between these shares of the length, as in Armijo's search.
_LEAST_KEPT, _MOST_KEPT = 0.1, 0.5
# Signs that f stands in the way of feasibility: a step cut to this length, or so many idle ones.
_RESTORE_BELOW_LENGTH, _RESTORE_AFTER_IDLE = 0.02, 2
_IDLE_RESTORATION = 1e-7  # a restoration that gains only this share of the merit is idle

_MAX_PERTURBATIONS = 4  # trades escapes from local minima of the violation against a prompt verdict
# Sizes of perturbations, as shares of x. A small one is enough to leave a saddle. A minimum of the
# violation has a basin, so they begin larger and grow, up to a limit.
_SADDLE_PERTURBATION = 0.01
_FIRST_PERTURBATION, _PERTURBATION_GROWTH, _LARGEST_PERTURBATION = 0.3, 3, 3


@dataclasses.dataclass(frozen=True)
class SQP(WithConstraints):
    """The method `"sqp"`, for any smooth constraints c with Jacobian J.

        minimise g'd + d'Wd / 2 subject to lower <= c + J d <= upper, and to the bounds

    W is the Hessian of the Lagrangian. A step is judged by f plus a weighted sum of violations.
    Where the linearised constraints cannot be met, it lowers the squared violation instead.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., chapter 18.

    Example:
        >>> f, disc = lambda x: -x[0] - x[1], jl.Constraint(lambda x: x @ x, upper=2)
        >>> found = jl.minimize(f, [0, 0], constraints=[disc], method=jl.SQP())
        >>> print(found.x.round(3))
        [1. 1.]
    """

    needs = Needs.HESSIAN

    def default_steps(self, size: int) -> int:
        return 500 + 50 * size

    def weigh(self, state: SqpState, constraints: Array, context: Context) -> Array:
        """The multipliers that the trial will have if it is accepted."""
        planned = where(state.plan.restoring, 0, state.plan.multipliers)
        return state.multipliers + state.length * (planned - state.multipliers)

    def init(self, start: Point, context: Context) -> SqpState:
        zero, zeros = jnp.zeros_like(start.value), start.evaluation.constraints
        still = jnp.zeros_like(start.x)
        return SqpState(
            trial=start.x,
            point=start,
            multipliers=zeros,
            plan=QpStep(
                step=still,
                multipliers=zeros,
                bound_multipliers=still,
                damping=zero,
                convex=flag(),
                restoring=flag(),
            ),
            length=zero,
            corrected=flag(),
            weights=zeros,
            scales=zeros + 1,
            predicted=zero,
            damping=zero + _FIRST_DAMPING,
            size=zero,
            idle=counter(),
            perturbations=counter(),
            perturbed=flag(True),
        )

    def step(
        self, state: SqpState, evaluation: Evaluation, context: Context
    ) -> tuple[SqpState, Report]:
        tried = Point(state.trial, evaluation)
        outcome = judge_trial(state, tried, context)
        ended = outcome.accepted | outcome.failed
        point = choose(outcome.accepted, tried, state.point)
        feasible, reach = is_feasible(point, context), convergence.reach(point.x, context)
        multipliers = self.weigh(state, evaluation.constraints, context)
        moved = _moved(state, outcome, point, multipliers, reach, context)

        corrects = ~ended & (evaluation.value < np.inf) & ~state.corrected & ~state.plan.restoring
        plan = plan_step(
            point,
            context,
            needed=ended | corrects,
            values=_constraint_values(point, tried, corrects),
            multipliers=moved.multipliers,
            last=state.plan,
            damping=moved.damping,
            size=moved.size,
            scales=moved.scales,
            reach=reach,
            restoring=~feasible & _makes_no_headway(state, outcome, moved.idle),
        )
        following, status = _conclude(
            _following(moved, plan, context), ended, feasible, reach, context
        )
        state = choose(ended, following, _retried(state, outcome, corrects, plan, reach, context))
        trial = where(jnp.isnan(state.trial), point.x, state.trial)
        return state._replace(trial=trial), Report(accepted=outcome.accepted, status=status)


def _moved(
    state: SqpState,
    outcome: Judgement,
    point: Point,
    multipliers: Array,
    reach: Array,
    context: Context,
) -> SqpState:
    """The state at `point`, still with the old plan."""
    keeps_scales = state.plan.restoring & ~state.perturbed
    return state._replace(
        point=point,
        multipliers=where(outcome.accepted, multipliers, state.multipliers),
        damping=_next_damping(state, outcome),
        # It falls by half at most, so that it outlasts a gradient that vanishes.
        size=jnp.maximum(jnp.max(jnp.abs(point.gradient) * reach), state.size / 2),
        scales=where(keeps_scales, state.scales, violation_scales(point, reach, context)),
        idle=_idle_steps(state, outcome, context),
    )


def _idle_steps(state: SqpState, outcome: Judgement, context: Context) -> Array:
    slight = where(state.plan.restoring, _IDLE_RESTORATION * merit(state, state.point, context), 0)
    negligible = outcome.gain <= merit_noise(state, context) + slight
    no_gain = outcome.failed | outcome.accepted & negligible
    idle = where(no_gain, state.idle + 1, where(outcome.accepted, 0, state.idle))
    return where(state.perturbed, 0, idle)


def _next_damping(state: SqpState, outcome: Judgement) -> Array:
    """Less after a good whole step, and more after one that had to be shortened."""
    eps, whole = epsilon(state.damping), state.length == 1
    good = outcome.in_noise | whole & (outcome.gain > outcome.expected / _GOOD_GAIN_DIVISOR)
    change = where(whole, 1, jnp.minimum(1 / state.length, _MOST_DAMPING_RISE))
    change = where(good, _DAMPING_FALL, change)
    change = where(outcome.accepted & ~state.perturbed, change, 1)
    damping = state.damping * where(outcome.failed, _MOST_DAMPING_RISE, change)
    retreated = outcome.failed | outcome.accepted & (state.length < 1)
    damping = where(retreated, jnp.maximum(damping, _DAMPING_AFTER_RETREAT), damping)
    return jnp.clip(damping, eps**_LEAST_DAMPING_POWER, 1 / eps)


def _constraint_values(point: Point, tried: Point, corrects: Array) -> Array:
    """With the constraints as the trial found them, the program gives a second-order correction."""
    shifted = tried.evaluation.constraints - dot(point.evaluation.jacobian, tried.x - point.x)
    return where(corrects, shifted, point.evaluation.constraints)


def _makes_no_headway(state: SqpState, outcome: Judgement, idle: Array) -> Array:
    cut_short = outcome.accepted & ~state.perturbed & (state.length < _RESTORE_BELOW_LENGTH)
    return outcome.failed | cut_short | (idle > _RESTORE_AFTER_IDLE)


def _following(state: SqpState, plan: QpStep, context: Context) -> SqpState:
    """The state that tries the whole of a new plan."""
    state = state._replace(
        trial=context.region.move(state.point.x, plan.step),
        plan=plan,
        length=jnp.ones_like(state.length),
        corrected=flag(),
        perturbed=flag(),
        weights=next_weights(state, plan),
    )
    return state._replace(predicted=predicted_decrease(state, context))


def _conclude(
    state: SqpState, ended: Array, feasible: Array, reach: Array, context: Context
) -> tuple[SqpState, Array]:
    """The status. A point that is infeasible or may be a saddle is perturbed before it is final."""
    converged, stalled = termination(state, feasible, reach, context)
    maybe_saddle = converged & ~state.plan.convex & (state.perturbations < 1)
    perturbs = stalled & ~converged & ~feasible | maybe_saddle
    perturbs &= state.perturbations < _MAX_PERTURBATIONS
    status = first_status(
        (perturbs | ~ended, RUNNING),
        (converged, Status.CONVERGED),
        (stalled & feasible, Status.STALLED),
        (stalled, Status.INFEASIBLE),
    )
    state = state._replace(multipliers=where(converged, state.plan.multipliers, state.multipliers))
    return choose(perturbs, _perturbed(state, converged, reach, context), state), status


def _perturbed(state: SqpState, on_saddle: Array, reach: Array, context: Context) -> SqpState:
    """Off a point where the violation is stationary, or f is at a constrained saddle."""
    x, count = state.point.x, state.perturbations
    # Successive perturbations differ in their pattern of signs.
    signs = 1 - 2 * ((count * (lax.iota(np.int32, len(x)) + 1) + count // 2) % 2)
    direction = tie_breaker(x, jnp.ones(x.shape, bool), context.region) * signs.astype(x.dtype)
    direction = where(context.region.allows(x, direction), direction, -direction)
    grown = _FIRST_PERTURBATION * _PERTURBATION_GROWTH ** count.astype(x.dtype)
    share = where(on_saddle, _SADDLE_PERTURBATION, jnp.minimum(grown, _LARGEST_PERTURBATION))
    return state._replace(
        trial=context.region.clip(x + direction * reach * share),
        perturbations=count + 1,
        perturbed=flag(True),
        damping=jnp.full_like(state.damping, _FIRST_DAMPING),
    )


def _retried(
    state: SqpState,
    outcome: Judgement,
    corrects: Array,
    correction: QpStep,
    reach: Array,
    context: Context,
) -> SqpState:
    """After a refused trial: the corrected step if it is near the first, or else a shorter one."""
    step = state.plan.step
    near = jnp.max(jnp.abs(correction.step - step) / reach) < jnp.max(jnp.abs(step) / reach) / 2
    usable = corrects & ~correction.restoring & near
    parabola = jnp.nan_to_num(outcome.expected / (2 * (outcome.expected - outcome.gain)))
    length = where(usable, 1, state.length * jnp.clip(parabola, _LEAST_KEPT, _MOST_KEPT))
    trial = context.region.move(state.point.x, where(usable, correction.step, length * step))
    return state._replace(trial=trial, length=length, corrected=flag(True))
