"""Newton's method, H s = -g, and Marquardt's, (H + damping I) s = -g.

Both converge quadratically. Choose them over `TrustRegion` where a line search is cheaper than
factoring H several times a step.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import counter, epsilon, flag, where
from ..core.linalg import diagonal, factor, outer, solve_pivoted
from .curvature import balancing_units, is_convex, modified_cholesky
from .descent import Descent, Move, Proposal
from .searches.line import LineSearch
from .searches.simple import SingleTrial
from .searches.wolfe import Wolfe
from .subproblems import Quadratic

_MAX_DOUBLINGS = 200  # a factor of 1e60; the limit ends the loop where H has overflowed
_FIRST_DAMPING = 0.1  # of H's diagonal: the first step is near Newton's, but bounded
_DAMPING_FLOOR_POWER = 0.25  # of the least normal number: doubling could never leave 0
_NEGLIGIBLE_DAMPING = 0.1  # of the least curvature: the step then counts as Newton's own


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(Descent):
    """The method `"newton"`: H s = -g. It also has the options of `SteepestDescent`.

    Args:
        modify: make H definite by a modified Cholesky factorisation, and leave saddles along
            negative curvature. Pure Newton is `Newton(modify=False, search=FixedStep())`.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., sections 3.3 and 3.4.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.Newton()).x.round(3))
        [1. 1.]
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
            return Proposal(memory=None, direction=-solve_pivoted(move.hessian, move.gradient))
        factors, unit = modified_cholesky(move.hessian)
        curved = jnp.all((diagonal(move.hessian) > 0) | (move.gradient == 0))
        convex = is_convex(factors)
        return Proposal(
            memory=None,
            direction=-unit * factors.solve(unit * move.gradient),
            exact=convex & curved,
            convex=convex,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Marquardt(Descent):
    """The method `"marquardt"`: (H + damping I) s = -g.

    The damping doubles until that matrix is definite. It also has the options of `SteepestDescent`.

    Args:
        search: with a line search the damping is quartered after each step (Edgar, Himmelblau and
            Lasdon). With None there is one trial, after which it is halved or doubled (Arora).
        damping: its first value, such as the textbooks' 1000. By default it is relative to H's
            diagonal, which makes it free of units.

    References:
        Edgar, Himmelblau and Lasdon (2001), Optimization of Chemical Processes, chapter 6.
        Arora (2004), Introduction to Optimum Design, 2nd ed.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.Marquardt()).x.round(3))
        [1. 1.]
    """

    search: LineSearch | None = dataclasses.field(default_factory=Wolfe)  # type: ignore[assignment]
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
        return jnp.asarray(self.damping or _FIRST_DAMPING, inverse_curvature.dtype)

    def _propose(self, memory: Array, move: Move) -> Proposal:
        unit = jnp.ones_like(move.step) if self.damping else balancing_units(move.hessian)
        model = Quadratic(move.gradient * unit, move.hessian * outer(unit, unit))
        damping = self._next_damping(memory, model, move)
        damping, step = _definite_step(model, damping, move.step)
        factors, _ = modified_cholesky(move.hessian)
        least_curvature = jnp.min(factors.pivots * jnp.abs(diagonal(model.hessian)))
        exact = damping <= _NEGLIGIBLE_DAMPING * least_curvature
        return Proposal(
            memory=damping, direction=unit * step, exact=exact, convex=is_convex(factors)
        )

    def _next_damping(self, last: Array, model: Quadratic, move: Move) -> Array:
        """The textbooks' schedules, kept above what would vanish beside H's diagonal."""
        lowered = where(jnp.any(move.step != 0), last / (2 if self.retries else 4), last)
        least = epsilon(last) * jnp.min(jnp.abs(diagonal(model.hessian)))
        floor = least + np.finfo(last.dtype).tiny ** _DAMPING_FLOOR_POWER
        return jnp.maximum(where(move.refused, 2 * last, lowered), floor)


class _Doubling(NamedTuple):
    again: Array
    damping: Array
    step: Array
    doublings: Array


def _definite_step(model: Quadratic, damping: Array, like: Array) -> tuple[Array, Array]:
    """The first doubling of `damping` that makes the model definite, and the step with it."""

    def attempt(last: _Doubling) -> _Doubling:
        factors = factor(model.damped(last.damping))
        again = ~jnp.all(factors.pivots > 0) & (last.doublings < _MAX_DOUBLINGS)
        return _Doubling(
            again=again,
            damping=where(again, 2 * last.damping, last.damping),
            step=-factors.solve(model.gradient),
            doublings=last.doublings + 1,
        )

    first = _Doubling(again=flag(True), damping=damping, step=like, doublings=counter())
    found = lax.while_loop(lambda last: last.again, attempt, first)
    return found.damping, found.step
