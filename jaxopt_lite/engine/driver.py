"""The one driver: it evaluates a method's trials, counts, keeps the best point, sets the status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.constraints import ConstrainedObjective, is_feasible, lagrangian_gradient, violation
from ..core.control import choose, counter, epsilon, first_status, flag, where
from ..core.history import History
from ..core.linalg import norm, symmetric
from ..core.method import Context, Evaluation, Method, Needs, Point, Report
from ..core.problem import Objective, Problem
from ..core.status import RUNNING, Status

# A search that is still gaining this many times further out than it started has no end.
_ASTRAY = 1e20
# A method that neither moves nor gives up in this many evaluations for each variable is stuck.
PATIENCE = 10_000


class Run(NamedTuple):
    method: Any  # the method's own state
    best: Point
    start_value: Array
    began_feasible: Array
    span: Array
    steps: Array
    calls: Array
    idle: Array  # evaluations since the last accepted step
    status: Array
    probes: Array  # evaluations still to be made around a point whose gradient is exactly zero
    broken_derivative: Array  # a point was refused for its derivative alone
    history: History | None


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
    history: int = 0  # the number of rows to keep

    @property
    def _probes(self) -> bool:
        plain = not self.objective.squares and not isinstance(self.objective, ConstrainedObjective)
        return plain and self.method.needs >= Needs.GRADIENT

    def _context(self, problem: Problem, first: Array, span: Array) -> Context:
        def function(x: Array) -> Array:
            return self.objective.evaluate(region.clip(x), problem, Needs.VALUE)[0].value

        region, squares = problem.region, self.objective.squares
        return Context(
            region,
            problem.limits,
            region.clip(problem.x0),
            first,
            span,
            squares,
            problem.sides,
            problem.hints,
            function,
        )

    def start(self, problem: Problem) -> Run:
        zero, none, history = jnp.zeros((), problem.x0.dtype), counter(), None
        context = self._context(problem, flag(True), zero)
        start = Point(context.x0, self.objective.blank(context.x0, self.method.needs))
        if self.history:
            shapes = (start.x.shape, (), (), ())
            history = History(*(jnp.full((self.history, *s), np.nan, zero.dtype) for s in shapes))
        state = self.method.init(start, context)
        return Run(
            state,
            start,
            zero,
            flag(),
            zero,
            none,
            none,
            none,
            counter(RUNNING),
            none,
            flag(),
            history,
        )

    def _evaluate(self, x: Array, run: Run, problem: Problem) -> tuple[Evaluation, Array]:
        if not isinstance(self.objective, ConstrainedObjective):
            return self.objective.evaluate(x, problem, self.method.needs)
        method: Any = self.method
        context = self._context(problem, run.calls == 0, run.span)
        return self.objective.evaluate(
            x, problem, method.needs, lambda c: method.weigh(run.method, c, context)
        )

    def step(self, run: Run, problem: Problem) -> tuple[Run, Array]:
        first, x = run.calls == 0, run.method.trial
        if self._probes:
            x = where(run.probes > 0, _nudged(run.best.x, run.probes, problem), x)
        raw, calls = self._evaluate(x, run, problem)
        evaluation, finite = _usable(raw)
        start_value = where(first, raw.value, run.start_value)
        span = jnp.maximum(run.span, where(finite, jnp.abs(raw.value - start_value), 0))
        context = self._context(problem, first, span)
        state, report = self.method.step(run.method, evaluation, context)

        accepted = report.accepted & ~first & (run.probes == 0)
        tried = Point(x, evaluation._replace(value=raw.value))
        after = run._replace(
            began_feasible=where(first, _violation(tried, context, 0) == 0, run.began_feasible),
            method=state,
            start_value=start_value,
            span=span,
            steps=run.steps + accepted,
            calls=run.calls + calls,
            idle=where(accepted, 0, run.idle + 1),
            broken_derivative=run.broken_derivative | ~finite & jnp.isfinite(raw.value),
        )
        status = _status(
            run.method.point, after, tried, finite, report._replace(accepted=accepted), context
        )
        better = first | finite & jnp.all(jnp.isfinite(x)) & _is_better(tried, run.best, context)
        # Success belongs to the point that passed the test, unless the start was no worse.
        gained = (state.point.value < start_value) | ~after.began_feasible
        settled = (status == Status.CONVERGED) & gained | (status == Status.SADDLE)
        after = after._replace(
            status=status, best=choose(settled, state.point, choose(better, tried, run.best))
        )
        if self._probes:
            after = _with_probes(run, after, Point(x, evaluation), gained, context)
        if run.history is not None:
            row = where(first | accepted, after.steps, -1)
            step = where(first, 0, norm(state.point.x - run.method.point.x))
            entry = History(
                choose(first, x, state.point.x),
                choose(first, raw.value, state.point.value),
                _gradient_norm(state, context),
                step,
            )
            history = _recorded(
                run.history, row, entry._replace(fun=getattr(self.objective, "sign", 1) * entry.fun)
            )
            after = after._replace(history=history)
        return after, after.status != RUNNING

    def finish(self, run: Run, problem: Problem) -> dict[str, Any]:
        # The method's own Hessian serves a converged point, which saves keeping a second one.
        evaluation = run.best.evaluation._replace(hessian=run.method.point.hessian)
        fields = self.objective.conclude(Point(run.best.x, evaluation), run.status, problem)
        if isinstance(self.objective, ConstrainedObjective):
            fields |= self.objective.conclude_with(run.best, run.method.multipliers, problem)
        kept = (
            {}
            if run.history is None
            else {f"history_{k}": v for k, v in run.history._asdict().items()}
        )
        return {
            "x": run.best.x,
            "status": run.status,
            "nit": run.steps,
            "nfev": run.calls,
            **kept,
            **fields,
        }


def _violation(point: Point, context: Context, share: float = 1.0) -> Array:
    """0 for a point that is feasible to within `share` of the tolerance."""
    if context.sides is None:
        return jnp.zeros_like(point.value)
    return where(
        is_feasible(point, context, share),
        0,
        violation(point.evaluation.constraints, context.sides),
    )


def _is_better(point: Point, best: Point, context: Context) -> Array:
    if context.sides is None:
        return point.value < best.value
    own, least = _violation(point, context), _violation(best, context)
    return (own < least) | (own == least) & (point.value < best.value)


def _gradient_norm(state: Any, context: Context) -> Array:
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
    limits, point, size = context.limits, state.point, _gradient_norm(state, context)
    passes = (limits.gatol > 0) & (size <= limits.gatol)
    if limits.three_part is not None:
        of_value, of_step, of_gradient = limits.three_part
        still = jnp.abs(point.value - before.value) < of_value * (1 + jnp.abs(before.value))
        still &= norm(point.x - before.x) < of_step * (1 + norm(before.x))
        moved = accepted & jnp.any(point.x != before.x)
        passes |= still & moved & ~(size >= of_gradient)
    return passes & (_violation(point, context) == 0)


def _status(
    before: Point, run: Run, tried: Point, finite: Array, report: Report, context: Context
) -> Array:
    first, limits, point = context.first, context.limits, run.method.point
    converged = (report.status == Status.CONVERGED) | _passes_absolute_tests(
        before, run.method, report.accepted, context
    )
    slack = 64 * epsilon(point.x) + (0 if context.sides is None else limits.ctol)
    climbed = point.value - run.start_value > slack * (jnp.abs(run.start_value) + run.span)
    stuck = (
        converged
        | (report.status == Status.STALLED)
        | (run.idle > min(PATIENCE * len(point.x), 2**30))
    )
    return first_status(
        (first & ~jnp.all(jnp.isfinite(tried.x)), Status.NONFINITE_START),
        (first & ~jnp.isfinite(tried.value), Status.NONFINITE_VALUE),
        (first & ~finite, Status.NONFINITE_DERIVATIVE),
        (
            False if context.squares else _is_astray(tried, run.start_value, context),
            Status.UNBOUNDED,
        ),
        (converged & ~(climbed & run.began_feasible), Status.CONVERGED),
        (stuck & run.broken_derivative, Status.NONFINITE_DERIVATIVE),
        (stuck, Status.STALLED),
        (report.status != RUNNING, report.status),
        (run.steps >= limits.max_steps, Status.MAX_STEPS),
        (run.calls >= limits.max_evals, Status.MAX_EVALS),
    )


def _is_astray(tried: Point, start_value: Array, context: Context) -> Array:
    lower, upper = context.region.sides(tried.x)
    unlimited = where(tried.x > 0, upper == np.inf, lower == -np.inf)
    far = unlimited & (jnp.abs(tried.x) > _ASTRAY * jnp.maximum(jnp.abs(context.x0), 1))
    return (tried.value == -np.inf) | (tried.value < -jnp.abs(start_value)) & jnp.any(far) & (
        _violation(tried, context) == 0
    )


def _nudged(x: Array, probes: Array, problem: Problem) -> Array:
    uneven = 1e-4 + 1e-4 / (1 + lax.iota(x.dtype, len(x)))
    step = uneven * where(x == 0, 1, jnp.abs(x))
    return problem.region.clip(x + where(probes == 1, step, -step))


def _with_probes(before: Run, run: Run, nearby: Point, gained: Array, context: Context) -> Run:
    """A gradient of exactly zero may be a minimum, a saddle or an underflow: look to both sides."""
    point, probing = before.best, before.probes > 0
    level = (
        (nearby.value == point.value) & jnp.all(nearby.gradient == 0) & jnp.any(nearby.x != point.x)
    )
    lower = nearby.value < point.value - 1e3 * epsilon(point.x) * jnp.abs(point.value)
    last = (before.probes == 1) | (run.calls >= context.limits.max_evals)
    verdict = first_status((level, Status.FLAT), (lower, Status.SADDLE), (last, Status.CONVERGED))
    doubtful = jnp.all(run.best.gradient == 0) & ((run.best.value != 0) | ~gained)
    begins = (
        ~probing
        & (run.status == Status.CONVERGED)
        & doubtful
        & (run.calls < context.limits.max_evals)
    )
    return run._replace(
        status=where(probing, verdict, where(begins, RUNNING, run.status)),
        probes=where(begins, 2, before.probes - probing),
        best=choose(probing, point, run.best),
    )


def _recorded(history: History, row: Array, entry: History) -> History:
    here = lax.iota(np.int32, len(history.fun)) == row
    return History(
        *(where(here.reshape(-1, *[1] * new.ndim), new, old) for new, old in zip(entry, history))
    )
