"""The distinct stationary points found so far. Its size follows theirs, not that of the starts."""

from collections import Counter

import numpy as np

from ..core.status import Status, count_statuses
from .ends import Ends, best_first, is_stationary, join, pick
from .kinds import Kind, find_kinds, pushed, softest_directions
from .landscape import Landscape
from .merging import are_placed, merge_cells, merge_neighbours, merge_valleys, thinned

_MAX_PUSHES = 4


class Catalogue:
    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self.failures: Counter[Status] = Counter()
        self._found: dict[Kind, Ends] = {}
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

    def add(self, ends: Ends) -> None:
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
        has_moved = ~landscape.are_level(after.value, others.value) & (after.status == 0)
        moved = pick(after._replace(kind=0 * after.kind), has_moved)
        after = pick(after, ~has_moved)
        after = self._without_failures(after, after.status == 0)
        if len(rows := np.flatnonzero(after.kind == Kind.UNKNOWN)):
            after.kind[rows] = np.maximum(find_kinds(landscape, pick(after, rows)), Kind.FLAT)
        return join(saddles, after), moved

    def _file(self, ends: Ends) -> tuple[Ends, Ends]:
        """Enter new end points. Return the saddles, and those that the verdict has moved."""
        landscape = self._landscape
        if not self._found:
            self._found = dict.fromkeys(
                (Kind.OPTIMUM, Kind.FLAT, Kind.SADDLE), pick(ends, slice(0))
            )
            self._valleys = self.least_bad = pick(ends, slice(0))
        if not len(self.optima.x):
            known = join(self.least_bad, ends)
            violation = known.value if known.fields.violation is None else known.fields.violation
            self.least_bad = pick(known, np.lexsort([known.value, violation])[:1])
        ends = self._without_failures(ends, is_stationary(ends))
        if (is_flat := ends.status == Status.FLAT).any():
            ends = join(pick(ends, ~is_flat), thinned(landscape, pick(ends, is_flat)))

        ends, is_crowded = merge_cells(landscape, join(self._found[Kind.OPTIMUM], ends))
        new = self._without_sharp_minima(ends, np.flatnonzero(ends.kind == Kind.UNKNOWN))
        moved = pick(ends, slice(0))
        if len(new):
            examined, moved = self._examined(pick(ends, new))
            ends = join(pick(ends, ends.kind != Kind.UNKNOWN), examined)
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
