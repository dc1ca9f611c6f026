"""The parameter table: scales, bounds and priors."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tables import Row

# The logarithm of the base of each scale, and 0 for the linear one.
SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_ROUNDED = 1e-3  # of a width, to either side of the kink
# Each prior's shape, and its scale if that is not the parameter's own.
_PRIORS = {
    "uniform": ("uniform", "lin"),
    "normal": ("normal", "lin"),
    "laplace": ("laplace", "lin"),
    "logNormal": ("normal", "log"),
    "logLaplace": ("laplace", "log"),
    "parameterScaleUniform": ("uniform", None),
    "parameterScaleNormal": ("normal", None),
    "parameterScaleLaplace": ("laplace", None),
}


def scaled(value: Any, scale: str, xp: Any = np) -> Any:
    with np.errstate(all="ignore"):
        return value if scale == "lin" else xp.log10(value) if scale == "log10" else xp.log(value)


def unscaled(x: Any, scale: str, xp: Any = np) -> Any:
    return x if scale == "lin" else xp.exp(SCALES[scale] * x)


def misfit(shape: str, distance: Array, log_width: Any) -> Array:
    """Minus the logarithm of a density. The shape "rounded" is Laplace's, without a kink."""
    widths = distance * jnp.exp(-log_width)
    if shape == "normal":
        return widths**2 / 2 + log_width + math.log(2 * math.pi) / 2  # type: ignore[no-any-return]
    if shape == "laplace":
        return jnp.abs(widths) + log_width + math.log(2)  # type: ignore[no-any-return]
    # A parabola touches it here, and gives the curvature of reweighted least squares.
    size = lax.stop_gradient(jnp.maximum(jnp.maximum(widths, -widths), _ROUNDED))
    return (widths**2 / size + size) / 2 + log_width + math.log(2)  # type: ignore[no-any-return]


class Prior(NamedTuple):
    shape: str
    scale: str
    is_of_value: bool  # it is the density of the parameter itself, not that of its logarithm
    first: float
    second: float

    def penalty(self, x: Array, scale: str, laplace: str) -> Any:
        if self.shape == "uniform":
            return math.log(self.second - self.first)
        own = x if scale == self.scale else scaled(unscaled(x, scale, jnp), self.scale, jnp)
        stretch = own if self.is_of_value and self.scale == "log" else 0
        shape = laplace if self.shape == "laplace" else self.shape
        return misfit(shape, own - self.first, math.log(self.second)) + stretch

    def quantiles(self, shares: np.ndarray, parameter: "Parameter") -> np.ndarray:
        """Of its part within the bounds."""
        from scipy import stats

        width = self.second - self.first * (self.shape == "uniform")
        law = getattr(stats, self.shape.replace("normal", "norm"))(self.first, width)
        sides = unscaled(np.array([parameter.lower, parameter.upper]), parameter.scale)
        low, high = law.cdf(np.nan_to_num(scaled(sides, self.scale), nan=-np.inf))
        found = scaled(unscaled(law.ppf(low + shares * (high - low)), self.scale), parameter.scale)
        return np.asarray(np.fmin(np.fmax(found, parameter.lower), parameter.upper))


class Parameter(NamedTuple):
    """One that is estimated. Its numbers are on its own scale."""

    scale: str
    lower: float
    upper: float
    nominal: float
    prior: Prior | None
    starts: Prior | None

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Of the distribution of its starts."""
        if self.starts is None:
            return np.asarray(self.lower + shares * (self.upper - self.lower))
        return self.starts.quantiles(shares, self)


def is_estimated(row: Row) -> bool:
    if (flag := row.number("estimate")) not in (0, 1):
        raise row.error(f"estimate must be 0 or 1; got {flag:g}")
    return bool(flag)


def read_parameter(row: Row) -> Parameter:
    scale = row.choice("parameterScale", SCALES)
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    nominal = row.number("nominalValue", "nan")
    if not lower <= upper:
        raise row.error(f"lowerBound {lower:g} is above upperBound {upper:g}")
    if scale != "lin" and (lower < 0 or upper <= 0 or nominal < 0):
        raise row.error(f"on the scale {scale} the bounds and the nominal value must be positive")
    prior, starts = (_prior(row, kind, scale) for kind in ("objective", "initialization"))
    lower, upper = scaled(lower, scale), scaled(upper, scale)
    if prior is not None and prior.shape == "uniform":  # which is no more than a pair of bounds
        sides = scaled(unscaled(np.array(prior[-2:]), prior.scale), scale)
        lower, upper = np.fmax(lower, sides[0]), np.minimum(upper, sides[1])
        if not lower <= upper:
            raise row.error("the objective prior is 0 everywhere between the bounds")
    return Parameter(scale, lower, upper, scaled(nominal, scale), prior, starts)


def _prior(row: Row, kind: str, scale: str) -> Prior | None:
    numbers: list[Any] = row.entries(column := f"{kind}PriorParameters")
    name = row.choice(f"{kind}PriorType", _PRIORS, "parameterScaleUniform")
    if not numbers and name == "parameterScaleUniform":
        return None
    shape, own = _PRIORS[name]
    if not numbers and shape == "uniform":
        numbers = [row.number("lowerBound"), row.number("upperBound")]
    is_pair = len(numbers) == 2 and all(isinstance(n, float) and math.isfinite(n) for n in numbers)
    if not is_pair or numbers[1] <= (numbers[0] if shape == "uniform" else 0):
        what = "rising" if shape == "uniform" else "a centre and a positive width"
        raise row.error(f"{column} must be two numbers such as 0;1, {what}")
    return Prior(shape, own or scale, own is not None, *numbers)
