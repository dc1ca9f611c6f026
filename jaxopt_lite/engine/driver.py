"""The one driver: it evaluates a method's trials, counts, keeps the best point, sets the status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import choose, counter, epsilon, first_status, flag, where
from ..core.linalg import norm, symmetric
from ..core.method import Context, Evaluation, Method, Needs, Point
from ..core.problem import Objective, Problem
from ..core.status import RUNNING, Status

# A search that is still gaining this many times further out than it started has no end.
_ASTRAY = 1e20
# A method that neither moves nor gives up in this many evaluations for each variable is stuck.
_PATIENCE = 10_000


class Run(NamedTuple):
    method: Any  # the method's own state
    best: Point
    start_value: Array
    span: Array
    steps: Array
    calls: Array
    idle: Array  # evaluations since the last accepted step
    status: Array
    probing: Array  # the next evaluation checks a point whose gradient is exactly zero
    broken_derivative: Array  # a point was refused for its derivative alone


def _usable(raw: Evaluation) -> tuple[Evaluation, Array]:
    """The evaluation as a method may see it, and whether all of it was finite."""
    parts = raw if raw.hessian is None else raw._replace(hessian=symmetric(raw.hessian))
    finite = jnp.isfinite(sum(jnp.sum(part) for part in jax.tree.leaves(parts)))
    cleaned = jax.tree.map(lambda part: where(finite, part, 0), raw)
    return cleaned._replace(value=where(finite, raw.value, np.inf)), finite


@dataclasses.dataclass(frozen=True)
class Driver:
    """A `Program` that minimises `objective` by `method`."""

    objective: Objective
    method: Method

    def _context(self, problem: Problem, first: Array, span: Array) -> Context:
        return Context(problem.region, problem.limits, problem.region.clip(problem.x0), first, span)

    def start(self, problem: Problem) -> Run:
        needs, zero = self.method.needs, jnp.zeros((), problem.x0.dtype)
        context = self._context(problem, flag(True), zero)
        start = Point(context.x0, self.objective.blank(context.x0, needs))
        state = self.method.init(start, context)
        none, running = counter(), counter(RUNNING)
        return Run(state, start, zero, zero, none, none, none, running, flag(), flag())

    def step(self, run: Run, problem: Problem) -> tuple[Run, Array]:
        region, limits, first = problem.region, problem.limits, run.calls == 0
        probes = self.method.needs == Needs.GRADIENT
        x = where(run.probing, _nudged(run.best.x, problem), run.method.trial) if probes else run.method.trial
        raw, calls = self.objective.evaluate(x, problem, self.method.needs)
        evaluation, finite = _usable(raw)
        start_value = where(first, raw.value, run.start_value)
        span = jnp.maximum(run.span, where(finite, jnp.abs(raw.value - start_value), 0))
        context = self._context(problem, first, span)
        state, report = self.method.step(run.method, evaluation, context)

        accepted = report.accepted & ~first & ~run.probing
        steps, calls = run.steps + accepted, run.calls + calls
        idle = where(accepted, 0, run.idle + 1)
        broken = run.broken_derivative | (~finite & jnp.isfinite(raw.value))
        converged = report.status == Status.CONVERGED
        if raw.gradient is not None:
            free = region.allows(state.point.x, -state.point.gradient)
            size = norm(where(free, state.point.gradient, 0))
            converged |= (limits.gatol > 0) & (size <= limits.gatol)
        stuck = (report.status == Status.STALLED) | (idle > min(_PATIENCE * len(x), 2**30))
        status = first_status(
            (first & ~jnp.all(jnp.isfinite(x)), Status.NONFINITE_START),
            (first & ~jnp.isfinite(raw.value), Status.NONFINITE_VALUE),
            (first & ~finite, Status.NONFINITE_DERIVATIVE),
            (_is_astray(x, raw.value, start_value, context), Status.UNBOUNDED),
            (converged, Status.CONVERGED),
            (stuck, where(broken, counter(Status.NONFINITE_DERIVATIVE), int(Status.STALLED))),
            (report.status != RUNNING, report.status),
            (steps >= limits.max_steps, Status.MAX_STEPS),
            (calls >= limits.max_evals, Status.MAX_EVALS),
        )

        better = first | (evaluation.value < run.best.value) & jnp.all(jnp.isfinite(x))
        best = choose(better, Point(x, evaluation._replace(value=raw.value)), run.best)
        # Success belongs to the point that passed the test, unless the start was no worse.
        settled = (status == Status.CONVERGED) | (status == Status.SADDLE)
        gained = state.point.value < start_value
        best = choose(settled & gained, state.point, best)
        climbed = state.point.value - start_value > 16 * epsilon(x) * (jnp.abs(start_value) + span)
        status = where((status == Status.CONVERGED) & climbed, int(Status.STALLED), status)

        probing = flag()
        if probes:
            # A gradient of exactly zero may be a minimum, a saddle or a function that underflows.
            exact = jnp.all(best.gradient == 0) & ((best.value != 0) | ~gained)
            probing = (status == Status.CONVERGED) & exact & ~run.probing & (calls < limits.max_evals)
            status = where(run.probing, _probed(run.best, Point(x, evaluation)), status)
            status = where(probing, RUNNING, status)
            best = choose(run.probing, run.best, best)
        run = Run(state, best, start_value, span, steps, calls, idle, status, probing, broken)
        return run, status != RUNNING

    def finish(self, run: Run, problem: Problem) -> dict[str, Array]:
        # The method's own Hessian serves a converged point, which saves keeping a second one.
        evaluation = run.best.evaluation._replace(hessian=run.method.point.hessian)
        fields = self.objective.conclude(Point(run.best.x, evaluation), run.status, problem)
        return {"x": run.best.x, "status": run.status, "nit": run.steps, "nfev": run.calls, **fields}


def _is_astray(x: Array, value: Array, start_value: Array, context: Context) -> Array:
    lower, upper = context.region.sides(x)
    unlimited = where(x > 0, upper == np.inf, lower == -np.inf)
    far = unlimited & (jnp.abs(x) > _ASTRAY * jnp.maximum(jnp.abs(context.x0), 1))
    return (value == -np.inf) | (value < -jnp.abs(start_value)) & jnp.any(far)


def _nudged(x: Array, problem: Problem) -> Array:
    uneven = 1e-3 + 1e-3 / (1 + jnp.arange(len(x), dtype=x.dtype))
    step = uneven * where(x == 0, 1, jnp.abs(x))
    return problem.region.clip(x + problem.region.inward(x, step))


def _probed(point: Point, nearby: Point) -> Array:
    level = (nearby.value == point.value) & jnp.all(nearby.gradient == 0)
    lower = nearby.value < point.value - 16 * epsilon(point.x) * jnp.abs(point.value)
    return first_status(
        (level & jnp.any(nearby.x != point.x), Status.FLAT),
        (lower, Status.SADDLE),
        (True, Status.CONVERGED),
    )
