"""Searches that interpolate when a step is too long, and extrapolate when it is too short."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import choose, counter, flag, where
from ..interpolation import Sample, secant_root
from .line import MAX_TRIALS, Line, LineSearch, Verdict, parabola_minimum

# Fletcher's defaults for tau and chi serve Goldstein's search too, which has none of its own.
_MARGIN, _MAX_GROWTH = 0.1, 9.0


class Bracket(NamedTuple):
    low: Sample  # the longest step that was not too long
    high: Array  # the shortest length that was; inf until there is one
    trials: Array
    last: Array  # the search has given up, and returns to `low`


class _TwoSided(LineSearch):
    @property
    def _margins(self) -> tuple[float, float]:
        """The least share of a bracket that a trial keeps from its ends, and the most growth."""
        return _MARGIN, _MAX_GROWTH

    @abc.abstractmethod
    def _judge(self, line: Line, low: Sample, sample: Sample) -> tuple[Array, Array]:
        """Whether the step is too long, and whether it is too short."""

    def start(self, line: Line) -> tuple[Bracket, Array]:
        one = jnp.ones_like(line.noise)
        return Bracket(low=line.origin, high=one * np.inf, trials=counter(), last=flag()), one

    def advance(self, state: Bracket, line: Line, sample: Sample) -> tuple[Bracket, Verdict]:
        (margin, growth), before = self._margins, state.low
        long, short = self._judge(line, before, sample)
        low, high = choose(long, before, sample), where(long, sample.length, state.high)
        stride, width = sample.length - before.length, high - low.length
        inner = jnp.clip(
            jnp.nan_to_num(parabola_minimum(before, sample)),
            low.length + margin * width,
            high - margin * width,
        )
        increment = where(
            sample.slope > before.slope, secant_root(before, sample) - sample.length, np.inf
        )
        outer = sample.length + jnp.minimum(
            jnp.clip(increment, margin * stride, growth * stride), width / 2
        )
        exhausted = (width <= line.resolution) | (state.trials >= MAX_TRIALS)
        accepted = ~long & (~short | state.last | exhausted)
        failed = state.last | exhausted & ~(low.value < line.origin.value)
        length = where(exhausted, low.length, where(long, inner, outer))
        bracket = Bracket(low=low, high=high, trials=state.trials + 1, last=exhausted)
        return bracket, Verdict(accepted=accepted, failed=failed, length=length)


@dataclasses.dataclass(frozen=True)
class Goldstein(_TwoSided):
    """Goldstein's line search. Its band may exclude the true minimum along the line.

        p(0) + (1 - rho) a p'(0) <= p(a) <= p(0) + rho a p'(0)

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., section 3.1.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.BFGS(search=jl.Goldstein())).x.round(3))
        [1. 1.]
    """

    rho: float = 0.1

    def __post_init__(self) -> None:
        if not 0 <= self.rho < 0.5:
            raise ValueError(f"Goldstein needs 0 <= rho < 0.5; got {self.rho!r}.")

    def _judge(self, line: Line, low: Sample, sample: Sample) -> tuple[Array, Array]:
        lower_line = line.origin.value + (1 - self.rho) * sample.length * line.origin.slope
        return ~line.falls_enough(sample, self.rho), sample.value < lower_line - line.noise


@dataclasses.dataclass(frozen=True)
class Fletcher(_TwoSided):
    """Fletcher's inexact line search; (rho, sigma) = (0.1, 0.1) is tight and (0.3, 0.9) loose.

        p(a) <= p(L) + rho (a - L) p'(L)  and  p'(a) >= sigma p'(L),  L the bracket's lower end

    `tau` keeps a trial away from the ends of the bracket, and `chi` limits an extrapolation.

    References:
        Antoniou and Lu (2007), Practical Optimization, algorithm 4.6.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        >>> print(jl.minimize(f, [-1.2, 1], method=jl.BFGS(search=jl.Fletcher())).x.round(3))
        [1. 1.]
    """

    rho: float = 0.1
    sigma: float = 0.7
    tau: float = 0.1
    chi: float = 9.0

    def __post_init__(self) -> None:
        if not (
            0 <= self.rho < 0.5 and self.rho <= self.sigma < 1 and 0 < self.tau <= 0.5 < self.chi
        ):
            raise ValueError(
                f"Fletcher needs 0 <= rho < 0.5, rho <= sigma < 1 and 0 < tau <= 0.5 < chi; got "
                f"{self}."
            )

    @property
    def _margins(self) -> tuple[float, float]:
        return self.tau, self.chi

    def _judge(self, line: Line, low: Sample, sample: Sample) -> tuple[Array, Array]:
        from_low = line._replace(origin=low)
        falls = from_low.falls_enough(sample._replace(length=sample.length - low.length), self.rho)
        return ~falls, sample.slope < self.sigma * low.slope
