"""The distinct stationary points found so far. Its size follows theirs, not that of the starts."""

from collections import Counter

import numpy as np

from ..core.status import Status, count_statuses
from .ends import Ends, best_first, join, pick
from .kinds import Kind, find_kinds, find_slopes, pushed, softest_directions
from .landscape import Landscape
from .merging import are_placed, merge_cells, merge_neighbours, merge_valleys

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
            saddles, slopes = self._file(ends)
            if not len(saddles.x) and not len(slopes.x):
                return
            onward = [self._off_saddles(saddles)] if len(saddles.x) else []
            if len(slopes.x):
                onward.append(self._landscape.solve(slopes.x)._replace(hits=slopes.hits))
            ends = join(*onward)
        left = {Status.SADDLE: saddles.hits.sum(), Status.FLAT: slopes.hits.sum()}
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

    def _file(self, ends: Ends) -> tuple[Ends, Ends]:
        """Enter new end points. Return the saddles, and lower points for those on a slope."""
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
        stationary = (ends.status == Status.CONVERGED) | (ends.status == Status.SADDLE)
        if not stationary.all():
            self.failures.update(
                count_statuses(np.repeat(ends.status[~stationary], ends.hits[~stationary]))
            )
            ends = pick(ends, stationary)

        ends, is_crowded = merge_cells(landscape, join(self._found[Kind.OPTIMUM], ends))
        new = self._without_sharp_minima(ends, np.flatnonzero(ends.kind == Kind.UNKNOWN))
        slopes = pick(ends, slice(0))
        if len(new):
            kinds = find_kinds(landscape, pick(ends, new))
            ends.kind[new] = np.where(ends.status[new] == Status.SADDLE, Kind.SADDLE, kinds)
            rows, lower = find_slopes(landscape, pick(ends, new))
            slopes = pick(ends, new[rows])
            slopes.x[:], ends.kind[new[rows]] = lower, Kind.UNKNOWN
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
        return saddles, slopes
