"""Fitting a model to one curve or to very many."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from ..batches.execution import Execution
from ..core.aliases import ArrayLike, Backend, BoundsLike, ConstraintsLike, Loss, MethodLike
from ..core.stop import Stop
from ..functions.check import discarding
from ..host.files import PathLike
from ..intake.arrays import Precision, flatten
from ..intake.scipy_calls import in_scipys_order
from ..plan.fallbacks import with_fallbacks
from ..plan.runner import run
from .answers.fitted_curves import FittedCurves
from .arguments.binding import checked_inputs
from .arguments.data import Given
from .arguments.options import FitOptions
from .arguments.request import Request
from .as_in_scipy import check_gaps, full_output
from .checks import check_at_answers, check_at_starts, check_pointwise
from .curves import Curves
from .fit import Fit
from .fits import over_all_parameters
from .identity import checkpoint_of
from .plan import plan_of, survey_of
from .repeated import SmallCall
from .setup import Setup


@in_scipys_order("sigma absolute_sigma check_finite bounds method jac", f="model")
def curve_fit(
    model: Callable[..., Any],
    xdata: object = None,
    ydata: ArrayLike | None = None,
    p0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    sigma: ArrayLike | Callable[..., Any] | Literal["per_output"] | None = None,
    sigma_x: object = None,
    absolute_sigma: bool = False,
    bounds: BoundsLike | None = None,
    fixed: Mapping[str, Any] | None = None,
    shared: Sequence[str] | None = None,
    prior: Mapping[str, tuple[Any, Any]] | None = None,
    constraints: ConstraintsLike = (),
    l1: ArrayLike | Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    mask: ArrayLike | Mapping[Any, Any] | None = None,
    loss: Loss | Literal["poisson", "absolute", "quantile"] | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    quantile: float | None = None,
    by: ArrayLike | None = None,
    axis: int | str | Sequence[int] | Sequence[str] = -1,
    starts: int | Literal["auto", "global"] = 1,
    seed: int = 0,
    method: MethodLike | None = None,
    stop: Stop | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **scipy: Any,
) -> Fit:
    """Fit `model(x, *params)`, written for one curve, to each curve of `ydata`.

    Args:
        model: returns a value for each of the m points. Its own names name the parameters.
        xdata: belongs to each curve if it has exactly `ydata`'s shape, and is shared otherwise.
            Several predictors come as a tuple of such arrays, or stacked as (k, m). With a
            `DataArray` it may name a coordinate; None stands for that of a named `axis`.
        ydata: shape (m,) or (..., m). NaN or a mask marks a missing point. A complex point
            gives two residuals.
        p0: shape (n,) or (..., n), or a dict by name. What is not given is found from the model
            and the data; under a JAX transformation it starts at 1.
        sigma: the errors of the points, broadcast against `ydata`; for a single curve, (m, m) is
            their covariance. A function gives them from the model's values. With "per_output",
            each of the model's outputs has a variance of its own, which is estimated.
        sigma_x: the errors of the predictors, which makes it an orthogonal distance regression. It
            broadcasts against `xdata` or `ydata`; a tuple has one for each predictor, or None.
        absolute_sigma: whether `sigma` is known in size, and not only in proportion.
        bounds: `Box`, `(lower, upper)`, or a dict of name to `(low, high)`.
        fixed: a dict of name to value, for parameters that are not fitted.
        shared: names of parameters that have one value for the whole batch.
        prior: a dict of name to the `(mean, sd)` of a normal prior; both may differ by curve.
        constraints: `Constraint`s whose functions take parameters by name.
        l1: adds `sum(l1 * abs(x))` to half the loss, and gives exact zeros. It is a weight, one
            for each parameter, or a dict by name, and may differ by curve. With one curve, several
            make a batch.
        inputs: a dict of the model's arguments that are no parameters. An array with the batch's
            axes in front belongs to each curve.
        mask: true for the curves that are to be fitted. The others have the status `MASKED`.
        loss: "linear"; "huber", "soft_l1", "cauchy" or "arctan" against outliers; "poisson" for
            counts; "absolute" for the median and "quantile" for another; or a function
            `(model, y)` that gives each point's negative log-likelihood.
        f_scale: the residual, in units of `sigma`, at which a robust loss sets in.
        quantile: with that loss, the share of the points that lie below the curve.
        by: a label for each row, if the data are the columns of one long table.
        axis: the axis of `ydata` along which the points lie, by number or name. With several,
            the model returns an array of their shape.
        starts: how many starts to try on each curve, `p0` among them; the best is kept. With
            "auto", starts are found from the data for the curves that `p0` fails. With "global",
            each curve gets a global search within the bounds, which must be finite.
        seed: fixes those starts, and the search for them.
        method: "lm", "dogleg", "gauss-newton", or the object of one of them. The default is a
            faster form of "lm", which takes its first steps in float32 where it can.
        stop: tolerances and limits.
        backend: "auto", "native", "xla", "cuda" or "python".
        threads: how many to use, here or in each task of an executor; all usable cores if None.
        executor: a `concurrent.futures.Executor` that solves the chunks, such as Dask's.
        checkpoint: a folder that keeps each finished chunk; the same call resumes from it.
        progress: whether to show a bar; by default on a terminal or in a notebook, after a second.
        **scipy: SciPy's `jac`, `xtol`, `ftol`, `gtol`, `maxfev`, `max_nfev`, `x_scale`,
            `diff_step`, `verbose`, `check_finite` and `nan_policy`; and `full_output`, with which
            it returns SciPy's tuple.

    Returns:
        A `Fit`, with the batch's axes in front of each field; it unpacks as `(popt, pcov)`. A curve
        that fails does not raise: it has its own status and errors of inf, so check `success`.

    Raises:
        ValueError: an argument has a wrong value or shape, a name is not one of the model's, two
            options do not go together, or `checkpoint` holds another call.
        TypeError: `model` is no function, or an option is unknown.
        OSError: `checkpoint` cannot be written.

    Example:
        >>> decay = lambda t, a, k: a * np.exp(-k * t)
        >>> fit = jl.curve_fit(decay, [0, 1, 2, 3], [[8.1, 3.9, 2.1, 0.9], [5, 4.1, 3.2, 2.6]])
        >>> print(fit.success, fit.params["k"].round(3), fit.stderr["k"].round(3))
        [ True  True] [0.707 0.22 ] [0.022 0.007]
    """
    others: tuple[Any, ...]
    others = absolute_sigma, bounds, fixed, shared, prior, constraints, inputs, mask, loss, f_scale
    others += by, axis, starts, seed, method, stop, backend, threads, executor, checkpoint, progress
    small = SmallCall.of(model, (p0, xdata, ydata, sigma), (*others, sigma_x, l1, quantile, scipy))
    if small and (found := small.solved()):
        return found[0].as_fit(*found[1:], "")
    execution = Execution(backend, threads, progress, executor, checkpoint)
    options = FitOptions.read(
        method, stop, loss, f_scale, quantile, absolute_sigma, starts, seed, scipy
    )
    request = Request(
        model=model,
        data=Given(xdata=xdata, ydata=ydata, sigma=sigma, by=by, axis=axis, sigma_x=sigma_x),
        p0=p0,
        bounds=bounds,
        fixed=fixed,
        shared=shared,
        prior=prior,
        constraints=constraints,
        inputs=checked_inputs(inputs),
        mask=mask,
        l1=l1,
    ).in_order()
    request.data.check(loss)

    def attempt(execution: Execution) -> Fit:
        deciding = flatten((*request.data[:3], request.p0, ()))[0]
        is_general = callable(loss) or bool(constraints) or options.quantile is not None
        is_general |= l1 is not None or sigma_x is not None
        precision = Precision.of(deciding, wide=execution.fallback.wide or is_general)
        with precision.scope():
            setup = Setup.read(request, options, precision)
            return _fitted(setup, execution.at(precision.home), small)

    fit: Fit = options.extras.report(with_fallbacks(execution, attempt))
    return full_output(fit) if options.extras.full_output else fit  # type: ignore[return-value]


def _fitted(setup: Setup, execution: Execution, small: SmallCall | None) -> Fit:
    setup.refuse_what_cannot_run(execution)
    prepared, model = list(setup.parts(execution)), setup.model
    check_gaps(setup.options.extras, setup.data)
    curves = Curves([each.part for each in prepared], setup.precision, execution)
    check_at_starts(prepared, execution)
    check_pointwise(curves)
    plan = plan_of(setup, curves, None, interpolates=prepared[0].model.interpolates)
    checkpoint = checkpoint_of(setup, curves, plan)
    if survey := survey_of(setup, curves, checkpoint):
        plan = plan_of(setup, curves, survey, interpolates=prepared[0].model.interpolates)
    finish = functools.partial(over_all_parameters, model.names, model.free)
    outcome, source = run(curves, plan, checkpoint, finish), None
    if not setup.precision.traced:
        fields, free = outcome.fields, model.free_places
        if setup.weights is not None:
            curves = setup.weights.at(curves, fields.x[:, free], fields.prior_scale)
        with discarding(checkpoint):
            check_at_answers(prepared, curves, fields, free)
        kept = dataclasses.replace(curves, execution=execution.local())
        origins = [p.origin for each in prepared for p in each[1:] if p is not None]
        source = FittedCurves(
            curves=kept,
            answers=fields,
            free=free,
            origins=origins,
            structure=setup.data.structure,
            loss=setup.loss,
            outputs=setup.outputs,
            quantile=setup.quantile,
        )
        source = source.with_own_data()
        if small and not plan.stages and execution.is_plain and not any(setup.unknown):
            small.remember(setup, prepared[0], source, outcome)
    return setup.as_fit(outcome, source, execution.watch.note())
