"""A problem: its data, and the objective that turns a point into an evaluation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from .bounds import Region
from .control import counter, epsilon, lazy_cond, where
from .differences import differences
from .linalg import LOOPED, symmetric
from .marked import marked
from .method import Algorithm, Evaluation, Needs, Point
from .outcome import Fields
from .stop import Limits
from .units import Units


class Problem(NamedTuple):
    """Everything that may change from call to call without compiling again."""

    x0: Any
    region: Region
    limits: Limits
    operands: Any  # the function's constants and arguments
    extra: Any = None  # the data of the objective itself
    sides: Any = None  # of the constraints
    aux: Any = None  # data that only this program reads, such as the bracket of a scalar search
    units: Any = None  # set by the driver: `x0`, `region` and the objective's x are in these
    l1: Any = None  # a weight for each variable. Least squares leave it to a scalar objective

    def penalty(self, x: Array) -> Any:
        """`sum(l1 * abs(x))`. At 0 it has the slope of the side that the region allows."""
        if self.l1 is None:
            return 0
        is_below = (x < 0) | (self.region.sides(x)[1] <= 0)
        return jnp.sum(self.l1 * where(is_below, -x, x))


class Objective(Protocol):
    """A hashable description of what is minimised."""

    @property
    def squares(self) -> bool:
        """Whether it is a sum of squares."""

    @property
    def has_data(self) -> bool:
        """Whether it can tell rounding by the size of its data."""

    def units(self, problem: Problem, wanted: Any) -> Units | None:
        """Those in which it is safe to solve, if it takes care of that."""

    def prelude(self, method: Algorithm, size: int) -> Any:
        """A program of cheap steps that native code takes before those of `method`, or None."""

    def blank(self, x: Array, needs: Needs) -> Evaluation:
        """An evaluation of the right shapes, with an infinite value."""

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        """The evaluation at x, and how many calls of the function it took."""

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        """The fields of the result that depend on the kind of problem; it may set `status`."""


def _along_each_variable(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    along: Any = jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))
    value, rows = along(jnp.eye(len(x), dtype=x.dtype))
    return value, rows


def to_second_order(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value and two derivatives from one forward pass, so a loop is compiled and run once."""
    first = functools.partial(_along_each_variable, function)
    (value, rows), (_, second) = _along_each_variable(first, x)
    return value, rows, second


@dataclasses.dataclass(frozen=True)
class Differentiable:
    """`function(x, operands)`, and how it is differentiated.

    `derivatives` is "autodiff", "forward", "central", or "patched": autodiff, with central
    differences for those entries that it gives as NaN or inf. With "python" the function has a
    rule of its own, which is by differences.
    """

    function: Callable[[Array, Any], Any]
    derivatives: str = "autodiff"
    reverse: bool = False  # autodiff's mode for first derivatives
    forward: bool = True  # whether forward mode is possible at all

    squares = False
    has_data = False
    rests_on_bounds = True  # an answer that lies on one moves with it

    def units(self, problem: Problem, wanted: Any) -> Units | None:
        return None

    def prelude(self, method: Algorithm, size: int) -> Any:
        return None

    def patched(self) -> Self:
        """With finite differences as a fallback, if autodiff is used."""
        if self.derivatives == "python":
            return dataclasses.replace(self, function=self.function.sharpened())  # type: ignore[attr-defined]
        return (
            dataclasses.replace(self, derivatives="patched")
            if self.derivatives == "autodiff"
            else self
        )

    def blank(self, x: Array, needs: Needs) -> Evaluation:
        derivatives = (jnp.zeros(x.shape * order, x.dtype) for order in range(1, needs + 1))
        return Evaluation(jnp.full((), jnp.inf, x.dtype), *derivatives)

    def with_derivative(
        self,
        function: Callable[[Array], Array],
        x: Array,
        problem: Problem,
        *,
        reverse: bool = False,
        precision: float | None = None,
    ) -> tuple[Array, Array, Array]:
        """The value, its derivatives with a row for each variable, and the number of calls."""

        def by_differences(value: Array) -> tuple[Array, Array]:
            central = self.derivatives != "forward"
            x0 = problem.region.clip(problem.x0)
            return differences(
                function,
                x,
                value,
                problem.region,
                x0,
                central=central,
                precision=precision,
                shares=problem.limits.diff_step,
            )

        if self.derivatives in ("forward", "central"):
            value = function(x)
            rows, calls = by_differences(value)
            return value, rows, calls + 1
        if reverse:
            value, pullback = jax.vjp(function, x)
            if value.ndim == 0:
                (rows,) = pullback(jnp.ones_like(value))
            else:
                (rows,) = jax.vmap(pullback, out_axes=1)(jnp.eye(len(value), dtype=x.dtype))
        else:
            along = functools.partial(_along_each_variable, function)
            is_sparse = self.squares and len(x) > LOOPED and self.derivatives != "python"
            value, rows = marked("jacobian", along, x) if is_sparse else along(x)
        if self.derivatives != "patched":
            return value, rows, counter(1)
        broken = jnp.all(jnp.isfinite(value)) & ~jnp.all(jnp.isfinite(rows))
        patch, calls = lazy_cond(broken, lambda: by_differences(value), (rows, counter()))
        return value, where(jnp.isfinite(rows), rows, patch), calls + 1


@dataclasses.dataclass(frozen=True)
class ScalarObjective(Differentiable):
    """A scalar function times `sign`."""

    sign: int = 1

    def value(self, x: Array, problem: Problem) -> Array:
        value: Array = self.function(x, problem.operands)
        value = value if self.sign > 0 else -value
        return value if problem.l1 is None else value + problem.penalty(x)

    def hessian(
        self, value: Callable[[Array], Array], x: Array, problem: Problem
    ) -> tuple[Array, Array]:
        """The Hessian of a scalar function, and the number of gradients that it took."""

        def slope(x: Array) -> Array:
            return self.with_derivative(value, x, problem, reverse=self.reverse)[1]

        if self.derivatives == "patched":
            plain, differenced = (
                dataclasses.replace(self, derivatives=d) for d in ("autodiff", "central")
            )
            exact, one = plain.hessian(value, x, problem)
            broken = jnp.isfinite(value(x)) & ~jnp.all(jnp.isfinite(exact))
            patch, calls = lazy_cond(
                broken, lambda: differenced.hessian(value, x, problem), (exact, one)
            )
            return where(jnp.isfinite(exact), exact, patch), calls
        error = {"forward": epsilon(x) ** (1 / 2), "central": epsilon(x) ** (2 / 3)}.get(
            self.derivatives
        )
        _, hessian, gradients = self.with_derivative(slope, x, problem, precision=error)
        return symmetric(hessian) if error is None else (hessian + hessian.T) / 2, gradients

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        def value(x: Array) -> Array:
            return self.value(x, problem)

        if needs == Needs.VALUE:
            return Evaluation(value(x)), counter(1)
        at, gradient, calls = self.with_derivative(value, x, problem, reverse=self.reverse)
        if needs == Needs.GRADIENT:
            return Evaluation(at, gradient), calls
        hessian, gradients = self.hessian(value, x, problem)
        return Evaluation(at, gradient, hessian), calls * gradients

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        gradient = None if point.gradient is None else self.sign * point.gradient
        return Fields(fun=self.sign * point.value, grad=gradient)
