"""SciPy's events, which change no state, but are noted and may end the integration.

The log is kept in further states: whether it has ended and, for each event, its count and times.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import where
from .system import Function

MOST_NOTED = 8  # times of one event


@dataclasses.dataclass(frozen=True)
class Log:
    size: int  # of the state itself
    terminal: tuple[int, ...]  # for each event: at which of its times all ends, or 0

    @property
    def places(self) -> list[slice]:
        """Of each event's count and times."""
        ends = np.cumsum([self.size + 1, *(1 + (last or MOST_NOTED) for last in self.terminal)])
        return list(map(slice, ends.tolist(), ends[1:].tolist()))

    @property
    def length(self) -> int:
        return int(self.places[-1].stop)

    def __call__(self, happen: Array, t: Array, y: Array, *_: Any) -> Array:
        """As the `change` of `Events`."""
        has_ended, entries = y[self.size], []
        for now, place, last in zip(happen & (has_ended == 0), self.places, self.terminal):
            count, times = y[place][0], y[place][1:]
            entries += [count[None] + now, where(now & (count == np.arange(len(times))), t, times)]
            has_ended = where(now & (count + 1 == last), 1, has_ended)
        return jnp.concatenate([y[: self.size], has_ended[None], *entries])


@dataclasses.dataclass(frozen=True)
class WithLog:
    """A function of the state itself. As the rates, it leaves all still once the log has ended."""

    function: Function
    log: Log
    is_rates: bool = False

    def __call__(self, t: Array, y: Array, *operands: Array) -> Array:
        size = self.log.size
        found = self.function(t, y[:size], *operands)
        return (
            jnp.pad(where(y[size] == 0, found, 0), (0, len(y) - size)) if self.is_rates else found
        )
