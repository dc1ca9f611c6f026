"""The evidence of a minimum in many variables: each entry of the gradient is a line through 0.

A few gradients show that for all variables at once, where values would take a stencil for each.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, where
from ...core.linalg import dot
from ...core.method import Needs
from ...core.problem import Objective, Problem
from ...engine.program import Once
from .ends import precision, reach_of, uneven
from .quadratic import AGREEMENT, NO_GAIN, WIDER, ZERO

_STEP, _PRODUCT_STEP = 1 / 4, 1 / 3  # powers of the function's precision, as shares of x
_CLEAR, _TURNS = 1e-5, 32  # the least curvature, as a share of the greatest in so many turns
_BASIS_ENTRIES = 1 << 16  # of the residuals that a Newton step keeps, beyond those of `_TURNS`
_LEFT = 0.1  # of the gradient's change over that step


class Passed(NamedTuple):
    is_minimum: Any
    calls: Array


@dataclasses.dataclass(frozen=True)
class Slopes(Once[Passed]):
    """`Problem.aux` holds the start."""

    objective: Objective
    at_once: bool = False  # the gradients share their passes over large data

    def compute(self, problem: Problem) -> Passed:
        x, (start,), region = problem.x0, problem.aux, problem.region
        reach = reach_of(jnp, x, start, *region.sides(x))

        def gradient(point: Array) -> tuple[Array, Array]:
            found, calls = self.objective.evaluate(region.clip(point), problem, Needs.GRADIENT)
            return found.gradient, calls

        end, calls = self.objective.evaluate(x, problem, Needs.GRADIENT)
        own = end.gradient
        free, weights = region.allows(x, -own), uneven(len(x)).astype(x.dtype)
        # Two directions, since an entry's change may cancel along one.
        ways = jnp.stack(
            [where(x < start, -weights, weights), weights[::-1] * np.resize([1, -1], len(x))]
        )
        ways = where(free, ways * reach * precision(problem) ** _STEP, 0).astype(x.dtype)
        lengths = np.array([1, -1, WIDER], x.dtype)[:, None, None]
        points = (x + lengths * ways).reshape(-1, len(x))
        found, more = jax.vmap(gradient)(points) if self.at_once else lax.map(gradient, points)
        forth, back, far = found.reshape(3, 2, -1) - own
        error = jnp.abs(forth + back) + jnp.abs(far / WIDER - forth)
        crosses = (error < AGREEMENT * jnp.abs(forth)) & (jnp.abs(own) < _LEFT * jnp.abs(forth))
        is_minimum = jnp.all(jnp.any(crosses, axis=0) | ~free) & jnp.all(dot(forth, ways) >= 0)
        first = where(free, weights * np.sin(np.arange(1.0, len(x) + 1) ** 2), 0).astype(x.dtype)
        units, eps = where(free, reach, 0), precision(problem)
        seen = _conjugate_gradients(self.objective, problem, own, units, first, min(len(x), _TURNS))
        # Where x is large, a gradient that is slight beside its change may leave much to gain.
        gain = dot(own * units, own * units) / (2 * seen.most)
        is_minimum &= ~(gain > eps**NO_GAIN * jnp.abs(end.value) + ZERO * eps)
        is_minimum &= seen.least > _CLEAR * seen.most
        return Passed(is_minimum, calls + jnp.sum(more, dtype=np.int32) + seen.calls)


class Way(NamedTuple):
    step: Any
    calls: Array


@dataclasses.dataclass(frozen=True)
class NewtonStep(Once[Way]):
    """Along a narrow valley, which no axis follows. `Problem.aux` holds the start."""

    objective: Objective

    def compute(self, problem: Problem) -> Way:
        x, (start,), region = problem.x0, problem.aux, problem.region
        end, calls = self.objective.evaluate(x, problem, Needs.GRADIENT)
        own, turns = end.gradient, min(len(x), max(_TURNS, _BASIS_ENTRIES // len(x)))
        units = where(region.allows(x, -own), reach_of(jnp, x, start, *region.sides(x)), 0)
        seen = _conjugate_gradients(
            self.objective, problem, own, units, -own * units, turns, orthogonal=True
        )
        return Way(seen.solution * units, calls + seen.calls)


class _Krylov(NamedTuple):
    solution: Array
    least: Array  # of the curvatures that were met
    most: Array
    calls: Array


def _conjugate_gradients(
    objective: Objective,
    problem: Problem,
    own: Array,
    units: Array,
    first: Array,
    turns: int,
    *,
    orthogonal: bool = False,
) -> _Krylov:
    """Solve H p = `first` in these units, by differences from the end's `own` gradient.

    They soon meet a saddle, or a valley between the axes, and stop there. To get far on an
    ill-conditioned H, their residuals must be kept `orthogonal`.
    """

    def is_over(rest: Array) -> Array:
        return ~(dot(rest, rest) > _CLEAR**2 * dot(first, first))

    def turn(carried: Any) -> Any:
        number, seen, rest, way, basis = carried
        length = precision(problem) ** _PRODUCT_STEP / jnp.max(jnp.abs(way))
        point = problem.region.clip(problem.x0 + length * way * units)
        found, calls = objective.evaluate(point, problem, Needs.GRADIENT)
        product = (found.gradient - own) * units / length
        bend, squares = dot(way, product), dot(rest, rest)
        unit, rest = rest / jnp.sqrt(squares), rest - squares / bend * product
        if orthogonal:
            basis = lax.dynamic_update_index_in_dim(basis, unit, number, 0)
            rest -= dot(basis.T, dot(basis, rest))
        seen = _Krylov(
            solution=where(bend > 0, seen.solution + squares / bend * way, seen.solution),
            least=jnp.minimum(seen.least, bend / dot(way, way)),
            most=jnp.maximum(seen.most, bend / dot(way, way)),
            calls=seen.calls + calls,
        )
        number = where(bend > 0, number + 1, turns)
        return number, seen, rest, rest + dot(rest, rest) / squares * way, basis

    zero, basis = (
        jnp.zeros((), first.dtype),
        jnp.zeros((turns * orthogonal, len(first)), first.dtype),
    )
    begun = counter(), _Krylov(0 * first, zero + np.inf, zero, counter()), first, first, basis
    found: _Krylov = lax.while_loop(lambda c: (c[0] < turns) & ~is_over(c[2]), turn, begun)[1]
    return found
