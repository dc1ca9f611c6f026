"""Quasi-Newton methods: s = -A g, where A learns the inverse Hessian from the steps taken."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import epsilon, where
from ..core.linalg import LOOPED, diagonal_matrix, dot, factor, outer, restricted, symmetric
from .descent import Descent, Move, Proposal
from .searches.line import LineSearch
from .searches.wolfe import Wolfe

# SR1 divides by w'y. Below this power of eps beside d'y, half of its digits have cancelled.
_SR1_SKIP_POWER = 0.5
# The update soon mends a matrix that is too large, but one that is too small only in a direction at
# a time (Al-Baali). Below this ratio its steps are good enough as they are.
_TOO_SMALL = 1.2


def _bfgs_partner(step: Array, change: Array, image: Array) -> Array:
    """u in the BFGS update d u' + u d', given z = A y; zero unless d'y is positive."""
    curvature = dot(step, change)
    weight = where(curvature > 0, 1 / curvature, 0)
    return weight * ((1 + dot(image, change) * weight) / 2 * step - image)


def _bfgs_change(step: Array, change: Array, image: Array) -> Array:
    partner = _bfgs_partner(step, change, image)
    return outer(step, partner) + outer(partner, step)


def _size(image: Array, move: Move, *, grows: bool = False) -> Array:
    """The factor that gives this step's curvature to a guessed matrix, or to one too small."""
    curvature = dot(move.step, move.change)
    ratio = curvature / dot(image, move.change)
    is_resized = move.resize | (ratio > _TOO_SMALL) & (ratio < np.inf) & grows
    return where(is_resized & (curvature > 0), ratio, 1)


class QuasiNewton(Descent):
    keeps_matrix = True

    def _forget(self, inverse_curvature: Array) -> Array:
        return diagonal_matrix(inverse_curvature)


class _ByUpdate(QuasiNewton):
    """A subclass gives the update of the inverse Hessian."""

    @abc.abstractmethod
    def _updated(self, inverse: Array, image: Array, move: Move) -> Array: ...

    def _propose(self, memory: Array, move: Move) -> Proposal:
        inverse = symmetric(memory)
        image = dot(inverse, move.change)
        size = _size(image, move)
        inverse = symmetric(self._updated(size * inverse, size * image, move))
        return Proposal(memory=inverse, direction=-dot(inverse, move.gradient))


@dataclasses.dataclass(frozen=True, kw_only=True)
class BFGS(QuasiNewton):
    """The method `"bfgs"`, for up to some hundreds of variables and a costly Hessian.

        s = -A g,  A+ = (I - r d y') A (I - r y d') + r d d',  r = 1 / (d'y)

    With the default `search` and `scaling`, A is first enlarged by d'y / y'Ay where that exceeds
    1.2. It also has the options of `SteepestDescent`.

    Args:
        form: "inverse" updates A. "direct" updates the Hessian B and solves B s = -g, which gives
            the same steps at a higher cost.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., section 6.1.
        Al-Baali (1998), Journal of Optimization Theory and Applications 96, 533-553.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.BFGS()).x.round(3))
        [1. 1.]
    """

    form: str = "inverse"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form not in ("inverse", "direct"):
            raise ValueError(f"form must be 'inverse' or 'direct'; got {self.form!r}.")

    @property
    def ignores_null_steps(self) -> bool:
        return True

    @property
    def _grows(self) -> bool:
        return self.sizes_steps and self.search == Wolfe()

    def _forget(self, inverse_curvature: Array) -> Array:
        return diagonal_matrix(
            inverse_curvature if self.form == "inverse" else 1 / inverse_curvature
        )

    def _propose(self, memory: Array, move: Move) -> Proposal:
        if self.form == "direct":
            return self._propose_directly(memory, move)
        # Loops run through the whole matrix anyway, and would only be slowed by the mirror.
        mirrored = symmetric if len(memory) <= LOOPED else lambda matrix: matrix
        inverse, step, gradient = mirrored(memory), move.step, move.gradient
        image, descent = dot(inverse, move.change), dot(inverse, gradient)
        size = _size(image, move, grows=self._grows)
        partner = _bfgs_partner(step, move.change, size * image)
        # The direction does not wait for the new matrix, which is then stored as it is made.
        descent = size * descent + dot(partner, gradient) * step + dot(step, gradient) * partner
        inverse = size * inverse + outer(step, partner) + outer(partner, step)
        return Proposal(memory=mirrored(inverse), direction=-descent)

    def _propose_directly(self, memory: Array, move: Move) -> Proposal:
        hessian, step, change = symmetric(memory), move.step, move.change
        curvature = dot(step, change)
        hessian /= _size(factor(hessian).solve(change), move, grows=self._grows)
        image = dot(hessian, step)
        updated = (
            hessian + outer(change, change / curvature) - outer(image, image / dot(step, image))
        )
        hessian = symmetric(where(curvature > 0, updated, hessian))
        moving = (move.gradient != 0) | (step != 0)
        return Proposal(
            memory=hessian, direction=-factor(restricted(hessian, moving)).solve(move.gradient)
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class DFP(_ByUpdate):
    """The method `"dfp"`, which needs a fairly exact search. Options as `SteepestDescent`.

        s = -A g,  A+ = A + d d' / (d'y) - z z' / (y'z),  z = A y

    References:
        Fletcher and Powell (1963), The Computer Journal 6, 163-168.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.DFP()).x.round(3))
        [1. 1.]
    """

    search: LineSearch = dataclasses.field(default_factory=lambda: Wolfe(curvature=0.1))

    def _updated(self, inverse: Array, image: Array, move: Move) -> Array:
        curvature, expected = dot(move.step, move.change), dot(image, move.change)
        updated = inverse + outer(move.step, move.step / curvature) - outer(image, image / expected)
        return where((curvature > 0) & (expected > 0), updated, inverse)


class SR1(_ByUpdate):
    """The method `"sr1"`, the symmetric update of rank one. Options as `SteepestDescent`.

        s = -A g,  A+ = A + w w' / (w'y),  w = d - A y

    Where the update is undefined or its direction would lead uphill, that of BFGS stands in.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., section 6.2.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.SR1()).x.round(3))
        [1. 1.]
    """

    def _updated(self, inverse: Array, image: Array, move: Move) -> Array:
        residual = move.step - image  # w, by which the secant equation fails
        divisor = dot(residual, move.change)
        size = dot(jnp.abs(move.step), jnp.abs(move.change))
        defined = jnp.abs(divisor) > epsilon(residual) ** _SR1_SKIP_POWER * size
        descent = dot(dot(inverse, move.gradient), move.gradient)
        descent += dot(residual, move.gradient) ** 2 / divisor
        return inverse + where(
            defined & (descent > 0),
            outer(residual, residual / divisor),
            _bfgs_change(move.step, move.change, image),
        )
