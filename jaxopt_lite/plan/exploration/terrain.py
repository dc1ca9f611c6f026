"""The problems of a global search, and the batches of work that it can have done on them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...batches.portions import run_batch
from ...batches.remote import Remote, worker_count
from ...core.bounds import Region
from ...core.cube import Cube, spans_decades
from ...core.method import Needs
from ...core.outcome import Fields, T
from ...core.population import Merit, Population
from ...core.status import Status
from ...core.stop import UNLIMITED
from ...engine.backends import vector_lanes
from ...engine.driver import Driver
from ...engine.evolution import Evolution, Lineage, Orders
from ...engine.program import Program, Rows, take_rows
from ...functions.in_python import within
from ..task import Task, with_masks

_DESCENT = 500, 100  # the most points of a local search: so many, and so many for each variable
_ROUGHLY = 1e-8  # an ftol that tells minima apart, and leaves little to do after steps in float32


class Descents(NamedTuple):
    """The ends of local searches."""

    x: np.ndarray
    merit: Merit
    nfev: np.ndarray


def evaluation_cost(driver: Driver, size: int) -> int:
    """The most calls that a local search makes for one point, and so beyond its limit."""
    objective: Any = driver.objective
    needs = Needs.GRADIENT if objective.squares else driver.method.needs
    return 1 if objective.derivatives == "autodiff" else int((2 * size + 1) ** needs)


class Terrain:
    """`problems` always names the problem of each row."""

    def __init__(self, task: Task[Any], whole: tuple[bool, ...] | None) -> None:
        self.task, self.count, self.dtype = task, task.count, task.precision.dtype
        self.lower, self.upper = task.sides()
        self.size, self.whole = self.lower.shape[1], None if whole is None else np.array(whole)
        self.decades = spans_decades(self.lower, self.upper)
        self.is_python = task.execution.python_reason is not None
        self._driver = with_masks(task.for_comparison().driver)
        self._remotes: dict[Program[Any], Remote] = {}
        self.evaluation_cost = evaluation_cost(self._driver, self.size)

    @property
    def lanes(self) -> int:
        """How many runs the threads can make in the time of one."""
        execution = self.task.execution
        workers = 1 if execution.executor is None else worker_count(execution.executor)
        return vector_lanes(self.dtype, execution.backend) * execution.thread_count * workers

    def cube(self, problems: np.ndarray, by_decades: np.ndarray) -> Cube:
        logarithmic = self.decades[problems] & by_decades[:, None] if self.decades.any() else None
        return Cube(self.lower[problems], self.upper[problems], logarithmic, self.whole)

    def started(self, task: Task[Any], problems: np.ndarray, x: np.ndarray, most: Any) -> Task[Any]:
        """For local searches of at most so many evaluations, which hold the whole variables."""
        most = Rows(np.broadcast_to(np.clip(most, 1, UNLIMITED - 1), len(x)), np.dtype(np.int32))
        task = task.take(problems).starting(x)
        changes = {"limits": task.problem.limits._replace(max_evals=most)}
        if self.whole is not None:
            sides = (np.where(self.whole, x, side[problems]) for side in (self.lower, self.upper))
            changes |= within(task.problem, Region(*(Rows(side, self.dtype) for side in sides)))
        return task.changed(lambda part: part.having(**changes))

    def merits(self, fields: Fields) -> Merit:
        """A success is feasible, by the tolerance of its method."""
        objective: Any = self._driver.objective
        value = fields.cost if objective.squares else objective.sign * fields.fun
        is_finite = np.isfinite(value)
        if fields.violation is None:
            return Merit(np.where(is_finite, value, np.inf))
        is_finite &= np.isfinite(fields.violation)
        violation = np.where(fields.status == Status.CONVERGED, 0, fields.violation)
        return Merit(*(np.where(is_finite, part, np.inf) for part in (value, violation)))

    def descend(
        self, problems: np.ndarray, x: np.ndarray, most: Any, *, roughly: bool = False
    ) -> Descents:
        """With at most so many evaluations each, by the first pass alone."""
        cost = self.evaluation_cost
        most = np.minimum(most - cost + 1, cost * (_DESCENT[0] + _DESCENT[1] * self.size))
        problem = self.started(self.task, problems, x, most).problem
        if roughly and problem.sides is None:
            ftol: Any = np.asarray(np.maximum(problem.limits.ftol, _ROUGHLY), self.dtype)
            problem = problem._replace(limits=problem.limits._replace(ftol=ftol))
        fields = self._solved(self._driver, problem, len(x))
        return Descents(fields.x, self.merits(fields), fields.nfev)

    def evolution(self, method: Population) -> Evolution:
        return Evolution(self._driver.objective, method, bool(self.decades.any()))

    def lineages(self, program: Evolution, count: int) -> Lineage:
        """So many, before their first runs."""
        blank = _blank(program, self.size, self.dtype, self.task.problem.sides is not None)
        found: Lineage = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), blank)
        return found

    def evolve(self, program: Evolution, problems: np.ndarray, orders: Orders) -> Lineage:
        """The `orders` have a row for each lane, but for the method's settings."""
        own = jax.tree.map(lambda a: Rows(a, a.dtype), orders._replace(settings=None))
        own = own._replace(whole=self.whole, settings=orders.settings)
        problem = take_rows(self.task.problem, problems)._replace(aux=own)
        return self._solved(program, problem, len(problems))

    def _solved(self, program: Program[T], data: Any, count: int) -> T:
        execution = dataclasses.replace(self.task.execution, tally=None)
        if execution.executor is None or self.is_python:  # whose points are sent one by one
            return run_batch(program, data, count, execution).fields
        if program not in self._remotes:
            solve: Any = functools.partial(run_batch, program)
            self._remotes[program] = Remote(solve, execution)
        return self._remotes[program].shared_out(data, count)  # type: ignore[no-any-return]


@functools.lru_cache(32)
def _blank(program: Evolution, size: int, dtype: np.dtype[Any], is_constrained: bool) -> Lineage:
    blank = functools.partial(program.blank, is_constrained=is_constrained)
    found: Lineage = jax.eval_shape(blank, jax.ShapeDtypeStruct((size,), dtype))
    return found
