"""The best point of each problem so far, and what it has taken."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.population import Merit
from .terrain import Terrain

_SAME_POINT = 0.4  # a power of eps, as a share of the box
_NEAR_FLOORS = 1e6  # by which two ends at one point may differ, as they do on a kink


class Finds(NamedTuple):
    """What a turn has found. The rows of a problem are neighbours."""

    problems: np.ndarray
    x: np.ndarray
    merit: Merit
    hits: np.ndarray  # independent runs that have newly ended there
    nfev: np.ndarray


def put(tree: Any, rows: np.ndarray, values: Any) -> None:
    for own, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        own[rows] = new


class Record(NamedTuple):
    """Each array has a row for each problem, and is changed in place."""

    x: np.ndarray
    merit: Merit
    hits: np.ndarray
    nfev: np.ndarray  # of the whole search
    floor: np.ndarray  # a difference of values that counts as none
    is_refined: np.ndarray  # a local search to full accuracy has ended at x

    @staticmethod
    def blank(terrain: Terrain) -> "Record":
        count, x = terrain.count, terrain.task.given_starts()
        worst = [np.full(count, np.inf, x.dtype) for _ in "ab"]
        return Record(
            x=np.clip(x, terrain.lower, terrain.upper),
            merit=Merit(*worst[: 1 + (terrain.task.problem.sides is not None)]),
            hits=np.zeros(count, np.int64),
            nfev=np.zeros(count, np.int64),
            floor=np.zeros(count, x.dtype),
            is_refined=np.ones(count, bool),
        )

    @property
    def agreeing(self) -> np.ndarray:
        """The runs that have reached it. Its own may not have ended yet."""
        return np.asarray(np.maximum(self.hits, 1) * (self.merit.if_feasible() < np.inf))

    def enter(self, finds: Finds, terrain: Terrain) -> np.ndarray:
        """Return the problems for which they hold a better optimum than any before."""
        owners, keys = finds.problems, [part for part in finds.merit if part is not None]
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        best = firsts if len(firsts) == len(owners) else np.lexsort([*keys, owners])[firsts]
        best = best[finds.merit.at(best).beats(self.merit.at(owners[best]))]
        gaining = owners[best[~self._is_same(finds, best, terrain)]]
        self.x[owners[best]] = finds.x[best]
        put(self.merit, owners[best], finds.merit.at(best))
        self.hits[gaining], self.is_refined[owners[best]] = 0, False
        ended = np.flatnonzero(finds.hits)
        ended = ended[self._is_same(finds, ended, terrain)]
        np.add.at(self.hits, owners[ended], finds.hits[ended].astype(np.int64))
        self.nfev[owners[firsts]] += np.add.reduceat(finds.nfev, firsts, dtype=np.int64)
        return np.asarray(gaining)

    def _is_same(self, finds: Finds, rows: np.ndarray, terrain: Terrain) -> np.ndarray:
        """By value or, since one near 0 has no digits to compare, by place."""
        problems, merit = finds.problems[rows], finds.merit.at(rows)
        x, own = self.x[problems], self.merit.at(problems)
        widths = np.minimum((terrain.upper - terrain.lower)[problems], np.maximum(np.abs(x), 1))
        widths = np.where(terrain.decades[problems], x, widths)
        is_near = np.abs(finds.x[rows] - x) <= np.finfo(x.dtype).eps ** _SAME_POINT * widths
        with np.errstate(invalid="ignore", over="ignore"):
            floor = self.floor[problems] * np.where(is_near.all(axis=1), _NEAR_FLOORS, 1)
            return np.asarray(merit.is_level(own, floor))
