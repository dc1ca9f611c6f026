"""The arguments of `curve_fit` that say what is fitted, with labelled ones put in order."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...host.jax_version import is_tracer
from .coordinates import Coordinates
from .cubes import Cube, is_cube
from .data import Given
from .groups import Groups


def _each(value: Any, change: Callable[[Any], Any]) -> Any:
    return tuple(map(change, value)) if isinstance(value, tuple) else change(value)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    model: Callable[..., Any]
    data: Given
    p0: Any
    bounds: Any
    fixed: Any
    shared: Any
    prior: Any
    constraints: Any
    inputs: dict[str, Any]
    mask: Any
    l1: Any = None
    coordinates: Coordinates | None = None

    def in_order(self) -> "Request":
        data, inputs = self.data, self.inputs
        if data.ydata is None:
            raise TypeError("curve_fit needs ydata, as in curve_fit(model, xdata, ydata).")
        if data.by is not None:
            return self._by_groups()
        if not is_cube(data.ydata):
            return self
        cube = Cube(data.xdata, data.ydata, data.axis)
        names = ("mask", "prior", "l1", *("p0", "bounds", "fixed") * cube.is_named)
        changes = {name: cube.of_batch(getattr(self, name), name) for name in names}
        changes["inputs"] = {n: cube.input(a, f"inputs[{n!r}]") for n, a in inputs.items()}
        data = data._replace(ydata=cube.ydata, axis=cube.axis)
        if cube.is_named:
            sigma = cube.of_points(data.sigma, "sigma")
            sigma_x = _each(data.sigma_x, lambda a: cube.of_points(a, "sigma_x"))
            data = data._replace(xdata=cube.xdata(data.xdata), sigma=sigma, sigma_x=sigma_x)
        return dataclasses.replace(self, data=data, coordinates=cube.coordinates, **changes)

    def _by_groups(self) -> "Request":
        by = self.data.by
        if is_tracer(by) or not hasattr(by, "__len__") or np.shape(self.data.ydata) != (len(by),):
            return self
        groups = Groups(by)
        names = ("p0", "bounds", "fixed", "prior", "l1")
        changes = {name: groups.by_name(getattr(self, name), name) for name in names}
        changes["inputs"] = {
            n: groups.in_order(a, f"inputs[{n!r}]") for n, a in self.inputs.items()
        }
        return dataclasses.replace(self, mask=groups.in_order(self.mask, "mask"), **changes)
