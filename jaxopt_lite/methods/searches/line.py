"""What a line search sees, and the interpolations that searches share.

Along the line, p(a) = f(x + a s) for the step length a, and the slope is p'(a).
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.method import Needs
from ..interpolation import Sample

MAX_TRIALS = 60  # more halvings than a float64 has bits of precision
# The customary share of the promised decrease that a step must gain: nearly any real one passes.
SUFFICIENT_DECREASE = 1e-4


class Line(NamedTuple):
    origin: Sample
    noise: Array  # values closer than this cannot be told apart
    resolution: Array  # lengths closer than this give the same point
    natural: Array  # the length at which the step is as large as x

    def falls_enough(self, sample: Sample, share: float) -> Array:
        """Armijo's test. Where f is lost in rounding, the slope of a parabola stands in for it."""
        origin = self.origin
        rise = sample.value - origin.value
        by_slope = (jnp.abs(rise) <= self.noise) & (sample.slope <= (2 * share - 1) * origin.slope)
        return (rise <= share * sample.length * origin.slope) | by_slope


class Verdict(NamedTuple):
    """`failed` counts only if `accepted` is false."""

    accepted: Array  # the sample just seen ends the search
    failed: Array
    length: Array  # otherwise, the next to try


class LineSearch(abc.ABC):
    needs = Needs.GRADIENT
    unconditional = False  # it takes its step whether or not f falls

    @abc.abstractmethod
    def start(self, line: Line) -> tuple[Any, Array]:
        """The state of a new search, and its first length."""

    @abc.abstractmethod
    def advance(self, state: Any, line: Line, sample: Sample) -> tuple[Any, Verdict]: ...


def parabola_minimum(a: Sample, b: Sample) -> Array:
    """The minimum of the parabola through a's value and slope and b's value."""
    width = b.length - a.length
    return a.length - a.slope * width * (width / (2 * (b.value - a.value - a.slope * width)))
