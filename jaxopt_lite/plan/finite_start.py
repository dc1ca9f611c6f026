"""Another start, where the user left the first to us and the function is not finite there."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import choose, counter
from ..core.problem import Problem, ScalarObjective
from ..engine.program import Once
from ..intake.sampling import evenly, spread

_TRIES, _MOST_TRIES = 16, 1000  # for each variable


@dataclasses.dataclass(frozen=True)
class FiniteStart(Once[Array]):
    """The lowest of some points within the bounds, or else around the start."""

    objective: ScalarObjective

    def compute(self, problem: Problem) -> Array:
        start, sides = problem.x0, problem.region.sides(problem.x0)

        def tried(best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, _, lowest = best
            x = spread(evenly(count, 2 * len(start), start.dtype), start, *sides)
            value = self.objective.value(x, problem)
            return count + 1, *choose((value < lowest) & (value > -np.inf), (x, value), best[1:])

        def goes_on(best: tuple[Array, Array, Array]) -> Array:
            return best[0] <= len(start) * jnp.where(best[2] < np.inf, _TRIES, _MOST_TRIES)

        first = counter(1), start, jnp.full((), np.inf, start.dtype)
        return jnp.asarray(lax.while_loop(goes_on, tried, first)[1])
