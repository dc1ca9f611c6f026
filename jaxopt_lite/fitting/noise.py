"""The size of the noise, as each loss measures it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import where
from ..core.linalg import dot
from ..core.losses import REDESCENDING, ROBUST, Terms

# In units of the noise that exceeds `f_scale`, times points^(-1/5) as for any kernel density.
_BANDWIDTH = 1.5
_LEAST_BANDWIDTH = 1e-3  # of `f_scale`: a narrower difference would be mostly rounding
_DOUBT = 0.75  # few points may understate the noise: under 36 degrees of freedom it is raised
_ROUNDS, _LEAST_SHARE = (
    5,
    0.1,
)  # each round moves the noise's size tenfold at most
_NORMAL_BALANCE = 0.587  # the s at which |r| / (|r| + s) averages 1/2 for normal r of size 1


class Moments(NamedTuple):
    """Sums over the points, with psi the slope of the loss; they add up over curves."""

    points: Any
    psi_squared: Any
    bend: Any  # psi'; 0 where it cannot be known
    bend_squared: Any


def _robust_size(
    residuals: Array, present: Array, points: Array, parameters: Array, f_scale: Array
) -> Array:
    """The noise's standard deviation, little moved by outliers, and without a sort.

    The further the noise is above `f_scale`, the nearer the curve passes through as many points as
    it has parameters. Those say nothing of the noise.
    """
    sizes = jnp.abs(residuals) + _LEAST_BANDWIDTH * f_scale
    size = jnp.exp(jnp.sum(where(present, jnp.log(sizes), 0)) / points)

    def balanced(_: Array, size: Array) -> Array:
        spent = jnp.minimum(parameters, points / 2) * size / (size + f_scale)
        share = jnp.sum(where(present, sizes / (sizes + size), 0)) / (points - spent)
        return size * share / jnp.maximum(1 - share, _LEAST_SHARE)

    found: Array = lax.fori_loop(np.int32(0), np.int32(_ROUNDS), balanced, size)
    return found / _NORMAL_BALANCE


def robust_moments(
    loss: str,
    terms: Callable[[Array], Terms],
    residuals: Array,
    present: Array,
    parameters: Array,
    f_scale: Array,
) -> Moments:
    """With noise far above `f_scale`, psi' is zero but at the few points that the curve passes
    through. Its mean is then taken from differences of psi about as wide as the noise."""
    points = jnp.sum(present, dtype=np.int32).astype(residuals.dtype)
    noise = _robust_size(residuals, present, points, parameters, f_scale)
    _, slope, bend, _ = terms(residuals)
    width = _BANDWIDTH * (noise - f_scale) * points**-0.2
    is_wide = width > _LEAST_BANDWIDTH * f_scale
    width = where(is_wide, width, f_scale)
    smoothed = (terms(residuals + width).slope - terms(residuals - width).slope) / (2 * width)
    doubt = jnp.maximum(_DOUBT * (1 + 2 * lax.rsqrt(jnp.maximum(points - parameters, 1))), 1)
    is_regular = _is_regular(loss, noise * doubt, f_scale)
    bend = where(present & is_regular, where(is_wide, smoothed, bend), 0)
    return Moments(points, dot(slope, slope), jnp.sum(bend), dot(bend, bend))


def expected_moments(
    loss: str, terms: Callable[[Array], Terms], points: Array, f_scale: Array
) -> Moments:
    """For normal residuals of unit variance. E[psi'] is E[r psi], which no narrow peak upsets."""
    grid = np.linspace(-6, 6, 2400, dtype=points.dtype)
    density = np.exp(-grid * grid / 2)
    _, slope, bend, _ = terms(jnp.asarray(grid))
    rise = where(_is_regular(loss, 1.0, f_scale), slope * grid, 0)
    means = (dot(v, jnp.asarray(density / density.sum())) for v in (slope**2, rise, bend**2))
    return Moments(points, *(points * mean for mean in means))


def _is_regular(loss: str, noise: Any, f_scale: Array) -> Any:
    return noise <= REDESCENDING[loss] * f_scale if loss in REDESCENDING else True


def variance(xp: Any, moments: Moments, dof: Any, loss: str, *, known: bool) -> Any:
    """The factor of the inverse information in the covariance; inf if it is unknown."""
    points, psi_squared, bend, bend_squared = moments
    if loss not in ROBUST:
        return xp.ones_like(points) if known else xp.where(dof > 0, psi_squared / dof, np.inf)
    if known:
        return xp.where(bend > 0, psi_squared * points / bend**2, np.inf)
    correction = 1 + (points - dof) / points * (bend_squared * points / bend**2 - 1)
    huber = psi_squared / dof * (correction * points / bend) ** 2
    return xp.where((dof > 0) & (bend > 0), huber, np.inf)
