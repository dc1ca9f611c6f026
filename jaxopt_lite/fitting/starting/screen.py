"""Which fits of a large batch need no closer look: those whose SSE is what noise gives the rest."""

from typing import NamedTuple

import numpy as np

from ...core.outcome import Fields, Outcome
from ..curves import CurvePart, Curves
from .tries import Trials, judged

_FEWEST = 100  # good fits of the sample, so that a few lie above the quantile
# A measure serves if this quantile of it is at most so many times its median. What lies below the
# quantile then passes: a wrong minimum that is as low as that cannot be told from noise.
_PASSING, _TIGHT = 0.97, 3


def _spread(part: CurvePart) -> np.ndarray:
    y = part.problem.extra.y.read(slice(None))
    return np.asarray(np.einsum("ij,ij->i", y, y) - np.einsum("ij->i", y) ** 2 / y.shape[1])


def _measure(curves: Curves, sse: np.ndarray, dof: np.ndarray, is_relative: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = sse / dof
        found = found / curves.joined(list(map(_spread, curves.parts))) if is_relative else found
    return np.where(found > 0, found, np.inf)


class Screen(NamedTuple):
    is_relative: bool  # the noise follows the size of each curve
    most: float

    @staticmethod
    def of(sample: Curves, good: Trials) -> "Screen | None":
        if sample.count < _FEWEST or sample.objective.loss != "linear":
            return None
        options = []
        for is_relative in (False, True):
            found = _measure(sample, 2 * good.cost, good.points - good.x.shape[1], is_relative)
            usual, most = np.quantile(found, [0.5, _PASSING], method="lower")
            if most < _TIGHT * usual:
                options.append((most / usual, Screen(is_relative, most)))
        return min(options)[1] if options else None

    def passes(self, curves: Curves, fields: Fields) -> np.ndarray:
        low = _measure(curves, fields.sse, fields.dof, self.is_relative) <= self.most
        return np.asarray(low & (fields.status == 0))


def suspects(curves: Curves, outcome: Outcome, screen: Screen | None) -> tuple[np.ndarray, Trials]:
    """The rows that do not pass, and their ends."""
    if screen is None:
        return np.arange(curves.count), judged(curves, outcome)
    rows = np.flatnonzero(~screen.passes(curves, outcome.fields))
    return rows, judged(curves.take(rows), outcome._replace(fields=outcome.fields.take(rows)))
