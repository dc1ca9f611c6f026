"""Searches that decide on their first trial, as long as it stays in the function's domain."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import flag, where
from ...core.method import Needs
from ..interpolation import Sample
from .line import SUFFICIENT_DECREASE, Line, LineSearch, Verdict


@dataclasses.dataclass(frozen=True)
class FixedStep(LineSearch):
    """No search: x+ = x + length s, for the plain direction s. It halves where f is not finite.

    References:
        Edgar, Himmelblau and Lasdon (2001), Optimization of Chemical Processes, chapter 6.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> print(jl.minimize(f, [0, 0], method=jl.Newton(search=jl.FixedStep())).x.round(3))
        [1. 2.]
    """

    length: float = 1.0

    unconditional = True

    def __post_init__(self) -> None:
        if not 0 < self.length < np.inf:
            raise ValueError(f"FixedStep needs a positive length; got {self.length!r}.")

    def start(self, line: Line) -> tuple[None, Array]:
        return None, jnp.full_like(line.noise, self.length)

    def advance(self, state: None, line: Line, sample: Sample) -> tuple[None, Verdict]:
        return None, Verdict(
            accepted=sample.value < np.inf,
            failed=~(sample.length > line.resolution),
            length=sample.length / 2,
        )


@dataclasses.dataclass(frozen=True)
class QuadraticStep(LineSearch):
    """a = -g's / (s'Hs), which is exact on a quadratic. Elsewhere it is halved until f falls.

    References:
        Edgar, Himmelblau and Lasdon (2001), Optimization of Chemical Processes, chapter 6.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> method = jl.SteepestDescent(search=jl.QuadraticStep())
        >>> print(jl.minimize(f, [0, 0], method=method).x.round(3))
        [1. 2.]
    """

    needs = Needs.HESSIAN

    def start(self, line: Line) -> tuple[None, Array]:
        origin = line.origin
        return None, where(origin.curvature > 0, -origin.slope / origin.curvature, line.natural)

    def advance(self, state: None, line: Line, sample: Sample) -> tuple[None, Verdict]:
        falls = line.falls_enough(sample, SUFFICIENT_DECREASE)
        return None, Verdict(
            accepted=falls, failed=~(sample.length > line.resolution), length=sample.length / 2
        )


@dataclasses.dataclass(frozen=True)
class SingleTrial(LineSearch):
    """Take the whole step if f falls, and otherwise leave it to the method to find another."""

    def start(self, line: Line) -> tuple[None, Array]:
        return None, jnp.ones_like(line.noise)

    def advance(self, state: None, line: Line, sample: Sample) -> tuple[None, Verdict]:
        return None, Verdict(
            accepted=line.falls_enough(sample, 0), failed=flag(True), length=sample.length
        )
