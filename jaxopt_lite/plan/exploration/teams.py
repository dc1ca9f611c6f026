"""The teams of a global search: lanes of one method, whose runs go on from turn to turn."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core import draws
from ...core.population import Population
from ...engine.evolution import Orders
from .record import Finds, Record, put
from .terrain import Descents, Terrain


class Turn(NamedTuple):
    """For each of some problems."""

    problems: np.ndarray
    effort: np.ndarray  # that it should take, in evaluations of the value
    most: np.ndarray  # evaluations that it may take
    spent: np.ndarray  # the effort of this team so far


class Pace(NamedTuple):
    """How many runs go on side by side: more use the machine better, and fewer the evaluations."""

    lanes: int  # at most, of a population method
    walkers: int
    starts: int
    delay: float  # the effort for each variable after which one more lane joins
    growth: float  # the effort of a turn, as a share of all before it
    overhead: tuple[int, int]  # the effort of a turn itself, and of each of its lanes


class Team(abc.ABC):
    state: Any  # arrays with a row for each lane of each problem

    def __init__(self, terrain: Terrain, key: np.ndarray, lanes: int, *, has_start: bool) -> None:
        self._terrain, self._key, self._lanes, self._has_start = terrain, key, lanes, has_start

    @property
    @abc.abstractmethod
    def least(self) -> int:
        """The evaluations of its shortest turn."""

    @abc.abstractmethod
    def take(self, turn: Turn, record: Record, target: float) -> Finds: ...

    def _laid_out(self, turn: Turn, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each lane that is to run: its place in the turn, its number, and how many run."""
        widths = np.clip(np.minimum(wanted, turn.most // self.least), 1, self._lanes).astype(int)
        places, numbers = np.nonzero(np.arange(widths.max()) < widths[:, None])
        return places, numbers, widths[places]


class Populations(Team):
    def __init__(
        self, terrain: Terrain, key: np.ndarray, pace: Pace, method: Population, *, has_start: bool
    ) -> None:
        super().__init__(terrain, key, pace.lanes, has_start=has_start)
        self._program, self._delay = terrain.evolution(method), pace.delay * terrain.size
        self.state = terrain.lineages(self._program, terrain.count * pace.lanes)

    @property
    def least(self) -> int:
        return self._program.method.brood(self._terrain.size)

    def take(self, turn: Turn, record: Record, target: float) -> Finds:
        places, numbers, widths = self._laid_out(turn, turn.spent // self._delay)
        problems = turn.problems[places]
        rows = problems * self._lanes + numbers
        orders = Orders(
            lineage=jax.tree.map(lambda a: a.take(rows, 0), self.state),
            key=draws.folded(self._key, numbers),
            allowance=(np.minimum(turn.effort, turn.most)[places] // widths).astype(np.int32),
            target=np.full(len(rows), target, self._terrain.dtype),
            floor=record.floor[problems],
            is_from_start=(numbers == 0) & self._has_start,
        )
        after: Any = self._terrain.evolve(self._program, problems, orders)
        put(self.state, rows, after)
        return Finds(problems, after.x, after.best, after.hits, after.calls)


class Descending(Team):
    """Its turn is one local search in each lane."""

    @property
    def least(self) -> int:
        return 2 * self._terrain.evaluation_cost

    def _descended(
        self, problems: np.ndarray, x: np.ndarray, most: np.ndarray, is_first: np.ndarray
    ) -> Descents:
        if self._has_start and is_first.any():
            x[is_first] = self._terrain.task.given_starts()[problems[is_first]]
        return self._terrain.descend(problems, x, most, roughly=True)


class Starts(Descending):
    """Local searches from anywhere."""

    def __init__(self, terrain: Terrain, key: np.ndarray, pace: Pace, *, has_start: bool) -> None:
        super().__init__(terrain, key, pace.starts, has_start=has_start)
        self.state = np.zeros(terrain.count, np.int64)  # how many have been made

    def take(self, turn: Turn, record: Record, target: float) -> Finds:
        made, terrain = self.state[turn.problems], self._terrain
        wanted = np.minimum(turn.effort, turn.most) * made // np.maximum(turn.spent, 1)
        places, numbers, widths = self._laid_out(turn, wanted)
        problems, counts = turn.problems[places], made[places] + numbers
        unit = draws.uniform(draws.folded(self._key, counts), (terrain.size,), terrain.dtype)
        x = terrain.cube(problems, counts % 2 == 0).from_unit(unit)
        ends = self._descended(problems, x, turn.most[places] // widths, counts == 0)
        self.state[problems] = made[places] + widths
        return Finds(problems, ends.x, ends.merit, np.ones(len(x), int), ends.nfev)
