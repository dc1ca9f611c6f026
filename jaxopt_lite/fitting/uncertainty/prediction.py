"""The model at new points, and its standard error there."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...batches.execution import Execution
from ...batches.portions import run_batch
from ...batches.traced import run_traced
from ...core.bounds import Region
from ...core.control import where
from ...core.linalg import diagonal
from ...core.problem import Differentiable, Problem
from ...core.stop import resolve_stop
from ...core.units import power_of_two
from ...engine.program import Once, Rows
from ...host.jax_version import is_being_traced
from ...intake.arrays import Precision, as_array, as_type, namespace
from ...solve.check import check_values
from ...solve.ladder import Posed, Starts, by_first_true_way
from ..complex_data import as_complex
from ..data import as_rows
from ..model import Model
from ..predictors import flatten_predictors


class Predicted(NamedTuple):
    values: Any
    error: Any = None


@dataclasses.dataclass(frozen=True)
class Prediction(Once[Predicted]):
    """The model at new points, and its error if `Problem.extra` is a covariance and its units."""

    model: Differentiable

    def compute(self, problem: Problem) -> Predicted:
        def curve(x: Array) -> Array:
            return jnp.ravel(self.model.function(x, problem.operands))

        if problem.extra is None:
            return Predicted(curve(problem.x0))
        values, rows, _ = self.model.with_derivative(
            curve, problem.x0, problem, reverse=self.model.reverse
        )
        covariance, unit = problem.extra
        finite, rows = jnp.isfinite(covariance), rows * unit[:, None]
        # Each point in its own unit, so that no square leaves the range of the type.
        errors = jnp.sqrt(where(diagonal(finite), diagonal(covariance), 0))
        size = power_of_two(lax.stop_gradient(jnp.max(jnp.abs(rows) * errors[:, None], axis=0)))
        unknown = jnp.any(~diagonal(finite)[:, None] & (rows != 0), axis=0)
        rows = where(errors[:, None] > 0, rows / size, 0)
        spread = jnp.sum(
            rows * jnp.matmul(where(finite, covariance, 0), rows, precision="highest"), axis=0
        )
        return Predicted(values, where(unknown, np.inf, jnp.sqrt(jnp.maximum(spread, 0)) * size))


class Fitted(NamedTuple):
    """What a fit knows of how its model may be called."""

    in_python: bool
    sides: Callable[[], tuple[Any, Any] | None]  # its bounds, (fits, n), if they are still known

    def region(self, dtype: Any) -> Region:
        sides = self.sides() if self.in_python else None
        return Region(None, None) if sides is None else Region(*(Rows(s, dtype) for s in sides))


def predict(
    model: Model, parameters: Any, covariance: Any, xdata: Any, axis: int, fitted: Fitted
) -> Predicted:
    """The model at `xdata` for parameters (..., n); given (covariance, its units), its error."""
    batch = parameters.shape[:-1]

    def attempt(execution: Execution) -> tuple[Predicted, tuple[int, ...], Precision]:
        precision = Precision.of([parameters], wide=execution.rung.wide)
        with precision.scope():
            points = Rows(
                parameters.reshape(math.prod(batch), parameters.shape[-1]), precision.dtype
            )
            starts = Starts(points, fitted.region(precision.dtype), len(points.array))
            posed = _posed(model, starts, xdata, batch, axis, precision, execution)
            return _evaluated(posed, starts, covariance, execution), posed.shapes[0], precision

    execution = Execution("python" if fitted.in_python else "auto", progress=False)
    fields, shape, precision = by_first_true_way(execution, attempt)

    def shaped(values: Any) -> Any:
        values = values.reshape(batch + shape)
        values = as_complex(values[..., 0], values[..., 1]) if model.is_complex else values
        moves = values.ndim == len(batch) + 1 and bool(batch)
        return precision.output(namespace(values).moveaxis(values, -1, axis) if moves else values)

    return Predicted(*jax.tree.map(shaped, fields))


def _posed(
    model: Model,
    starts: Starts,
    xdata: Any,
    batch: tuple[int, ...],
    axis: int,
    precision: Precision,
    execution: Execution,
) -> Posed:
    sources, structure = flatten_predictors(xdata)
    leaves, dtype = [as_array(x, "xdata") for x in sources], precision.dtype
    whole, place = dataclasses.replace(model, free=model.names), axis % (len(batch) + 1)

    def is_own(x: Any) -> bool:
        return x.ndim > len(batch) > 0 and x.shape[:place] + x.shape[place + 1 :] == batch

    def posed(own: bool) -> Posed:
        predictors = [
            as_rows(x, axis, dtype) if own and is_own(x) else as_type(x, dtype) for x in leaves
        ]
        return whole.posed(structure, predictors, (), None, starts, precision, execution)

    found = posed(True)
    # A model that gives one number for a row of xdata took it for a stack of predictors.
    return (
        posed(False)
        if len(found.shapes[0]) == model.is_complex and any(map(is_own, leaves))
        else found
    )


def _evaluated(posed: Posed, starts: Starts, covariance: Any, execution: Execution) -> Predicted:
    count, dtype, function = starts.problems, starts.x0.dtype, posed.function
    size = starts.x0.shape[0]
    spread = covariance and tuple(
        Rows(a.reshape(count, *[size] * rank), dtype) for a, rank in zip(covariance, (2, 1))
    )
    limits = resolve_stop(None, dtype, steps=0)
    problem = Problem(starts.x0, Region(None, None), limits, posed.all_operands, spread)
    model = Differentiable(function, posed.derivatives, function.prefers_reverse(False)).patched()
    run = run_traced if is_being_traced() else run_batch
    fields = run(Prediction(model), problem, count, execution).fields
    check_values(posed.reference, fields.values)
    return fields
