"""A box as the unit cube, so that nothing in a search depends on the units of x."""

from typing import Any, NamedTuple, TypeVar

_A = TypeVar("_A", bound=Any)
_DECADES = 100  # the ratio of two positive bounds, from which their logarithm is worth a try


def spans_decades(lower: Any, upper: Any) -> Any:
    return (lower > 0) & (upper >= _DECADES * lower)


class Cube(NamedTuple):
    """Its arrays are NumPy's or JAX's, and broadcast against the points."""

    lower: Any
    upper: Any
    logarithmic: Any = None  # for each variable; None if none is
    whole: Any = None  # likewise. The bounds of these are whole too, and each value gets a slice

    def _warped(self, x: Any) -> Any:
        if self.logarithmic is None:
            return x
        xp = x.__array_namespace__()
        return xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, x, 1)), x)

    @property
    def _sides(self) -> tuple[Any, Any]:
        margin = 0 if self.whole is None else self.whole.astype(self.lower.dtype) / 2
        lower = self._warped(self.lower - margin)
        return lower, self._warped(self.upper + margin) - lower

    def to_unit(self, x: Any) -> Any:
        lower, extent = self._sides
        unit = self._warped(x) - lower
        unit /= extent + (extent == 0)
        return unit

    def from_unit(self, unit: _A) -> _A:
        xp, (lower, extent) = unit.__array_namespace__(), self._sides
        x = lower + unit * extent
        if self.logarithmic is not None:
            x = xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, x, 0)), x)
        if self.whole is not None:
            x = xp.where(self.whole, xp.round(x), x)
        inside: _A = xp.minimum(xp.maximum(x, self.lower), self.upper)
        return inside

    def moved(self, x: Any, step: Any) -> Any:
        """By a step in the cube, which may leave it."""
        xp, change = x.__array_namespace__(), step * self._sides[1]
        if self.logarithmic is None:
            return x + change
        return xp.where(
            self.logarithmic, x * xp.exp(xp.where(self.logarithmic, change, 0)), x + change
        )

    def widths(self, x: Any) -> Any:
        """How far x moves for a unit step in the cube."""
        xp, extent = x.__array_namespace__(), self._sides[1]
        if self.logarithmic is None:
            return xp.broadcast_to(extent, x.shape)
        return extent * xp.where(self.logarithmic, x, 1)


def reflected(unit: Any) -> Any:
    """Into the cube, as by mirrors on its faces."""
    return abs(unit - 2 * unit.__array_namespace__().round(unit / 2))
