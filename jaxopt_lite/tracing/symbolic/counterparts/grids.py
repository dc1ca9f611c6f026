"""The interpolators on a grid of several variables."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....science import tables
from ..operations import raises_if
from ..symbols import as_node, real
from .calls import applied, array, asked_for, float_type, floats, only_if

_DEGREES = {"nearest": 0, "linear": 1, "slinear": 1, "cubic": 3, "quintic": 5}
_SOLVED_TO = 1e-5  # SciPy finds the weights of a spline on a grid by an iteration


def _spline(weights: Any, *rest: Any, degrees: tuple[int, ...]) -> Any:
    return tables.tensor_spline(
        weights, rest[: len(degrees)], rest[len(degrees) :], degrees=degrees
    )


def _evaluated(weights: Any, knots: Sequence[Any], x: Sequence[Any], degrees: Sequence[int]) -> Any:
    weights, x = (
        array(weights, dtype := float_type(weights)),
        np.broadcast_arrays(*map(array, x)),
    )
    shape = (*x[0].shape, *weights.shape[len(x) :])
    return applied(
        _spline, (weights, *map(floats, (*knots, *x))), shape, dtype, degrees=tuple(degrees)
    )


@dataclasses.dataclass(frozen=True)
class GridInterpolator:
    """As `RegularGridInterpolator`."""

    points: Any
    values: Any
    method: str = "linear"
    bounds_error: Any = True
    fill_value: Any = np.nan

    def _weights(self, degree: int) -> tuple[Any, list[np.ndarray]]:
        from scipy.interpolate import make_interp_spline

        weights, knots = array(self.values), []
        for axis, points in enumerate(real(array(p)) for p in self.points):
            if points[0] > points[-1]:
                points, weights = points[::-1], np.flip(weights, axis)
            if degree > 1:
                unit = make_interp_spline(points, np.eye(len(points)), degree)
                weights = np.moveaxis(np.tensordot(array(unit.c), weights, (1, axis)), 0, axis)
            inner = points if degree else np.nextafter((points[1:] + points[:-1]) / 2, np.inf)
            knots.append(unit.t if degree > 1 else np.r_[points[0], inner, points[-1]])
        return weights, knots

    def __call__(self, xi: Any, method: str | None = None) -> Any:
        method, rank = method or self.method, len(self.points)
        only_if(method in _DEGREES, "RegularGridInterpolator", f"with the method {method!r}")
        if _DEGREES[method] > 1 or method == "slinear":
            asked_for(_SOLVED_TO)
        if not isinstance(xi, tuple) or len(xi) == 1:
            xi = array(xi[0] if isinstance(xi, tuple) else xi)
            xi = np.moveaxis(xi.reshape(-1, rank) if xi.ndim == 1 else xi, -1, 0)
        x = [array(part) for part in xi]
        weights, knots = self._weights(_DEGREES[method])
        found = _evaluated(weights, knots, x, [_DEGREES[method]] * rank)
        outside = functools.reduce(
            np.logical_or, [(a < t[0]) | (a > t[-1]) for a, t in zip(x, knots)]
        )
        if self.bounds_error:
            raises_if(as_node(np.any(outside)))
        if self.bounds_error or self.fill_value is None:
            return array(found)
        return np.where(
            array(outside)[(..., *[None] * (weights.ndim - rank))], self.fill_value, found
        )


@dataclasses.dataclass(frozen=True)
class Surface:
    """As `RectBivariateSpline`, which keeps the values of its edges beyond them."""

    spline: Any

    def ev(self, xi: Any, yi: Any) -> Any:
        knots, degrees = self.spline.get_knots(), self.spline.degrees
        weights = self.spline.get_coeffs().reshape([len(t) - k - 1 for t, k in zip(knots, degrees)])
        x = [np.clip(array(a), t[0], t[-1]) for a, t in zip((xi, yi), knots)]
        return array(_evaluated(weights, knots, x, degrees))

    def __call__(self, x: Any, y: Any, *, grid: Any = True) -> Any:
        return self.ev(array(x).reshape(-1, 1), array(y).reshape(-1)) if grid else self.ev(x, y)


def interpn(
    points: Any, values: Any, xi: Any, method: str = "linear", bounds_error: Any = True,
    fill_value: Any = np.nan,
) -> Any:  # fmt: skip
    return np.atleast_1d(GridInterpolator(points, values, method, bounds_error, fill_value)(xi))


CLASSES: dict[str, Callable[..., Any]] = {"RegularGridInterpolator": GridInterpolator}
READERS: dict[str, Callable[[Any], Any]] = {
    "RegularGridInterpolator": lambda g: GridInterpolator(
        g.grid, g.values, g.method, g.bounds_error, g.fill_value
    ),
    "RectBivariateSpline": Surface,
}
FUNCTIONS = {"scipy.interpolate": {"interpn": interpn}}
