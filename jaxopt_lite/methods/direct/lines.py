"""Sweeps of exact searches along n directions, by values alone."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import convergence
from ...core.control import choose, counter, epsilon, where
from ...core.linalg import diagonal_matrix, entry
from ...core.method import Context, Point
from ..interpolation import Sample
from ..scalar.interval import Interval, Tolerance
from ..scalar.sections import Brent
from .restarts import DirectSearch, RestartState, Tolerances

_SEARCH = Brent()
_MAX_TRIALS = 200  # of one search: room to bracket a far minimum and narrow it by golden steps
_LENGTH_ACCURACY = 1e-3  # relative: later sweeps mend the rest more cheaply than this search can
# Rough searches would spoil the conjugacy, so x is resolved to this power of eps, which is all that
# values can tell, whatever accuracy is wanted in the end.
_RESOLUTION_POWER = 0.5
# A direction is stretched to the step just taken. It stays this many resolutions long, so that its
# next trial shows in f.
_LEAST_RESOLUTIONS = 10
# One idle search must not collapse a direction, and a long one must not overflow single precision.
_LEAST_STRETCH, _MOST_STRETCH = 0.01, 1e30


class Sweep(NamedTuple):
    """The trial is `origin + length * direction`, cut back to the bounds."""

    directions: Any  # each as long as the next step along it is expected to be
    place: Array  # of the search in the sweep
    direction: Array
    origin: Array  # of the search
    interval: Interval
    trials: Array
    start: Point  # of the sweep
    gains: Array  # of each of its searches
    sweeps: Array
    origin_value: Array
    length: Array  # of the trial


class LineSweeps(DirectSearch):
    """A subclass gives the directions; these are the axes."""

    def default_steps(self, size: int) -> int:
        return 20_000 * size

    def _searches(self, size: int) -> int:
        return size

    def _first_directions(self, sizes: Array) -> Array:
        return sizes

    def _direction(self, sweep: Sweep, best: Point) -> Array:
        return where(lax.iota(np.int32, len(best.x)) == sweep.place, sweep.directions, 0)

    def _learn(self, sweep: Sweep, stretch: Array) -> Array:
        """The directions after a search that ended at `stretch` times its direction."""
        return where(
            lax.iota(np.int32, len(sweep.origin)) == sweep.place,
            sweep.directions * stretch,
            sweep.directions,
        )

    def _start_search(self, sweep: Sweep, best: Point, context: Context) -> Sweep:
        direction, zero = self._direction(sweep, best), jnp.zeros_like(best.value)

        def reach(way: Array) -> Array:
            """Variables stop at their bounds one by one, and the search ends with the last."""
            return jnp.max(where(way == 0, 0, context.region.room(best.x, way)))

        origin = Sample(length=zero, value=best.value, slope=zero)
        interval = _SEARCH.begin(origin, -reach(-direction), reach(direction), zero + 1)
        interval, length, _ = _SEARCH.propose(interval, Tolerance(length=zero, value=zero - 1))
        return sweep._replace(
            direction=direction,
            origin=best.x,
            origin_value=best.value,
            interval=interval,
            trials=counter(),
            length=length,
        )

    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Sweep, Array]:
        unset: Any = None  # until the search starts
        sweep = Sweep(
            directions=self._first_directions(sizes),
            place=counter(),
            direction=unset,
            origin=unset,
            interval=unset,
            trials=unset,
            start=point,
            gains=jnp.zeros(self._searches(len(sizes)), sizes.dtype),
            sweeps=counter(),
            origin_value=unset,
            length=unset,
        )
        sweep = self._start_search(sweep, point, context)
        return sweep, _trial(sweep, context)

    def _advance(
        self, pattern: Sweep, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        best = choose(tried.value < best.value, tried, best)
        least = _least_length(pattern.direction, best.x, tolerances, context)
        continued, done = _continue_search(pattern, tried, least, tolerances.noise)
        swept = pattern.place + 1 == len(pattern.gains)
        following = self._start_search(
            self._end_search(continued, best, least, swept), best, context
        )
        sweep = choose(done, following, continued)

        small = jnp.all(jnp.abs(best.x - pattern.start.x) <= tolerances.x)
        small = tolerances.are_met(small, pattern.start.value - best.value)
        return RestartState(
            pattern=sweep,
            trial=_trial(sweep, context),
            stepped=done & (best.value < pattern.origin_value),
            settled=done & swept & small,
        )

    def _end_search(self, sweep: Sweep, best: Point, least: Array, swept: Array) -> Sweep:
        """Record what the search gained, learn from its length, and go on to the next place."""
        here = lax.iota(np.int32, len(sweep.gains)) == sweep.place
        sweep = sweep._replace(gains=where(here, sweep.origin_value - best.value, sweep.gains))
        stretch = jnp.maximum(jnp.abs(sweep.interval.best.length), _LEAST_RESOLUTIONS * least)
        stretch = jnp.clip(stretch, _LEAST_STRETCH, _MOST_STRETCH)
        return sweep._replace(
            directions=self._learn(sweep, where(least < np.inf, stretch, 1)),
            place=where(swept, 0, sweep.place + 1),
            start=choose(swept, best, sweep.start),
            sweeps=sweep.sweeps + swept,
        )


def _trial(sweep: Sweep, context: Context) -> Array:
    return context.region.move(sweep.origin, sweep.length * sweep.direction)


def _least_length(direction: Array, x: Array, tolerances: Tolerances, context: Context) -> Array:
    """The shortest length that changes some variable by its tolerance; inf for no direction."""
    speed, eps = jnp.abs(direction), epsilon(x)
    close = jnp.minimum(tolerances.x, convergence.resolution(x, eps**_RESOLUTION_POWER, context))
    return jnp.min(where(speed > 0, (close + eps * speed) / speed, np.inf))


def _continue_search(sweep: Sweep, tried: Point, least: Array, noise: Array) -> tuple[Sweep, Array]:
    """The sweep with the next trial of the same search, and whether that search is over."""
    sample = Sample(length=sweep.length, value=tried.value, slope=0 * noise)
    interval = _SEARCH.absorb(sweep.interval, sample, noise)
    close = _LENGTH_ACCURACY * jnp.abs(interval.best.length) + least
    interval, length, done = _SEARCH.propose(interval, Tolerance(length=close, value=noise))
    continued = sweep._replace(interval=interval, trials=sweep.trials + 1, length=length)
    return continued, done | (sweep.trials >= _MAX_TRIALS)


@dataclasses.dataclass(frozen=True)
class Coordinate(LineSweeps):
    """The method `"coordinate"`, which crawls where variables interact.

        x+ = x + a e,  where a minimises f along e, for each axis e in turn

    References:
        Edgar, Himmelblau and Lasdon (2001), Optimization of Chemical Processes, chapter 6.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> print(jl.minimize(f, [0, 0], method=jl.Coordinate()).x.round(3))
        [1. 2.]
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Powell(LineSweeps):
    """The method `"powell"`, for a smooth function that cannot be differentiated.

    A sweep minimises along each of n directions in turn, and then along its net move s = x+ - x.
    That move replaces one of the directions, which makes them conjugate.

    Args:
        replace: which direction gives way to the net move: the one that gained "most", which keeps
            the set from degenerating, or the "oldest", which finishes a quadratic in n sweeps.

    References:
        Powell (1964), The Computer Journal 7, 155-162.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.Powell()).x.round(3))
        [1. 1.]
    """

    keeps_matrix = True

    replace: str = "most"

    def __post_init__(self) -> None:
        if self.replace not in ("most", "oldest"):
            raise ValueError(f"replace must be 'most' or 'oldest'; got {self.replace!r}.")

    def _searches(self, size: int) -> int:
        return size + 1

    def _first_directions(self, sizes: Array) -> Array:
        return diagonal_matrix(sizes)

    def _direction(self, sweep: Sweep, best: Point) -> Array:
        last = len(best.x) - 1
        return where(
            sweep.place > last,
            best.x - sweep.start.x,
            entry(sweep.directions, jnp.minimum(sweep.place, last)),
        )

    def _learn(self, sweep: Sweep, stretch: Array) -> Array:
        size, old = len(sweep.origin), sweep.directions
        rows = lax.iota(np.int32, size)[:, None]
        dropped = lax.argmax(sweep.gains[:size], 0, np.int32) if self.replace == "most" else 0
        shifted = where(
            rows < dropped, old, jnp.concatenate([old[1:], (sweep.direction * stretch)[None]])
        )
        renewed = (sweep.place == size) & jnp.any(sweep.direction != 0)
        return where(renewed, shifted, where(rows == sweep.place, old * stretch, old))
