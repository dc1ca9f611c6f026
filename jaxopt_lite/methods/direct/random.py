"""Random search: draw a point near the best so far, or draw a direction and minimise along it.

It is slow, and certain only in the limit. Choose it for a function too rough for anything else.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import counter, where
from ...core.method import Context, Point
from .lines import LineSweeps, Sweep
from .restarts import DirectSearch, Fineness, Progress, uniform


class Cloud(NamedTuple):
    sizes: Array
    draws: Array
    level: Array  # draws in a row that could not be told from the best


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
        cloud = Cloud(sizes, counter(), counter())
        return cloud, self._drawn(cloud, point.x, context)

    def _advance(
        self, pattern: Cloud, tried: Point, best: Point, fine: Fineness, context: Context
    ) -> Progress:
        better, counts = tried.value < best.value, ~_is_global(pattern, context)
        # The cloud keeps its size when about one draw in ten succeeds.
        sizes = pattern.sizes * where(
            counts, where(better, 1.5, jnp.full_like(best.value, 0.955)), 1
        )
        level = where(
            counts,
            where(jnp.abs(tried.value - best.value) <= fine.value, pattern.level + 1, 0),
            pattern.level,
        )
        cloud = Cloud(sizes, pattern.draws + 1, level)
        settled = jnp.all(sizes <= fine.x) | (level > 10 * len(sizes))
        return Progress(
            cloud, self._drawn(cloud, where(better, tried.x, best.x), context), better, settled
        )


def _is_global(cloud: Cloud, context: Context) -> Array:
    """In a box, every fourth draw is from all of it."""
    return (cloud.draws % 4 == 3) & context.region.bounded


@dataclasses.dataclass(frozen=True)
class _RandomDirections(LineSweeps):
    seed: int

    def _searches(self, size: int) -> int:
        return 2 * size + 6

    def _direction(self, sweep: Sweep, best: Point) -> Array:
        draw = sweep.sweeps * len(sweep.gains) + sweep.place
        return uniform(self.seed, draw, best.x) * jnp.asarray(sweep.directions)

    def _learn(self, sweep: Sweep, stretch: Array) -> Array:
        return sweep.directions * jnp.sqrt(stretch)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomSearch(DirectSearch):
    """The method `"random-search"`.

    Args:
        draw: "points" or "directions".
        seed: fixes the draws, which are the same for every problem of a batch.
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
        self, pattern: Any, tried: Point, best: Point, fine: Fineness, context: Context
    ) -> Progress:
        return self._variant._advance(pattern, tried, best, fine, context)
