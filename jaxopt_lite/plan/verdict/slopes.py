"""The evidence of a minimum in many variables: each entry of the gradient is a line through 0.

A few gradients show that for all variables at once, where values would take a stencil for each.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import where
from ...core.linalg import diagonal, dot, factor, restricted, symmetric
from ...core.method import Needs
from ...core.problem import Objective, Problem
from ...engine.program import Once
from .ends import precision, uneven
from .quadratic import AGREEMENT, MOST_VARIABLES, WIDER

_STEP = 1 / 4  # a power of the function's precision, as a share of x
_CLEAR = 1e-5  # a pivot, as a share of its diagonal
_LEFT = 0.1  # of the gradient's change over that step


class Crossing(NamedTuple):
    is_minimum: Any
    calls: Array


@dataclasses.dataclass(frozen=True)
class Slopes(Once[Crossing]):
    """`Problem.aux` holds the size of each variable, and the start."""

    objective: Objective

    def compute(self, problem: Problem) -> Crossing:
        x, (reach, start), region = problem.x0, problem.aux, problem.region

        def gradient(point: Array) -> tuple[Array, Array]:
            found, calls = self.objective.evaluate(region.clip(point), problem, Needs.GRADIENT)
            return found.gradient, calls

        own, calls = gradient(x)
        free, weights = region.allows(x, -own), uneven(len(x)).astype(x.dtype)
        # Two directions, since an entry's change may cancel along one.
        ways = jnp.stack(
            [where(x < start, -weights, weights), weights[::-1] * np.resize([1, -1], len(x))]
        )
        ways = where(free, ways * reach * precision(problem) ** _STEP, 0).astype(x.dtype)
        lengths = np.array([1, -1, WIDER], x.dtype)[:, None, None]
        found, more = lax.map(gradient, (x + lengths * ways).reshape(-1, len(x)))
        forth, back, far = found.reshape(3, 2, -1) - own
        error = jnp.abs(forth + back) + jnp.abs(far / WIDER - forth)
        crosses = (error < AGREEMENT * jnp.abs(forth)) & (jnp.abs(own) < _LEFT * jnp.abs(forth))
        is_minimum = jnp.all(jnp.any(crosses, axis=0) | ~free) & jnp.all(dot(forth, ways) >= 0)
        calls += jnp.sum(more, dtype=np.int32)
        if len(x) <= MOST_VARIABLES:  # a valley between the axes shows only in the Hessian
            found, more = self.objective.evaluate(x, problem, Needs.HESSIAN)
            hessian = restricted(symmetric(found.hessian), free)
            is_minimum &= jnp.all(factor(hessian).pivots > _CLEAR * jnp.abs(diagonal(hessian)))
            calls += more
        return Crossing(is_minimum, calls)
