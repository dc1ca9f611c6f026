"""Grid designs: a fixed pattern of points around the best so far."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import choose, counter, where
from ...core.method import Context, Point
from .restarts import DirectSearch, RestartState, Tolerances, check_size, first_sizes

_MOST_POINTS = 100_000  # beyond this, one step costs more than a whole solve by another method
_MOVES_BEFORE_GROWTH = 2  # one move more in a row shows that the pattern is too small


class Pattern(NamedTuple):
    """`centre` and `sizes` stay the same until each point around the centre has been tried."""

    centre: Point
    sizes: Array
    place: Array  # of the point under trial
    highest: Array  # of the values around this centre
    moves: Array  # since the last change of size


@dataclasses.dataclass(frozen=True, kw_only=True)
class Grid(DirectSearch):
    """The method `"grid"`, for a rough function of two or three variables.

    It tries x + h e for each offset e of a design, and moves to the best point or else halves h.
    The offsets are {-1, 0, 1}^n without 0, or {-1, 1}^n, or the corners of a hexagon (n = 2).

    Args:
        design: "three-level", "two-level" or "hexagon".
        size: the first distance to the pattern's points; by default a tenth of the start.
        grow: double the pattern after three moves in a row, so that far minima are reached.

    References:
        Edgar, Himmelblau and Lasdon (2001), Optimization of Chemical Processes, chapter 6.

    Example:
        >>> f = lambda x: abs(x[0] - 1) + abs(x[1] - 2)
        >>> print(jl.minimize(f, [0, 0], method=jl.Grid()).x.round(3))
        [1. 2.]
    """

    design: str = "three-level"
    size: float | None = None
    grow: bool = True

    def __post_init__(self) -> None:
        check_size(self.size)
        if self.design not in ("three-level", "two-level", "hexagon"):
            raise ValueError(
                f"design must be 'three-level', 'two-level' or 'hexagon'; got {self.design!r}."
            )

    def _count(self, size: int) -> int:
        if self.design == "hexagon":
            if size != 2:
                raise ValueError(f"The hexagon design needs 2 variables, not {size}.")
            return 6
        levels = 3 if self.design == "three-level" else 2
        if size * np.log(levels) > np.log(_MOST_POINTS):
            raise ValueError(
                f"A {self.design} grid in {size} variables has {levels}^{size} points for each "
                f"step, "
                f"and the limit is {_MOST_POINTS:,}. Use method='powell' or 'nelder-mead'."
            )
        return int(levels**size) - (levels == 3)

    def _offset(self, index: Array, like: Array) -> Array:
        self._count(len(like))
        if self.design == "hexagon":
            angles = np.arange(6) * np.pi / 3
            corners = np.stack([np.cos(angles), np.sin(angles).round(15)], 1)  # sin(pi) becomes 0
            return jnp.asarray(corners, like.dtype)[index]
        if self.design == "two-level":
            bits = (index >> np.arange(len(like), dtype=np.int32)) & 1
            return (2 * bits - 1).astype(like.dtype)
        digits = (index + 1) // 3 ** np.arange(len(like), dtype=np.int32) % 3
        return where(digits == 2, -1, digits).astype(like.dtype)

    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Pattern, Array]:
        sizes = first_sizes(self.size, sizes, context)
        pattern = _around(point, sizes, moves=counter())
        return pattern, point.x + sizes * self._offset(pattern.place, sizes)

    def _advance(
        self, pattern: Pattern, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        best = choose(tried.value < best.value, tried, best)
        highest = jnp.maximum(pattern.highest, tried.value)
        ended = pattern.place + 1 == self._count(len(tried.x))
        moved = best.value < pattern.centre.value
        small = tolerances.are_met(jnp.all(pattern.sizes <= tolerances.x), highest - best.value)
        continued = pattern._replace(place=pattern.place + 1, highest=highest)
        pattern = choose(ended, self._recentred(pattern, best, moved), continued)
        trial = pattern.centre.x + pattern.sizes * self._offset(pattern.place, pattern.sizes)
        return RestartState(
            pattern=pattern, trial=trial, stepped=ended & moved, settled=ended & ~moved & small
        )

    def _recentred(self, pattern: Pattern, best: Point, moved: Array) -> Pattern:
        grows = moved & (pattern.moves >= _MOVES_BEFORE_GROWTH) & self.grow
        sizes = pattern.sizes * where(moved, where(grows, 2, jnp.ones_like(best.value)), 0.5)
        return _around(best, sizes, moves=where(moved & ~grows, pattern.moves + 1, 0))


def _around(centre: Point, sizes: Array, moves: Array) -> Pattern:
    return Pattern(centre=centre, sizes=sizes, place=counter(), highest=centre.value, moves=moves)
