"""The usual pictures of systems biology."""

from typing import Any

import numpy as np

from ..petab.problem import Curve, Problem
from ..search.minima import Minima
from .canvas import one_axes, plain, several_axes

_MOST_LABELS = 10  # conditions in a legend
_AT_REST = 1.1  # times the last time, where a steady state is drawn


def waterfall(minima: Minima, ax: Any = None) -> Any:
    """How far each start has ended from the best, in order, on a logarithmic scale beyond 1.

    A plateau at the left shows that the best fit was found again and again. The starts that were
    stopped early, or failed with a finite value, are among them in grey.

    Args:
        minima: from `multistart`.
        ax: Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> f, box = lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[0] / 4, [(-2, 2)] * 2
        >>> print(jl.plot.waterfall(jl.multistart(f, box)).get_yscale())
        symlog
    """
    ax, best = one_axes(ax), float(minima.best.fun)
    gaps = np.abs(np.r_[minima.fun, minima.unfinished] - best)
    counts, order = np.r_[minima.hits, np.ones(len(minima.unfinished))], np.argsort(gaps)
    ends = np.cumsum(counts[order])[np.argsort(order)]
    own, others = slice(len(minima)), slice(len(minima), None)
    ax.plot(ends[others] - 0.5, gaps[others], ".", color="0.6", label="unfinished")
    colours = np.where(gaps[own] == 0, "tab:orange", "tab:blue").tolist()
    ax.hlines(
        gaps[own], (ends - counts)[own], ends[own], colours or None, linewidth=3, capstyle="round"
    )
    if len(minima.unfinished):
        ax.legend(loc="upper left")
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="starts, best first", ylabel=f"distance from {best:.6g}")
    ax.set_ylim(bottom=-0.1)
    return ax


def measurements(problem: Problem, x: Any, ax: Any = None) -> Any:
    """The measurements of a PEtab problem with the model's curves, a panel for each observable.

    Each condition has a colour. A steady state is drawn at the right, with a dash for the model.

    Args:
        problem: from `jl.petab.load`.
        x: its parameters, such as `found.x[0]`.
        ax: an array of Matplotlib's axes to draw on; by default those of a new figure.

    Returns:
        An array of the axes.

    Raises:
        ValueError: `x` has the wrong shape, or `ax` holds too few axes.

    Example:
        >>> problem = jl.petab.load("examples/enzyme/problem.yaml")
        >>> print([ax.get_ylabel() for ax in jl.plot.measurements(problem, problem.nominal)])
        ['product', 'bound']
    """
    panels: dict[str, list[Curve]] = {}
    colours: dict[str, str] = {}
    for curve in problem._curves(x):
        panels.setdefault(curve.measurements[0].observable, []).append(curve)
        colours.setdefault(curve.measurements[0].condition, f"C{len(colours)}")
    axes = several_axes(ax, len(panels))
    for ax, (name, curves) in zip(axes, panels.items()):
        last = max(curve.times[np.isfinite(curve.times)].max(initial=0) for curve in curves)
        rest, lines = _AT_REST * (last or 1), {}
        for rows, _, times, values in curves:
            colour, is_timed = colours[rows[0].condition], np.isfinite(times)
            ax.plot(times[is_timed], values[is_timed], color=colour, linewidth=1)
            steady = values[~is_timed]
            ax.plot(np.full(len(steady), rest), steady, "_", color=colour, markersize=12)
            points = [min(row.time, rest) for row in rows], [row.value for row in rows]
            (lines[plain(rows[0].condition)],) = ax.plot(*points, "o", color=colour, markersize=3)
        scale = "linear" if curves[0].scale == "lin" else "log"
        ax.set(xlabel="time", ylabel=plain(name), yscale=scale)
        if len(colours) > 1 and len(lines) <= _MOST_LABELS:
            ax.legend(lines.values(), lines, fontsize="x-small")
    return axes
