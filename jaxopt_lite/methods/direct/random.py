"""Random search, by points or by directions."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import counter, where
from ...core.method import Context, Point
from .lines import LineSweeps, Sweep
from .restarts import DirectSearch, RestartState, Tolerances, uniform

# After a success and after a failure: the cloud keeps its size when about one draw in ten succeeds.
_GROWTH, _SHRINKAGE = 1.5, 0.955
_TIES_PER_VARIABLE = 10  # so many ties in a row are no chance: f is level across the cloud
_GLOBAL_PERIOD = 4  # in a box, one draw in this many is from all of it, to find other basins
# A random direction may miss the way down, so a sweep has more searches than there are variables.
_SEARCHES_PER_VARIABLE, _SPARE_SEARCHES = 2, 6


class Cloud(NamedTuple):
    sizes: Array
    draws: Array
    ties: Array  # draws in a row that could not be told from the best


@dataclasses.dataclass(frozen=True)
class _RandomPoints(DirectSearch):
    seed: int

    def _drawn(self, cloud: Cloud, x: Array, context: Context) -> Array:
        numbers, (lower, upper) = uniform(self.seed, cloud.draws, x), context.region.sides(x)
        anywhere = _is_global(cloud, context) & jnp.isfinite(upper - lower)
        return where(
            anywhere, lower + (upper - lower) * (numbers + 1) / 2, x + cloud.sizes * numbers
        )

    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Cloud, Array]:
        cloud = Cloud(sizes=sizes, draws=counter(), ties=counter())
        return cloud, self._drawn(cloud, point.x, context)

    def _advance(
        self, pattern: Cloud, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        better, local = tried.value < best.value, ~_is_global(pattern, context)
        change = where(better, _GROWTH, jnp.full_like(best.value, _SHRINKAGE))
        tied = jnp.abs(tried.value - best.value) <= tolerances.value
        cloud = Cloud(
            sizes=pattern.sizes * where(local, change, 1),
            draws=pattern.draws + 1,
            ties=where(local, where(tied, pattern.ties + 1, 0), pattern.ties),
        )
        settled = jnp.all(cloud.sizes <= tolerances.x)
        settled |= cloud.ties > _TIES_PER_VARIABLE * len(cloud.sizes)
        trial = self._drawn(cloud, where(better, tried.x, best.x), context)
        return RestartState(pattern=cloud, trial=trial, stepped=better, settled=settled)


def _is_global(cloud: Cloud, context: Context) -> Array:
    return (cloud.draws % _GLOBAL_PERIOD == _GLOBAL_PERIOD - 1) & context.region.bounded


@dataclasses.dataclass(frozen=True)
class _RandomDirections(LineSweeps):
    seed: int

    def _searches(self, size: int) -> int:
        return _SEARCHES_PER_VARIABLE * size + _SPARE_SEARCHES

    def _direction(self, sweep: Sweep, best: Point) -> Array:
        draw = sweep.sweeps * len(sweep.gains) + sweep.place
        return uniform(self.seed, draw, best.x) * jnp.asarray(sweep.directions)

    def _learn(self, sweep: Sweep, stretch: Array) -> Array:
        return sweep.directions * jnp.sqrt(stretch)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomSearch(DirectSearch):
    """The method `"random-search"`: slow, and for a function too rough for anything else.

    It draws u uniformly from (-1, 1)^n, and either moves to x + h u if that is lower, or minimises
    along h u. The sizes h grow with success and shrink with failure.

    Args:
        draw: "points" or "directions".
        seed: fixes the draws, which are the same for every problem of a batch.

    References:
        Edgar, Himmelblau and Lasdon (2001), Optimization of Chemical Processes, chapter 6.

    Example:
        >>> f = lambda x: abs(x[0] - 1) + abs(x[1] - 2)
        >>> print(jl.minimize(f, [0, 0], method=jl.RandomSearch(seed=1)).x.round(3))
        [1. 2.]
    """

    draw: str = "points"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.draw not in ("points", "directions") or not isinstance(self.seed, int | np.integer):
            raise ValueError(
                f"RandomSearch needs draw='points' or 'directions' and a whole seed; got {self}."
            )

    @property
    def _variant(self) -> DirectSearch:
        return (_RandomPoints if self.draw == "points" else _RandomDirections)(int(self.seed))

    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Any, Array]:
        return self._variant._begin(point, sizes, context)

    def _advance(
        self, pattern: Any, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        return self._variant._advance(pattern, tried, best, tolerances, context)
