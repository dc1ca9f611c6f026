"""The rounds of a search, and the rule that ends them."""

from collections.abc import Callable

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.progress import Progress
from .catalogue import Catalogue
from .landscape import Landscape

FIRST_ROUND, LARGEST_ROUND = 1 << 10, 1 << 17
_ROUNDS_OF_A_FEW = 8  # where the usual rounds would leave few starts to hop
_UNSEEN = 1e-3
_MEASURED = 256  # starts, whose values give the spread of f
_ELITE, _ROUNDS_WITHOUT_GAIN = 32, 10


class Rounds:
    def __init__(
        self, landscape: Landscape, cap: int, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self._checkpoint, self._progress = checkpoint, progress
        self.landscape, self.catalogue, self.cap = landscape, Catalogue(landscape), cap
        self.made, self.unseen = 0, 1.0

    def run(
        self,
        draw: Callable[[int, int], np.ndarray],
        count: int,
        hops: np.random.Generator | None,
        *,
        adaptive: bool,
    ) -> str:
        """Work in rounds, and say what ended them."""
        record, barren = np.inf, 0
        while self.made < self.cap:
            count, blind = min(count, self.cap - self.made), hops is None or record == np.inf
            starts = draw(self.made, count) if blind or hops is None else self._hops(count, hops)
            if not len(starts):
                break
            self._round(starts, may_wait=not adaptive and hops is None)
            values = self.catalogue.optima.value
            if blind:
                self.unseen = _unseen(
                    len(values) + self.catalogue.unlisted,
                    self.made - sum(self.catalogue.failures.values()),
                )
            if len(values):
                gained = values[0] < record and not self.landscape.are_level(values[0], record)
                record, barren = min(values[0], record), 0 if gained else barren + 1
            if adaptive and self.unseen < _UNSEEN:
                return "unseen"
            if adaptive and hops is not None and barren >= _ROUNDS_WITHOUT_GAIN:
                return "no_gain"
            count = round_of_hops(self.cap) if hops is not None else min(self.made, LARGEST_ROUND)
        return "max_starts" if adaptive else "n_starts"

    def _round(self, starts: np.ndarray, *, may_wait: bool) -> None:
        checkpoint = self._checkpoint and self._checkpoint.from_row(self.made)
        ends = self.landscape.solve_round(starts, checkpoint, self._progress)
        if not self.made:
            self.landscape.measure(starts[:_MEASURED], ends)
        self.made += len(starts)
        self.catalogue.add(ends, may_wait=may_wait and self.made < self.cap)

    def _hops(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Jumps of every size from the best points, each in a few variables or in many."""
        space = self.landscape.space
        elite = space.to_unit(self.catalogue.optima.x[:_ELITE])
        size = elite.shape[1]
        origins = elite[(random.random(count) ** 2 * len(elite)).astype(int)]
        moves = random.random((count, size)) < size ** -random.random((count, 1))
        moves[np.arange(count), random.integers(0, size, count)] = True
        jumps = (
            moves
            * random.standard_normal((count, size))
            * 10 ** random.uniform(-2.5, -0.5, (count, 1))
        )
        return space.from_unit(1 - np.abs(1 - np.abs(origins + jumps) % 2))


def round_of_hops(cap: int) -> int:
    return FIRST_ROUND if cap > 2 * FIRST_ROUND else -(-cap // _ROUNDS_OF_A_FEW)


def _unseen(optima: int, ends: int) -> float:
    """Boender and Rinnooy Kan's estimate of the share of the box in basins not yet found."""
    return 1.0 if ends < optima + 2 else optima * (optima + 1) / (ends * (ends - 1))
