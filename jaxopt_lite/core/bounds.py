"""Box bounds: as the user gives them, and as a method sees them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .control import where


class Box(NamedTuple):
    """Lower and upper bounds on the variables.

    Each side broadcasts against `(batch, *x.shape)`, so it may differ by problem, or is a pytree
    like x. `None` is no bound, and equal sides fix a variable.
    """

    lower: Any = None
    upper: Any = None


class Region(NamedTuple):
    """Flat bounds. Without any, both sides are None and each test is a compile-time constant."""

    lower: Any
    upper: Any

    @property
    def bounded(self) -> bool:
        return self.lower is not None

    def sides(self, x: Array) -> tuple[Array, Array]:
        if self.bounded:
            return self.lower, self.upper
        return jnp.full_like(x, -np.inf), jnp.full_like(x, np.inf)

    def clip(self, x: Array) -> Array:
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper) if self.bounded else x

    def allows(self, x: Array, direction: Array) -> Array:
        """Which variables can move along `direction`; for minus the gradient, the free set."""
        if not self.bounded:
            return jnp.ones(x.shape, bool)
        blocked = (x <= self.lower) & (direction < 0) | (x >= self.upper) & (direction > 0)
        return jnp.logical_and(~blocked, self.lower < self.upper)

    def touches(self, x: Array) -> Array:
        if not self.bounded:
            return jnp.zeros(x.shape, bool)
        return jnp.logical_or(x <= self.lower, x >= self.upper)

    def room(self, x: Array, direction: Array) -> Array:
        """The multiple of `direction` at which each variable meets its bound."""
        if not self.bounded:
            return jnp.full_like(x, np.inf)
        gap = where(direction > 0, self.upper, self.lower) - x
        return where(direction == 0, np.inf, gap / direction)

    def move(self, x: Array, step: Array) -> Array:
        """x + step, where a step that is cut short or just arrives ends exactly on a bound."""
        if not self.bounded:
            return x + step
        slack = 1 + 4 * float(np.finfo(x.dtype).eps)
        moved = where(step * slack >= self.upper - x, self.upper, x + step)
        return self.clip(where(step * slack <= self.lower - x, self.lower, moved))

    def inward(self, x: Array, step: Array) -> Array:
        """Each positive `step`, turned round where it does not fit and the other side is wider."""
        if not self.bounded:
            return step
        turn = (x + step > self.upper) & (x - self.lower > self.upper - x)
        return where(turn, -step, step)
