"""A step aside, for an end on a bound or on a plane of symmetry, where some variables do nothing.

Such an end hides its way down: other values of the idle variables would draw it off the bound,
and least squares see no saddle.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, counter, where
from ...core.linalg import diagonal
from ...core.method import Needs
from ...core.outcome import Fields
from ...core.problem import Objective, Problem
from ...core.status import Status
from ...engine.program import Once, Rows
from ...intake.sampling import evenly
from ..better import improves
from .ends import Doubted, Solve, sample
from .pushes import FIRST_PUSH, oblique

_MARGIN = 0.1  # of the way from a bound to the start
_GAIN = 1e-6  # of f: a variable that runs off gains less with each new search
# Of a walk: the misses in a row that end it, or far fewer if f has not responded at all, for each
# variable that walks; and the decades below its size that a step is drawn from.
_MISSES, _UNFELT, _DECADES = 1000, 16, 5


class _Walked(NamedTuple):
    x: Array
    value: Array
    misses_left: Array
    calls: Array


@dataclasses.dataclass(frozen=True)
class _Walk(Once[_Walked]):
    """A random search in the parameters that have no derivative, such as the edges of a window.

    `Problem.aux` holds the size of each.
    """

    objective: Objective

    def compute(self, problem: Problem) -> _Walked:
        x, (reach,) = problem.x0, problem.aux
        end = self.objective.evaluate(x, problem, Needs.HESSIAN)[0]
        walks = (diagonal(end.hessian) == 0) & problem.region.allows(x, 0 * x)
        count = jnp.sum(walks, dtype=np.int32)

        def step(at: _Walked) -> _Walked:
            side, decade = evenly(at.calls, 2 * len(x), x.dtype).reshape(2, -1)
            length = reach * (2 * side - 1) * 10 ** (-_DECADES * decade)
            tried = problem.region.clip(at.x + where(walks, length, 0))
            value = sample(self.objective, tried, problem).value
            gains = value < (1 - _GAIN) * at.value
            is_first_felt = (at.calls <= _UNFELT * count) & (
                jnp.abs(value - at.value) > _GAIN * at.value
            )
            left = where(gains | is_first_felt, _MISSES * count, at.misses_left - 1)
            return _Walked(*choose(gains, (tried, value), at[:2]), left, at.calls + 1)

        first = _Walked(x, end.value, _UNFELT * count, counter(1))
        return lax.while_loop(lambda at: at.misses_left > 0, step, first)


def on_bounds(ends: Doubted) -> np.ndarray:
    lower, upper = ends.sides
    return np.asarray(((ends.x <= lower) | (ends.x >= upper)) & (lower < upper))


def step_aside(ends: Doubted, solve: Solve) -> tuple[Fields, np.ndarray]:
    """The ends of searches from close by, and which of them are lower."""
    x, (lower, upper), is_held = ends.x, ends.sides, on_bounds(ends)
    inward = np.where(x <= lower, ends.reach, -ends.reach)
    inside = x + _MARGIN * np.where(ends.start == x, inward, ends.start - x)
    starts = np.where(is_held, inside, x + FIRST_PUSH * oblique(x.shape[1], 0) * ends.reach)
    has_walked = np.zeros(len(x), bool)
    if ends.driver.objective.squares:
        walked = ends.run(_Walk, ends.reach).x
        has_walked = np.any(walked != x, axis=1)
        starts[has_walked], is_held[has_walked] = walked[has_walked], False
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
    return found, is_lower & (has_walked | (found.status == Status.CONVERGED))
