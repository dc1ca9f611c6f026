"""What a population method and its driver know of each other."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import epsilon, where

_LEVEL = 0.44  # a power of eps: the share by which two ends of one minimum may differ in value


class Merit(NamedTuple):
    """How good points are: the less violation the better, and then the lower value.

    Both are inf at a point where anything is not finite. The arrays are NumPy's or JAX's.
    """

    value: Any
    violation: Any = None  # None without constraints

    def beats(self, other: "Merit") -> Any:
        is_lower = self.value < other.value
        if self.violation is None:
            return is_lower
        return (self.violation < other.violation) | (self.violation == other.violation) & is_lower

    def is_level(self, other: "Merit", floor: Any) -> Any:
        """Whether both are feasible, and as low as two ends of one minimum. `floor` counts as 0."""
        size = abs(self.value + other.value) / 2
        is_level = abs(self.value - other.value) - epsilon(size) ** _LEVEL * size <= floor
        if self.violation is None:
            return is_level
        return is_level & (self.violation == 0) & (other.violation == 0)

    def if_feasible(self) -> Any:
        """The value, or else inf."""
        if self.violation is None:
            return self.value
        return self.value.__array_namespace__().where(self.violation == 0, self.value, float("inf"))

    def at(self, index: Any) -> "Merit":
        return Merit(*(None if part is None else part[index] for part in self))

    def best(self) -> tuple[Array, "Merit"]:
        """The place of the best of a vector in JAX, and its merit."""
        values, least = self.value, None
        if self.violation is not None:
            least = jnp.min(self.violation)
            values = where(self.violation == least, values, np.inf)
        return lax.argmin(values, 0, np.int32), Merit(jnp.min(values), least)

    def ranks(self) -> Any:
        """From 0 for the best of a vector. Of equals the first is the better."""
        places = self.value.__array_namespace__().arange(len(self.value), dtype="int32")
        own, others = self.at((slice(None), None)), self.at(None)
        is_ahead = others.beats(own) | ~own.beats(others) & (places < places[:, None])
        return is_ahead.sum(axis=1, dtype="int32")


class Occasion(NamedTuple):
    """What the driver tells a population method."""

    key: Array  # for the draws of this step
    origin: Array  # in the unit cube: where a run is to begin, or NaN for anywhere
    slight: Array  # a spread of values that is no longer worth following
    settings: Any  # the method's own numbers


class Population(abc.ABC):
    """A frozen dataclass that asks for a brood of points in the unit cube at a time."""

    @abc.abstractmethod
    def brood(self, size: int) -> int:
        """The points of one step, in `size` variables."""

    @abc.abstractmethod
    def blank(self, x: Array, merit: Merit) -> Any:
        """The state before any run: zeros, for points and merits like these."""

    @abc.abstractmethod
    def begin(self, last: Any, occasion: Occasion) -> Any:
        """The state of a new run, after the one that has ended in `last`."""

    @abc.abstractmethod
    def ask(self, state: Any, occasion: Occasion) -> tuple[Array, Any]:
        """The points, and what `tell` needs to know of them."""

    @abc.abstractmethod
    def tell(self, state: Any, asked: Any, merits: Merit, occasion: Occasion) -> tuple[Any, Array]:
        """The next state, and whether the run is over."""
