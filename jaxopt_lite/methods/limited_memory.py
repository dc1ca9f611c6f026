"""BFGS from the last few steps alone, by the two-loop recursion from A = (d'y / y'y) I.

Choose L-BFGS for many variables: its memory and time are linear in their number. One-step BFGS
remembers a single step, and lies between conjugate gradients and BFGS.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import counter, where
from ..core.linalg import dot, entry
from .descent import Descent, Move, Proposal
from .searches.line import Search
from .searches.wolfe import Wolfe


class Pairs(NamedTuple):
    """A ring of steps and changes; a weight of 0 marks a place that holds none."""

    metric: Array
    steps: Array
    changes: Array
    weights: Array  # 1 / (d'y)
    newest: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LimitedMemory(Descent):
    @property
    def _places(self) -> int:
        return 1

    def default_steps(self, size: int) -> int:
        return min(10_000 + 200 * size, 100_000)

    def _forget(self, inverse_curvature: Array) -> Pairs:
        blank = jnp.zeros((self._places, len(inverse_curvature)), inverse_curvature.dtype)
        return Pairs(inverse_curvature, blank, blank, blank[:, 0], counter())

    def _propose(self, memory: Pairs, move: Move) -> Proposal:
        curvature, places = dot(move.step, move.change), lax.iota(np.int32, self._places)
        convex, metric = curvature > 0, memory.metric
        if self.sizes_steps:
            metric = where(convex, _improved(metric, move), metric)
        newest = where(convex, (memory.newest + 1) % self._places, memory.newest)
        here = convex & (places == newest)
        steps = where(here[:, None], move.step, memory.steps)
        changes = where(here[:, None], move.change, memory.changes)
        weights = where(here, 1 / curvature, memory.weights)

        def backward(vector: Array, k: Array) -> tuple[Array, Array]:
            share = entry(weights, k) * dot(entry(steps, k), vector)
            return vector - share * entry(changes, k), share

        def forward(vector: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
            k, share = turn
            return vector + (share - entry(weights, k) * dot(entry(changes, k), vector)) * entry(
                steps, k
            ), None

        order = (newest + self._places - places) % self._places
        vector, shares = lax.scan(backward, -move.gradient, order)
        direction, _ = lax.scan(forward, metric * vector, (order, shares), reverse=True)
        return Proposal(Pairs(metric, steps, changes, weights, newest), direction)


def _improved(metric: Array, move: Move) -> Array:
    """The diagonal of its BFGS update (Gilbert and Lemarechal), which learns bad scaling."""
    step, change, curvature = move.step, move.change, dot(move.step, move.change)
    hessian = dot(metric * change, change) / curvature / metric
    image = hessian * step
    updated = hessian + change * (change / curvature) - image * (image / dot(image, step))
    return 1 / jnp.maximum(updated, 1e-3 * hessian)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(_LimitedMemory):
    """The method `"lbfgs"`. It also has the options of `SteepestDescent`.

    Args:
        memory: the number of steps that it remembers.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be a whole number, at least 1; got {self.memory!r}.")

    @property
    def _places(self) -> int:
        return self.memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class OneStepBFGS(_LimitedMemory):
    """The method `"one-step-bfgs"`. Options as `SteepestDescent`."""

    search: Search = dataclasses.field(default_factory=lambda: Wolfe(curvature=0.1))
