"""Pictures of global searches, and of the steps of one solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..core.bounds import Region
from ..core.history import History
from ..core.problem import Problem, ScalarObjective
from ..engine.program import Rows
from ..functions.check import check_values
from ..functions.prepare import Starts, prepare_function
from ..intake.arguments import Call, Piece
from ..intake.bounds import as_box, make_region
from ..plan.fallbacks import call_with_fallbacks
from ..plan.values import Values
from ..results.result import Result
from ..results.tables import variable_columns
from ..search.minima import Minima
from ..tracing.outputs import scalar_output
from .canvas import FAILURE, one_axes, plain

_GRID, _LEVELS = 200, 24
_DECADES_APART = 100


def _plane(x: Any, instead: str) -> tuple[list[str], np.ndarray]:
    """The names of the two variables, and their values as two rows."""
    columns = variable_columns(x, 1)
    if len(columns) != 2:
        raise ValueError(f"This needs two variables, and there are {len(columns)}. Use {instead}.")
    return [plain(name) for name, _ in columns], np.array([values for _, values in columns])


def _call(x: Any, args: Any) -> Call:
    return Call(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)[1:]), x), args)


def _contours(ax: Any, fun: Callable[..., Any], call: Call, lower: Any, upper: Any) -> np.ndarray:
    """Returns the finite heights."""
    grid = np.meshgrid(*np.linspace(lower, upper, _GRID).T)
    points = np.stack(grid, axis=-1).reshape(-1, 2)

    def attempt(call: Call, execution: Execution) -> np.ndarray:
        starts = Starts(
            Rows(points, call.precision.dtype), Region(None, None), len(points), shared=True
        )
        source = call.source(Piece(fun, scalar_output))
        prepared = prepare_function(source, starts, "autodiff", call.precision, execution)
        problem = Problem(starts.x0, starts.region, None, prepared.all_operands)  # type: ignore[arg-type]
        found = run_batch(
            Values(ScalarObjective(prepared.function)), problem, len(points), execution
        )
        check_values(prepared.reference, found.fields)
        return np.asarray(found.fields)

    found = call_with_fallbacks(call, Execution(), attempt)
    heights = np.ma.masked_invalid(found.reshape(_GRID, _GRID))
    # By shares of the area, which shows the basins of a function that spans many decades.
    shares = np.linspace(0, 1, _LEVELS + 1) ** 2
    levels = np.unique(np.quantile(heights.compressed(), shares)) if heights.count() else ()
    if len(levels) > 1:
        greys = [str(tone) for tone in np.linspace(1, 0.6, len(levels) - 1)]
        filled = ax.contourf(*grid, heights, levels, colors=greys)
        ax.contour(*grid, heights, levels, colors="0.45", linewidths=0.4, linestyles="solid")
        ax.figure.colorbar(filled, ax=ax, label="f", format="%.3g")
    return np.asarray(heights.compressed())


def _are_best(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Those that equal the first, as far as a search can tell."""
    gaps = np.abs(values - values[:1])
    usual = np.quantile(np.abs(heights - values[0]), 0.1) if len(values) and len(heights) else 0
    return np.asarray(gaps <= np.finfo(values.dtype).eps ** 0.6 * (np.abs(values[:1]) + usual))


def minima(
    minima: Minima, fun: Callable[..., Any], bounds: Any, args: Any = (), ax: Any = None
) -> Any:
    """The optima and saddles of a search in two variables, over the contours of its function.

    Args:
        minima: from `multistart`.
        fun, bounds, args: those of that search.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: there are not two variables, or a bound is not finite.

    Example:
        >>> f, box = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[0] / 4, [(-2, 2)] * 2
        >>> print(jl.plot.minima(jl.multistart(f, box), f, box).get_xlabel())
        x[0]
    """
    names, points = _plane(minima.x, "jl.plot.end_values")
    call = _call(minima.x, args)
    lower, upper = make_region(as_box(bounds, pairs=True), call.layout, None, np.dtype(float))
    if lower is None or not np.isfinite([lower, upper]).all():
        raise ValueError("bounds must be finite: they are the edges of the picture.")
    ax = one_axes(ax)
    best = _are_best(np.asarray(minima.fun), _contours(ax, fun, call, lower, upper))
    ax.plot(*points, "o", color="tab:blue", label="optima", clip_on=False)
    ax.plot(*points[:, best], "*", color="tab:orange", markersize=14, label="best", clip_on=False)
    if len(minima.saddle_fun):
        ax.plot(*_plane(minima.saddles, "")[1], "x", color=FAILURE, label="saddles")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def end_values(minima: Minima, ax: Any = None) -> Any:
    """The starts' end values, best first: a step for each optimum, as wide as its hits.

    Args:
        minima: from `multistart`.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> f, box = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[0] / 4, [(-2, 2)] * 2
        >>> print(jl.plot.end_values(jl.multistart(f, box)).has_data())
        True
    """
    ax, edges = one_axes(ax), np.r_[0, np.cumsum(minima.hits)]
    if len(minima):
        ax.stairs(np.asarray(minima.fun), edges, baseline=None, linewidth=1.5)
    if minima.failed:
        ax.axvspan(edges[-1], edges[-1] + minima.failed, color=FAILURE, alpha=0.2, label="failed")
        ax.legend()
    ax.use_sticky_edges = False
    ax.set(xlabel="starts, best first", ylabel="f at the end")
    return ax


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("This needs a history: solve with history=True.")
    if np.ndim(result.status):
        raise ValueError("This draws one problem. Pick it with result.at(i).")
    return result.history.trimmed(result.nit)


def path(
    result: Result, fun: Callable[..., Any] | None = None, args: Any = (), ax: Any = None
) -> Any:
    """The accepted points of a solve in two variables, over the contours of `fun` if given.

    Args:
        result: of one problem, solved with `history=True`.
        fun, args: those of that solve.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: the result is a batch, has no history, or has not two variables.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 9 * (x[1] - x[0] ** 2) ** 2
        >>> result = jl.minimize(f, [-1, 1], history=True)
        >>> print(jl.plot.path(result, f).get_ylabel())
        x[1]
    """
    x = _history(result).x
    names, points = _plane(x, "jl.plot.convergence")
    ax = one_axes(ax)
    if fun is not None:
        low, high = points.min(axis=1), points.max(axis=1)
        margin = np.where(high > low, high - low, np.maximum(np.abs(high), 1)) / 4
        _contours(ax, fun, _call(x, args), low - margin, high + margin)
    ax.plot(*points, ".-", color="tab:blue", label="steps")
    ax.plot(*points[:, 0], "s", color="tab:green", label="start")
    ax.plot(*points[:, -1], "*", color="tab:orange", markersize=14, label="end")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def convergence(result: Result, ax: Any = None) -> Any:
    """By step: the distance of f from its last value, the gradient's norm and the step's length.

    For a global search it is the best value so far, against the evaluations.

    Args:
        result: of `global_minimize`, or of one problem that was solved with `history=True`.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: the result is a batch, or has no history.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 9 * (x[1] - x[0] ** 2) ** 2
        >>> result = jl.minimize(f, [-1, 1], history=True)
        >>> print(jl.plot.convergence(result).get_yscale())
        log
    """
    if "records" in result:
        (nfev, values), ax = result.records, one_axes(ax)
        ax.step([*nfev, result.nfev][: 2 * len(nfev)], [*values, *values[-1:]], where="post")
        ax.set(xscale="log", xlabel="evaluations", ylabel="best f so far")
        if len(values) and 0 < _DECADES_APART * values.min() < values.max():
            ax.set_yscale("log")
        return ax
    history, ax = _history(result), one_axes(ax)
    lines = {
        "|f - last f|": np.abs(history.fun - history.fun[-1]),
        "gradient": history.grad_norm,
        "step": history.step,
    }
    for label, values in lines.items():
        if np.any(values > 0):
            ax.semilogy(np.where(values > 0, values, np.nan), ".-", label=label)
            ax.legend()
    ax.set_xlabel("step")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax
