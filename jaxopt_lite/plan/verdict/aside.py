"""A step aside, for an end on a bound or on a plane of symmetry, where some variables do nothing.

Such an end hides its way down: other values of the idle variables would draw it off the bound,
and least squares see no saddle.
"""

import numpy as np

from ...core.outcome import Fields
from ...core.status import Status
from ...engine.program import Rows
from ..better import improves
from .ends import Doubted, Solve
from .pushes import FIRST_PUSH, oblique

_MARGIN = 0.1  # of the way from a bound to the start
_GAIN = 1e-6  # of f: a variable that runs off gains less with each new search


def on_bounds(ends: Doubted) -> np.ndarray:
    lower, upper = ends.sides
    return np.asarray(((ends.x <= lower) | (ends.x >= upper)) & (lower < upper))


def step_aside(ends: Doubted, solve: Solve) -> tuple[Fields, np.ndarray]:
    """The ends of searches from close by, and which of them are lower."""
    x, (lower, upper), is_held = ends.x, ends.sides, on_bounds(ends)
    inward = np.where(x <= lower, ends.reach, -ends.reach)
    inside = x + _MARGIN * np.where(ends.start == x, inward, ends.start - x)
    starts = np.where(is_held, inside, x + FIRST_PUSH * oblique(x.shape[1], 0) * ends.reach)
    spent = ends.fields
    if is_held.any():  # kept off their bounds at first, so that the idle variables have a say
        region = ends.problem.region._replace(
            lower=Rows(np.where(is_held & (x <= lower), inside, lower), x.dtype),
            upper=Rows(np.where(is_held & (x >= upper), inside, upper), x.dtype),
        )
        spent = ends.go_on(spent, starts, solve, region=region)
        starts = np.where(np.isfinite(spent.x), spent.x, starts)
    found = ends.go_on(spent, starts, solve)
    is_lower = improves(ends.values(found), ends.values(ends.fields), _GAIN)
    return found, is_lower & (found.status == Status.CONVERGED)
