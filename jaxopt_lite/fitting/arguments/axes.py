"""The axes of `ydata` along which the points of a curve lie."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...engine.program import Rows
from ...intake.stacks import stacked

Axis = int | tuple[int, ...]


def point_axes(axis: Axis, rank: int) -> tuple[int, ...]:
    return tuple(a % rank for a in (axis if isinstance(axis, tuple) else (axis,)))


def checked_axis(axis: Any, shape: tuple[int, ...]) -> Axis:
    """A tuple only if there are several."""
    axes, rank = tuple(axis) if isinstance(axis, tuple | list) else (axis,), len(shape)
    if any(isinstance(a, str) for a in axes):
        raise ValueError(
            f"axis={axis!r} is a name, so ydata must be an xarray.DataArray. Otherwise give the "
            f"number of an axis of its shape {shape}."
        )
    if not axes or not all(isinstance(a, int | np.integer) and -rank <= a < rank for a in axes):
        raise ValueError(f"axis must name an axis of ydata, whose shape is {shape}; got {axis!r}.")
    if len(axes) == 1:
        return int(axes[0])
    axes = point_axes(tuple(map(int, axes)), rank)
    if list(axes) != sorted(set(axes)):
        raise ValueError(
            f"axis must name each axis once and in ydata's order, as {tuple(sorted(set(axes)))} "
            f"does; got {axis!r}."
        )
    return axes


class Frame(NamedTuple):
    """The shape of `ydata`, split into that of the batch and that of one curve."""

    whole: tuple[int, ...]
    axes: tuple[int, ...]

    @staticmethod
    def of(shape: tuple[int, ...], axis: Axis) -> "Frame":
        return Frame(tuple(shape), point_axes(axis, len(shape)))

    @property
    def batch_axes(self) -> list[int]:
        return [a for a in range(len(self.whole)) if a not in self.axes]

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.whole[a] for a in self.batch_axes)

    @property
    def points(self) -> tuple[int, ...]:
        return tuple(self.whole[a] for a in self.axes)

    def rows(self, array: Any, dtype: np.dtype[Any]) -> Rows:
        """The curves of an array of the whole shape, with their points along one axis."""
        return Rows(stacked(array, self.batch_axes, (math.prod(self.points),)), dtype)

    def without_one_axis(self, shape: tuple[int, ...]) -> "Frame | None":
        """That of an array like each patient's times, beside their several outputs."""
        for axis in self.axes[::-1] if self.batch and shape != self.points else ():
            if len(self.axes) > 1 and self.whole[:axis] + self.whole[axis + 1 :] == shape:
                return Frame(shape, tuple(a - (a > axis) for a in self.axes if a != axis))
        return None


def spread_over(x: np.ndarray, points: tuple[int, ...]) -> np.ndarray | None:
    """Rows of a predictor that runs along some of the axes of the points, over all of them."""
    shape = x.shape[1:]
    if len(shape) == 1 and shape[0] in points:
        shape += (1,) * points[::-1].index(shape[0])
    shape = (1,) * (len(points) - len(shape)) + shape
    if len(shape) != len(points) or any(n not in (1, m) for n, m in zip(shape, points)):
        return None
    return np.broadcast_to(x.reshape(len(x), *shape), (len(x), *points)).reshape(len(x), -1)
