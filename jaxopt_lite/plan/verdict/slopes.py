"""The evidence of a minimum in many variables: each entry of the gradient is a line through 0.

A few gradients show that for all variables at once, where values would take a stencil for each.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, where
from ...core.linalg import dot
from ...core.method import Needs
from ...core.problem import Objective, Problem
from ...engine.program import Once
from .ends import precision, reach_of, uneven
from .findings import ZERO
from .quadratic import AGREEMENT, NO_GAIN, WIDER

_STEP, _PRODUCT_STEP = 1 / 4, 1 / 3  # powers of the function's precision, as shares of x
_CLEAR, _TURNS = 1e-5, 32  # the least curvature, as a share of the greatest in so many turns
_LEFT = 0.1  # of the gradient's change over that step


class Passed(NamedTuple):
    is_minimum: Any
    calls: Array


@dataclasses.dataclass(frozen=True)
class Slopes(Once[Passed]):
    """`Problem.aux` holds the start."""

    objective: Objective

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
        found, more = lax.map(gradient, (x + lengths * ways).reshape(-1, len(x)))
        forth, back, far = found.reshape(3, 2, -1) - own
        error = jnp.abs(forth + back) + jnp.abs(far / WIDER - forth)
        crosses = (error < AGREEMENT * jnp.abs(forth)) & (jnp.abs(own) < _LEFT * jnp.abs(forth))
        is_minimum = jnp.all(jnp.any(crosses, axis=0) | ~free) & jnp.all(dot(forth, ways) >= 0)
        units, step = where(free, reach, 0), precision(problem) ** _PRODUCT_STEP

        def times_hessian(way: Array) -> tuple[Array, Array]:
            length = step / jnp.max(jnp.abs(way))
            found, calls = gradient(x + length * way * units)
            return (found - own) * units / length, calls

        is_convex, most, turns = _is_convex(
            times_hessian,
            where(free, weights * np.sin(np.arange(1.0, len(x) + 1) ** 2), 0).astype(x.dtype),
        )
        # Where x is large, a gradient that is slight beside its change may leave much to gain.
        gain, eps = dot(own * units, own * units) / (2 * most), precision(problem)
        is_minimum &= ~(gain > eps**NO_GAIN * jnp.abs(end.value) + ZERO * eps)
        return Passed(is_minimum & is_convex, calls + jnp.sum(more, dtype=np.int32) + turns)


def _is_convex(
    times_hessian: Callable[[Array], tuple[Array, Array]], first: Array
) -> tuple[Array, Array, Array]:
    """Conjugate gradients soon meet a saddle, or a valley between the axes.

    With the greatest curvature that they met, and their calls.
    """

    def turn(carried: Any, _: None) -> tuple[Any, Any]:
        rest, way = carried
        product, calls = times_hessian(way)
        bend, squares = dot(way, product), dot(rest, rest)
        rest = rest - squares / bend * product
        is_over = ~(squares > _CLEAR**2 * dot(first, first))
        after = rest, rest + dot(rest, rest) / squares * way
        return choose(is_over | ~(bend > 0), carried, after), (bend / dot(way, way), is_over, calls)

    bends, is_over, calls = lax.scan(turn, (first, first), length=min(len(first), _TURNS))[1]
    most = jnp.max(where(is_over, 0, bends))
    return jnp.all(is_over | (bends > _CLEAR * most)), most, jnp.sum(calls, dtype=np.int32)
