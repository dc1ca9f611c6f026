"""Directions from gradients alone, in memory linear in the number of variables."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.control import counter, where
from ..core.linalg import dot
from .descent import Descent, Move, Proposal
from .searches.line import LineSearch
from .searches.wolfe import Wolfe

# Where a step shows no positive curvature, the next is this much longer, to reach some that is.
_GROWTH_WITHOUT_CURVATURE = 2
# A nearly level direction would be stretched without end: it stays within this many last steps.
_MAX_GROWTH = 10
_NEVER = 2**30  # a period between restarts that fits in int32


class SteepestDescent(Descent):
    """The method `"steepest-descent"`: s = -g. It zigzags unless the problem is well conditioned.

    By default s is scaled by d'y / (y'y), Barzilai and Borwein's estimate of the inverse curvature.

    Args:
        search: the line search; `Wolfe()` by default.
        scaling: "auto" sizes the steps from the start and the curvature seen. None is the plain
            textbook direction, tried first at length 1. "diagonal" and "hessian" change variables
            by the Hessian at the start, and a sequence gives each variable's size.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., chapter 3.
        Barzilai and Borwein (1988), IMA Journal of Numerical Analysis 8, 141-148.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> print(jl.minimize(f, [0, 0], method=jl.SteepestDescent()).x.round(3))
        [1. 2.]
    """

    def default_steps(self, size: int) -> int:
        return 50_000

    def _forget(self, inverse_curvature: Array) -> Array:
        return inverse_curvature if self.sizes_steps else jnp.ones_like(inverse_curvature)

    def _propose(self, memory: Array, move: Move) -> Proposal:
        if self.sizes_steps:  # Barzilai and Borwein's estimate of the inverse curvature
            size = dot(move.step, move.change) / dot(move.change * memory, move.change)
            memory = memory * where(
                (size > 0) & jnp.isfinite(size), size, _GROWTH_WITHOUT_CURVATURE
            )
        return Proposal(memory=memory, direction=-memory * move.gradient)


class Conjugates(NamedTuple):
    metric: Array  # a diagonal preconditioner
    direction: Array
    age: Array  # steps since the direction was last -g


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConjugateGradient(Descent):
    """The method `"cg"`, for where even `LBFGS` takes too much memory.

        s+ = -g+ + beta s
        beta = max(0, y'g+ / |g|^2) (Polak-Ribiere) or |g+|^2 / |g|^2 (Fletcher-Reeves)

    It also has the options of `SteepestDescent`.

    Args:
        formula: "polak-ribiere" or "fletcher-reeves".
        restart: the number of steps after which the direction is -g again. By default n + 1 for
            Fletcher-Reeves, while Polak-Ribiere restarts by itself.

    References:
        Fletcher and Reeves (1964), The Computer Journal 7, 149-154.
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., chapter 5.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.ConjugateGradient()).x.round(3))
        [1. 1.]
    """

    search: LineSearch = dataclasses.field(default_factory=lambda: Wolfe(curvature=0.1))
    formula: str = "polak-ribiere"
    restart: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.formula not in ("polak-ribiere", "fletcher-reeves"):
            raise ValueError(
                f"formula must be 'polak-ribiere' or 'fletcher-reeves'; got {self.formula!r}."
            )
        if self.restart is not None and self.restart < 1:
            raise ValueError(f"restart must be at least 1, or None; got {self.restart!r}.")

    def default_steps(self, size: int) -> int:
        return 10_000 + 200 * size

    def _forget(self, inverse_curvature: Array) -> Conjugates:
        return Conjugates(
            metric=inverse_curvature, direction=jnp.zeros_like(inverse_curvature), age=counter()
        )

    def _propose(self, memory: Conjugates, move: Move) -> Proposal:
        downhill, earlier = -memory.metric * move.gradient, move.gradient - move.change
        before = where(move.fresh, -memory.metric * earlier, memory.direction)
        reeves = self.formula == "fletcher-reeves"
        beta = -dot(downhill, move.gradient if reeves else move.change) / dot(
            memory.metric * earlier, earlier
        )
        age, period = memory.age + 1, self.restart or (len(before) + 1 if reeves else _NEVER)
        direction = downhill + beta * where((move.step == 0) & (move.change == 0), 0, before)
        kept = (beta > 0) & (age < period) & (dot(direction, move.gradient) < 0)
        direction = where(kept, direction, downhill)
        memory = Conjugates(metric=memory.metric, direction=direction, age=where(kept, age, 0))
        if self.sizes_steps:  # as much decrease as the last step promised
            size = dot(move.step, earlier) / dot(direction, move.gradient)
            longest = _MAX_GROWTH * jnp.max(jnp.abs(move.step)) / jnp.max(jnp.abs(direction))
            direction *= where((size > 0) & jnp.isfinite(longest), jnp.minimum(size, longest), 1)
        return Proposal(memory=memory, direction=direction)
