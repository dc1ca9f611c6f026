"""The arguments of `curve_fit` that say what is fitted, with xarray's put in order."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .coordinates import Coordinates
from .cubes import Cube, is_cube
from .data import Given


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
    coordinates: Coordinates | None = None

    def in_order(self) -> "Request":
        data, inputs = self.data, self.inputs
        if data.ydata is None:
            raise TypeError("curve_fit needs ydata, as in curve_fit(model, xdata, ydata).")
        if not is_cube(data.ydata) or data.by is not None:
            return self
        cube = Cube(data.xdata, data.ydata, data.axis)
        names = ("mask", "prior", *("p0", "bounds", "fixed") * cube.is_named)
        changes = {name: cube.of_batch(getattr(self, name), name) for name in names}
        changes["inputs"] = {n: cube.input(a, f"inputs[{n!r}]") for n, a in inputs.items()}
        data = data._replace(ydata=cube.ydata, axis=cube.axis)
        if cube.is_named:
            sigma = cube.of_points(data.sigma, "sigma")
            data = data._replace(xdata=cube.xdata(data.xdata), sigma=sigma)
        return dataclasses.replace(self, data=data, coordinates=cube.coordinates, **changes)
