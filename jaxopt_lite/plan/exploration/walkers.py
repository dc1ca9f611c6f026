"""Basin hopping, after Wales and Doye (1997). Each walker tunes its step and its temperature."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...core import draws
from ...core.cube import reflected
from ...core.population import Merit
from .record import Finds, Record, put
from .teams import Descending, Pace, Turn
from .terrain import Descents, Terrain

_IN_ALL, _LEAVING = 0.7, 0.6  # the share of hops in all variables, and of those that should escape
_FAR = -1.5, -0.5  # the others' lengths, as powers of ten of the box
_TEMPERATURE = 0.25  # of the usual rise to a neighbouring minimum
_PATIENCE = 20, 4  # hops without a gain that end a walk: so many, and so many for each variable
_FIRST_STEP, _STEP_RANGE = 0.05, (1e-4, 0.5)  # shares of the box
_TUNING = 1.1  # the factor by which one hop may change the step, or the usual rise
_SOONER = 10  # than a lane of a population, since a hop is far shorter than its runs
_RUN = 3  # neighbouring variables that may jump together, as the coordinates of a point do


def hops(unit: np.ndarray, keys: np.ndarray, steps: Any) -> tuple[np.ndarray, np.ndarray]:
    """From points of the cube: in all variables by about `steps`, as flagged, or far in a few."""
    size = unit.shape[1]
    kind, first, length, far = draws.uniform(draws.folded(keys, 1), (4,), float).T[:, :, None]
    length = np.minimum(1 + np.floor(_RUN * length), size)
    first = np.floor(first * (size // length)) * length
    is_moved = (np.arange(size) >= first) & (np.arange(size) < first + length)
    is_all = kind < _IN_ALL
    sizes = np.where(is_all, np.c_[steps], is_moved * 10 ** np.interp(far, (0, 1), _FAR))
    return reflected(unit + sizes * draws.bell(keys, (size,), float)), is_all[:, 0]


class _Walks(NamedTuple):
    x: np.ndarray
    merit: Merit
    best: Merit  # of this walk
    step: np.ndarray
    rise: np.ndarray  # the median one from a minimum to a higher neighbour
    hops: np.ndarray  # of this lane, in all its walks
    walks: np.ndarray
    left: np.ndarray  # hops until this walk is given up; 0 before the first


class Walkers(Descending):
    def __init__(self, terrain: Terrain, key: np.ndarray, pace: Pace, *, has_start: bool) -> None:
        super().__init__(terrain, key, pace.walkers, has_start=has_start)
        count, self._delay = terrain.count * pace.walkers, pace.delay / _SOONER
        numbers, counts = np.zeros(count, terrain.dtype), np.zeros(count, np.int64)
        merit = Merit(numbers, None if terrain.task.problem.sides is None else numbers)
        x = np.zeros((count, terrain.size), terrain.dtype)
        walks = _Walks(x, merit, merit, numbers + _FIRST_STEP, numbers, counts, counts, counts)
        self.state = jax.tree.map(np.copy, walks)

    def take(self, turn: Turn, record: Record, target: float) -> Finds:
        terrain = self._terrain
        places, numbers, widths = self._laid_out(turn, turn.spent // self._delay)
        problems = turn.problems[places]
        rows = problems * self._lanes + numbers
        walks: _Walks = jax.tree.map(lambda a: a.take(rows, 0), self.state)
        keys, is_new = draws.folded(draws.folded(self._key, numbers), walks.hops), walks.left == 0
        walks = walks._replace(walks=walks.walks + is_new)
        cube = terrain.cube(problems, (numbers + walks.walks) % 2 == 1)
        with np.errstate(all="ignore"):  # a new walk is nowhere yet
            unit, is_all = hops(cube.to_unit(walks.x), keys, walks.step)
        unit[is_new] = draws.uniform(keys[is_new], (terrain.size,), float)
        x = cube.from_unit(unit).astype(terrain.dtype)
        ends = self._descended(problems, x, turn.most[places] // widths, numbers + walks.hops == 0)
        chance = draws.uniform(draws.folded(keys, 2), (), float)
        with np.errstate(all="ignore"):
            after, has_gained = _hopped(walks, ends, is_all, chance, record.floor[problems])
        put(self.state, rows, after)
        return Finds(problems, ends.x, ends.merit, has_gained, ends.nfev)


def _where(condition: np.ndarray, new: Merit, old: Merit) -> Merit:
    return Merit(*(a if a is None else np.where(condition, a, b) for a, b in zip(new, old)))


def _hopped(
    walks: _Walks, ends: Descents, is_all: np.ndarray, chance: np.ndarray, floor: np.ndarray
) -> tuple[_Walks, np.ndarray]:
    """With whether each has come to a better minimum than any of its walk."""
    is_new, merit = walks.left == 0, ends.merit
    has_left = ~merit.is_level(walks.merit, floor)
    has_gained = is_new | merit.beats(walks.best) & ~merit.is_level(walks.best, floor)
    rise = merit.value - walks.merit.value
    is_uphill = has_left & (rise > 0) & (rise < np.inf) & ~is_new
    is_uphill &= merit.violation is None or merit.violation == 0
    usual = np.where(walks.rise > 0, walks.rise * _TUNING ** np.sign(rise - walks.rise), rise)
    usual = np.where(is_uphill, usual, walks.rise * ~is_new)
    moves = is_new | merit.beats(walks.merit)
    moves |= is_uphill & (chance < np.exp(-rise / (_TEMPERATURE * usual)))
    growth = _TUNING ** ((_LEAVING - has_left) * (is_all & ~is_new))
    after = _Walks(
        x=np.where(moves[:, None], ends.x, walks.x),
        merit=_where(moves, merit, walks.merit),
        best=_where(has_gained, merit, walks.best),
        step=np.clip(walks.step * growth, *_STEP_RANGE),
        rise=usual,
        hops=walks.hops + 1,
        walks=walks.walks,
        left=np.where(has_gained, _PATIENCE[0] + _PATIENCE[1] * ends.x.shape[1], walks.left - 1),
    )
    return after, has_gained
