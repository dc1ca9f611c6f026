"""The distinct stationary points found so far. Its size follows theirs, up to a limit."""

from collections import Counter

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.progress import Progress
from ..core.status import Status, count_statuses
from .allowance import Allowance
from .ends import Ends, Kind, best_first, is_stationary, join, least_bad, pick
from .kinds import find_kinds, pushed, softest_directions
from .landscape import Landscape
from .merging import are_placed, hosts_among, merge_cells, merge_neighbours, merge_valleys, thinned

_MAX_PUSHES = 4
_MEASURED = 256  # starts, whose values give the spread of f
MOST_OPTIMA = 1 << 20  # the best so many are kept
# Of a long list: new ends wait until there are so many, since entering them sorts it.
_WAITING_SHARE = 0.25


class Catalogue:
    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self.failures: Counter[Status] = Counter()
        self._allowance = Allowance(len(landscape.space.lower))
        self._found: dict[Kind, Ends] = {}
        self._waiting: list[Ends] = []
        self.unlisted = 0  # starts that ended above all the optima that are kept
        self.unfinished = np.zeros(0)  # the values of failures, which only a race keeps
        self._valleys: Ends
        self.least_bad: Ends  # the best of all ends, for a search in which none succeeded

    @property
    def optima(self) -> Ends:
        """Best first, with one point for each flat valley."""
        points = self._found[Kind.OPTIMUM]
        return best_first(join(points, self._valleys)) if len(self._valleys.x) else points

    @property
    def saddles(self) -> Ends:
        return self._found[Kind.SADDLE]

    @property
    def _record(self) -> float:
        return float(self.optima.value.min(initial=np.inf))

    def add_round(
        self,
        starts: np.ndarray,
        checkpoint: Checkpoint | None,
        progress: Progress,
        *,
        may_wait: bool,
    ) -> int:
        """The number of evaluations."""
        ends = self._landscape.solve_round(starts, checkpoint, progress)
        if not self._found:
            self._landscape.measure(starts[:_MEASURED], ends)
        evaluations = int(ends.fields.nfev.sum(dtype=np.int64))
        self._add(ends, may_wait=may_wait)
        return evaluations

    def _add(self, ends: Ends, *, may_wait: bool) -> None:
        self._note_least_bad(ends)
        self._allowance.earn(ends)
        optima = self._found[Kind.OPTIMUM]
        if len(optima.x) == MOST_OPTIMA:
            is_above = (ends.status == Status.CONVERGED) & (ends.value > optima.value[-1])
            self.unlisted += int(np.count_nonzero(is_above))
            ends = pick(ends, ~is_above)
        self._waiting.append(ends)
        if may_wait and sum(len(each.x) for each in self._waiting) < _WAITING_SHARE * len(optima.x):
            return
        ends, self._waiting = join(*self._waiting) if self._waiting[1:] else ends, []
        del optima  # which is about to be copied
        self._enter(ends)
        if len((optima := self._found[Kind.OPTIMUM]).x) > MOST_OPTIMA:
            self.unlisted += int(optima.hits[MOST_OPTIMA:].sum())
            self._found[Kind.OPTIMUM] = pick(optima, np.arange(MOST_OPTIMA))

    def _enter(self, ends: Ends) -> None:
        landscape, allowance = self._landscape, self._allowance
        is_stalled = (ends.status == Status.STALLED) & landscape.settles_kinks
        self._follow(pick(ends, ~is_stalled) if is_stalled.any() else ends)
        if is_stalled.any():
            stalled = merge_cells(landscape, pick(ends, is_stalled))[0]
            for batch in allowance.batches(stalled, self._record):
                settled = landscape.settled(batch)
                allowance.spend(np.sum(settled.fields.nfev - batch.fields.nfev, dtype=float))
                self._follow(settled)
        while allowance.skipped:
            self._count_skipped(allowance.skipped.pop())

    def _count_skipped(self, ends: Ends) -> None:
        """As hits of a listed optimum that they lie beside, or else as failures."""
        optima = self._found[Kind.OPTIMUM]
        hosts = hosts_among(self._landscape, ends, optima)
        np.add.at(optima.hits, hosts[hosts >= 0], ends.hits[hosts >= 0])
        ends.status[ends.status == Status.CONVERGED] = Status.STALLED
        self._without_failures(ends, hosts >= 0)

    def _follow(self, ends: Ends) -> None:
        """To the optima that they lead to."""
        for _ in range(_MAX_PUSHES):
            saddles, moved = self._file(ends)
            if not len(saddles.x) and not len(moved.x):
                return
            ends = join(self._off_saddles(saddles), moved) if len(saddles.x) else moved
        left = {Status.SADDLE: saddles.hits.sum(), Status.STALLED: moved.hits.sum()}
        self.failures.update({status: int(hits) for status, hits in left.items() if hits})

    def _off_saddles(self, saddles: Ends) -> Ends:
        """The starts go half to each side, or all to the only side that leads down."""
        directions, _ = softest_directions(self._landscape, saddles)
        ends = self._landscape.solve(pushed(self._landscape, saddles.x, directions))
        values = np.tile(saddles.value, 2)
        down = (ends.value < values) & ~self._landscape.are_level(values, ends.value)
        forth, back = down.reshape(2, -1)
        along = np.where(forth == back, (saddles.hits + 1) // 2, saddles.hits * forth)
        hits = np.concatenate([along, saddles.hits - along])
        return pick(ends._replace(hits=hits), hits > 0)

    def _without_sharp_minima(self, ends: Ends, new: np.ndarray) -> np.ndarray:
        """Mark those among the `new` rows, and return the others."""
        if not len(new):
            return new
        unknown = pick(ends, new)
        distances = self._landscape.distances_to_minima(unknown)
        ends.kind[new[distances < np.inf]] = Kind.OPTIMUM
        ends.is_placed[new] = are_placed(self._landscape, unknown.x, distances)
        return np.asarray(new[distances == np.inf])

    def _without_failures(self, ends: Ends, kept: np.ndarray) -> Ends:
        if kept.all():
            return ends
        self.failures.update(count_statuses(np.repeat(ends.status[~kept], ends.hits[~kept])))
        return pick(ends, kept)

    def _examined(self, ends: Ends) -> tuple[Ends, Ends]:
        """Those that stand, each with its kind, and the lower points that the others led to."""
        landscape = self._landscape
        ends.kind[ends.status == Status.SADDLE] = Kind.SADDLE
        if len(rows := np.flatnonzero((ends.status == 0) & ~ends.fields.kinked)):
            ends.kind[rows] = find_kinds(landscape, pick(ends, rows))
        saddles, others = (pick(ends, (ends.kind == Kind.SADDLE) == is_so) for is_so in (1, 0))
        after = landscape.decided(others)
        is_rough = after.fields.kinked | (after.status != Status.CONVERGED)
        self._allowance.spend(
            np.sum((after.fields.nfev - others.fields.nfev)[is_rough], dtype=float)
        )
        has_moved = ~landscape.are_level(after.value, others.value) & (after.status == 0)
        moved = pick(after._replace(kind=0 * after.kind), has_moved)
        after = pick(after, ~has_moved)
        after = self._without_failures(after, after.status == 0)
        if len(rows := np.flatnonzero(after.kind == Kind.UNKNOWN)):
            after.kind[rows] = np.maximum(find_kinds(landscape, pick(after, rows)), Kind.FLAT)
        return join(saddles, after), moved

    def _note_least_bad(self, ends: Ends) -> None:
        if not self._found:
            self._found = dict.fromkeys(
                (Kind.OPTIMUM, Kind.FLAT, Kind.SADDLE), pick(ends, slice(0))
            )
            self._valleys = self.least_bad = pick(ends, slice(0))
        if not len(self.optima.x):
            self.least_bad = least_bad(join(self.least_bad, least_bad(ends)))

    def _file(self, ends: Ends) -> tuple[Ends, Ends]:
        """Enter new end points. Return the saddles, and those that the verdict has moved."""
        landscape = self._landscape
        ends = self._without_failures(ends, is_stationary(ends))
        if (is_flat := ends.status == Status.FLAT).any():
            ends = join(pick(ends, ~is_flat), thinned(landscape, pick(ends, is_flat)))

        ends, is_crowded = merge_cells(landscape, join(self._found[Kind.OPTIMUM], ends))
        new = self._without_sharp_minima(ends, np.flatnonzero(ends.kind == Kind.UNKNOWN))
        moved = pick(ends, slice(0))
        if len(new):
            record = min(self._record, ends.value[ends.kind != Kind.UNKNOWN].min(initial=np.inf))
            found = [*map(self._examined, self._allowance.batches(pick(ends, new), record))]
            ends = join(pick(ends, ends.kind != Kind.UNKNOWN), *(stand for stand, _ in found))
            moved = join(moved, *(lower for _, lower in found))
        optima, flat, saddles = (pick(ends, ends.kind == kind) for kind in self._found)
        self._found[Kind.OPTIMUM] = merge_neighbours(landscape, optima, everywhere=is_crowded)
        if len(flat.x):
            self._found[Kind.FLAT], self._valleys = merge_valleys(
                landscape, join(self._found[Kind.FLAT], flat)
            )
        if len(saddles.x):
            self._found[Kind.SADDLE] = merge_neighbours(
                landscape, merge_cells(landscape, join(self.saddles, saddles))[0]
            )
        return saddles, moved
