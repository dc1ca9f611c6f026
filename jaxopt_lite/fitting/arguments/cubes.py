"""The intake of xarray's arrays: by the names of their axes, into the order of `ydata`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.bounds import Box
from .axes import Frame, checked_axis
from .coordinates import Coordinates


def is_cube(value: Any) -> bool:
    return type(value).__module__.startswith("xarray") and hasattr(value, "coords")


def _names_of(axis: Any) -> tuple[str, ...]:
    names = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    return names if all(isinstance(name, str) for name in names) else ()


def _grid_of(xdata: Any, ydata: Any) -> tuple[Any, ...]:
    """The dimensions of a tuple of `ydata`'s own axes, or of their names, in `ydata`'s order."""
    if type(xdata) is not tuple:
        return ()
    parts = [ydata.coords.get(part) if isinstance(part, str) else part for part in xdata]
    if not all(is_cube(part) and part.ndim == 1 and part.dims[0] in ydata.dims for part in parts):
        return ()
    return tuple(dim for dim in ydata.dims if any(dim in part.dims for part in parts))


class Cube:
    """`ydata` with its names. Unless `axis` or `xdata` names one, axes go by position."""

    def __init__(self, xdata: Any, ydata: Any, axis: Any) -> None:
        if not hasattr(ydata, "dtype"):
            raise TypeError(
                f"ydata is a Dataset. Pick one of its variables: {', '.join(map(str, ydata))}."
            )
        names = _names_of(axis)
        if isinstance(xdata, str) and not names and axis == -1:
            names = tuple(self._coordinate(ydata, xdata).dims)
        self._is_grid = not names and axis == -1 and len(grid := _grid_of(xdata, ydata)) > 1
        names = grid if self._is_grid else names
        self._is_strict = bool(names)
        if not names and is_cube(xdata) and xdata.ndim == 1 and xdata.dims[0] in ydata.dims:
            is_meant = axis == -1 or axis in (
                place := ydata.dims.index(xdata.dims[0]),
                place - ydata.ndim,
            )
            names = tuple(xdata.dims) * is_meant
        if unknown := [name for name in names if name not in ydata.dims]:
            raise ValueError(
                f"axis names {unknown[0]!r}, but ydata's dimensions are "
                f"{', '.join(map(str, ydata.dims))}."
            )
        if names:  # the model's values have their axes in the order given
            given = iter(names)
            ydata = ydata.transpose(*(next(given) if d in names else d for d in ydata.dims))
            axis = tuple(map(ydata.dims.index, names))
        self.ydata, self.is_named = ydata, bool(names)
        self.axis = checked_axis(axis, ydata.shape)
        frame = Frame.of(ydata.shape, self.axis)
        self._points = tuple(ydata.dims[a] for a in frame.axes)
        self._batch = tuple(ydata.dims[a] for a in frame.batch_axes)

    @staticmethod
    def _coordinate(ydata: Any, name: str) -> Any:
        if name not in ydata.coords:
            known = ", ".join(map(str, ydata.coords)) or "none"
            raise ValueError(f"ydata has no coordinate {name!r} to take x from; it has {known}.")
        return ydata.coords[name]

    @property
    def coordinates(self) -> Coordinates:
        own = (c for c in self.ydata.coords.values() if set(c.dims) <= set(self._batch))
        return Coordinates.of(self._batch, own)

    def _check(self, value: Any, name: str, allowed: tuple[Any, ...] | None) -> None:
        if allowed is not None and not set(value.dims) <= set(allowed):
            raise ValueError(
                f"{name} has the dimensions {value.dims}, but may have only {allowed}."
            )
        for dim in set(value.dims) & set(self.ydata.dims):
            own, theirs = value.indexes.get(dim), self.ydata.indexes.get(dim)
            is_other = own is not None and theirs is not None and not own.equals(theirs)
            if is_other or value.sizes[dim] != self.ydata.sizes[dim]:
                raise ValueError(
                    f"{name} and ydata differ in their coordinate {dim!r}. Select the same places "
                    "in both, as by reindex_like(ydata)."
                )

    def _over(self, value: Any, dims: tuple[Any, ...]) -> Any:
        """With these dimensions in front, whether or not it varies along them."""
        sizes = {dim: self.ydata.sizes[dim] for dim in dims}
        variable = value.variable.set_dims({**sizes, **value.sizes}).transpose(*dims, ...)
        return variable.data if variable.chunks else variable.values

    def of_batch(self, value: Any, name: str) -> Any:
        """What has a value for each curve, or is a container of such."""
        if isinstance(value, Mapping) and not is_cube(value):
            return {key: self.of_batch(part, f"{name}[{key!r}]") for key, part in value.items()}
        if isinstance(value, tuple | list) and any(map(is_cube, value)):
            parts = [self.of_batch(part, name) for part in value]
            return Box(*parts) if isinstance(value, Box) else tuple(parts)
        if not is_cube(value):
            return value
        if not self._is_strict and not set(value.dims) <= set(self._batch):
            return value
        self._check(value, name, self._batch)
        return self._over(value, self._batch if value.dims else ())

    def of_points(self, value: Any, name: str) -> Any:
        if not is_cube(value) or not (self._is_strict or set(value.dims) <= set(self.ydata.dims)):
            return value
        self._check(value, name, self.ydata.dims)
        if not set(value.dims) <= set(self._points):
            return self._over(value, self.ydata.dims)
        sizes = [size if dim in self._points else 1 for dim, size in self.ydata.sizes.items()]
        return np.asarray(self._over(value, self._points)).reshape(sizes)

    def input(self, value: Any, name: str) -> Any:
        if not is_cube(value):
            return value
        self._check(value, name, None)
        is_own = not set(value.dims).isdisjoint(self._batch)
        points = tuple(dim for dim in self._points if dim in value.dims)
        return self._over(value, self._batch * is_own + points)

    def _on_grid(self, part: Any) -> Any:
        value = self._coordinate(self.ydata, part) if isinstance(part, str) else part
        self._check(value, "xdata", None)
        return self._over(value, self._points)

    def xdata(self, xdata: Any) -> Any:
        """None stands for the coordinates of the points, as a grid if several hold numbers."""
        if xdata is None:
            coords = self.ydata.coords
            names = [d for d in self._points if d in coords and coords[d].dtype.kind not in "OUST"]
            if len(names) < 2:
                return self.xdata((names or self._points)[0])
            return tuple(self._over(coords[name], self._points) for name in names)
        if self._is_grid:
            return tuple(map(self._on_grid, xdata))
        if type(xdata) is tuple:
            return tuple(self.xdata(part) for part in xdata)
        value = self._coordinate(self.ydata, xdata) if isinstance(xdata, str) else xdata
        if not is_cube(value):
            return value
        self._check(value, "xdata", None)
        if set(value.dims).isdisjoint(self._batch):
            return value.transpose(..., *(d for d in self._points if d in value.dims)).values
        self._check(value, "xdata", self.ydata.dims)
        lacking = [dim for dim in self._points if dim not in value.dims]
        dropped = lacking if len(lacking) == 1 < len(self._points) else ()
        return self._over(value, tuple(dim for dim in self.ydata.dims if dim not in dropped))
