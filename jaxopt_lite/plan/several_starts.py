"""Several starts for each problem of a batch, of which the best is kept."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from ..core.outcome import Outcome
from ..intake.arrays import namespace
from ..intake.sampling import fixed_seed, spread, unit_points
from .better import improves, keep_better, merit
from .stages import K, Plan, Stage

_BYTES_AT_ONCE = 1 << 23  # of repeated data
_RESCUES = 32


@dataclasses.dataclass(frozen=True)
class SeveralStarts(Stage[Any]):
    count: int
    seed: int

    option = "starts="
    in_lanes = "inline"

    @staticmethod
    def read(starts: object, seed: object) -> "SeveralStarts | None":
        if not isinstance(starts, numbers.Integral) or (count := int(starts)) < 1:
            raise ValueError(f"starts must be a whole number, at least 1; got {starts!r}.")
        own = fixed_seed(seed)
        return SeveralStarts(count, own) if count > 1 else None

    @property
    def effort(self) -> int:
        return self.count

    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        """Of each trial only the merit is held, and the solve from the best start is made again."""
        if not task.count:
            return inner.solve(task)
        (lower, upper), x0 = task.sides(), task.given_starts()
        xp, trial = namespace(lower, upper, x0), task.quiet().for_comparison()
        given = xp.clip(x0, lower, upper)
        unit = unit_points("sobol", 2 * x0.shape[1], self.seed)(self.count - 1)

        def merits(starts: Any) -> Any:
            rows = np.tile(np.arange(task.count), len(starts))
            own = trial if len(starts) == 1 else trial.take(rows)
            fields = inner.solve(own.starting(starts.reshape(len(rows), -1))).fields
            return merit(task.values(fields), fields.status == 0).reshape(len(starts), -1)

        at_once = max(_BYTES_AT_ONCE // (task.row_bytes * task.count), 1)
        groups = np.split(unit[:, None], range(at_once, len(unit), at_once))
        found = xp.concatenate(
            [merits(given[None]), *(merits(spread(some, given, lower, upper)) for some in groups)]
        )
        # The earliest of those that tie with the lowest, however many ran at once.
        winner = xp.argmin(improves(found.min(axis=0), found), axis=0)
        best = spread(xp.asarray(unit)[winner - 1], given, lower, upper)
        return inner.solve(task.starting(xp.where(winner[:, None] == 0, given, best)))


@dataclasses.dataclass(frozen=True)
class Rescue(Stage[Any]):
    """Several starts for the problems that fail from their own."""

    seed: int

    option = "starts='auto'"

    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        fields = (outcome := inner.solve(task)).fields
        if len(rows := np.flatnonzero(fields.status != 0)):
            own = task.quiet().take(rows)
            first, again = (
                fields.take(rows),
                SeveralStarts(_RESCUES, self.seed).solve(own, inner).fields,
            )
            fields.put(rows, keep_better(first, again, own.values(first), own.values(again)))
        return outcome
