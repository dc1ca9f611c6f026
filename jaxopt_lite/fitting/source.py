"""What a `Fit` remembers of its call, for what is computed only when asked for."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.bounds import Region
from ..core.problem import Differentiable, Problem
from ..core.stop import resolve_stop
from ..engine.batch import run_batch, run_traced
from ..engine.execution import Execution
from ..engine.program import Rows
from ..solve.arrays import Precision, as_array, as_type, is_being_traced, namespace
from .bootstrap import bootstrap_intervals
from .curves import Curves
from .data import as_rows, flatten_predictors
from .model import Model
from .profile import profile_intervals
from .statistics import Fitted, Prediction, critical_value, summarise


class Points(NamedTuple):
    """The points of one curve that are not missing."""

    structure: Any  # of xdata
    predictors: list[np.ndarray]
    y: np.ndarray
    sigma: np.ndarray | None
    values: np.ndarray  # of the model
    errors: np.ndarray  # y less those, in units of sigma

    def _varies(self, x: np.ndarray) -> bool:
        return bool(x.ndim > 1 or (x.size and np.any(x != x.flat[0])))

    @property
    def abscissa(self) -> np.ndarray | None:
        """The one predictor that varies along the curve, if there is just one."""
        varying = list(filter(self._varies, self.predictors))
        return varying[0] if [x.shape for x in varying] == [self.y.shape] else None

    def xdata_at(self, places: np.ndarray) -> Any:
        """With these values of the abscissa, and the other predictors as they are."""
        return self.structure.unflatten(
            places if self._varies(x) else np.full(places.shape, x[0]) if x.ndim else x
            for x in self.predictors
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """The curves of a call with their answers; `x` has the free parameters only."""

    curves: Curves
    structure: Any  # of xdata
    fields: dict[str, np.ndarray]  # flat, over all parameters
    free: list[int]

    @property
    def count(self) -> int:
        return len(self.dof)

    @property
    def dof(self) -> np.ndarray:
        return self.fields["dof"]

    @functools.cached_property
    def x(self) -> np.ndarray:
        return self.fields["x"][:, self.free]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return self.fields["covariance"][:, self.free][:, :, self.free]

    @functools.cached_property
    def summary(self) -> dict[str, np.ndarray]:
        return summarise(self.curves, self.x, self.dof)

    def points(self, row: int) -> Points:
        curve = self.curves.take(np.array([row])).starting(self.fields["x"][row, self.free][None])
        found = {name: values[0] for name, values in curve.compute(Fitted).items()}
        problem, present = curve.parts[0].problem, found["present"]
        predictors, (y, sigma, *_) = jax.tree.map(
            lambda a: a.read(slice(1))[0] if isinstance(a, Rows) else a,
            (problem.operands.predictors, problem.extra),
        )
        return Points(
            self.structure,
            [x[..., present] if x.shape[-1:] == present.shape else x for x in predictors],
            y[present],
            None
            if sigma is None or problem.extra.whitening is not None
            else np.abs(sigma[present]),
            found["values"][present],
            found["errors"][present],
        )

    def profile(self, rows: np.ndarray, level: float) -> np.ndarray:
        critical = critical_value(level, self.dof, self.curves.objective.knows_variance)
        return profile_intervals(self.curves, self.x, self.covariance, critical, self.summary, rows)

    def bootstrap(self, rows: np.ndarray, level: float, resamples: int, seed: Any) -> np.ndarray:
        stderr = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        inflation = np.sqrt(self.summary["points"] / np.maximum(self.dof, 1))
        return bootstrap_intervals(
            self.curves, self.x, stderr, inflation, rows, level, resamples, seed
        )


def predict(
    model: Model, parameters: Any, covariance: Any, xdata: Any, axis: int
) -> dict[str, Any]:
    """The model at `xdata` for parameters (..., n) and, given a covariance, its variance."""
    batch, size, dtype = parameters.shape[:-1], parameters.shape[-1], parameters.dtype
    count, traced = math.prod(batch), is_being_traced()
    precision = Precision.of([parameters])
    with precision.scope():
        dtype = precision.dtype
        sources, structure = flatten_predictors(xdata)
        leaves = [as_array(x, "xdata") for x in sources]

        def is_own(x: Any) -> bool:
            place = axis % (len(batch) + 1)
            return (
                bool(batch)
                and x.shape[:place] + x.shape[place + 1 :] == batch
                and x.ndim > len(batch)
            )

        whole = dataclasses.replace(model, free=model.names)

        def traced_model(own: bool) -> Any:
            predictors = [
                as_rows(x, axis, dtype) if own and is_own(x) else as_type(x, dtype) for x in leaves
            ]
            return whole.trace(structure, predictors, (), dtype, None)

        function, inputs = traced_model(True)
        shape = function.outputs[0].shape
        if not shape and any(isinstance(x, Rows) for x in inputs.predictors):
            function, inputs = traced_model(False)  # it was a stack of predictors after all
            shape = function.outputs[0].shape
        spread = None if covariance is None else Rows(covariance.reshape(count, size, size), dtype)
        points = Rows(parameters.reshape(count, size), dtype)
        problem = Problem(
            points,
            Region(None, None),
            resolve_stop(None, dtype, steps=0),
            (*inputs.constants, *inputs.predictors),
            spread,
        )
        program = Prediction(
            Differentiable(function, model.derivatives, function.prefers_reverse(False)).patched()
        )
        run = run_traced if traced else run_batch
        fields = run(program, problem, count, Execution(progress=False)).fields

    def shaped(values: Any) -> Any:
        values = values.reshape(batch + shape)
        moves = len(shape) == 1 and bool(batch)
        return precision.output(namespace(values).moveaxis(values, -1, axis) if moves else values)

    return dict(jax.tree.map(shaped, fields))
