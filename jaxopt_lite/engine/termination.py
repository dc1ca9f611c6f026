"""The status of a solve, from the method's report and the tests that all methods share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.constraints import is_feasible, lagrangian_gradient, violation
from ..core.control import epsilon, first_status, flag, lazy_cond, lazy_select, where
from ..core.convergence import typical
from ..core.linalg import norm
from ..core.method import Context, Point, Report
from ..core.status import RUNNING, Status
from .run import Run, Trial

# A search that is still gaining this many times further out than it started has no end.
_DIVERGED = 1e20
# A value of -inf proves something if the search keeps coming back to it, with a gain between each
# two of this many, or can get no further.
_PLUNGES = 4
_POLE = 0.1  # the share by which f still falls when a variable near 0 is halved
# A method that neither moves nor gives up in this many evaluations for each variable is stuck.
_MOST_IDLE = 10_000
# A success may lie this many rounding errors above the start, and no more.
_ROUNDINGS = 64


def infeasibility(point: Point, context: Context, share: float = 1.0) -> Array:
    """0 for a point that is feasible to within `share` of the tolerance."""
    if context.sides is None:
        return jnp.zeros_like(point.value)
    return where(
        is_feasible(point, context, share),
        0,
        violation(point.evaluation.constraints, context.sides),
    )


def gradient_norm(state: Any, context: Context) -> Array:
    """Over the free variables; with constraints, that of the Lagrangian; NaN if there is none."""
    point = state.point
    if point.gradient is None:
        return jnp.full_like(point.value, np.nan)
    gradient = (
        point.gradient
        if context.sides is None
        else lagrangian_gradient(point.evaluation, state.multipliers)
    )
    return norm(where(context.region.allows(point.x, -gradient), gradient, 0))


def _passes_absolute_tests(before: Point, state: Any, accepted: Array, context: Context) -> Array:
    limits, point, size = context.limits, state.point, gradient_norm(state, context)
    passes = (limits.gatol > 0) & (size <= limits.gatol)
    if limits.three_part is not None:
        of_value, of_step, of_gradient = limits.three_part
        still = jnp.abs(point.value - before.value) < of_value * (1 + jnp.abs(before.value))
        still &= norm(point.x - before.x) < of_step * (1 + norm(before.x))
        moved = accepted & jnp.any(point.x != before.x)
        passes |= still & moved & ~(size >= of_gradient)
    return passes & (infeasibility(point, context) == 0)


def status_after(before: Point, run: Run, trial: Trial, report: Report, context: Context) -> Array:
    """RUNNING, or why the solve ends. `before` is the method's point before this trial."""
    tried, finite = trial.point, trial.finite
    first, limits, point = context.first, context.limits, run.method.point
    converged = (report.status == Status.CONVERGED) | _passes_absolute_tests(
        before, run.method, report.accepted, context
    )
    slack = _ROUNDINGS * epsilon(point.x) + (0 if context.sides is None else limits.ctol)
    climbed = point.value - run.start_value > slack * (jnp.abs(run.start_value) + run.span)
    stuck = (
        converged
        | (report.status == Status.STALLED)
        | (run.idle > min(_MOST_IDLE * len(point.x), 2**30))
    )
    return first_status(
        (first & ~jnp.all(jnp.isfinite(tried.x)), Status.NONFINITE_START),
        (first & ~jnp.isfinite(tried.value), Status.NONFINITE_VALUE),
        (first & ~finite, Status.NONFINITE_DERIVATIVE),
        (
            False if context.squares else _is_unbounded(tried, run, stuck & ~converged, context),
            Status.UNBOUNDED,
        ),
        (_ends_on_a_pole(point, run, stuck, context), Status.UNBOUNDED),
        (converged & ~(climbed & run.began_feasible), Status.CONVERGED),
        (stuck & run.broken_derivative, Status.NONFINITE_DERIVATIVE),
        (stuck, Status.STALLED),
        (report.status != RUNNING, report.status),
        (run.steps >= limits.max_steps, Status.MAX_STEPS),
        (run.calls >= limits.max_evals, Status.MAX_EVALS),
    )


def is_near(before: Array, tried: Array) -> Array:
    """Whether a value of -inf there counts. After a long leap it may be only an underflow."""
    return jnp.all(jnp.abs(tried - before) <= 2 * jnp.maximum(jnp.abs(before), 1))


def _is_unbounded(tried: Point, run: Run, stalled: Array, context: Context) -> Array:
    def is_far() -> Array:
        lower, upper = context.region.sides(tried.x)
        unlimited = where(tried.x > 0, upper == np.inf, lower == -np.inf)
        return jnp.any(
            unlimited & (jnp.abs(tried.x) > _DIVERGED * jnp.maximum(jnp.abs(context.x0), 1))
        )

    falls = lazy_select(
        jnp.isfinite(tried.value) & (tried.value < -jnp.abs(run.start_value)), is_far, flag()
    )
    falls |= jnp.isfinite(tried.value) & (
        tried.value < -np.finfo(tried.x.dtype).max * epsilon(tried.x)
    )
    plunges = (run.plunges >= _PLUNGES) | stalled & (run.plunges > 0)
    return jnp.logical_or(plunges, falls & (infeasibility(tried, context) == 0))


def _ends_on_a_pole(point: Point, run: Run, ends: Array, context: Context) -> Array | bool:
    """At 0 a search can close in on a pole until its derivatives overflow."""
    if context.squares or context.sides is not None or point.gradient is None:
        return False

    def is_pole() -> Array:
        size, vanishing = jnp.abs(point.x), epsilon(point.x) * typical(context.x0)
        steep = jnp.max(jnp.abs(point.gradient) * where(size < vanishing, size, 0))
        return steep > _POLE * jnp.abs(point.value)

    return lazy_cond(ends & (point.value < -_DIVERGED * jnp.abs(run.start_value)), is_pole, flag())
