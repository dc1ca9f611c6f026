"""Newton's method, H s = -g, and Marquardt's, (H + damping I) s = -g.

Both converge quadratically. Choose them over `TrustRegion` where a line search is cheaper than
factoring H several times a step.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import counter, epsilon, flag, where
from ..core.linalg import diagonal, factor, outer, solve_pivoted
from .curvature import balancing_units, is_convex, modified_cholesky
from .descent import Descent, Move, Proposal
from .searches.line import Search
from .searches.simple import SingleTrial
from .searches.wolfe import Wolfe
from .subproblems import Quadratic

_MAX_DOUBLINGS = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(Descent):
    """The method `"newton"`. It also has the options of `SteepestDescent`.

    Args:
        modify: make H definite by a modified Cholesky factorisation, and leave saddles along
            negative curvature. Pure Newton is `Newton(modify=False, search=FixedStep())`.
    """

    modify: bool = True

    second_order = True

    @property
    def leaves_saddles(self) -> bool:
        return self.modify

    def _forget(self, inverse_curvature: Array) -> None:
        return None

    def _propose(self, memory: None, move: Move) -> Proposal:
        if not self.modify:
            return Proposal(None, -solve_pivoted(move.hessian, move.gradient))
        factors, unit = modified_cholesky(move.hessian)
        curved = jnp.all((diagonal(move.hessian) > 0) | (move.gradient == 0))
        convex = is_convex(factors)
        return Proposal(None, -unit * factors.solve(unit * move.gradient), convex & curved, convex)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Marquardt(Descent):
    """The method `"marquardt"`. It also has the options of `SteepestDescent`.

    The damping doubles until H + damping I is definite.

    Args:
        search: with a line search the damping is quartered after each step (Edgar, Himmelblau and
            Lasdon). With None there is one trial, after which it is halved or doubled (Arora).
        damping: its first value, such as the textbooks' 1000. By default it is relative to H's
            diagonal, which makes it free of units.
    """

    search: Search | None = dataclasses.field(default_factory=Wolfe)  # type: ignore[assignment]
    damping: float | None = None

    second_order = True

    def __post_init__(self) -> None:
        if self.search is None:
            object.__setattr__(self, "search", SingleTrial())
        super().__post_init__()
        if self.damping is not None and not self.damping > 0:
            raise ValueError(f"damping must be positive, or None; got {self.damping!r}.")

    @property
    def leaves_saddles(self) -> bool:
        return True

    @property
    def retries(self) -> bool:
        return isinstance(self.search, SingleTrial)

    def _forget(self, inverse_curvature: Array) -> Array:
        return jnp.asarray(self.damping or 0.1, inverse_curvature.dtype)

    def _propose(self, memory: Array, move: Move) -> Proposal:
        unit = jnp.ones_like(move.step) if self.damping else balancing_units(move.hessian)
        model = Quadratic(move.gradient * unit, move.hessian * outer(unit, unit))
        moved = jnp.any(move.step != 0)
        least = epsilon(memory) * jnp.min(jnp.abs(diagonal(model.hessian)))
        damping = where(
            move.refused, 2 * memory, where(moved, memory / (2 if self.retries else 4), memory)
        )

        def attempt(carried: Any) -> Any:
            _, damping, _, count = carried
            factors = factor(model.damped(damping))
            again = ~jnp.all(factors.pivots > 0) & (count < _MAX_DOUBLINGS)
            return (
                again,
                where(again, 2 * damping, damping),
                -factors.solve(model.gradient),
                count + 1,
            )

        first = (
            flag(True),
            jnp.maximum(damping, least + np.finfo(memory.dtype).tiny ** 0.25),
            move.step,
            counter(),
        )
        _, damping, step, _ = lax.while_loop(lambda carried: carried[0], attempt, first)
        factors, _ = modified_cholesky(move.hessian)
        # The damping hides nothing once it is small beside the softest curvature.
        softest = jnp.min(factors.pivots * jnp.abs(diagonal(model.hessian)))
        return Proposal(damping, unit * step, damping <= 0.1 * softest, is_convex(factors))
