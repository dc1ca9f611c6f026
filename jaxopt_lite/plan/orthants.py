"""A penalty `sum(l1 * abs(x))`, by smooth solves in one orthant after another.

Within an orthant the penalty is linear and 0 is a bound, so any method finds exact zeros. Those
that would gain on the other side then change their orthant. Each round ends lower than the last.
"""

import dataclasses
from typing import Any

import numpy as np

from ..core.bounds import Region
from ..core.control import where
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from ..core.status import Status
from .implicit import Stationary
from .stages import K, Plan, Stage

_MOST_ROUNDS = 100
_CLEAR = 1e-9  # of a weight: by so much a slope must exceed it


def with_zeros_held(problem: Problem, x: Any) -> Problem:
    is_zero, (lower, upper) = (x == 0) & (problem.l1 > 0), problem.region.sides(x)
    return problem._replace(region=Region(where(is_zero, 0, lower), where(is_zero, 0, upper)))


def _slopes(fields: Fields, sign: int) -> np.ndarray:
    """Of what is minimised, or of its Lagrangian. NaN if the method has none."""
    if fields.bound_multipliers is not None:
        return np.asarray(-sign * fields.bound_multipliers)
    return np.asarray(np.full_like(fields.x, np.nan) if fields.grad is None else sign * fields.grad)


@dataclasses.dataclass(frozen=True)
class Orthants(Stage[Any]):
    option = "l1="

    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        if not task.count:
            return inner.solve(task)
        (lower, upper), weights = task.sides(), task.gathered(lambda problem: problem.l1)
        x, sign = np.clip(task.given_starts(), lower, upper), getattr(task.objective, "sign", 1)
        is_cut, sides = (weights > 0) & (lower < 0) & (upper > 0), np.where(x < 0, -1, 1)

        def within(own: K, rows: Any, x: np.ndarray) -> Outcome:
            is_above, is_below = (is_cut[rows] & (sides[rows] == side) for side in (1, -1))
            box = np.where(is_above, 0, lower[rows]), np.where(is_below, 0, upper[rows])
            return inner.solve(own.starting(x, box))

        fields, rows = (outcome := within(task, slice(None), x)).fields, np.arange(task.count)
        for _ in range(_MOST_ROUNDS):
            own = fields.take(rows)
            is_best = sides[rows] * _slopes(own, sign) <= (2 + _CLEAR) * weights[rows]
            # Where a function is level or has no value at first, another orthant may serve too.
            is_over = np.isin(own.status, (Status.CONVERGED, Status.FLAT, Status.INFEASIBLE))
            turns = (
                is_cut[rows]
                & (own.x == 0)
                & is_over[:, None]
                & ~(is_best & (own.status == 0)[:, None])
            )
            if not len(rows := rows[is_on := turns.any(axis=1)]):
                break
            own, turns = own.take(is_on), turns[is_on]
            sides[rows] *= np.where(turns, -1, 1)
            found = within(task.quiet().take(rows), rows, own.x).fields
            found = found._replace(nit=own.nit + found.nit, nfev=own.nfev + found.nfev)
            has_left = np.any(turns & (found.x != 0), axis=1)
            fields.nfev[rows] = found.nfev
            fields.put(rows[has_left], found.take(has_left))
            rows = rows[has_left]
        fields.status[rows[fields.status[rows] == 0]] = Status.MAX_STEPS
        for slopes in (fields.grad, fields.bound_multipliers):  # the least of its subgradients
            if slopes is not None:
                slopes[is_cut & (fields.x == 0) & (fields.status == 0)[:, None]] = 0
        return outcome

    def equations(self, objective: Any, problem: Problem, at: Fields, inner: Plan[K]) -> Stationary:
        return inner.equations(objective, with_zeros_held(problem, at.x), at)
