"""Losses for least squares. Each turns a residual into its share of the cost."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .control import tiny, where


class Terms(NamedTuple):
    """For each point: its cost, and the first two derivatives of that by its residual."""

    cost: Array
    slope: Array
    curvature: Array
    weight: Array  # the curvature that a step assumes, which is never negative


def _huber(z: Array) -> tuple[Array, Array, Array]:
    inside, root = z <= 1, jnp.sqrt(jnp.maximum(z, 1))
    return where(inside, z, 2 * root - 1), 1 / root, inside.astype(z.dtype)


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, (1 / root) ** 3


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    share = 1 / (1 + z)
    return jnp.log1p(z), share, (1 - z) * share * share


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    share = 1 / (1 + z * z)
    return jnp.arctan(z), share, share * (4 * share - 3)


# From z = (residual / f_scale)^2: rho, rho' and rho' + 2 z rho''.
ROBUST: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
# Losses whose slope falls again, with the noise, in `f_scale`, from which they have many minima.
REDESCENDING = {"cauchy": 1.5, "arctan": 0.8}


def robust_terms(
    loss: Callable[[Array], Any], residuals: Array, scale: Array, least_weight: float
) -> Terms:
    rho, share, curvature = loss((residuals / scale) ** 2)
    # Far from the answer every point is an outlier, and the true curvature is zero or negative.
    weight = jnp.maximum(curvature, least_weight * share)
    return Terms(scale**2 * rho / 2, share * residuals, curvature, weight)


def poisson_terms(mean: Array, counts: Array) -> Terms:
    """Half the deviance, with Fisher's information as the curvature."""
    counted = counts > 0
    safe, excess = where(counted, counts, 1), mean - counts
    ratio = where(counted, mean / safe, 1)
    # The rounding error of the ratio is put back, or the cost of large counts would be noisy.
    logarithm = (
        jnp.log(ratio) + where(counted & (ratio > 0.5), excess / safe - (ratio - 1), 0) / ratio
    )
    cost = where(mean < 0, np.nan, excess - counts * logarithm)
    weight = where(mean > tiny(mean) ** 0.5, 1 / mean, 0)
    return Terms(cost, 1 - where(counted, counts / mean, 0), weight, weight)


def checked_loss(loss: Any, f_scale: Any, allowed: Sequence[str], dtype: Any) -> Any:
    """`f_scale` as an array, or None for a loss that has no scale."""
    if loss not in allowed:
        raise ValueError(f"loss must be one of {', '.join(map(repr, allowed))}; got {loss!r}.")
    if isinstance(f_scale, jax.core.Tracer):
        return f_scale.astype(dtype) if loss in ROBUST else None
    if (
        np.ndim(f_scale) != 0
        or np.asarray(f_scale).dtype.kind not in "iuf"
        or not 0 < f_scale < np.inf
    ):
        raise ValueError(f"f_scale must be one positive number; got {f_scale!r}.")
    if loss not in ROBUST and f_scale != 1:
        raise ValueError(
            f"f_scale has no effect with loss={loss!r}. Use one of {', '.join(ROBUST)}."
        )
    return np.asarray(f_scale, dtype) if loss in ROBUST else None
