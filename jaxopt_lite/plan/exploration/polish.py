"""The end of a global search: a local solve from its best point, whose status is the answer's."""

from typing import Any

import numpy as np

from ...core.outcome import Outcome
from ...core.status import Status
from ..second_passes import KINKS
from ..stages import Plan
from .search import Search

_OVERTIME = 1.08  # times `max_time`, by when it must be over
# Its evaluations, unless a budget leaves fewer: so many for each variable, or a share of those of
# the search.
_EVALUATIONS, _SHARE = 2000, 0.02


def polished(search: Search, plan: Plan[Any]) -> Outcome:
    terrain, record = search.terrain, search.record
    is_unsure = _try_neighbours(search)
    cost = terrain.evaluation_cost

    def solve(plan: Plan[Any], problems: np.ndarray, x: np.ndarray, passes: int) -> Outcome:
        """Each of so many passes may use up the limit."""
        most = np.maximum(cost * _EVALUATIONS * (terrain.size + 1), _SHARE * record.nfev)
        most = np.minimum(most, _left(search))[problems] // passes - cost + 1
        outcome = plan.solve(terrain.started(terrain.task.quiet(), problems, x, most))
        record.nfev[problems] += outcome.fields.nfev
        search.descended[problems] += outcome.fields.nfev
        return outcome

    outcome = solve(plan.without_pass(KINKS), np.arange(terrain.count), record.x, 1)
    fields = outcome.fields
    is_kinked = (fields.status == Status.STALLED) & (_left(search) >= 4 * cost)
    if KINKS in plan.passes and len(rows := np.flatnonzero(is_kinked)):
        again = solve(plan, rows, fields.x[rows], 2).fields
        fields.put(rows[again.status == Status.CONVERGED], again.take(again.status == 0))
    fields.status[is_unsure & (fields.status == Status.CONVERGED)] = Status.MAX_EVALS
    return outcome


def _left(search: Search) -> np.ndarray:
    left = np.minimum(search.evaluations_left(polishing=True), search.affordable(None, _OVERTIME))
    return np.asarray(left)


def _try_neighbours(search: Search) -> np.ndarray:
    """Step each whole variable by 1 while that gains. Return where the budget has prevented it."""
    terrain, record = search.terrain, search.record
    is_open = np.full(terrain.count, terrain.whole is not None)
    if terrain.whole is None:
        return is_open
    steps = np.eye(terrain.size, dtype=terrain.dtype)[terrain.whole]
    steps = np.concatenate([steps, -steps])
    while True:
        most = _left(search) // (2 * len(steps))
        if not len(own := np.flatnonzero(is_open & (most >= terrain.evaluation_cost))):
            return is_open
        problems = np.repeat(own, len(steps))
        x = (record.x[own, None] + steps).reshape(len(problems), -1)
        x = np.clip(x, terrain.lower[problems], terrain.upper[problems])
        is_open[own] = False
        is_open[search.descend(problems, x, most[problems])[1]] = True
