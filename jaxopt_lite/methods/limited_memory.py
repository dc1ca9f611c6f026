"""BFGS from the last few steps alone, in memory and time linear in the number of variables."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.control import where
from ..core.linalg import dot
from .descent import Descent, Move, Proposal
from .searches.line import LineSearch
from .searches.wolfe import Wolfe

# An update keeps at least this share of a diagonal entry, which cancellation could take to 0.
_LEAST_KEPT = 1e-3


class Pairs(NamedTuple):
    """Steps and changes, the newest first; a weight of 0 marks a place that holds none."""

    metric: Array
    steps: Array
    changes: Array
    weights: Array  # 1 / (d'y)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LimitedMemory(Descent):
    @property
    def _places(self) -> int:
        return 1

    @property
    def ignores_null_steps(self) -> bool:
        return True

    def default_steps(self, size: int) -> int:
        return min(10_000 + 200 * size, 100_000)

    def _forget(self, inverse_curvature: Array) -> Pairs:
        blank = jnp.zeros((self._places, len(inverse_curvature)), inverse_curvature.dtype)
        return Pairs(
            metric=inverse_curvature,
            steps=blank,
            changes=blank,
            weights=blank[:, 0],
        )

    def _propose(self, memory: Pairs, move: Move) -> Proposal:
        pairs = self._with_pair(memory, move)
        return Proposal(memory=pairs, direction=_two_loop(pairs, -move.gradient))

    def _with_pair(self, pairs: Pairs, move: Move) -> Pairs:
        """Only a pair with d'y > 0 is stored, which keeps the implied matrix definite."""
        curvature, metric = dot(move.step, move.change), pairs.metric
        convex = curvature > 0
        if self.sizes_steps:
            metric = where(convex, _improved(metric, move), metric)

        # In a ring each lane would have the newest in another place, and need a gather to read it.
        def shifted(new: Array, old: Array) -> Array:
            return where(convex, jnp.concatenate([new[None], old[:-1]]), old)

        news = move.step, move.change, 1 / curvature
        return Pairs(metric, *map(shifted, news, pairs[1:]))


def _two_loop(pairs: Pairs, vector: Array) -> Array:
    """The product of `vector` and the inverse Hessian that the pairs imply."""

    def backward(vector: Array, pair: Any) -> tuple[Array, Array]:
        step, change, weight = pair
        alpha = weight * dot(step, vector)
        return vector - alpha * change, alpha

    def forward(vector: Array, turn: Any) -> tuple[Array, None]:
        step, change, weight, alpha = turn
        return vector + (alpha - weight * dot(change, vector)) * step, None

    vector, alphas = lax.scan(backward, vector, pairs[1:])
    return lax.scan(forward, pairs.metric * vector, (*pairs[1:], alphas), reverse=True)[0]


def _improved(metric: Array, move: Move) -> Array:
    """The diagonal of its BFGS update (Gilbert and Lemarechal), which learns bad scaling."""
    step, change, curvature = move.step, move.change, dot(move.step, move.change)
    hessian = dot(metric * change, change) / curvature / metric
    image = hessian * step
    updated = hessian + change * (change / curvature) - image * (image / dot(image, step))
    return 1 / jnp.maximum(updated, _LEAST_KEPT * hessian)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(_LimitedMemory):
    """The method `"lbfgs"`, for many variables. It also has the options of `SteepestDescent`.

    Its direction is s = -A g, where A is a diagonal matrix after the `BFGS` updates by the last few
    pairs (d, y). The two-loop recursion gives the product without forming A.

    Args:
        memory: the number of steps that it remembers.

    References:
        Liu and Nocedal (1989), Mathematical Programming 45, 503-528.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.LBFGS(memory=5)).x.round(3))
        [1. 1.]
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
    """The method `"one-step-bfgs"`: `LBFGS` with one pair. Options as `SteepestDescent`.

        s = -[(I - r d y') D (I - r y d') + r d d'] g,  r = 1 / (d'y),  for a diagonal D

    References:
        Liu and Nocedal (1989), Mathematical Programming 45, 503-528.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.OneStepBFGS()).x.round(3))
        [1. 1.]
    """

    search: LineSearch = dataclasses.field(default_factory=lambda: Wolfe(curvature=0.1))
