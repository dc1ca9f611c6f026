"""Several starts for each curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.outcome import Outcome
from ..intake.arrays import namespace
from ..intake.sampling import spread, unit_points
from ..plan.several_starts import FAILURE_MARGIN, TIE
from .curves import Curves

_ROWS_AT_ONCE = 1 << 14


def _starts(curves: Curves, total: int, seed: Any) -> Iterator[Any]:
    """Arrays (starts, curves, n). The first start is p0 itself."""
    lower, upper = curves.sides()
    xp = namespace(lower, upper, p0 := curves.given_starts())
    p0 = xp.clip(p0, lower, upper)
    draw = unit_points("sobol", 2 * p0.shape[1], seed)
    longest = max(part.problem.extra.y.shape[0] for part in curves.parts)
    at_once = max(1, min(_ROWS_AT_ONCE, (1 << 21) // longest) // max(curves.count, 1))
    yield p0[None]
    for first in range(1, total, at_once):
        yield spread(draw(min(at_once, total - first))[:, None], p0, lower, upper)


def best_of_starts(curves: Curves, total: int, seed: Any) -> Outcome:
    """For each curve the start that ends lowest, in memory that does not grow with `total`."""
    count, quiet = curves.count, curves.quiet().with_objective(cost_only=True, shared=())
    best: dict[str, Any] = {}
    for starts in _starts(curves, total, seed):
        repeated = quiet if len(starts) == 1 else quiet.take(np.tile(np.arange(count), len(starts)))
        fields = repeated.starting(starts.reshape(-1, starts.shape[-1])).solve().fields
        xp, shape = namespace(fields.cost), (len(starts), count)
        # A failure wins only if it is clearly lower, and is then reported as the failure it is.
        cost = xp.where(fields.status == 0, fields.cost, fields.cost * (1 + FAILURE_MARGIN))
        found = {"cost": xp.where(xp.isnan(cost), np.inf, cost).reshape(shape), "start": starts}
        if best:
            found = {name: xp.concatenate([best[name], found[name]]) for name in found}
        # The earliest of those that tie wins, so that a mirror image does not replace p0's answer.
        winner = xp.argmax(found["cost"] <= found["cost"].min(axis=0) * (1 + TIE), axis=0)
        best = {name: xp.asarray(a)[winner, np.arange(count)][None] for name, a in found.items()}
    return curves.starting(best["start"][0]).solve_whole()
