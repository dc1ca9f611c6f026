"""A Hessian for a function that integrates ODEs, from first derivatives of the states alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.control import counter, where
from ..core.linalg import identity, outer
from ..core.marked import for_each_row
from ..core.method import Evaluation, Needs
from ..core.problem import Problem, ScalarObjective
from ..tracing.integrations import with_results


@dataclasses.dataclass(frozen=True)
class GaussNewtonObjective(ScalarObjective):
    """Its Hessian takes the results of the integrations as linear in the variables of the cube.

    For a normal likelihood that is the observed information without the model's own curvature.
    """

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        pace, function = problem.aux, self.function
        zero, widths = jnp.zeros_like(x), pace.cube.widths(x)

        def run(step: Array, given: Any = None) -> tuple[list[Any], list[Any]]:
            inputs = [pace.cube.moved(x, step), *problem.operands]
            return with_results(function.program(), inputs, pace.effort, given)  # type: ignore[attr-defined]

        def value(step: Array, results: Any) -> Array:
            found: Array = self.sign * run(step, results)[0][0]
            return found

        def bends_along(*changes: Any) -> Any:
            found, (_, bends) = jax.jvp(jax.value_and_grad(value, (0, 1)), (zero, results), changes)
            return found, bends

        def slopes_along(step: Array) -> Any:
            return jax.jvp(lambda step: run(step)[1], (zero,), (step,))

        units = identity(x).astype(x.dtype)
        results, rows = jax.vmap(slopes_along, out_axes=(None, 0))(units)
        (at, (gradient, slopes)), (hessian, bends) = for_each_row(bends_along, units, rows)
        for row, slope, bend in zip(*map(jax.tree.leaves, (rows, slopes, bends))):
            row = where((slope == 0) & ~jnp.isfinite(row), 0, row)  # a result that is not read
            axes = list(range(1, row.ndim))
            gradient += jnp.sum(row * slope, axes)
            hessian += jnp.tensordot(bend, row, (axes, axes), precision="highest")
        unit = where(widths == 0, 0, 1 / widths)
        return Evaluation(at, gradient * unit, hessian * outer(unit, unit)), counter(1)
