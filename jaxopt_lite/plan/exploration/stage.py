"""A global search for each problem of a batch."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...core.outcome import Fields, Outcome
from ...core.stop import UNLIMITED
from ..stages import K, Plan, Stage
from ..task import Part
from .polish import polished
from .schedule import Brief
from .search import Search
from .terrain import Terrain


@dataclasses.dataclass(frozen=True)
class Globally(Stage[Any]):
    brief: Brief
    reports: bool = True  # the answers get `hits` and `stopped`

    option = "A global search"
    effort = 64  # in memory: the states of its teams

    def more_fields(self, part: Part[Any]) -> Fields:
        count = jax.ShapeDtypeStruct((), np.int32)
        return Fields(hits=count, stopped=count) if self.reports else Fields()

    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        def of_part(part: Part[Any]) -> Outcome:
            own = dataclasses.replace(task, parts=[dataclasses.replace(part, members=None)])
            if not part.count:
                outcome, none = inner.solve(own), np.zeros(0, np.int32)
                return self._reported(outcome, none, none, none)
            search = Search(Terrain(own, self.brief.whole), self.brief)
            search.run()
            outcome, record = polished(search, inner), search.record
            return self._reported(outcome, record.nfev, record.agreeing, search.stopped)

        return task.together(of_part)

    def _reported(self, outcome: Outcome, *counts: np.ndarray) -> Outcome:
        nfev, hits, stopped = (np.minimum(a, UNLIMITED).astype(np.int32) for a in counts)
        more = Fields(hits=hits, stopped=stopped) if self.reports else Fields()
        return outcome._replace(fields=outcome.fields.updated(more._replace(nfev=nfev)))
