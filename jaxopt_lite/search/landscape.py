"""The function of a search, and the questions that a search asks of it, a batch at a time."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batches.checkpoint import Checkpoint
from ..batches.chunks import Job, run_job
from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..batches.progress import Progress
from ..core.constraints import is_feasible
from ..core.control import flag, where
from ..core.cube import Cube
from ..core.method import Context, Needs, Point
from ..core.outcome import Doubt, Fields, Outcome, T
from ..core.problem import Problem, ScalarObjective
from ..core.status import Status
from ..engine.program import Once, Program, Rows
from ..plan.runner import job_of
from ..plan.second_passes import KINKS, give_verdict, go_through
from ..plan.stages import Plan
from ..plan.task import Task
from ..plan.verdict.ends import Doubted
from ..plan.verdict.pushes import FIRST_PUSH
from ..solve.classify import Curvature
from .ends import Ends, Kind, best_first, is_stationary, pick
from .sharp import KINK_SLOPE, DistanceToMinimum

# A minimum's own basin shows close to it, and a ridge between two equal ones about halfway.
_FRACTIONS = np.array([1e-4, 1e-3, 1e-2, 0.1, 0.382, 0.707])


# Powers of the machine's epsilon. Terms that cancel are taken to be at most 200 times f, or 1, in
# float64; a local search ends within 1,400 times the noise of f; and two ends of one constrained
# optimum lie within 2e-5 of the box.
_CANCELLATION, _END_SCATTER, _SAME_END = -0.15, -0.2, 0.3
_NOISY_ENDS, _SCATTERS = 32, 4  # at which the noise is measured, and how far it may reach
_NO_DISTANCE = 0.55  # a power of eps: over this share of the box, only noise changes f at a minimum
_INSIDE = 0.382  # of the box, off its centre and any line of symmetry
_CLEAR_FALL = 4  # times the noise of f
_CLEARLY_BROKEN = 100  # times the tolerance, since a chord leaves a curved constraint


def _marked(may_be_kinked: bool, fields: Fields, task: Task[Any]) -> Fields:
    kinked = np.zeros(len(fields.x), bool)
    if may_be_kinked and fields.grad is not None:
        kinked = (fields.status == Status.CONVERGED) & np.isnan(fields.grad[:, 0])
    return fields._replace(kinked=kinked, constraints=None)


def _as_a_sum(fit: Fields, task: Task[Any]) -> Fields:
    """The ends of least squares, as those of a search on their sum."""
    counts = Fields(x=fit.x, status=fit.status, nit=fit.nit, nfev=fit.nfev)
    doubt = np.where(fit.status == Status.FLAT, Doubt.UNPROVEN, Doubt.NONE).astype(np.int32)
    own = Fields(fun=fit.sse, grad=2 * fit.grad, doubt=doubt, runs_off=np.zeros(fit.x.shape, bool))
    return _marked(False, counts.updated(own), task)


def _from(task: Task[Any], starts: np.ndarray) -> Task[Any]:
    return task.changed(lambda part: dataclasses.replace(part, count=len(starts))).starting(starts)


@dataclasses.dataclass(frozen=True)
class _Segment(Once[Array]):
    """Values along the way from `x0` to `extra`."""

    objective: ScalarObjective

    def compute(self, problem: Problem) -> Array:
        def value(fraction: Array) -> Array:
            x = problem.x0 + fraction * (problem.extra - problem.x0)
            return self.objective.value(problem.region.clip(x), problem)

        fractions = jnp.asarray(np.r_[0, _FRACTIONS], problem.x0.dtype)
        return jax.lax.scan(lambda _, f: (None, value(f)), None, fractions)[1]


@dataclasses.dataclass(frozen=True)
class _IfFeasible(Once[Array]):
    """The value, or inf where a constraint is clearly broken."""

    objective: ScalarObjective
    needs: Needs

    def compute(self, problem: Problem) -> Array:
        x = problem.x0
        point = Point(x, self.objective.evaluate(x, problem, self.needs)[0])
        zero = jnp.zeros_like(point.value)
        context = Context(
            problem.region, problem.limits, 0 * x, flag(), zero, None, sides=problem.sides
        )
        return where(is_feasible(point, context, _CLEARLY_BROKEN), point.value, np.inf)


class Landscape:
    """Values are those of the function that is minimised, whatever the user's sign."""

    def __init__(
        self, task: Task[Any], plan: Plan[Task[Any]], space: Cube, fits: Task[Any] | None = None
    ) -> None:
        """If the function is a sum of squares, `fits` makes the searches of the rounds."""
        self._fits = fits
        driver, problem = task.driver, task.problem
        assert isinstance(driver.objective, ScalarObjective)
        self._task, self._plan, self._execution = task, plan, task.execution
        self.problem, self.space, self.objective = problem, space, driver.objective
        self.dtype = problem.x0.dtype
        self.eps = max(float(np.finfo(self.dtype).eps), float(problem.limits.noise or 0))
        self.scatter = 0.0  # the noise of f at the best ends
        self.spread = 1.0  # how far typical values lie above the best
        self.constrained = problem.sides is not None
        self.has_hessian = driver.method.needs > Needs.VALUE and not self.constrained
        self.settles_kinks = KINKS in plan.passes and KINKS.applies(driver, problem)
        self.latest: Outcome

    def _run(self, program: Program[T], x: np.ndarray, extra: Any = None) -> T:
        problem = self.problem._replace(x0=Rows(x, self.dtype), extra=extra)
        return run_batch(program, problem, len(x), self._quietly).fields

    @property
    def _quietly(self) -> Execution:
        return dataclasses.replace(self._execution.local(), progress=False)

    def task_from(self, starts: np.ndarray) -> Task[Any]:
        return _from(self._task, starts)

    def job(self, starts: np.ndarray) -> Job:
        """Of a round, whose stalls are left for later."""
        if self._fits is not None:
            return job_of(_from(self._fits, starts), Plan(), _as_a_sum)
        return self._job(starts, self._plan.without_pass(KINKS))

    def _job(self, starts: np.ndarray, plan: Plan[Task[Any]]) -> Job:
        return job_of(self.task_from(starts), plan, functools.partial(_marked, self.settles_kinks))

    def _ends(self, outcome: Outcome) -> Ends:
        self.latest = outcome
        return Ends.of(outcome.fields, self.objective.sign)

    def solve(self, starts: np.ndarray) -> Ends:
        """The few searches that settle a question about end points."""
        return self._ends(run_job(self._job(starts, self._plan), self._quietly))

    def settled(self, ends: Ends) -> Ends:
        """Where the simplex leads from ends that have stalled."""
        task, fields = self.task_from(ends.x), ends.fields.map(np.array)._replace(kinked=None)
        go_through(self._plan.passes, [KINKS], task.driver, task.problem, fields, self._quietly)
        return Ends.of(_marked(True, fields, task), self.objective.sign)._replace(hits=ends.hits)

    def solve_round(
        self, starts: np.ndarray, checkpoint: Checkpoint | None, progress: Progress
    ) -> Ends:
        return self._ends(run_job(self.job(starts), self._execution, checkpoint, progress))

    def _along(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.asarray(self._run(_Segment(self.objective), start, Rows(end, self.dtype)))

    def measure(self, starts: np.ndarray, ends: Ends) -> None:
        if not len(rows := np.flatnonzero(is_stationary(ends))):
            self.spread = 0.0
            return
        best = np.argpartition(ends.value[rows], min(_NOISY_ENDS, len(rows)) - 1)[:_NOISY_ENDS]
        good = best_first(pick(ends, rows[best]))
        values = self._along(starts, starts)[:, 0]
        above = values[np.isfinite(values) & (values > good.value[0])]
        self.spread = float(np.quantile(above, 0.25) - good.value[0]) if len(above) else 0.0
        x = good.x
        way = np.where(self._on_bounds(x), 0, self._inside - x)
        with np.errstate(invalid="ignore"):
            steps = np.diff(self._along(x, x + self.eps**_NO_DISTANCE * way))
        # Unlike a slope or a wall, noise goes both up and down.
        swings = np.nan_to_num(np.minimum(steps.max(axis=1), -steps.min(axis=1)), posinf=0)
        self.scatter = max(float(np.median(swings)), 0)

    @property
    def _inside(self) -> np.ndarray:
        return self.space.from_unit(np.full(len(self.space.lower), _INSIDE)).astype(self.dtype)

    def decided(self, ends: Ends) -> Ends:
        """After the verdict, which may have moved them to lower points."""
        fields = ends.fields.map(np.array)._replace(kinked=None)
        starts = np.tile(self._inside, (len(ends.x), 1))  # their own are not kept
        problem = self.problem._replace(x0=Rows(starts, self.dtype))
        doubted = Doubted.of(self._task.driver, problem, fields, self._quietly)
        doubted.is_level[:] = ends.kind == Kind.FLAT
        give_verdict(doubted, self._plan.passes)
        fields = _marked(self.settles_kinks, fields, self._task)
        fields.kinked[doubted.was_pushed & ~doubted.is_level] = True
        return Ends.of(fields, self.objective.sign)._replace(hits=ends.hits, kind=ends.kind)

    def noise(self, values: np.ndarray) -> np.ndarray:
        """A value near 0 may be the difference of large terms, but a wide box does not say so."""
        size = np.abs(values)
        terms = np.minimum(self.spread, self.eps**_CANCELLATION * np.maximum(size, 1))
        return np.asarray(32 * self.eps * (size + terms) + _SCATTERS * self.scatter)

    def are_level(self, a: Any, b: Any) -> np.ndarray:
        """Whether two converged values are the same, as far as a local search can tell."""
        limits = self.problem.limits
        ftol = float(limits.ftol + self.constrained * limits.ctol)
        rounding = self.noise(a) - (scatter := _SCATTERS * self.scatter)
        most = self.eps**_END_SCATTER * rounding + scatter + 10 * ftol * np.abs(a)
        return np.asarray(np.abs(a - b) <= most)

    def are_apart(self, ends: Ends, worse: np.ndarray, better: np.ndarray) -> np.ndarray:
        """For pairs of rows. No straight way follows a kink, but the verdict's pushes have."""
        x, other = ends.x.take(worse, 0), ends.x.take(better, 0)
        differ = np.abs(x - other) > self.eps**_NO_DISTANCE * np.abs(x)
        rows, apart = (
            np.flatnonzero(differ @ np.ones(x.shape[1], np.float32)),
            np.zeros(len(x), bool),
        )
        apart[rows] = self.has_ridge(x.take(rows, 0), other.take(rows, 0))
        if len(rows := np.flatnonzero(apart & ends.fields.kinked[worse])) and x.shape[1] > 1:
            gaps = np.abs(self.space.to_unit(x[rows]) - self.space.to_unit(other[rows]))
            reach = np.maximum(np.abs(x[rows]), 1)
            apart[rows] = np.any(np.maximum(gaps, np.abs(x - other)[rows] / reach) > FIRST_PUSH, 1)
        return apart

    def has_ridge(self, worse: np.ndarray, better: np.ndarray) -> np.ndarray:
        """Whether f rises on the way from each worse point to its better one."""
        if not len(worse):
            return np.zeros(0, bool)
        if self.constrained:  # a straight way may leave the feasible set, and then proves nothing
            gap = np.abs(self.space.to_unit(worse) - self.space.to_unit(better)).max(axis=1)
            apart = np.asarray(gap > self.eps**_SAME_END)
            # In a wide box distinct optima may be this near, and a flat one scatters further.
            near = np.flatnonzero(
                (gap < FIRST_PUSH)
                & np.any(np.abs(worse - better) > self.eps**_SAME_END * np.abs(better), axis=1)
            )
            if len(near):
                apart[near] = self._has_barrier(worse[near], better[near])
            return apart
        values = self._along(worse, better)
        with np.errstate(invalid="ignore"):
            changes = values[:, 1:] - values[:, :1]
        changes = np.asfortranarray(changes)  # which makes the reductions far quicker
        rise = changes.max(axis=1)
        # Rounding moves f by a few equal quanta, where a real ridge grows with the distance.
        quantum = np.where(changes == 0, np.inf, np.abs(changes)).min(axis=1)
        rounding = (rise <= 32 * quantum) & (rise <= 1e3 * self.eps * self.spread)
        return np.asarray(~(rise <= self.noise(values[:, 0])) & ~rounding)

    def _has_barrier(self, worse: np.ndarray, better: np.ndarray) -> np.ndarray:
        """Whether f is higher, or a constraint is broken, about halfway between two near points."""
        program = _IfFeasible(self.objective, min(self._task.driver.method.needs, Needs.GRADIENT))
        places = np.concatenate([worse, worse + _FRACTIONS[-2] * (better - worse)])
        own, between = self._run(program, places).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return np.asarray((between > own) & ~self.are_level(own, between))

    def falls_toward(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Whether f is clearly lower anywhere on the way from each point to its target."""
        values = self._along(x, target)
        lowest = np.fmin.reduce(values, axis=1)
        return np.asarray(values[:, 0] - lowest > _CLEAR_FALL * self.noise(values[:, 0]))

    def distances_to_minima(self, ends: Ends) -> np.ndarray:
        """As shares of the box; inf where a Hessian does not plainly show a minimum."""
        if not self.has_hessian or self._execution.python_reason:
            return np.full(len(ends.x), np.inf)
        widths = Rows(self.space.widths(ends.x), self.dtype)
        extra = widths, np.asarray(self.spread, self.dtype), np.asarray(self.eps, self.dtype)
        found = self._run(DistanceToMinimum(self.objective), ends.x, extra)
        is_smooth = ~ends.fields.kinked & (ends.status == Status.CONVERGED)
        return np.where(is_smooth & (found >= 0), found, np.inf)

    def curvature(self, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        """The Hessians in the unit cube (zero if unknown), and which variables no bound holds."""
        x, size = ends.x, ends.x.shape[1]
        widths = self.space.widths(x)
        if not self.has_hessian:
            return np.zeros((len(x), size, size)), widths > 0
        found = self._run(Curvature(self.objective), x)
        with np.errstate(all="ignore"):
            hessian = found.hessian * widths[:, None] * widths[:, :, None]
            slope, slight = found.gradient * widths, self.eps**0.5 * self.spread
            largest = np.abs(hessian).sum(axis=(1, 2))
        lower, upper = self.problem.region
        held = (x <= lower) & (slope > slight) | (x >= upper) & (slope < -slight)
        free = ~held & (widths > 0)
        # A search that ends with a slope left has ended on a kink, where a Hessian means nothing.
        steep = np.abs(np.where(free, slope, 0)).max(axis=1) > self.eps**KINK_SLOPE * np.maximum(
            largest, self.spread
        )
        hessian[~(largest < np.finfo(float).max / 8) | steep | ends.fields.kinked] = 0
        return hessian, free

    def _on_bounds(self, x: np.ndarray) -> np.ndarray:
        lower, upper = self.problem.region
        return np.asarray(((x <= lower) | (x >= upper)) & (lower < upper))

    def is_on_edge(self, ends: Ends) -> np.ndarray:
        return np.asarray(self._on_bounds(ends.x).any(axis=1))
