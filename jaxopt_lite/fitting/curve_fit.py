"""Fitting a model to one curve or to very many."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.losses import ROBUST, checked_loss
from ..core.problem import Problem
from ..core.stop import Stop, resolve_stop
from ..engine.chunks import Execution, Outcome
from ..engine.driver import Driver
from ..engine.program import Rows, take_rows
from ..solve.arrays import Precision, flatten, namespace
from ..solve.assembly import check_differentiable
from ..solve.names import FITTERS, find_method
from ..solve.scipy_options import read_derivatives, read_options
from .curves import Curves, Part
from .data import Data, from_arrays, from_table
from .fit import Fit, Selection
from .model import Model
from .objective import CurveObjective
from .parameters import Parameters
from .shared import fit_jointly
from .source import Source
from .starts import best_of_starts

_KEPT = ("x", "covariance", "sse", "dof", "status", "nit", "nfev", "at_bound")


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    shared: Sequence[str] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    by: Any = None,
    axis: int = -1,
    starts: int = 1,
    seed: int = 0,
    method: Any = None,
    stop: Stop | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool | None = None,
    **scipy: Any,
) -> Fit:
    """Fit `model(x, *params)`, written for one curve, to each curve of `ydata`.

    Args:
        model: returns a value for each of the m points. Its own names name the parameters.
        xdata: belongs to each curve if it has exactly `ydata`'s shape, and is shared otherwise.
            Several predictors come as a tuple of such arrays, or stacked as (k, m).
        ydata: shape (m,) or (..., m). NaN or a mask marks a missing point.
        p0: shape (n,) or (..., n), or a dict by name. What is not given starts at 1.
        sigma: the errors of the points, broadcast against `ydata`; for a single curve, (m, m) is
            their covariance.
        absolute_sigma: whether `sigma` is known in size, and not only in proportion.
        bounds: `Box`, `(lower, upper)`, or a dict of name to `(low, high)`.
        fixed: a dict of name to value, for parameters that are not fitted.
        shared: names of parameters that have one value for the whole batch.
        loss: "linear"; "huber", "soft_l1" or "cauchy" against outliers; "poisson" for counts.
        f_scale: the residual, in units of `sigma`, at which a robust loss sets in.
        by: a label for each row, if the data are the columns of one long table.
        axis: the axis of `ydata` along which the points lie.
        starts: how many starts to try on each curve, `p0` among them; the best is kept.
        seed: fixes those starts.
        method: a least-squares method; "lm" by default.
        stop: tolerances and limits.
        backend: "auto", "native" or "xla".
        threads: how many to use; all cores by default.
        progress: whether to show a bar; by default on a terminal or in a notebook, after a second.
        **scipy: SciPy's `jac`, `xtol`, `ftol`, `gtol`, `maxfev` and `max_nfev`.
    """
    execution = Execution(backend, threads, progress)
    precision = Precision.of(flatten((xdata, ydata, sigma, p0, ()))[0])
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"starts must be a whole number, at least 1; got {starts!r}.")
    if loss == "poisson" and sigma is not None:
        raise ValueError("loss='poisson' takes the errors from the counts; do not give sigma.")
    if by is not None and axis not in (-1, 0):
        raise ValueError("With by=, the data are columns, so axis has no meaning.")
    stop, jac = read_options(stop, scipy, squares=True)
    (derivatives, jac), dtype = read_derivatives("autodiff", jac), precision.dtype
    with precision.scope():
        parameters = Parameters(model, p0, bounds, fixed, shared)
        if parameters.shared and precision.traced:
            raise ValueError("shared= cannot run under jax.jit, jax.vmap or jax.grad.")
        scale = checked_loss(loss, f_scale, ("linear", *ROBUST, "poisson"), dtype)
        method = find_method(method, FITTERS, "lm")
        limits = resolve_stop(
            stop,
            dtype,
            steps=method.default_steps(len(parameters.free)),
            squares=True,
            derivatives=derivatives,
        )
        if by is None:
            data = _for_each_start(
                from_arrays(xdata, ydata, sigma, axis, dtype), parameters.start_batch
            )
        else:
            data = from_table(xdata, ydata, sigma, by, dtype)
        named = Model(model, parameters.names, parameters.free, jac, derivatives)
        held = parameters.fixed(data.batch, dtype)
        whole = (parameters.starts(data.batch, dtype), parameters.region(data.batch, dtype), held)
        parts = []
        for block in data.blocks:
            x0, region, values = whole if block.members is None else take_rows(whole, block.members)
            function, inputs = named.trace(
                data.structure, block.predictors, values, dtype, *block.observed.y.shape
            )
            check_differentiable(function, method, derivatives)
            objective = CurveObjective(
                function,
                derivatives,
                reverse=function.prefers_reverse(False),
                loss=loss,
                masked=block.ragged,
                absolute_sigma=bool(absolute_sigma),
                shared=parameters.shared,
            )
            problem = Problem(x0, region, limits, inputs, block.observed._replace(f_scale=scale))
            parts.append(Part(Driver(objective, method), problem, block.members))
        curves = Curves(parts, precision, execution)
        outcome = _solve(curves, starts, seed)
    fields = {name: outcome.fields[name] for name in _KEPT if name in outcome.fields}
    source = None
    if not precision.traced:
        source = Source(curves, data.structure, fields["x"], fields["covariance"], fields["dof"])
    fields = _with_fixed(fields, named, held)
    return Fit(
        {name: precision.output(a.reshape(data.batch + a.shape[1:])) for name, a in fields.items()},
        backend=outcome.backend,
        reason=outcome.reason,
        model=named,
        selection=Selection(source, None, data.groups),
        axis=int(data.axis),
        loss=loss,
        weighted=sigma is not None,
        knows_variance=curves.objective.knows_variance,
    )


def _for_each_start(data: Data, batch: tuple[int, ...]) -> Data:
    """One curve with a batch of starts is a batch of fits."""
    if data.batch or not batch:
        return data
    (block,), count = data.blocks, math.prod(batch)
    y = block.observed.y
    rows = Rows(namespace(y.array).broadcast_to(y.array, (count, *y.shape)), y.dtype)
    return data._replace(
        batch=batch, axis=-1, blocks=[block._replace(observed=block.observed._replace(y=rows))]
    )


def _solve(curves: Curves, starts: int, seed: int) -> Outcome:
    shared = curves.objective.shared
    if not shared or not curves.count:
        return curves.solve() if starts == 1 else best_of_starts(curves, starts, seed)
    if starts > 1:  # the curves, fitted apart, suggest the start of the joint fit
        apart = best_of_starts(curves.with_objective(shared=()), starts, seed)
        curves = curves.starting(apart.fields["x"])
    return fit_jointly(curves).outcome


def _with_fixed(fields: dict[str, Any], model: Model, fixed: Sequence[Any]) -> dict[str, Any]:
    """The fields over all parameters, from those over the free ones."""
    if not fixed:
        return fields
    x, count = fields["x"], len(fields["x"])
    xp = namespace(x)
    columns = [
        xp.broadcast_to(getattr(value, "array", value), (count,)).astype(x.dtype) for value in fixed
    ]
    order = [*model.free, *(name for name in model.names if name not in model.free)]
    back = np.array([order.index(name) for name in model.names])
    more = (0, len(fixed))
    fields = {**fields, "x": xp.concatenate([x, xp.stack(columns, axis=1)], axis=1)[:, back]}
    fields["covariance"] = xp.pad(fields["covariance"], [(0, 0), more, more])[
        :, back[:, None], back
    ]
    if "at_bound" in fields:
        fields["at_bound"] = xp.pad(fields["at_bound"], [(0, 0), more])[:, back]
    return fields
