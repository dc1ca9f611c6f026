"""An exact line search, by a method for one variable."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import counter, epsilon, flag, where
from ...core.method import Needs
from ..interpolation import Sample
from ..scalar import SCALAR_METHODS
from ..scalar.interval import Interval, ScalarMethod, Tolerance
from .line import Line, LineSearch, Verdict

_MAX_TRIALS = 400  # room for a method that converges only linearly to reach all digits
# The first stride is the natural length over this, so as not to step across the first minimum.
_STRIDE_DIVISOR = 64
# The length is found to this power of eps: nearly all digits, but clear of rounding.
_ACCURACY_POWER = 0.8


class ExactState(NamedTuple):
    interval: Interval
    trials: Array
    last: Array  # the search is over, and returns to the best length


@dataclasses.dataclass(frozen=True)
class Exact(LineSearch):
    """A line search for the first minimum along the line, where p'(a) = 0.

    It costs many evaluations. Choose it to reproduce a textbook, or to keep directions conjugate.

    Args:
        method: any method of `minimize_scalar`.

    References:
        Antoniou and Lu (2007), Practical Optimization, chapter 4.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> method = jl.ConjugateGradient(search=jl.Exact())
        >>> print(jl.minimize(f, [0, 0], method=method).x.round(3))
        [1. 2.]
    """

    method: Any = "cubic"

    def __post_init__(self) -> None:
        method = SCALAR_METHODS.get(self.method, self.method)
        if not isinstance(method, ScalarMethod):
            raise ValueError(
                f"Exact needs one of {', '.join(SCALAR_METHODS)}; got {self.method!r}."
            )
        object.__setattr__(self, "method", method)

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        needs: Needs = self.method.needs
        return needs

    def start(self, line: Line) -> tuple[ExactState, Array]:
        stride, origin = jnp.minimum(line.natural, 1) / _STRIDE_DIVISOR, line.origin
        interval = self.method.begin(origin, origin.length, np.inf, stride)
        return ExactState(interval=interval, trials=counter(), last=flag()), stride

    def advance(self, state: ExactState, line: Line, sample: Sample) -> tuple[ExactState, Verdict]:
        interval = self.method.absorb(state.interval, sample, line.noise)
        best = self.method.answer(interval)
        close = epsilon(line.noise) ** _ACCURACY_POWER * best.length + line.resolution
        level = line.noise if self.needs == Needs.VALUE else jnp.zeros_like(line.noise)
        interval, length, done = self.method.propose(interval, Tolerance(length=close, value=level))
        done |= state.trials >= _MAX_TRIALS
        falls = (sample.length > 0) & (sample.value <= line.origin.value + line.noise)
        accepted = falls & (state.last | done & (best.length == sample.length))
        failed = state.last | done & (best.length == 0)
        verdict = Verdict(accepted=accepted, failed=failed, length=where(done, best.length, length))
        return ExactState(interval=interval, trials=state.trials + 1, last=done), verdict
