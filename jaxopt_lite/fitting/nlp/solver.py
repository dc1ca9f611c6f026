"""A fit with a likelihood or constraints, from one start, by the methods of `minimize`.

A likelihood has its exact Hessian. A sum of squares keeps that of Gauss and Newton.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...batches.execution import Execution
from ...batches.portions import run_batch
from ...core.constraints import ConstrainedObjective, lagrangian_gradient
from ...core.control import where
from ...core.linalg import dot
from ...core.method import Evaluation, Needs, Point
from ...core.outcome import Fields, Outcome
from ...core.problem import Problem, ScalarObjective
from ...core.status import Status
from ...engine.driver import Driver
from ...engine.program import Once, Rows
from ...methods.constrained.sqp import SQP
from ...methods.trust_region import TrustRegion
from ...plan.finite_start import FiniteStart
from ...plan.implicit import Stationary
from ...plan.second_passes import (
    ANOTHER_METHOD,
    DIFFERENCES,
    KINKS,
    ONWARD,
    has_default_limits,
    solve_part,
)
from ...plan.stages import Plan, Stage
from ...plan.task import Part, Task, with_objective
from ..objective import CurveObjective
from .covariance import Local, differentiable_fields, with_covariance


@dataclasses.dataclass(frozen=True)
class Nlp:
    """`function` gives the negative log-likelihood of each point, and then the constraints."""

    function: Any
    derivatives: str
    reverse: bool
    forward: bool
    has_likelihood: bool
    constraints: int
    has_kinks: bool  # the model interpolates, so its best fit may lie on a knot

    @property
    def method(self) -> Any:
        return SQP() if self.constraints else TrustRegion()


class NlpData(NamedTuple):
    constants: tuple[Any, ...]
    sides: Any
    limits: Any


def _values(curve: CurveObjective, function: Any, x: Array, problem: Problem) -> Array:
    _, fixed, predictors = problem.operands
    filled = (curve.filled(a, problem) for a in (*predictors, problem.extra.y))
    return jnp.ravel(function(x, (*problem.extra.nlp.constants, *fixed, *filled)))


def _of_points(curve: CurveObjective, values: Array, problem: Problem) -> Array:
    """A bootstrap gives weights, as sigma."""
    present, sigma = curve.present(problem), problem.extra.sigma
    costs = where(present, values[: len(present)], 0)
    return jnp.sum(costs if sigma is None else costs / sigma**2)


def _of_priors(curve: CurveObjective, x: Array, problem: Problem) -> Array:
    gaps = curve.prior_residuals(x, problem) if curve.priors else jnp.zeros(1, x.dtype)
    return dot(gaps, gaps) / 2


def _cost(curve: CurveObjective, values: Array, x: Array, problem: Problem) -> Array:
    cost = _of_points(curve, values, problem) + _of_priors(curve, x, problem)
    return where(curve.data_status(problem) < 0, cost, np.nan)


@dataclasses.dataclass(frozen=True)
class _Likelihood(ScalarObjective):
    curve: Any = None

    def value(self, x: Array, problem: Problem) -> Array:
        return _cost(self.curve, _values(self.curve, self.function, x, problem), x, problem)


@dataclasses.dataclass(frozen=True)
class _Constrained(ConstrainedObjective):
    curve: Any = None

    def values(self, x: Array, problem: Problem) -> Array:
        """A sum of squares is added by `evaluate`."""
        values = _values(self.curve, self.function, x, problem)
        cost = _cost(self.curve, values, x, problem) if self.curve.has_likelihood else 0 * x[0]
        return jnp.append(cost, values[-self.count :])

    def value(self, x: Array, problem: Problem) -> Array:
        return self.evaluate(x, problem, Needs.VALUE)[0].value

    def evaluate(
        self,
        x: Array,
        problem: Problem,
        needs: Needs,
        weigh: Callable[[Array], Array] | None = None,
    ) -> tuple[Evaluation, Array]:
        found, calls = super().evaluate(x, problem, needs, weigh)
        if self.curve.has_likelihood:
            return found, calls
        squares, calls = self.curve.evaluate(x, problem, needs)
        pairs = zip(("value", "gradient", "hessian")[: needs + 1], found, squares)
        return found._replace(**{name: own + more for name, own, more in pairs}), calls


def _objective(curve: CurveObjective) -> Any:
    nlp: Nlp = curve.nlp
    modes = nlp.function, nlp.derivatives, nlp.reverse, nlp.forward
    curve = dataclasses.replace(curve, masked=True, cost_only=False)
    if not nlp.constraints:
        return _Likelihood(*modes, curve=curve)
    return _Constrained(*modes, count=nlp.constraints, curve=curve)


def finite_start(curve: CurveObjective) -> FiniteStart:
    return FiniteStart(_objective(curve))


class Score(NamedTuple):
    of_points: Any
    of_priors: Any
    violation: Any  # of the constraints and the bounds, in sum


@dataclasses.dataclass(frozen=True)
class Scored(Once[Score]):
    """The cost at each start."""

    curve: CurveObjective

    def compute(self, problem: Problem) -> Score:
        curve, x = self.curve, problem.x0
        violation = jnp.sum(jnp.abs(problem.region.clip(x) - x))
        if curve.nlp is not None:
            values = _values(curve, curve.nlp.function, x, problem)
            if count := curve.nlp.constraints:
                violation += jnp.sum(jnp.abs(problem.extra.nlp.sides.excess(values[-count:])))
        if curve.has_likelihood:
            cost = _of_points(curve, values, problem)
        else:
            plain = dataclasses.replace(curve, priors=())
            cost = plain.cost(plain.residuals(x, problem), problem)
        return Score(cost, _of_priors(curve, x, problem), violation)


@dataclasses.dataclass(frozen=True)
class NlpValues(Once[Array]):
    curve: CurveObjective

    def compute(self, problem: Problem) -> Array:
        x = problem.region.clip(problem.x0)
        return _values(self.curve, self.curve.nlp.function, x, problem)


@dataclasses.dataclass(frozen=True)
class _AtTheEnd(Once[Local]):
    """`Problem.aux` are the multipliers."""

    objective: Any

    def compute(self, problem: Problem) -> Local:
        objective, x = self.objective, problem.x0
        curve: CurveObjective = objective.curve
        information = curve.information_at(x, problem)
        matrix, jacobian = information.normal, jnp.zeros((0, len(x)), x.dtype)
        if curve.has_likelihood:
            fields = (objective.function, objective.derivatives, objective.reverse)
            matrix = (
                _Likelihood(*fields, curve=curve).evaluate(x, problem, Needs.HESSIAN)[0].hessian
            )
        found = objective.evaluate(x, problem, Needs.GRADIENT)[0]
        gradient, is_settled, active = found.gradient, jnp.ones((), bool), jnp.zeros(0, bool)
        if curve.nlp.constraints:
            jacobian, multipliers, (lower, upper) = found.jacobian, problem.aux, problem.sides
            gradient, values = lagrangian_gradient(found, multipliers), found.constraints
            side = where(multipliers > 0, upper, where(multipliers < 0, lower, values))
            gaps = jnp.abs(values - side) + jnp.abs(problem.sides.excess(values))
            sizes = dot(jnp.abs(jacobian), jnp.abs(x)) + jnp.abs(values)
            is_settled = jnp.all(gaps <= problem.limits.ctol * sizes)
            active = (multipliers != 0) | (lower == upper)
        pulls = jnp.zeros_like(x)
        if curve.priors:
            pulls = pulls.at[np.array(curve.priors)].set(problem.extra.prior.weight**2)
        return Local(
            matrix=matrix,
            gradient=where(problem.region.allows(x, -gradient), gradient, 0),
            jacobian=jacobian,
            is_settled=is_settled,
            pulls=pulls,
            sse=information.sse,
            moments=information.moments,
            data_status=curve.data_status(problem),
            varied=problem.region.allows(x, jnp.zeros_like(x)),
            at_bound=problem.region.touches(x) & jnp.ones(x.shape, bool),
            active=active,
        )


def without_nlp(part: Part[CurveObjective]) -> Part[CurveObjective]:
    if part.objective.nlp is None:
        return part
    return dataclasses.replace(
        part.observing(nlp=None), driver=with_objective(part.driver, nlp=None)
    )


def _as_nlp(problem: Problem) -> Problem:
    data: NlpData = problem.extra.nlp
    return problem._replace(limits=data.limits, sides=data.sides)


@dataclasses.dataclass(frozen=True)
class ByNlp(Stage[Any]):
    """It takes the place of the kernel of least squares, and gives the same fields and the cost."""

    option = "constraints= or a function as loss"

    def solve(self, task: Task[CurveObjective], inner: Plan[Any]) -> Outcome:
        return task.together(lambda part: _solved(part, task.execution))

    def more_fields(self, part: Part[CurveObjective]) -> Fields:
        count, dtype = part.objective.nlp.constraints, part.problem.x0.dtype
        return Fields(multipliers=jax.ShapeDtypeStruct((count,), dtype) if count else None)

    def equations(self, curve: Any, problem: Problem, at: Fields, inner: Plan[Any]) -> Stationary:
        objective = _objective(curve)

        def conclude(point: Point, status: Array, problem: Problem) -> Fields:
            ended = problem._replace(x0=point.x, aux=at.multipliers)
            return differentiable_fields(_AtTheEnd(objective).compute(ended), curve)

        return Stationary(objective, _as_nlp(problem), conclude)


def _solved(part: Part[CurveObjective], execution: Execution) -> Outcome:
    curve, problem = part.objective, _as_nlp(part.problem)
    objective = _objective(curve.patched() if curve.nlp.constraints else curve)
    driver = Driver(objective, curve.nlp.method)
    others = (ANOTHER_METHOD, ONWARD) * (not curve.nlp.constraints) + (KINKS,) * curve.nlp.has_kinks
    passes = (DIFFERENCES, *others * has_default_limits(driver, problem))
    outcome = solve_part(Part(driver, problem, part.count), passes, execution)
    found = outcome.fields
    cost = np.where(found.status == Status.INFEASIBLE, np.nan, found.fun)
    # A fit whose parameters run off is as good as can be, and only leaves those undetermined.
    status = np.where(found.status == Status.RUNS_OFF, int(Status.CONVERGED), found.status)
    fields = Fields(x=found.x, status=status, nit=found.nit, nfev=found.nfev, cost=cost)
    if curve.cost_only:
        return outcome._replace(fields=fields)
    multipliers = None if found.multipliers is None else Rows(found.multipliers, found.x.dtype)
    ended = problem._replace(x0=Rows(found.x, found.x.dtype), aux=multipliers)
    program = _AtTheEnd(objective.patched())
    local = run_batch(program, ended, part.count, execution.quiet()).fields
    fields = fields._replace(multipliers=found.multipliers)
    fields = with_covariance(fields, local, curve, found.runs_off & (status == 0)[:, None])
    return outcome._replace(
        fields=fields if problem.region.bounded else fields._replace(at_bound=None)
    )
