"""The strong Wolfe search: extrapolate until there is a bracket, and narrow it with cubics."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import choose, counter, flag, lazy_select, where
from ..interpolation import Sample, cubic_minimum, secant_root
from .line import MAX_TRIALS, Line, LineSearch, Verdict, parabola_minimum

# Values within this many rounding errors would mislead a cubic, so only the slopes are used.
_VALUES_IN_NOISE = 100
# A trial stays within these shares of the bracket, so that the bracket always shrinks.
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.9
# After a huge rise a cubic retreats only threefold. A parabola whose minimum lies below the first
# share of the bracket shows such a rise, and the trial then goes to the second.
_STEEP_SHARE, _STEEP_RETREAT = 0.01, 0.1
# A trial this many natural lengths out, as along a nearly flat direction, would take many such
# retreats, so it goes to the geometric mean of the two.
_FAR_OVERSHOOT = 1e3
# An extrapolation multiplies the length by a number between these: enough to find a bracket soon,
# and not so much that it takes long to narrow.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 20
_DEFAULT_GROWTH = 4  # where the interpolation has no minimum ahead


class WolfeState(NamedTuple):
    low: Sample  # the best so far that falls enough
    high: Sample  # the other end of the bracket, at an infinite length until there is one
    trials: Array
    last: Array  # the search has given up, and returns to `low`


@dataclasses.dataclass(frozen=True)
class Wolfe(LineSearch):
    """A strong Wolfe line search; a `curvature` of 0.9 is loose and 0.1 fairly exact.

        p(a) <= p(0) + decrease a p'(0)  and  |p'(a)| <= -curvature p'(0)

    Quasi-Newton and conjugate-gradient updates rely on the second test.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., sections 3.1 and 3.5.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> method = jl.BFGS(search=jl.Wolfe(curvature=0.1))
        >>> print(jl.minimize(f, [-1.2, 1], method=method).x.round(3))
        [1. 1.]
    """

    decrease: float = 1e-4
    curvature: float = 0.9

    def __post_init__(self) -> None:
        if not 0 < self.decrease < self.curvature < 1:
            raise ValueError(f"Wolfe needs 0 < decrease < curvature < 1; got {self}.")

    def start(self, line: Line) -> tuple[WolfeState, Array]:
        high = line.origin._replace(length=jnp.full_like(line.noise, np.inf))
        return WolfeState(low=line.origin, high=high, trials=counter(), last=flag()), jnp.ones_like(
            line.noise
        )

    def advance(self, state: WolfeState, line: Line, sample: Sample) -> tuple[WolfeState, Verdict]:
        good = line.falls_enough(sample, self.decrease)
        good &= sample.value <= state.low.value + line.noise
        level = jnp.abs(sample.slope) <= -self.curvature * line.origin.slope
        passed_minimum = sample.slope * (state.high.length - sample.length) > 0
        high = choose(good, choose(passed_minimum, state.low, state.high), sample)
        low = choose(good, sample, state.low)
        width = high.length - low.length

        def onward() -> tuple[Array, Array]:
            exhausted = (jnp.abs(width) <= line.resolution) | (state.trials >= MAX_TRIALS)
            return _next_length(state, low, high, width, line), exhausted

        # A step that passes both tests is taken, unless a bound then refuses it.
        length, exhausted = lazy_select(~(good & level), onward, (sample.length / 2, flag()))
        gained = low.value < line.origin.value
        accepted = good & (level | state.last | exhausted & gained)
        failed = ~accepted & (state.last | exhausted & ~gained)
        verdict = Verdict(
            accepted=accepted, failed=failed, length=where(exhausted, low.length, length)
        )
        return WolfeState(low=low, high=high, trials=state.trials + 1, last=exhausted), verdict


def _next_length(before: WolfeState, low: Sample, high: Sample, width: Array, line: Line) -> Array:
    """A safeguarded interpolation within the bracket or, while there is none, an extrapolation."""
    bracketed = high.length < np.inf
    other = choose(bracketed, high, before.low)
    in_noise = jnp.abs(other.value - low.value) <= _VALUES_IN_NOISE * line.noise
    guess = where(in_noise, secant_root(low, other), cubic_minimum(low, other))

    share = (guess - low.length) / width
    share = where(jnp.isfinite(share), jnp.clip(share, _LEAST_SHARE, _MOST_SHARE), 0.5)
    steep = ~in_noise & ((parabola_minimum(low, high) - low.length) / width < _STEEP_SHARE)
    share = where(steep, _STEEP_RETREAT, share)
    far = steep & (low.length == 0) & (high.length > _FAR_OVERSHOOT * line.natural)
    share = where(far & (before.trials > 1), jnp.sqrt(line.natural / high.length), share)

    further = jnp.clip(guess, _LEAST_GROWTH * low.length, _MOST_GROWTH * low.length)
    further = where(guess > low.length, further, _DEFAULT_GROWTH * low.length)
    return where(bracketed, low.length + share * width, further)
