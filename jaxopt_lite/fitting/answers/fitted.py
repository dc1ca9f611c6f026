"""What a `Fit` of any kind remembers of its call, for what is computed only when asked for."""

import abc
import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np

from ...core.outcome import Fields
from ...intake.stacks import MOST_COPIED, copied
from ..fits import Fits
from ..uncertainty.bootstrap import Measure

CHANGED = (
    "The data have changed, or the model gives other values than when it was fitted, as after a "
    "change of a global variable. Ask for this before that, or fit again."
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(abc.ABC):
    """The fits of a call with their answers."""

    curves: Fits[Any]
    answers: Fields  # flat, over all parameters; they may lie on a device
    free: list[int]
    origins: Any = None  # of the traced models, so that a `Fit` can be pickled
    is_copy: bool = False

    def with_own_data(self) -> Self:
        """The user may fill the same arrays with the next frame."""
        problems = [part.problem for part in self.curves.parts]
        if (copies := copied(problems, MOST_COPIED)) is None:
            return self
        own = iter(copies)
        curves = self.curves.changed(lambda p: type(p)(p.driver, next(own), p.count, p.members))
        return dataclasses.replace(self, curves=curves, is_copy=True)

    @functools.cached_property
    def fields(self) -> Fields:
        on_host: Fields = jax.device_get(self.answers)
        return on_host

    @property
    def count(self) -> int:
        return len(self.answers.dof)

    @property
    def dof(self) -> np.ndarray:
        return np.asarray(self.fields.dof)

    @property
    def may_have_changed(self) -> bool:
        """Data that were not copied may, and so may the globals of a function in Python."""
        return not self.is_copy or self.curves.execution.python_reason is not None

    @abc.abstractmethod
    def profile(self, rows: np.ndarray, level: float) -> np.ndarray:
        """The ends, (2, rows, free entries)."""

    @abc.abstractmethod
    def bootstrap(
        self,
        rows: np.ndarray,
        level: float,
        resamples: int,
        seed: Any,
        measure: Measure | None = None,
    ) -> np.ndarray:
        """Likewise, or of what `measure` makes of them."""
