"""The rounds of a search, and the rule that ends them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.deadline import Stopwatch
from ..batches.progress import Progress
from ..core.status import Status
from ..plan.exploration.walkers import hops
from .catalogue import Catalogue
from .ends import Ends, pick
from .landscape import Landscape
from .same import Sameness
from .standings import Standings
from .watching import Hear

FIRST_ROUND, LARGEST_ROUND = 1 << 10, 1 << 17
ROUNDS_OF_A_FEW = 8  # where the usual rounds would leave few starts to hop
UNSEEN = 1e-3
_FIRST_ON_THE_CLOCK, _TIME_USED = 8, 0.95  # starts; and the share of the time that ends a search
_ELITE, _ROUNDS_WITHOUT_GAIN = 32, 10
_STEPS = -2.5, -0.5  # of the hops in all variables, as powers of ten of the box


class Endings(NamedTuple):
    """What may end a search before its starts are used up."""

    by_estimate: bool  # of what is unseen
    max_time: float | None
    target: float  # of the function that is minimised
    hear: Hear | None

    @property
    def are_watched(self) -> bool:
        return self.max_time is not None or self.target > -np.inf or self.hear is not None


class Rounds:
    def __init__(
        self,
        landscape: Landscape,
        catalogue: Catalogue | Standings,
        cap: int,
        sameness: Sameness,
        checkpoint: Checkpoint | None,
        progress: Progress,
    ) -> None:
        self._sameness, self._checkpoint, self._progress = sameness, checkpoint, progress
        self.landscape, self.catalogue, self.cap = landscape, catalogue, cap
        self.made, self.unseen, self._rounds, self._nfev = 0, 1.0, 0, 0

    @property
    def optima(self) -> Ends:
        return self._sameness.merged(self.catalogue.optima, self.landscape)

    @property
    def best(self) -> Ends:
        """The best optimum, unless there is none or an unfinished search is clearly lower."""
        optima, catalogue = self.optima, self.catalogue
        record, lowest = optima.value.min(initial=np.inf), catalogue.unfinished.min(initial=np.inf)
        is_beaten = lowest < record < np.inf and not self.landscape.are_level(record, lowest)
        return pick(optima if len(optima.x) and not is_beaten else catalogue.least_bad, 0)

    def run(
        self,
        draw: Callable[[int, int], np.ndarray],
        first: int,
        hopping: np.random.Generator | None,
        endings: Endings,
    ) -> str:
        """Work in rounds, and say what ended them. The `first` so many starts do not hop."""
        record, at_gain, watch = np.inf, 0, Stopwatch()
        count = first if endings.max_time is None else min(first, _FIRST_ON_THE_CLOCK)
        may_wait = not (endings.by_estimate or endings.are_watched) and hopping is None
        while self.made < self.cap:
            count = min(count, (first if self.made < first else self.cap) - self.made)
            if is_blind := hopping is None or record == np.inf or self.made < first:
                starts = draw(self.made, count)
            else:
                starts = self._hops(count, hopping)
            if not len(starts):
                break
            self._round(starts, may_wait=may_wait)
            optima, seconds = self.optima, watch.read()[0]
            if is_blind:
                ends = self.made - sum(self.catalogue.failures.values())
                self.unseen = unseen_share(len(optima.x) + self.catalogue.unlisted, ends)
                # A start that was stopped early may lead to any optimum.
                stopped = self.catalogue.failures[Status.STOPPED] / self.made
                self.unseen = self.unseen * (1 - stopped) + stopped
            if (best := optima.value.min(initial=np.inf)) < record:
                at_gain = at_gain if self.landscape.are_level(best, record) else self.made
                record = best
            is_barren = self.made - at_gain >= _ROUNDS_WITHOUT_GAIN * round_of_hops(self.cap)
            may_end = endings.by_estimate and self.made >= first
            has_enough = self.made >= FIRST_ROUND or hopping is not None
            for reason, holds in (
                ("callback", endings.hear is not None and self._tell(endings.hear, optima)),
                ("target", record <= endings.target),
                ("max_time", seconds >= _TIME_USED * (endings.max_time or np.inf)),
                ("unseen", may_end and self.unseen < UNSEEN and has_enough),
                ("no_gain", may_end and hopping is not None and record < np.inf and is_barren),
            ):
                if holds:
                    return reason
            count = min(self.made, LARGEST_ROUND) if hopping is None else round_of_hops(self.cap)
            if endings.max_time is not None:  # for half of what is left
                affordable = (endings.max_time - seconds) / 2 * self.made / max(seconds, 1e-6)
                count = int(max(min(count, affordable), 1))
        return "max_starts" if endings.by_estimate else "n_starts"

    def _tell(self, hear: Hear, optima: Ends) -> bool:
        best = optima if len(optima.x) else self.catalogue.least_bad
        return hear(best.x[0], float(best.value[0]), self._nfev, self._rounds)

    def _round(self, starts: np.ndarray, *, may_wait: bool) -> None:
        checkpoint = self._checkpoint and self._checkpoint.from_row(self.made)
        self.made, self._rounds = self.made + len(starts), self._rounds + 1
        may_wait &= self.made < self.cap
        self._nfev += self.catalogue.add_round(
            starts, checkpoint, self._progress, may_wait=may_wait
        )

    def _hops(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Those of basin hopping, of every size, from the best points."""
        space = self.landscape.space
        elite = space.to_unit(self.optima.x[:_ELITE])
        origins = elite[(random.random(count) ** 2 * len(elite)).astype(int)]
        keys = random.integers(0, 2**32, count, np.uint32)
        return space.from_unit(hops(origins, keys, 10 ** random.uniform(*_STEPS, count))[0])


def round_of_hops(cap: int) -> int:
    return FIRST_ROUND if cap > 2 * FIRST_ROUND else -(-cap // ROUNDS_OF_A_FEW)


def unseen_share(optima: int, ends: int) -> float:
    """Boender and Rinnooy Kan's estimate of the share of the box in basins not yet found."""
    return 1.0 if ends < optima + 2 else optima * (optima + 1) / (ends * (ends - 1))
