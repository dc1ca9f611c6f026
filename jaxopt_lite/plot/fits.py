"""Pictures of fits."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.status import Status
from ..fitting.answers.fitted_curves import Points
from ..fitting.fit import Fit
from ..fitting.likelihood.fit import LikelihoodFit
from ..intake.names import check_names
from .canvas import FAILURE, one_axes, plain, several_axes
from .likelihoods import draw_likelihood

_CURVE_POINTS = 200


def fit(fit: Fit, ax: Any = None, *, level: float = 0.95) -> Any:
    """The data, the curve and its confidence band for one fit, with the residuals below.

    With several predictors that vary, the points are drawn in their order and without a band. The
    residuals are in units of `sigma`, and their axes are `ax.child_axes[0]`.

    A fitted distribution is drawn over the histogram of its data. For another likelihood it draws
    the profile of each parameter, beside the parabola that the errors assume.

    Args:
        fit: of one curve.
        ax: Matplotlib's axes to draw on; by default those of a new figure.
        level: that of the band.

    Returns:
        The axes of the curve.

    Raises:
        ValueError: the fit is a batch, is masked, or was loaded and so has no data.

    Example:
        >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
        >>> print(len(jl.plot.fit(fit).child_axes))
        1
    """
    if np.ndim(fit.status):
        raise ValueError("This draws one fit. Pick it with fit.at(i), or use jl.plot.worst.")
    ax = one_axes(ax)
    if isinstance(fit, LikelihoodFit):
        draw_likelihood(fit, ax)
    else:
        _draw_with_residuals(fit, ax, level)
    estimates = (f"{n} = {x:.4g} ± {e:.2g}" for n, x, e in zip(fit.names, fit.x, fit._errors()))
    ax.legend(
        title="\n".join(estimates), fontsize="small", title_fontsize="small", alignment="left"
    )
    if not fit.success:
        ax.set_title(f"failed: {Status(int(fit.status)).name.lower()}", color=FAILURE)
    return ax


def _draw_with_residuals(fit: Fit, ax: Any, level: float) -> None:
    points = fit._points()
    places = _draw(fit, points, ax, level)
    below = ax.inset_axes([0, -0.3, 1, 0.26], sharex=ax)
    below.axhline(0, color="0.6", linewidth=0.8)
    below.plot(places, points.errors, ".", color="black")
    below.set(xlabel="point" if points.abscissa is None else "x", ylabel="residual")
    ax.tick_params(labelbottom=False)
    ax.set_ylabel("y")


def _draw(fit: Fit, points: Points, ax: Any, level: float) -> np.ndarray:
    """Returns the places of the points along the horizontal axis."""
    x, colour = points.abscissa, "tab:blue" if fit.success else FAILURE
    places = np.arange(len(points.y)) if x is None else x
    style = {"color": "black", "markersize": 4, "elinewidth": 0.6, "label": "data"}
    if points.outputs is not None:
        return _draw_outputs(points, ax)
    ax.errorbar(places, points.y, points.sigma, fmt="o", **style)
    ax.set_ylim(ax.get_ylim())  # a wild curve must not squash the data
    if x is not None and len(x) and np.isfinite(x).all():
        is_geometric = x.min() > 0 and x.max() > 100 * x.min() and np.median(x) < x.max() / 6
        ax.set_xscale("log" if is_geometric else "linear")
        dense = (np.geomspace if is_geometric else np.linspace)(x.min(), x.max(), _CURVE_POINTS)
        dense = np.union1d(dense, x)
        for grid, own in ((dense, np.searchsorted(dense, x)), (x, slice(None))):
            if (curve := _curve_through(fit, points, grid, own)) is not None:
                order, sides = np.argsort(grid), np.array(fit.band(points.xdata_at(grid), level))
                band = {"alpha": 0.25, "linewidth": 0, "label": f"{100 * level:g}% band"}
                ax.plot(grid[order], curve[order], color=colour, label="fit")
                ax.fill_between(grid[order], *sides[:, order], color=colour, **band)
                _widen(ax, np.append(sides, curve))
                return places
    order = np.argsort(places)
    ax.plot(places[order], points.values[order], color=colour, label="fit")
    _widen(ax, points.values)
    return places


def _curve_through(fit: Fit, points: Points, grid: np.ndarray, own: Any) -> np.ndarray | None:
    """None for a model that is tied to its own points, as a convolution is."""
    try:
        curve = np.asarray(fit.predict(points.xdata_at(grid)))
    except (TypeError, ValueError, IndexError):
        return None
    size = np.abs(points.values).max()
    is_same = curve.shape == grid.shape and np.allclose(curve[own], points.values, 0, 1e-3 * size)
    return curve if is_same else None


def _widen(ax: Any, values: np.ndarray) -> None:
    """To show them, as far as the data keep a fifth of the height."""
    (low, high), values = ax.get_ylim(), values[np.isfinite(values)]
    margin, most = 0.03 * (high - low), 2 * (high - low)
    lowest, highest = values.min(initial=np.inf) - margin, values.max(initial=-np.inf) + margin
    ax.set_ylim(np.clip(lowest, low - most, low), np.clip(highest, high, high + most))


def _draw_outputs(points: Points, ax: Any) -> np.ndarray:
    (x,) = points.predictors
    for output in np.unique(np.asarray(points.outputs)):
        own = np.flatnonzero(points.outputs == output)
        own = own[np.argsort(x[own])]
        (line,) = ax.plot(x[own], points.values[own], label=f"output {output}")
        sigma = None if points.sigma is None else points.sigma[own]
        style = {"color": line.get_color(), "markersize": 4, "elinewidth": 0.6}
        ax.errorbar(x[own], points.y[own], sigma, fmt="o", **style)
    return x


def worst(fit: Fit, count: int = 9, ax: Any = None, *, labels: Any = None) -> np.ndarray:
    """A grid of a batch's worst fits: failures, then misfits, then by SSE per degree of freedom.

    Fits of a likelihood go by its mean over their observations.

    Args:
        fit: of a batch.
        count: how many to draw.
        ax: Matplotlib's axes, one for each; by default those of a new figure.
        labels: a title for each fit; by default `fit.groups`, or else the indices.

    Returns:
        An array of the axes.

    Raises:
        ValueError: the fit is no batch or has no data, every curve is masked, or `count` or
            `labels` is wrong.

    Example:
        >>> cube = np.random.default_rng(0).normal(np.arange(5), 0.1, (3, 4, 5))
        >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, np.arange(5), cube)
        >>> print(len(jl.plot.worst(fit, 4)))
        4
    """
    shape = np.shape(fit.status)
    if not shape or 0 in shape:
        raise ValueError("This needs a batch of fits. For one fit use jl.plot.fit.")
    if not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"count must be a whole number, at least 1; got {count!r}.")
    labels = fit.groups if labels is None else np.asarray(labels, object)
    if labels is not None and labels.shape != shape:
        raise ValueError(f"labels must have the batch's shape {shape}, but has {labels.shape}.")
    if is_likelihood := isinstance(fit, LikelihoodFit):
        mean = fit.log_likelihood / np.maximum(fit._fields["observations"], np.finfo(float).tiny)
        variance, misfit = np.ravel(-mean), np.zeros(np.size(mean), bool)
    else:
        variance, misfit = np.ravel(fit.sse / np.maximum(fit.dof, 1)), np.ravel(fit.misfit)
    order = np.lexsort([-variance, ~misfit, np.ravel(fit.success)])
    if not len(order := order[np.ravel(fit.status)[order] != Status.MASKED][:count]):
        raise ValueError("Every curve is masked, so there is no fit to draw.")
    axes = several_axes(ax, len(order))
    for own, row in zip(axes, order):
        index = tuple(map(int, np.unravel_index(row, shape)))
        one = fit.at(index)
        if is_likelihood:
            draw_likelihood(one, own)
        else:
            _draw(one, one._points(), own, 0.95)
        measure = f"log L {one.log_likelihood:.4g}" if is_likelihood else f"SSE {one.sse:.3g}"
        label = ", ".join(map(str, index)) if labels is None else labels[index]
        verdict = measure if one.success else Status(int(one.status)).name.lower()
        verdict += ", misfit" * bool(one.success and misfit[row])
        colour = "black" if one.success else FAILURE
        own.set_title(f"{plain(label)}: {verdict}", color=colour, fontsize="medium")
    return axes


def maps(fit: Fit, names: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """An image of each parameter over a batch with two axes. Failures are red, masked ones blank.

    The colours span the 1st to the 99th percentile, so that a few wild pixels do not decide them.

    Args:
        fit: of a batch with two axes.
        names: the parameters to draw; by default all that were fitted.
        ax: Matplotlib's axes, one for each; by default those of a new figure.

    Returns:
        An array of the axes.

    Raises:
        ValueError: the batch has not two axes, or a name is no parameter's.

    Example:
        >>> cube = np.random.default_rng(0).normal(np.arange(5), 0.1, (3, 4, 5))
        >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, np.arange(5), cube)
        >>> print([ax.get_title() for ax in jl.plot.maps(fit)])
        ['a', 'b']
    """
    if np.ndim(fit.status) != 2:
        raise ValueError(
            f"Maps need a batch with two axes, but this has shape {np.shape(fit.status)}. Pick a "
            "plane with fit.at(i)."
        )
    names = fit.names if names is None else [names] if isinstance(names, str) else names
    check_names(names, fit.names, "names")
    axes = several_axes(ax, len(names))
    for own, name in zip(axes, names):
        values = np.ma.array(fit._by_entry(fit.x)[name], mask=~np.asarray(fit.success))
        low, high = np.percentile(values.compressed(), [1, 99]) if values.count() else (0, 1)
        image = own.imshow(values, vmin=low, vmax=high, interpolation="nearest")
        image.set_cmap(image.get_cmap().with_extremes(bad=FAILURE))
        if (masked := np.asarray(fit.status) == Status.MASKED).any():
            own.imshow(np.ones(4) * masked[..., None], interpolation="nearest")
        own.figure.colorbar(image, ax=own, extend="both")
        own.set_title(name)
        _label_axes(own, fit)
    return axes


def _label_axes(ax: Any, fit: Fit) -> None:
    """By the names and coordinates of an xarray cube."""
    if (coordinates := fit._selection.coordinates) is None:
        return
    for axis, dim in zip((ax.yaxis, ax.xaxis), coordinates.dims):
        axis.set_label_text(plain(dim))
        if dim in coordinates.named:
            values = coordinates.named[dim].values
            places = np.unique(np.linspace(0, len(values) - 1, 5).round().astype(int))
            texts = [f"{v:.3g}" if values.dtype.kind == "f" else plain(v) for v in values[places]]
            axis.set_ticks(places, texts)
