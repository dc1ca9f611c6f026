"""Nonlinear constraints: as the user gives them, and as part of an objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .control import counter, epsilon, where
from .linalg import dot, symmetric
from .method import Context, Evaluation, Needs, Point
from .outcome import Fields
from .problem import Problem, ScalarObjective, to_second_order


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x, *args) <= upper`, for a scalar or an array. Equal sides make an equality."""

    fun: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = np.inf

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"A Constraint needs a function fun(x, *args); got {self.fun!r}.")
        for name, missing in (("lower", -np.inf), ("upper", np.inf)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, missing)
        if all(
            isinstance(side, float | int | list | tuple | np.ndarray | np.generic)
            for side in (self.lower, self.upper)
        ):
            lower, upper = np.asarray(self.lower, float), np.asarray(self.upper, float)
            if np.all((lower == -np.inf) & (upper == np.inf)):
                raise ValueError(
                    "A Constraint needs lower, upper or both, as in Constraint(fun, upper=0)."
                )
            if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
                raise ValueError(
                    f"A Constraint's lower side {lower} must not be above its upper side {upper}."
                )


class Sides(NamedTuple):
    """The sides of all constraints, end to end."""

    lower: Any
    upper: Any

    def excess(self, values: Array) -> Array:
        """By how much each value is above its upper side or, negatively, below its lower."""
        return values - jnp.minimum(jnp.maximum(values, self.lower), self.upper)


def violation(values: Array, sides: Sides) -> Array:
    return jnp.max(jnp.abs(sides.excess(values)), initial=0)


def constraint_scales(point: Point, context: Context) -> Array:
    """The size of each constraint's terms, to which its violation is compared."""
    values, jacobian = point.evaluation.constraints, point.evaluation.jacobian
    if jacobian is None:
        return jnp.maximum(jnp.abs(values), 1)
    start = jnp.abs(context.x0)
    near_zero = 1e-3 * where((start > 0) & (start < 1), start, 1)
    return dot(jnp.abs(jacobian), jnp.maximum(jnp.abs(point.x), near_zero)) + jnp.abs(values)


def is_feasible(point: Point, context: Context, share: float = 1.0) -> Array:
    """Within `share` of the tolerance."""
    excess = jnp.abs(context.sides.excess(point.evaluation.constraints))
    tolerance = jnp.maximum(share * context.limits.ctol, 4 * epsilon(point.x))
    return jnp.all(excess <= tolerance * constraint_scales(point, context)) & (point.value < np.inf)


def lagrangian_gradient(evaluation: Evaluation, multipliers: Array) -> Array:
    gradient: Array = evaluation.gradient + dot(evaluation.jacobian.T, multipliers)
    return gradient


@dataclasses.dataclass(frozen=True)
class ConstrainedObjective(ScalarObjective):
    """The function returns its value and then all `count` constraints, in one vector."""

    count: int = 0

    def value(self, x: Array, problem: Problem) -> Array:
        return self.values(x, problem)[0]

    def values(self, x: Array, problem: Problem) -> Array:
        values: Array = self.function(x, problem.operands)
        if self.sign < 0:
            values *= np.r_[-1, np.ones(self.count)].astype(x.dtype)
        return values if problem.l1 is None else values.at[0].add(problem.penalty(x))

    def blank(self, x: Array, needs: Needs) -> Evaluation:
        jacobian = jnp.zeros((self.count, len(x)), x.dtype) if needs else None
        return (
            super()
            .blank(x, needs)
            ._replace(constraints=jnp.zeros(self.count, x.dtype), jacobian=jacobian)
        )

    def evaluate(
        self,
        x: Array,
        problem: Problem,
        needs: Needs,
        weigh: Callable[[Array], Array] | None = None,
    ) -> tuple[Evaluation, Array]:
        """The Hessian is that of the Lagrangian with the multipliers `weigh(constraints)`."""
        if needs == Needs.VALUE:
            values = self.values(x, problem)
            return Evaluation(values[0], constraints=values[1:]), counter(1)
        backward = self.reverse and (self.count < len(x) // 4 or not self.forward)
        function, second = functools.partial(self.values, problem=problem), None
        if needs == Needs.HESSIAN and self.derivatives == "autodiff" and not self.reverse:
            (values, rows, second), calls = to_second_order(function, x), counter(1)
        else:
            values, rows, calls = self.with_derivative(function, x, problem, reverse=backward)
        evaluation = Evaluation(
            values[0], rows[:, 0], constraints=values[1:], jacobian=rows[:, 1:].T
        )
        if needs == Needs.GRADIENT:
            return evaluation, calls
        assert weigh is not None
        weights = jnp.concatenate([jnp.ones(1, x.dtype), weigh(values[1:])])
        if second is None:
            hessian, gradients = self.hessian(lambda x: dot(function(x), weights), x, problem)
        else:
            hessian, gradients = dot(second, weights), counter(1)
        return evaluation._replace(hessian=symmetric(hessian)), calls * gradients

    def conclude_with(self, point: Point, multipliers: Array, problem: Problem) -> Fields:
        """The fields that the multipliers add to those of `conclude`."""
        touches = problem.region.touches(point.x)
        pressure = jnp.full_like(point.x, np.nan)
        if point.gradient is not None:
            pressure = -lagrangian_gradient(point.evaluation, multipliers)
            touches &= ~problem.region.allows(point.x, pressure)
        broken_by = violation(point.evaluation.constraints, problem.sides)
        return Fields(
            violation=where(jnp.isfinite(point.value), broken_by, np.nan),
            optimality=jnp.max(where(touches, 0, jnp.abs(pressure))),
            constraints=point.evaluation.constraints,
            multipliers=self.sign * multipliers,
            bound_multipliers=where(touches, self.sign * pressure, 0),
        )
