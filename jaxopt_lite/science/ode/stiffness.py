"""The choice between the explicit and the implicit method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import counter, flag, where

# The method changes after so many more steps that speak for that than against it.
_VOTES = 5
_STIFF = 1.0  # the step times the fastest rate, at which that mode has died away
_WORTH_A_CHANGE = 30  # steps still to come, and one more for each state
_SEED = 1e-12  # of every mode, which is kept in the probe, since any may become the fastest


def _oblique(y: Array) -> np.ndarray:
    return np.cos(1 + 1.9 * np.arange(len(y))).astype(y.dtype)


class Stiffness(NamedTuple):
    """Each step makes one turn of the power method on the Jacobian, whatever the state does."""

    is_stiff: Array
    probe: Array
    fastest: Array  # rate
    votes: Array

    @staticmethod
    def first(y: Array, *, is_stiff: bool) -> "Stiffness":
        return Stiffness(
            flag(is_stiff), jnp.asarray(_oblique(y)), jnp.zeros((), y.dtype), counter()
        )

    def probed(self, rates: Callable[[Array], Array], y: Array) -> "Stiffness":
        image = jax.jvp(rates, (y,), (self.probe,))[1]
        image = where(jnp.isfinite(image), image, 0)
        size = jnp.max(jnp.abs(image))
        seed = where(size > 0, _SEED, jnp.ones_like(size)) * _oblique(y)
        probe = image * where(size > 0, 1 / size, 0) + seed
        return self._replace(probe=probe, fastest=size)

    def after_step(self, length: Array, following: Array, left: Array) -> "Stiffness":
        stiffness = length * self.fastest
        is_long = left > following * (_WORTH_A_CHANGE + len(self.probe))
        for_stiff = where(self.is_stiff, stiffness > _STIFF / 2, (stiffness > _STIFF) & is_long)
        votes = jnp.maximum(self.votes + where(for_stiff == self.is_stiff, -1, counter(1)), 0)
        changes = votes >= _VOTES
        return self._replace(votes=where(changes, 0, votes), is_stiff=self.is_stiff ^ changes)
