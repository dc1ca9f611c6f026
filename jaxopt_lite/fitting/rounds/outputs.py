"""`sigma="per_output"`: each of a model's outputs has a variance of its own, which is estimated."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...intake.arrays import namespace
from ..arguments.data import Data

NAME = "per_output"


@dataclasses.dataclass(frozen=True)
class PerOutput:
    """An `OfPoints`. Reweighting by it maximises the likelihood over the variances too."""

    shape: tuple[int, ...]  # of the points
    axis: int  # of those, along which one output runs

    @staticmethod
    def of(data: Data) -> "PerOutput":
        if data.shape is None:
            raise ValueError(
                f"sigma={NAME!r} is for a model with several outputs. Name the axis of the outputs "
                "and that of the points, as in axis=(-2, -1)."
            )
        lengths = [x.shape[-1] for x in data.blocks[0].predictors if len(x.shape)]
        along = [axis for axis, length in enumerate(data.shape) if length in lengths]
        return PerOutput(data.shape, along[-1] if along else len(data.shape) - 1)

    @property
    def count(self) -> int:
        return math.prod(self.shape) // self.shape[self.axis]

    def sizes(self, errors: Any) -> Any:
        """The root mean square of each output's, at each of its points. NaN is left out."""
        xp, axis = namespace(errors), self.axis - len(self.shape)
        own = errors.reshape(*errors.shape[:-1], *self.shape)
        counts = xp.sum(own == own, axis, keepdims=True)
        squares = xp.sum(xp.where(own == own, own, 0) ** 2, axis, keepdims=True)
        found = xp.sqrt(xp.where(counts > 0, squares, 1) / xp.maximum(counts, 1))
        return xp.broadcast_to(found, own.shape).reshape(errors.shape)

    def by_output(self, of_points: np.ndarray) -> np.ndarray:
        return np.asarray(of_points.reshape(len(of_points), *self.shape).take(0, self.axis + 1))

    def __call__(self, part: Any, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.sizes(part.problem.extra.y.read(slice(None)) - values))
