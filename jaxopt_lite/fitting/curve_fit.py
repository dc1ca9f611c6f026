"""Fitting a model to one curve or to very many."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from ..batches.execution import Execution
from ..core.outcome import Outcome
from ..core.stop import Stop
from ..host.files import PathLike
from ..intake.arrays import Precision, flatten
from ..solve.ladder import by_first_true_way
from .data import Given
from .fit import Fit
from .options import FitOptions
from .parameters import Parameters
from .posed_fit import PosedFit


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
    starts: int | str = 1,
    seed: int = 0,
    method: Any = None,
    stop: Stop | None = None,
    backend: str = "auto",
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
            Several predictors come as a tuple of such arrays, or stacked as (k, m).
        ydata: shape (m,) or (..., m). NaN or a mask marks a missing point. A complex point
            gives two residuals.
        p0: shape (n,) or (..., n), or a dict by name. What is not given is found from the model
            and the data; under a JAX transformation it starts at 1.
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
        starts: how many starts to try on each curve, `p0` among them; the best is kept. With
            "auto", starts are found from the data for the curves that `p0` fails.
        seed: fixes those starts, and the search for them.
        method: a least-squares method; "lm" by default.
        stop: tolerances and limits.
        backend: "auto", "native", "xla" or "python".
        threads: how many to use, here or in each task of an executor; all usable cores if None.
        executor: a `concurrent.futures.Executor` that solves the chunks, such as Dask's.
        checkpoint: a folder that keeps each finished chunk; the same call resumes from it.
        progress: whether to show a bar; by default on a terminal or in a notebook, after a second.
        **scipy: SciPy's `jac`, `xtol`, `ftol`, `gtol`, `maxfev` and `max_nfev`.
    """
    execution = Execution(backend, threads, progress, executor, checkpoint)
    options = FitOptions.read(method, stop, loss, f_scale, absolute_sigma, starts, seed, scipy)
    given = Given(xdata=xdata, ydata=ydata, sigma=sigma, by=by, axis=axis)
    given.check(loss)

    def attempt(execution: Execution) -> tuple[PosedFit, Outcome]:
        deciding = flatten((xdata, ydata, sigma, p0, ()))[0]
        precision = Precision.of(deciding, wide=execution.rung.wide)
        with precision.scope():
            parameters = Parameters(model, p0, bounds, fixed, shared)
            posed = PosedFit.of(
                model, parameters, given, options, precision, execution.at(precision.home)
            )
            return posed, posed.solve()

    posed, outcome = by_first_true_way(execution, attempt)
    return posed.fit(outcome)
