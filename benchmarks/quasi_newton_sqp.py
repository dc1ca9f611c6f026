"""The rival of the default SQP: the same steps with Powell's damped BFGS matrix for the Hessian."""

from typing import Any, NamedTuple

import jax.numpy as jnp

import jaxopt_lite as jl
from jaxopt_lite.core import convergence
from jaxopt_lite.core.constraints import lagrangian_gradient
from jaxopt_lite.core.method import Context, Evaluation, Needs, Point, Report


class State(NamedTuple):
    inner: Any

    @property
    def trial(self) -> Any:
        return self.inner.trial

    @property
    def point(self) -> Point:
        return _with_hessian(self.inner.point, None)

    @property
    def multipliers(self) -> Any:
        return self.inner.multipliers


def _with_hessian(point: Point, hessian: Any) -> Point:
    return Point(point.x, point.evaluation._replace(hessian=hessian))


class QuasiNewtonSQP(jl.SQP):
    needs = Needs.GRADIENT

    def init(self, start: Point, context: Context) -> State:
        return State(super().init(_with_hessian(start, jnp.diag(0 * start.x)), context))

    def step(self, state: State, evaluation: Evaluation, context: Context) -> tuple[State, Report]:
        inner, old = state.inner, state.inner.point
        weights = self.weigh(inner, evaluation.constraints, context)
        step = inner.trial - old.x
        new_slope, old_slope = (
            lagrangian_gradient(e, weights) for e in (evaluation, old.evaluation)
        )
        change, image = new_slope - old_slope, old.hessian @ step
        found, expected = step @ change, step @ image
        share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
        change = share * change + (1 - share) * image
        updated = old.hessian + jnp.outer(change, change) / (step @ change)
        updated -= jnp.outer(image, image) / expected
        reach = convergence.reach(inner.trial, context)
        size = jnp.max(jnp.abs(evaluation.gradient) * reach)
        guess = jnp.diag(jnp.where(size > 0, size, 1) / reach**2)
        hessian = jnp.where(jnp.isfinite(updated).all(), updated, old.hessian)
        hessian = jnp.where(context.first, guess, hessian)
        inner, report = super().step(inner, evaluation._replace(hessian=hessian), context)
        return State(inner), report
