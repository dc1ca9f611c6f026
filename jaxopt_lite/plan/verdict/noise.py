"""How much f changes between points that differ only in their last digits."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, where
from ...core.problem import Objective, Problem
from ...engine.program import Once
from .ends import sample, uneven

JITTER = 0.83  # a power of eps: a share of x that still changes each rounding within f
_STEPS = 8  # to each side
_FAR = 0.1  # of x


class Scatter(NamedTuple):
    value: Array
    start_value: Array
    noise: Array  # the largest second difference, on the quieter side: the other may be a wall
    is_steady: Array  # on that side f only rises, as it does out of a pole
    far_change: Array  # of f, further out on that side
    calls: Array


@dataclasses.dataclass(frozen=True)
class Noise(Once[Scatter]):
    """`Problem.aux` holds the start, on whose side there is room if the end is in a corner."""

    objective: Objective

    def compute(self, problem: Problem) -> Scatter:
        x, (start,) = problem.x0, problem.aux
        line = where(start < x, -jnp.abs(x), jnp.abs(x)) * uneven(len(x)).astype(x.dtype)
        shares = np.r_[epsilon(x) ** JITTER * np.arange(1, _STEPS + 1), _FAR]
        points = x + np.r_[0, shares, -shares, 0].astype(x.dtype)[:, None] * line
        points = points.at[-1].set(start)
        values = lax.map(lambda point: sample(self.objective, point, problem).value, points)
        rises = values[1:-1].reshape(2, -1) - values[0]
        steps = jnp.diff(rises[:, :-1], axis=1, prepend=0)
        noise = jnp.max(jnp.nan_to_num(jnp.abs(jnp.diff(steps, axis=1)), nan=np.inf), axis=1)
        # A side that bounds shut has no noise, and says nothing.
        is_shut = jnp.all(rises == 0, axis=1)
        is_first = is_shut[1] | ~is_shut[0] & (noise[0] <= noise[1])
        sides = noise, jnp.all((steps > 0) & (steps < np.inf), axis=1), jnp.abs(rises[:, -1])
        noise, is_steady, far_change = (where(is_first, *side) for side in sides)
        # Unlike a wall, noise goes both up and down.
        swings = jnp.nan_to_num(jnp.minimum(steps.max(axis=1), -steps.min(axis=1)), posinf=0)
        noise = jnp.maximum(noise, jnp.max(swings))
        return Scatter(values[0], values[-1], noise, is_steady, far_change, counter(len(points)))
