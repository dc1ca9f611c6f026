"""How many of the ends on kinks a search can afford to settle, the best first.

Nelder-Mead settles one in a number of steps that grows as the square of the variables, and each
step costs as much again. A rugged function may have such an end for every start.
"""

from collections.abc import Iterator

from .ends import Ends, best_first, pick

# Evaluations: the first over the square of the variables, which is a few seconds' worth, and the
# second as a share of those of the searches themselves.
_AT_LEAST, _SHARE = 1e8, 0.25
_FIRST, _FEWEST = 4096, 4  # ends of a first batch, likewise over that square
_GROWTH, _GROWTH_IF_FREE = 2, 8


class Allowance:
    def __init__(self, variables: int) -> None:
        self._left, self._first = _AT_LEAST / variables**2, max(_FIRST // variables**2, _FEWEST)
        self.skipped: list[Ends] = []

    def earn(self, ends: Ends) -> None:
        self._left += _SHARE * ends.fields.nfev.sum(dtype=float)

    def spend(self, evaluations: float) -> None:
        self._left -= evaluations

    def batches(self, ends: Ends, record: float) -> Iterator[Ends]:
        """The first is never skipped if it holds a value below the `record`."""
        ends, count = best_first(ends), self._first
        while len(ends.x) and (self._left > 0 or (count == self._first and ends.value[0] < record)):
            before = self._left
            yield pick(ends, slice(count))
            ends = pick(ends, slice(count, None))
            count *= _GROWTH_IF_FREE if self._left == before else _GROWTH
        if len(ends.x):
            self.skipped.append(ends)
