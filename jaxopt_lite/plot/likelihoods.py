"""The picture of one fit of a likelihood."""

from typing import Any

import numpy as np

from ..fitting.fit import Fit
from ..fitting.likelihood.fitted import FittedSets
from ..fitting.uncertainty.statistics import critical_value
from .canvas import FAILURE, plain

_LEVELS = (0.4, 0.7, 0.9, 0.97, 0.995)
_POINTS, _MOST_BINS = 200, 60


def draw_likelihood(fit: Fit, ax: Any) -> None:
    """A distribution's density over the data, or else the profile of each parameter."""
    source, (row,) = fit._source("A plot")
    if row < 0:
        raise ValueError("This data set is masked, so it has no fit to draw.")
    assert isinstance(source, FittedSets)
    if source.distribution is not None:
        _draw_density(fit, source.distribution, *source.observations(row), ax)
    elif "l1" in fit._more or fit._more["errors"] == "sandwich":  # which have no profiles
        reach = critical_value(0.95, 0, True) * np.nan_to_num(fit._errors(), posinf=np.nan)
        names = list(map(plain, fit.names))
        ax.errorbar(fit.x, names, xerr=reach, fmt="o", label="95% intervals")
    else:
        _draw_profiles(fit, ax)


def _draw_density(fit: Fit, family: Any, y: np.ndarray, weights: np.ndarray, ax: Any) -> None:
    y, weights, is_discrete = (
        y[np.isfinite(y)].astype(float),
        weights[np.isfinite(y)],
        hasattr(family, "pmf"),
    )
    ax.set(xlabel="y", ylabel="probability" if is_discrete else "density")
    if not len(y):
        return
    edges = np.histogram_bin_edges(y, min(int(2 * len(y) ** 0.4) + 1, _MOST_BINS))
    grid = np.linspace(edges[0], edges[-1], _POINTS)
    if is_discrete:
        grid, width = np.unique(grid.round()), np.ceil(np.ptp(y) / _MOST_BINS + 0.5)
        edges = np.arange(y.min() - 0.5, y.max() + width, width)
    ax.hist(y, edges, weights=weights, density=True, color="0.8", label="data")
    known = (
        {name: a for name, a in fit._inputs(fit._static["inputs"]).values.items()}
        if fit._static["inputs"]
        else {}
    )
    if not any(map(np.ndim, known.values())):  # or else each observation has its own density
        density = (family.pmf if is_discrete else family.pdf)(grid, **fit.params, **known)
        ax.plot(grid, density, color="tab:blue" if fit.success else FAILURE, label=family.name)


def _draw_profiles(fit: Fit, ax: Any) -> None:
    ax.set(xlabel="standard errors from the estimate", ylabel="fall in log-likelihood")
    reach = np.array([critical_value(level, 0, True) for level in _LEVELS])
    grid = np.linspace(-reach[-1], reach[-1], _POINTS)
    ax.plot(grid, grid**2 / 2, color="0.6", linestyle="--", label="as the errors assume")
    errors, falls = fit._errors(), np.r_[reach[::-1], 0, reach] ** 2 / 2
    low, high = np.stack([fit._ends(level, "profile") for level in _LEVELS], axis=1)
    for k in np.flatnonzero((errors > 0) & (errors < np.inf)):
        places = (np.r_[low[::-1, k], fit.x[k], high[:, k]] - fit.x[k]) / errors[k]
        ax.plot(places, falls, marker=".", label=plain(fit.names[k]))
