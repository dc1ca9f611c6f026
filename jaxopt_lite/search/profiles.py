"""Profile-likelihood intervals of a function that integrates ODEs."""

import numbers
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..core.bounds import Box, Region
from ..engine.program import Rows
from ..intake.arguments import Call
from ..plan.fallbacks import call_with_fallbacks
from ..solve.minimize import prepare
from .race import Race
from .space import space_of

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 1e-3, 0.05, 1e-9  # as shares of the box
# Of the root of the rise, which is 1 at an end: what a step should add, and what error will do.
_STRIDE, _TOLERANCE = 0.25, 2e-3
_MOST_TURNS = 200
_CLEARLY_LOWER = 0.01


def profile_intervals(
    nll: Callable[..., Any], x: np.ndarray, bounds: np.ndarray, level: float, threads: int | None
) -> np.ndarray:
    """A row of two ends for each parameter."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    if not np.all((bounds[:, 0] <= x) & (x <= bounds[:, 1])):
        raise ValueError("x must lie within the bounds, on the scales of the parameters.")

    def attempt(call: Call, execution: Execution) -> np.ndarray:
        options: dict[str, Any] = {"method": None, "constraints": (), "stop": None}
        local = prepare(
            nll,
            call,
            1,
            execution,
            bounds=Box(*bounds.T),
            derivatives="autodiff",
            many_starts=True,
            **options,
        )
        race = Race(local.task, space_of(bounds[:, 0], bounds[:, 1], x[None], None))
        if not (race.can_begin(x[None]) and np.isfinite(race.value(x))):
            raise ValueError("The likelihood or its derivatives are not finite at x.")
        return _Walks(race, x, bounds, NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2).ends()

    return call_with_fallbacks(Call(x, ()), Execution("auto", threads, False), attempt)


class _Walks:
    """One down and one up for each parameter. They take short steps, each from the last fit.

    A refit from afar may miss the valley, and would end an interval too soon. So a point that is
    too high is never kept: it only shortens the next step.
    """

    def __init__(self, race: Race, x: np.ndarray, bounds: np.ndarray, rise: float) -> None:
        self._race, self._bounds, self._rise = race, bounds, rise
        self._given = race.value(x)
        race.measure_terms(x)
        polished = race.tightly(x[None], np.inf)
        self._best = self._lowest = float(polished.value[0])
        self._held, self._signs = np.repeat(np.arange(len(x)), 2), np.tile([-1, 1], len(x))
        self._x = np.tile(polished.x, (2 * len(x), 1))
        self._slopes, self._roots = np.zeros(self._x.shape), np.zeros(2 * len(x))

    def ends(self) -> np.ndarray:
        walks, limits = np.arange(len(self._x)), self._bounds.ravel()
        widths = self._race.space.widths(self._x)[walks, self._held]
        steps, ends, rows = _FIRST_STEP * widths, limits.copy(), walks
        for _ in range(_MOST_TURNS):
            here = self._x[rows, self._held[rows]]
            if not len(rows := rows[is_inside := here != limits[rows]]):
                break
            here, before = here[is_inside], self._roots[rows]
            there = np.clip(
                here + self._signs[rows] * steps[rows], *self._bounds[self._held[rows]].T
            )
            roots, length = self._refit(rows, there), np.abs(there - here)
            with np.errstate(all="ignore"):
                share = np.nan_to_num((1 - before) / (roots - before))  # of the step, to the end
                onward = np.minimum(_STRIDE, 1 - roots) / np.maximum(roots - before, 0)
            is_near = np.abs(roots - 1) <= _TOLERANCE
            has_ended = is_near | (roots > 1) & (length <= _SHORTEST_STEP * widths[rows])
            ends[rows[has_ended]] = there[has_ended]
            factor = np.where(roots < 1, np.clip(onward, 0, 3), np.clip(share, 0.1, 0.9))
            steps[rows] = np.minimum(length * factor, _LONGEST_STEP * widths[rows])
            rows = rows[~has_ended]
        if self._lowest < self._given - _CLEARLY_LOWER:
            warnings.warn(
                f"x is not the best fit: the profiles have met {self._lowest:.6g}, and x has "
                f"{self._given:.6g}. Search from more starts.",
                stacklevel=7,
            )
        return ends.reshape(-1, 2)

    def _refit(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The root of each rise. A walk moves on if that is below 1."""
        last, own = self._x[rows], (np.arange(len(rows)), self._held[rows])
        length = (values - last[own])[:, None]
        lower, upper = (np.tile(side, (len(rows), 1)) for side in self._bounds.T)
        lower[own] = upper[own] = values
        sides = [np.tile(side, (2, 1)) for side in (lower, upper)]
        starts = np.clip(np.concatenate([last + length * self._slopes[rows], last]), *sides)
        region = Region(*(Rows(side, side.dtype) for side in sides))
        found = self._race.tightly(starts, self._best + self._rise, region=region)
        both = np.where(np.isnan(found.value), np.inf, found.value).reshape(2, -1)
        x, lowest = found.x[both.argmin(axis=0) * len(rows) + own[0]], both.min(axis=0)
        roots = np.sqrt(np.maximum(lowest - self._best, 0) / self._rise)
        self._lowest, moves = min(self._lowest, lowest.min()), (roots < 1) & (length[:, 0] != 0)
        self._slopes[rows[moves]] = (x - last)[moves] / length[moves]
        self._x[rows[moves]], self._roots[rows[moves]] = x[moves], roots[moves]
        return np.asarray(roots)
