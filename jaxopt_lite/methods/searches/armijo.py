"""Armijo's backtracking search."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ...core.control import where
from ..interpolation import Sample
from .line import Line, LineSearch, Verdict, parabola_minimum

# A retreat divides the length by a number between these: the first ensures progress, and the
# second keeps a poor interpolation from throwing the step away.
_LEAST_RETREAT, _MOST_RETREAT = 2, 10


@dataclasses.dataclass(frozen=True)
class Armijo(LineSearch):
    """A line search that retreats from a = 1 until p(a) <= p(0) + decrease a p'(0).

    It never lengthens a step, so it suits directions whose natural length is 1, such as Newton's.

    Args:
        decrease: the share of the promised decrease that a step must gain.
        backtracking: by "cubic" interpolation (after a first parabola), "quadratic" or "halving".

    References:
        Armijo (1966), Pacific Journal of Mathematics 16, 1-3.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.Newton(search=jl.Armijo())).x.round(3))
        [1. 1.]
    """

    decrease: float = 1e-4
    backtracking: str = "cubic"

    def __post_init__(self) -> None:
        if not 0 < self.decrease < 1 or self.backtracking not in ("cubic", "quadratic", "halving"):
            raise ValueError(
                f"Armijo needs 0 < decrease < 1 and 'cubic', 'quadratic' or 'halving'; got {self}."
            )

    def start(self, line: Line) -> tuple[Sample, Array]:
        return line.origin, jnp.ones_like(line.noise)

    def advance(self, state: Sample, line: Line, sample: Sample) -> tuple[Sample, Verdict]:
        """The state is the trial before this one."""
        length, guess = sample.length, parabola_minimum(line.origin, sample)
        if self.backtracking == "cubic":
            guess = where(
                (state.length > 0) & jnp.isfinite(state.value),
                _cubic(line.origin, sample, state),
                guess,
            )
        clipped = jnp.clip(guess, length / _MOST_RETREAT, length / _LEAST_RETREAT)
        guess = where(jnp.isnan(guess), length / 2, clipped)
        falls = line.falls_enough(sample, self.decrease)
        following = length / 2 if self.backtracking == "halving" else guess
        return sample, Verdict(accepted=falls, failed=~(length > line.resolution), length=following)


def _cubic(origin: Sample, a: Sample, b: Sample) -> Array:
    """The minimum of the cubic through the origin's value and slope and two more values."""
    near, far = ((s.value - origin.value - origin.slope * s.length) / s.length**2 for s in (a, b))
    third = (near - far) / (a.length - b.length)
    second = near - third * a.length
    root = jnp.sqrt(second * second - 3 * third * origin.slope)
    return where(second > 0, -origin.slope / (second + root), (root - second) / (3 * third))
