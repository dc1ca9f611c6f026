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
from ...functions.check import check_values
from ...functions.prepare import Prepared, Starts
from ...host.jax_version import is_being_traced
from ...intake.arrays import Precision, as_array, as_type, namespace
from ...intake.stacks import stacked
from ...plan.fallbacks import with_fallbacks
from ..arguments.axes import Axis, Frame, point_axes
from ..arguments.binding import NamedInputs
from ..arguments.complex_data import as_complex
from ..arguments.predictors import flatten_predictors
from ..model import Model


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


class ModelCall(NamedTuple):
    """What a fit knows of how its model may be called."""

    in_python: bool
    sides: Callable[[], tuple[Any, Any] | None]  # its bounds, (fits, n), if they are still known
    inputs: NamedInputs
    axis: Axis

    def region(self, dtype: Any) -> Region:
        sides = self.sides() if self.in_python else None
        return Region(None, None) if sides is None else Region(*(Rows(s, dtype) for s in sides))


def axes_of_points(rank: int, batch_rank: int, axis: Axis) -> tuple[int, ...]:
    """In a prediction of this rank: where `ydata` had them, if they are as many."""
    axes = point_axes(axis, max(rank, 1))
    return axes if batch_rank and rank == batch_rank + len(axes) else tuple(range(batch_rank, rank))


def predict(
    model: Model, parameters: Any, covariance: Any, xdata: Any, fitted: ModelCall
) -> Predicted:
    """The model at `xdata` for parameters (..., n); given (covariance, its units), its error."""
    batch = parameters.shape[:-1]

    def attempt(execution: Execution) -> tuple[Predicted, tuple[int, ...], Precision]:
        precision = Precision.of([parameters], wide=execution.fallback.wide)
        with precision.scope():
            points = Rows(
                parameters.reshape(math.prod(batch), parameters.shape[-1]), precision.dtype
            )
            starts = Starts(points, fitted.region(precision.dtype), len(points.array))
            prepared = _prepared(model, starts, xdata, batch, fitted, precision, execution)
            return (
                _evaluated(prepared, starts, covariance, execution),
                prepared.shapes[0],
                precision,
            )

    execution = Execution("python" if fitted.in_python else "auto", progress=False)
    fields, shape, precision = with_fallbacks(execution, attempt)

    def shaped(values: Any) -> Any:
        values = values.reshape(batch + shape)
        values = as_complex(values[..., 0], values[..., 1]) if model.is_complex else values
        axes = axes_of_points(values.ndim, len(batch), fitted.axis)
        return precision.output(namespace(values).moveaxis(values, range(-len(axes), 0), axes))

    return Predicted(*jax.tree.map(shaped, fields))


def _prepared(
    model: Model,
    starts: Starts,
    xdata: Any,
    batch: tuple[int, ...],
    fitted: ModelCall,
    precision: Precision,
    execution: Execution,
) -> Prepared:
    sources, structure = flatten_predictors(xdata)
    leaves, dtype = [as_array(x, "xdata") for x in sources], precision.dtype
    whole = dataclasses.replace(model, free=model.names, shape=None)
    count = len(point_axes(fitted.axis, 1))
    axes, inputs = point_axes(fitted.axis, len(batch) + count), fitted.inputs

    def batch_axes(x: Any) -> list[int] | None:
        """None if all fits share it."""
        is_short = count > 1 and x.ndim == len(batch) + count - 1 and axes[0] == len(batch)
        if not batch or (x.ndim < len(batch) + count and not is_short):
            return None
        own = list(range(len(batch))) if is_short else Frame(x.shape, axes).batch_axes
        return own if tuple(x.shape[a] for a in own) == batch else None

    def prepared(own: bool) -> Prepared:
        places = [batch_axes(x) if own else None for x in leaves]
        predictors = [
            Rows(stacked(x, a), dtype) if a else as_type(x, dtype) for x, a in zip(leaves, places)
        ]
        operands = inputs.operands(batch, dtype)
        return whole.prepared(
            structure, predictors, operands, None, starts, precision, execution, inputs
        )

    found = prepared(True)
    # A model that gives one number for a row of xdata took it for a stack of predictors.
    return (
        prepared(False)
        if len(found.shapes[0]) == model.is_complex and any(map(batch_axes, leaves))
        else found
    )


def _evaluated(
    prepared: Prepared, starts: Starts, covariance: Any, execution: Execution
) -> Predicted:
    count, dtype, function = starts.problems, starts.x0.dtype, prepared.function
    size = starts.x0.shape[0]
    spread = covariance and tuple(
        Rows(a.reshape(count, *[size] * rank), dtype) for a, rank in zip(covariance, (2, 1))
    )
    limits = resolve_stop(None, dtype, steps=0)
    problem = Problem(starts.x0, Region(None, None), limits, prepared.all_operands, spread)
    model = Differentiable(
        function, prepared.derivatives, function.prefers_reverse(False)
    ).patched()
    run = run_traced if is_being_traced() else run_batch
    fields = run(Prediction(model), problem, count, execution).fields
    check_values(prepared.reference, fields.values)
    return fields
