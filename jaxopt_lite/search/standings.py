"""The optima of a race, and the choice of the starts that are worth finishing."""

import zlib
from collections import Counter

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.progress import Progress
from ..core.status import Status, count_statuses
from ..methods.secant_trust import NEAR
from .ends import Ends, Kind, best_first, is_stationary, join, least_bad, pick
from .race import Race

FINISHED = 1 << 40  # from this row on, a checkpoint holds the searches that finish others
_CLOSE = 10  # levels of a loose search: an end that is so near to the best is always finished
# Of the others, one for each optimum is finished: so many in a round, and this share of its starts.
_OTHERS, _SHARE = 8, 1 / 32


class Standings:
    """It serves a search as a `Catalogue` does."""

    unlisted = 0

    def __init__(self, race: Race) -> None:
        self._race, self.failures = race, Counter[Status]()
        self.unfinished = np.zeros(0)  # the values at which the failures ended
        self.optima: Ends
        self.saddles: Ends
        self.least_bad: Ends  # the best of the failures

    def add_round(
        self, starts: np.ndarray, checkpoint: Checkpoint | None, progress: Progress, **_: bool
    ) -> int:
        """The number of evaluations."""
        race, is_first = self._race, not hasattr(self, "optima")
        record = np.inf if is_first else float(self.optima.value.min(initial=np.inf))
        ends = best_first(race.loosely(starts, record, checkpoint, progress))
        if is_first:
            self.optima = self.saddles = self.least_bad = pick(ends, slice(0))
        if ends.value[0] < record - (0 if record == np.inf else race.level(record, is_loose=True)):
            race.measure_terms(ends.x[0])
        is_chosen, evaluations = self._worth_finishing(ends, record), ends.fields.nfev.sum()
        if is_chosen.any():
            evaluations += self._finish(pick(ends, is_chosen), record, checkpoint)
        rest = pick(ends, ~is_chosen)
        hosts = np.where(is_stationary(rest), self._hosts(rest, self.optima, is_loose=True), -1)
        np.add.at(self.optima.hits, hosts[hosts >= 0], 1)
        rest.status[is_stationary(rest) | (rest.status == Status.STALLED)] = Status.STOPPED
        self._fail(pick(rest, hosts < 0))
        return int(evaluations)

    def _hosts(self, ends: Ends, optima: Ends, *, is_loose: bool) -> np.ndarray:
        """For each end the first optimum that is level with it, and near or flat; else -1."""
        race, hosts = self._race, np.full(len(ends.x), -1)
        own, others = (race.space.to_unit(points.x) for points in (ends, optima))
        is_flat = (optima.kind == Kind.FLAT) | (optima.status == Status.FLAT)
        for k, value in reversed(list(enumerate(optima.value))):
            rows = np.flatnonzero(
                np.abs(ends.value - value) <= race.level(value, is_loose=is_loose)
            )
            is_near = np.abs(own[rows] - others[k]).max(axis=1) <= NEAR
            hosts[rows[is_near | is_flat[k] | (ends.status[rows] == Status.FLAT)]] = k
        return hosts

    def _worth_finishing(self, ends: Ends, record: float) -> np.ndarray:
        """They come best first. A value that a loose integration has made too low sets no bar."""
        values, count = ends.value, _OTHERS + int(_SHARE * len(ends.x))
        bar = record if record < np.inf else values[0]
        is_chosen = np.isfinite(values) & (
            values <= bar + _CLOSE * self._race.level(bar, is_loose=True)
        )
        is_open = (
            is_stationary(ends) & ~is_chosen & (self._hosts(ends, self.optima, is_loose=True) < 0)
        )
        for _ in range(count):
            if is_open.any():
                is_chosen[k := np.argmax(is_open)] = True
                is_open &= (
                    self._hosts(ends, pick(ends, slice(k, k + 1)), is_loose=True) < 0
                ) & ~is_chosen
        return np.asarray(is_chosen)

    def _finish(self, loose: Ends, record: float, checkpoint: Checkpoint | None) -> int:
        # On the clock, a search that is resumed may choose others, so these name their rows.
        own = checkpoint and checkpoint.from_row(FINISHED + (zlib.crc32(loose.x.tobytes()) << 20))
        bar = loose.value[0] + self._race.level(loose.value[0], is_loose=True)
        ends = self._race.tightly(loose.x, min(record, bar), own)
        evaluations = ends.fields.nfev.sum()
        ends.fields.nfev[:] += loose.fields.nfev
        ends.fields.nit[:] += loose.fields.nit
        self._fail(pick(ends, ~is_stationary(ends)))
        ends = best_first(join(self.optima, pick(ends, is_stationary(ends))))
        ends.status[ends.kind == Kind.FLAT] = Status.FLAT
        hosts = self._hosts(ends, ends, is_loose=False)
        while not np.array_equal(hosts[hosts], hosts):
            hosts = hosts[hosts]
        kept, groups = np.unique(hosts, return_inverse=True)
        is_flat = np.bincount(groups, ends.status == Status.FLAT) > 0
        self.optima = pick(ends, kept)._replace(
            hits=np.bincount(groups, ends.hits).astype(np.int64),
            kind=np.where(is_flat, Kind.FLAT, Kind.OPTIMUM).astype(np.int8),
        )
        self.optima.status[:] = Status.CONVERGED
        return int(evaluations)

    def _fail(self, ends: Ends) -> None:
        if len(ends.x):
            self.failures.update(count_statuses(ends.status))
            self.unfinished = np.append(self.unfinished, ends.value[np.isfinite(ends.value)])
            self.least_bad = least_bad(join(self.least_bad, ends))
