"""The rounds of a global search: whose turn it is, how long that may be, and when all is over."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...batches.deadline import Stopwatch
from ...core import draws
from ...core.status import Stopped
from ...core.stop import UNLIMITED
from .record import Finds, Record
from .schedule import SHARES, Brief
from .teams import Descending, Team, Turn
from .terrain import Terrain

_REWARD = 3  # times its share, for the team that has made the last gain
_FIRST_ROUND, _LONGEST_ROUND = 20, 1 << 21  # its effort: for each variable, and in all
_SLOPES_COST = 3  # evaluations that take as long as one with an exact gradient, and its step
SAMPLE = 4  # points, whose values give the size of f
_FLOOR = 0.8  # a power of eps: the share of that size, or of 1 if that is less, that counts as 0
_POLISH_EVALS, _POLISH_TIME = 0.1, 0.03  # the shares of the budget that are kept back for it
UNCOUNTED = 24  # calls of a function in Python, which try its trace and measure its noise
_AGREED, _AGREEING_RUNS = 4, 4  # the patience is so many times shorter once so many runs agree


class Ledger(NamedTuple):
    """With a row for each problem. Effort is counted in evaluations of the value."""

    effort: np.ndarray  # of each team
    at_gain: np.ndarray  # of all teams, until the last gain
    gainer: np.ndarray  # the team that made it


class Search:
    """No problem's course depends on another's, nor on the clock until the time runs out."""

    def __init__(self, terrain: Terrain, brief: Brief) -> None:
        self.terrain, self.brief, self.record = terrain, brief, Record.blank(terrain)
        self.teams, self._pace, count = brief.teams(terrain), brief.pace(terrain), terrain.count
        self.ledger = Ledger(
            np.zeros((count, len(self.teams))), np.zeros(count), np.full(count, -1)
        )
        self.stopped = np.zeros(count, np.int32)
        self.descended = np.zeros(count, np.int64)  # evaluations of local searches
        self._watch, self.earlier_seconds = Stopwatch(), 0.0
        # Evaluations a second in the last work of each team, and under None of a lone descent.
        self._rates: dict[Team | None, float] = {}

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + self._watch.read()[0]

    def run(self, after_round: Callable[[], None] = lambda: None) -> None:
        if not self.record.nfev.any():
            self._sample()
            after_round()
        while len(problems := self._open_problems()):
            self._round(problems)
            after_round()

    def evaluations_left(self, *, polishing: bool = False) -> np.ndarray:
        most = self.brief.max_evals
        if most is None:
            return np.full(self.terrain.count, UNLIMITED - 1.0)
        kept = 0 if polishing else max(int(_POLISH_EVALS * most), 2 * self.terrain.evaluation_cost)
        kept += UNCOUNTED * self.terrain.is_python
        return np.asarray(np.minimum(most - kept - self.record.nfev, UNLIMITED - 1.0))

    def affordable(self, team: Team | None, share: float = 1) -> float:
        """The evaluations that would take half of what is left of this share of the time."""
        if self.brief.max_time is None:
            return np.inf
        rate = self._rates.get(team, min(self._rates.values(), default=0.0))
        return (share * self.brief.max_time - self.seconds) / 2 * rate

    def _entered(self, team: Team | None, work: Callable[[], Finds]) -> tuple[Finds, np.ndarray]:
        """With the problems that have gained."""
        began, finds = self.seconds, work()
        self._rates[team] = finds.nfev.sum(dtype=float) / max(self.seconds - began, 1e-6)
        if team is None or isinstance(team, Descending):
            np.add.at(self.descended, finds.problems, finds.nfev.astype(np.int64))
        return finds, self.record.enter(finds, self.terrain)

    def descend(self, problems: np.ndarray, x: np.ndarray, most: Any) -> tuple[Finds, np.ndarray]:
        """Local searches to full accuracy, which count as no independent runs."""

        def work() -> Finds:
            ends = self.terrain.descend(problems, x, most)
            return Finds(problems, ends.x, ends.merit, np.zeros_like(problems), ends.nfev)

        return self._entered(None, work)

    def _sample(self) -> None:
        terrain, record = self.terrain, self.record
        problems, numbers = np.divmod(np.arange(terrain.count * SAMPLE), SAMPLE)
        keys = draws.folded(draws.key_of(self.brief.seed, len(SHARES)), numbers)
        unit = draws.uniform(keys, (terrain.size,), terrain.dtype)
        x = terrain.cube(problems, numbers % 2 == 1).from_unit(unit)
        if self.brief.has_start:
            x[::SAMPLE] = record.x
        values = self.descend(problems, x, 1)[0].merit.value
        values = np.where(values < np.inf, values, np.nan).reshape(-1, SAMPLE)
        with np.errstate(over="ignore"):
            spread = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
        record.floor[:] = np.finfo(x.dtype).eps ** _FLOOR * np.minimum(np.nan_to_num(spread), 1)

    def _open_problems(self) -> np.ndarray:
        brief, (effort, at_gain, _), stopped = self.brief, self.ledger, self.stopped
        patience = brief.patience(self.terrain) / _AGREED ** (self.record.hits >= _AGREEING_RUNS)
        least = min(team.least for team in self.teams.values())
        for reason, holds in (
            (Stopped.TARGET, self.record.merit.if_feasible() <= brief.target),
            (Stopped.MAX_EVALS, self.evaluations_left() < least),
            (Stopped.MAX_TIME, self.seconds >= (1 - _POLISH_TIME) * (brief.max_time or np.inf)),
            (Stopped.NO_GAIN, effort.sum(axis=1) - at_gain >= np.maximum(patience, at_gain)),
        ):
            stopped[(stopped == Stopped.RUNNING) & holds] = reason
        return np.flatnonzero(stopped == Stopped.RUNNING)

    def _round(self, problems: np.ndarray) -> None:
        """Each problem gives a turn to the team that has had the least of its share."""
        effort, _, gainer = self.ledger
        teams = list(self.teams.values())
        shares = np.array([SHARES[name] for name in self.teams])
        shares = shares * _REWARD ** (np.arange(len(teams)) == gainer[problems, None])
        fits = self.evaluations_left()[problems, None] >= [team.least for team in teams]
        chosen = np.where(fits, effort[problems] / shares, np.inf).argmin(axis=1)
        for number in np.unique(chosen):
            own, team = problems[chosen == number], teams[number]
            size = self._pace.growth * effort[own].sum(axis=1) + _FIRST_ROUND * self.terrain.size
            most = np.minimum(self.evaluations_left()[own], max(self.affordable(team), team.least))
            turn = Turn(own, np.minimum(size, _LONGEST_ROUND), most, effort[own, number])
            work = functools.partial(team.take, turn, self.record, self.brief.target)
            self._charge(number, team, *self._entered(team, work))
            if isinstance(team, Descending):
                self._refine(number, team, own)

    def _refine(self, number: int, team: Team, problems: np.ndarray) -> None:
        """A new record may be a rough end, or a population's point on its way down."""
        most = np.minimum(self.evaluations_left(), self.affordable(None))
        problems = problems[~self.record.is_refined[problems] & (most[problems] >= team.least)]
        if len(problems):
            found = self.descend(problems, self.record.x[problems], most[problems])
            self._charge(number, team, *found, is_credited=False)
            self.record.is_refined[problems] = True

    def _charge(
        self,
        number: int,
        team: Team,
        finds: Finds,
        gaining: np.ndarray,
        *,
        is_credited: bool = True,
    ) -> None:
        (effort, at_gain, gainer), (of_turn, of_lane) = self.ledger, self._pace.overhead
        has_slopes = isinstance(team, Descending) and self.terrain.evaluation_cost == 1
        firsts = np.flatnonzero(np.diff(finds.problems, prepend=-1))
        costs = finds.nfev * float(_SLOPES_COST if has_slopes else 1) + of_lane
        effort[finds.problems[firsts], number] += np.add.reduceat(costs, firsts) + of_turn
        at_gain[gaining] = effort[gaining].sum(axis=1)
        if is_credited:
            gainer[gaining] = number
