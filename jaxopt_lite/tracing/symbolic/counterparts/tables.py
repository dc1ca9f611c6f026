"""The interpolators of one variable, whether built beforehand or inside the function."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ....host.private import is_as_known
from ....science import tables
from ..operations import raises_if
from ..symbols import as_node, holding, is_traced, real
from ..tape import give_up
from .calls import applied, array, float_type, floats, only_if, sees_all_calls

_ENDS = {"not-a-knot": (0, 0.0), "clamped": (1, 0.0), "natural": (2, 0.0)}
_EXTENSIONS = {
    0: True,
    1: (0.0, 0.0),
    2: "raise",
    3: "const",
    "extrapolate": True,
    "zeros": (0.0, 0.0),
}
_DEGREES = {"zero": 0, "slinear": 1, "linear": 1, "quadratic": 2, "cubic": 3}
_LONGEST_MATRIX = 256  # knots, of a spline that is made from its values by a dense matrix


@dataclasses.dataclass(frozen=True)
class Piecewise:
    """As `PPoly`. `outside` is True, "periodic", "const", "raise", or the values to both sides."""

    breaks: Any
    pieces: Any
    outside: Any = True
    axis: int = 0
    is_late: bool = False  # a break belongs to the piece before it

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        outside = self.outside if extrapolate is None else _extrapolation(extrapolate)
        return self._at(x, nu, outside)

    def _at(self, x: Any, nu: int, outside: Any) -> Any:
        x, low, high = array(x, float), self.breaks[0], self.breaks[-1]
        if outside == "raise":
            raises_if(as_node(np.any((x < low) | (x > high))))
        place = low + (x - low) % (high - low) if outside == "periodic" else x
        place = np.clip(x, low, high) if outside == "const" else place
        dtype, pieces = float_type(self.pieces), array(self.pieces)
        shape = (*x.shape, *pieces.shape[2:])
        if len(pieces) == 1 and not nu:
            both = floats(self.breaks[:-1]), floats(place)
            index = applied(tables.searchsorted, both, x.shape, int, strict=self.is_late)
            found = pieces[0][index]
        else:
            args = floats(self.breaks), floats(pieces, dtype), floats(place)
            found = applied(tables.piecewise, args, shape, dtype, order=nu)
        if isinstance(outside, tuple):
            both_sides = (
                *map(floats, (x, low, high)),
                *(floats(v, dtype) for v in (found, *outside)),
            )
            found = applied(tables.beyond, both_sides, shape, dtype)
        first = list(range(x.ndim))
        return np.moveaxis(array(found), first, [k + self.axis for k in first])

    def _powers(self, first: int) -> Any:
        count = len(self.pieces) - 1 + first
        return np.arange(count, 0, -1.0).reshape(-1, *[1] * (np.ndim(self.pieces) - 1))

    def derivative(self, nu: int = 1) -> "Piecewise":
        pieces = self.pieces[:-1] * self._powers(0) if len(self.pieces) > 1 else 0 * self.pieces
        return dataclasses.replace(self, pieces=pieces).derivative(nu - 1) if nu else self

    def antiderivative(self) -> "Piecewise":
        only_if(self.outside != "periodic", "the integral of a spline", "if it is periodic")
        pieces = array(self.pieces) / self._powers(1)
        run = np.diff(self.breaks).reshape(-1, *[1] * (pieces.ndim - 2))
        areas = functools.reduce(lambda total, term: (total + term) * run, pieces, 0)
        return dataclasses.replace(
            self, pieces=np.concatenate([pieces, (np.cumsum(areas, axis=0) - areas)[None]])
        )

    def integrate(self, a: Any, b: Any) -> Any:
        only_if(self.outside is True, "the integral of a spline", "unless it extrapolates")
        whole = self.antiderivative()
        return whole(b) - whole(a)

    def integral(self, a: Any, b: Any) -> Any:
        whole = self.antiderivative()
        return whole._at(b, 0, "const") - whole._at(a, 0, "const")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        give_up(f"`{name}` of an interpolator has no counterpart")


class Fitpack(Piecewise):
    """As `UnivariateSpline`, whose arguments differ from those of `PPoly`."""

    def __call__(self, x: Any, nu: int = 0, ext: Any = None) -> Any:
        outside = self.outside if ext is None else _EXTENSIONS.get(ext, ext)
        return self._at(x, nu, True if nu and outside == "const" else outside)

    def derivative(self, n: int = 1) -> Piecewise:
        outside = _EXTENSIONS[1] if self.outside == "const" else self.outside
        return dataclasses.replace(super().derivative(n), outside=outside) if n else self


def _as_fitpack(spline: Piecewise, ext: Any) -> Fitpack:
    return Fitpack(spline.breaks, spline.pieces, _EXTENSIONS.get(ext, ext))


def _extrapolation(extrapolate: Any) -> Any:
    return extrapolate if isinstance(extrapolate, str) else bool(extrapolate) or (np.nan, np.nan)


def _of_spline(
    spline: Any, breaks: np.ndarray, degree: int, outside: Any, axis: int = 0
) -> Piecewise:
    """From its derivatives at the breaks."""
    breaks = np.unique(breaks)
    terms = (
        np.moveaxis(spline(breaks[:-1], k), axis, 0) / math.factorial(k) for k in range(degree + 1)
    )
    return Piecewise(breaks, np.array([*terms][::-1]), outside, axis)


def _tells_its_kind() -> bool:
    from scipy import interpolate

    x, plain = np.arange(5.0), ["linear", "nearest", "nearest-up", "previous", "next"]
    *others, steps, cubic = (interpolate.interp1d(x, x**3, k) for k in (*plain, "zero", "cubic"))
    is_named = [table._kind for table in (*others, steps, cubic)] == [*plain, "spline", "spline"]
    return is_named and steps._spline.k == 0 and np.allclose(cubic._spline(1.5), 1.5**3)


def of_scipy(table: Any) -> Piecewise:
    from scipy import interpolate

    if isinstance(table, interpolate.PPoly) and table.x[0] < table.x[-1]:
        return Piecewise(table.x, table.c, _extrapolation(table.extrapolate), table.axis)
    if isinstance(table, interpolate.BSpline):
        breaks = table.t[table.k : len(table.t) - table.k]
        return _of_spline(table, breaks, table.k, _extrapolation(table.extrapolate), table.axis)
    if isinstance(table, interpolate.UnivariateSpline):
        degree = len(table.get_coeffs()) - len(table.get_knots()) + 1
        return _as_fitpack(_of_spline(table, table.get_knots(), degree, True), table.ext)
    if not isinstance(table, interpolate.interp1d):
        give_up(f"scipy.interpolate.{type(table).__name__} has no counterpart")
    if not is_as_known("interp1d's _kind and _spline", _tells_its_kind):
        give_up("this version of scipy.interpolate.interp1d does not tell its kind")
    outside = _filling(table.bounds_error, table.fill_value)
    if table._kind == "spline" and table._spline.k:
        flat = of_scipy(table._spline)
        shape = (*flat.pieces.shape[:2], *np.delete(table.y.shape, table.axis))
        return Piecewise(flat.breaks, flat.pieces.reshape(shape), outside, table.axis)
    kind = 0 if table._kind == "spline" else table._kind
    return interp1d(table.x, table.y, kind, table.axis, True, table.bounds_error, table.fill_value)


class Known:
    """An interpolator that holds nothing traced. It is SciPy's until a traced value meets it."""

    def __init__(self, table: Any, read: Callable[[Any], Any], wrap: Callable[[Any], Any]) -> None:
        self.table, self._wrap = table, wrap
        self._own = functools.cache(lambda: read(table))

    def _method(self, name: str, *args: Any, **options: Any) -> Any:
        if is_traced((args, options)):
            return getattr(self._own(), name)(*args, **options)
        found = getattr(self.table, name)(*real(args), **real(options))
        return self._wrap(found) or holding(found)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._method("__call__", *args, **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.table, name)
        return functools.partial(self._method, name) if inspect.ismethod(found) else found


def class_stand_in(kind: type, build: Any, wrap: Callable[[Any], Any]) -> Any:
    def make(*args: Any, **options: Any) -> Any:
        if not is_traced((args, options)):
            return wrap(kind(*real(args), **real(options)))
        only_if(build, f"scipy.interpolate.{kind.__name__}", "for values that are not known")
        return build(*args, **options)

    return make


def _table(x: Any, y: Any, axis: int) -> tuple[Any, Any, int]:
    y = array(y, float_type(y))
    return array(x, float), np.moveaxis(y, axis, 0), axis % y.ndim


def _hermite(x: Any, y: Any, slopes: Any) -> Any:
    return applied(tables.cubics, (x, y, slopes), (4, len(x) - 1, *y.shape[1:]), y.dtype)


def _by_matrix(x: Any, y: Any, make: Callable[[np.ndarray, np.ndarray], Any]) -> Piecewise:
    """Any spline that is linear in its values, if its knots are known."""
    only_if(len(x) <= _LONGEST_MATRIX, "a spline of this kind", "for so many traced values")
    unit = of_scipy(make(real(x), np.eye(len(x))))
    return dataclasses.replace(unit, pieces=np.tensordot(array(unit.pieces), y, 1))


def cubic_spline(
    x: Any, y: Any, axis: int = 0, bc_type: Any = "not-a-knot", extrapolate: Any = None
) -> Piecewise:
    from scipy.interpolate import CubicSpline

    x, y, axis = _table(x, y, axis)
    is_periodic = isinstance(bc_type, str) and bc_type == "periodic"
    outside = _extrapolation(
        ("periodic" if is_periodic else True) if extrapolate is None else extrapolate
    )
    if is_periodic or len(x) < 4:
        only_if(isinstance(bc_type, str), "CubicSpline", "with these ends on so few points")
        rows = [*range(len(x) - 1), 0 if is_periodic else -1]
        found = _by_matrix(x, y, lambda x, unit: CubicSpline(x, unit[rows], bc_type=bc_type))
        return dataclasses.replace(found, outside=outside, axis=axis)
    ends = [
        _ENDS[e] if isinstance(e, str) else e
        for e in ([bc_type] * 2 if isinstance(bc_type, str) else bc_type)
    ]
    args = (x, y, *(floats(value, y.dtype) for _, value in ends))
    slopes = applied(
        tables.spline_slopes, args, y.shape, y.dtype, orders=tuple(int(e[0]) for e in ends)
    )
    return Piecewise(x, _hermite(x, y, slopes), outside, axis)


def hermite_spline(x: Any, y: Any, dydx: Any, axis: int = 0, extrapolate: Any = True) -> Piecewise:
    (x, y, place), slopes = _table(x, y, axis), _table(x, dydx, axis)[1]
    return Piecewise(
        x, _hermite(x, y, slopes), _extrapolation(extrapolate is None or extrapolate), place
    )


def pchip(x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> Piecewise:
    x, y, axis = _table(x, y, axis)
    slopes = applied(tables.monotone_slopes, (x, y), y.shape)
    return Piecewise(
        x, _hermite(x, y, slopes), _extrapolation(extrapolate is None or extrapolate), axis
    )


def _through(x: Any, y: Any, degree: int) -> Piecewise:
    """`make_interp_spline`'s, for values along the first axis."""
    from scipy.interpolate import make_interp_spline

    if degree == 1:
        return Piecewise(x, applied(tables.lines, (x, y), (2, len(x) - 1, *y.shape[1:]), y.dtype))
    if degree == 3:
        return cubic_spline(x, y)
    return _by_matrix(x, y, lambda x, unit: make_interp_spline(x, unit, degree))


def _filling(bounds_error: Any, fill_value: Any) -> Any:
    if isinstance(fill_value, str):
        return True
    if bounds_error is None or bounds_error:
        return "raise"
    return (
        fill_value if isinstance(fill_value, tuple) and len(fill_value) == 2 else (fill_value,) * 2
    )


def _rising(x: Any, y: Any) -> tuple[Any, Any]:
    """Traced knots may fall as a whole, and make the values NaN if they are in no order."""
    if not is_traced(x):
        order = np.argsort(real(x), kind="stable")
        return x[order], y[order]
    falls = x[0] > x[-1]
    x, y = np.where(falls, x[::-1], x), np.where(falls, y[::-1], y)
    return x, y * np.where(np.all(x[1:] >= x[:-1]), 1.0, np.nan)


def interp1d(
    x: Any, y: Any, kind: Any = "linear", axis: int = -1, copy: Any = True,
    bounds_error: Any = None, fill_value: Any = np.nan, assume_sorted: Any = False,
) -> Piecewise:  # fmt: skip
    (x, y, axis), outside = _table(x, y, axis), _filling(bounds_error, fill_value)
    x, y = _rising(x, y)
    degree = _DEGREES.get(kind, kind)
    if degree in ("nearest", "nearest-up"):
        breaks = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        return Piecewise(breaks, y[None], outside, axis, is_late=degree == "nearest")
    if degree in (0, "previous", "next"):
        only_if(outside is not True or degree == 0, "interp1d", f"that extrapolates by {kind!r}")
        breaks = np.concatenate([x[:1], x] if degree == "next" else [x, x[-1:]])
        return Piecewise(breaks, y[None], outside, axis, is_late=degree == "next")
    return dataclasses.replace(_through(x, y, degree), outside=outside, axis=axis)


def interpolating_spline(x: Any, y: Any, *, k: int = 3, ext: Any = 0, s: Any = 0) -> Piecewise:
    only_if(
        s is not None and real(s) == 0 and k % 2, "a spline", "that smooths, or of an even degree"
    )
    return _as_fitpack(_through(*_table(x, y, 0)[:2], k), ext)


def b_spline(t: Any, c: Any, k: int, extrapolate: Any = True, axis: int = 0) -> Piecewise:
    from scipy.interpolate import BSpline

    _, c, axis = _table(t, c, axis)
    unit = of_scipy(BSpline(real(array(t)), np.eye(len(c)), k, extrapolate))
    return dataclasses.replace(unit, pieces=np.tensordot(array(unit.pieces), c, 1), axis=axis)


@sees_all_calls
def make_interp_spline(
    x: Any, y: Any, k: int = 3, *, bc_type: Any = None, axis: int = 0
) -> Piecewise:
    if bc_type is not None:
        only_if(k == 3 and isinstance(bc_type, str), "make_interp_spline", "with these ends")
        return cubic_spline(x, y, axis, bc_type)
    x, y, axis = _table(x, y, axis)
    return dataclasses.replace(_through(x, y, k), axis=axis)


@sees_all_calls
def splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    spline = (
        tck
        if isinstance(tck, Piecewise)
        else of_scipy(tck.table)
        if isinstance(tck, Known)
        else b_spline(*tck)
    )
    return _as_fitpack(spline, ext)(x, der)


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = array(x), array(xp), array(fp, dtype := float_type(fp))
    if period is not None:
        period = abs(real(period))
        order = np.argsort(real(xp) % period)
        x, xp, fp, left, right = x % period, xp[order] % period, fp[order], None, None
        xp, fp = (
            np.concatenate([xp[-1:] - period, xp, xp[:1] + period]),
            np.concatenate([fp[-1:], fp, fp[:1]]),
        )
    ends = (floats(fp[k] if end is None else end, dtype) for k, end in ((0, left), (-1, right)))
    return applied(tables.interp, (floats(x), floats(xp), fp, *ends), x.shape, dtype)


CLASSES: dict[str, Callable[..., Any]] = {
    "interp1d": interp1d,
    "CubicSpline": cubic_spline,
    "CubicHermiteSpline": hermite_spline,
    "PchipInterpolator": pchip,
    "BSpline": b_spline,
    "InterpolatedUnivariateSpline": interpolating_spline,
    "UnivariateSpline": functools.partial(interpolating_spline, s=None),
    "PPoly": lambda c, x: Piecewise(array(x), array(c)),
}
FUNCTIONS = {
    "numpy": {"interp": interp},
    "scipy.interpolate": {
        "make_interp_spline": make_interp_spline,
        "splrep": lambda x, y, *, k=3, s=0: interpolating_spline(x, y, k=k, s=s),
        "splev": splev,
        "pchip_interpolate": lambda xi, yi, x: pchip(xi, yi)(x),
    },
}
