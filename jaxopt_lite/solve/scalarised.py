"""Least squares as a scalar function, for what is no sum of squares: a penalty, a quantile."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batches.portions import run_batch
from ..core.control import where
from ..core.method import Needs, Point
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem, ScalarObjective
from ..core.status import Status
from ..engine.driver import Driver
from ..engine.program import Once, Rows
from ..methods.trust_region import TrustRegion
from ..plan.implicit import Stationary
from ..plan.orthants import Orthants, with_zeros_held
from ..plan.second_passes import DIFFERENCES
from ..plan.stages import K, Plan, Stage
from ..plan.task import Task, with_masks

WITHOUT_METHOD = (
    "With {}, leave out method and x_scale: it is minimised by a trust region with its exact "
    "Hessian."
)


@dataclasses.dataclass(frozen=True)
class Scalarised(ScalarObjective):
    inner: Any = None

    @classmethod
    def of(cls, inner: Any) -> Any:
        forward = "custom_vjp_call" not in inner.function.primitives
        # Missing points are masked after the model, whose NaN only forward mode keeps out.
        reverse = inner.function.prefers_reverse(not inner.has_data)
        return cls(inner.function, inner.derivatives, reverse, forward, inner=inner)

    def value(self, x: Array, problem: Problem) -> Array:
        value: Array = self.inner.evaluate(x, problem, Needs.VALUE)[0].value + problem.penalty(x)
        return value


def scalar_task(task: Task[Any], kind: type[Scalarised] = Scalarised) -> Task[Any]:
    own: Task[Any] = Task(task.parts, task.precision, task.execution)
    return own.with_driver(lambda d: Driver(kind.of(with_masks(d).objective), TrustRegion()))


def scalar_plan(task: Task[Any], *, verdict: bool = True) -> Plan[Any]:
    plan: Plan[Any] = Plan((DIFFERENCES,), verdict=verdict)
    return plan.then(None if task.problem.l1 is None else Orthants())


def _fields_at(objective: Any, x: Array, status: Array, problem: Problem) -> Fields:
    """A parameter that the penalty has set to 0 counts as on a bound, and its error is unknown."""
    held = problem if problem.l1 is None else with_zeros_held(problem, x)
    point = Point(x, objective.evaluate(x, held, Needs.HESSIAN)[0])
    fields: Fields = objective.conclude(point, status, held)._replace(doubt=None)
    if problem.l1 is None:
        return fields
    is_zero = (x == 0) & (problem.l1 > 0) & problem.region.allows(x, 0 * x)
    if fields.grad is not None:
        fields = fields._replace(grad=where(is_zero, 0, fields.grad + problem.l1 * jnp.sign(x)))
    if fields.covariance is not None:
        moves = problem.region.allows(x, 0 * x)
        is_unknown = (is_zero[:, None] | is_zero) & moves[:, None] & moves
        covariance = where(is_unknown, np.inf, fields.covariance)
        fields = fields._replace(covariance=covariance, at_bound=fields.at_bound | is_zero)
    return fields if fields.cost is None else fields._replace(cost=fields.cost + problem.penalty(x))


@dataclasses.dataclass(frozen=True)
class _Concluded(Once[Fields]):
    """`Problem.aux` is the status."""

    objective: Any

    def compute(self, problem: Problem) -> Fields:
        return _fields_at(self.objective, problem.x0, problem.aux, problem)


def concluded(task: Task[Any], found: Outcome) -> Outcome:
    """The fields of least squares, at the ends of their scalar form."""
    ends = found.fields

    def of_part(part: Any) -> Outcome:
        ended = part.problem._replace(aux=Rows(part.own(ends.status), ends.status.dtype))
        objective: Any = with_masks(part.driver).objective
        return run_batch(_Concluded(objective.patched()), ended, part.count, task.execution.quiet())

    fields = task.starting(ends.x).together(of_part).fields
    status = np.where(ends.status == Status.NONFINITE_VALUE, fields.status, ends.status)
    return found._replace(
        fields=fields._replace(x=ends.x, status=status, nit=ends.nit, nfev=ends.nfev)
    )


@dataclasses.dataclass(frozen=True)
class Lasso(Stage[Any]):
    """It takes the place of the kernel of least squares."""

    option = "l1="

    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        return concluded(task, scalar_plan(task).solve(scalar_task(task)))

    def equations(self, objective: Any, problem: Problem, at: Fields, inner: Plan[K]) -> Stationary:
        def conclude(point: Point, status: Array, held: Problem) -> Fields:
            return _fields_at(objective, point.x, status, problem)

        return Stationary(Scalarised.of(objective), with_zeros_held(problem, at.x), conclude)
