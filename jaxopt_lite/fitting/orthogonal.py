"""Errors in the predictors: each point's distance from the curve, in units of its errors.

For a model that works point by point, each foot on the curve is found by itself. The distances are
then plain residuals, whose normal matrix is the Schur complement of Boggs, Byrd and Schnabel's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import counter, epsilon, where

_MOST_STEPS = 60
_SETTLED, _UNSETTLED = 0.38, 0.25  # powers of eps, for a step in units of the errors
_LENGTHS = 0.05, 4.0  # of a step, in those of Gauss and Newton

# From the shifts, (predictors, points), to the residuals; both are in units of their errors.
Residuals = Callable[[Array], Array]


class _Feet(NamedTuple):
    shifts: Array
    slopes: Array
    squares: Array  # of the distances
    step: Array  # Gauss and Newton's from there
    length: Array  # the share of it to try next
    turns: Array


def with_slopes(residuals: Residuals, shifts: Array, *, is_exact: bool) -> tuple[Array, Array]:
    """Of each residual by its own predictors."""
    ways = np.eye(len(shifts), dtype=shifts.dtype)[..., None] + jnp.zeros_like(shifts)
    if is_exact:
        pairs = [jax.jvp(residuals, (shifts,), (way,)) for way in ways]
        return pairs[0][0], jnp.stack([slope for _, slope in pairs])
    step = epsilon(shifts) ** 0.25
    rises = [residuals(shifts + step * way) - residuals(shifts - step * way) for way in ways]
    return residuals(shifts), jnp.stack(rises) / (2 * step)


def _at(residuals: Residuals, shifts: Array, is_exact: bool) -> tuple[Array, Array, Array, Array]:
    values, slopes = with_slopes(residuals, shifts, is_exact=is_exact)
    pull = (jnp.sum(slopes * shifts, axis=0) - values) / (1 + jnp.sum(slopes * slopes, axis=0))
    return (
        shifts,
        slopes,
        values * values + jnp.sum(shifts * shifts, axis=0),
        slopes * pull - shifts,
    )


def distances(
    residuals: Residuals,
    held: Residuals,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    *,
    is_exact: bool,
) -> Array:
    """Signed, and NaN where no foot is found. `held` is `residuals` without any derivative.

    A distance is stationary in its foot and in the normal there. So it has its exact slopes with
    both held, though not its curvature.
    """
    eps = float(np.finfo(dtype).eps)
    least = eps**_SETTLED

    def advance(feet: _Feet) -> _Feet:
        found = _at(held, feet.shifts + feet.length * feet.step, is_exact)
        is_nearer = found[2] <= feet.squares + eps**0.75 * (1 + feet.squares)
        # The secant through the last two steps says how long the next one should be.
        before = jnp.sum(feet.step * feet.step, axis=0)
        left = jnp.sum(found[3] * feet.step, axis=0)
        length = where(before > left, feet.length * before / (before - left), _LENGTHS[1])
        length = where(is_nearer, jnp.clip(length, *_LENGTHS), feet.length / 4)
        kept = (where(is_nearer, new, old) for new, old in zip(found, feet))
        return _Feet(*kept, length, feet.turns + 1)  # type: ignore[call-arg]

    def goes_on(feet: _Feet) -> Array:
        return jnp.any(jnp.abs(feet.step) > least) & (feet.turns < _MOST_STEPS)

    first = _at(held, jnp.zeros(shape, dtype), is_exact)
    feet = lax.while_loop(goes_on, advance, _Feet(*first, jnp.ones(shape[1], dtype), counter()))
    size = lax.rsqrt(1 + jnp.sum(feet.slopes * feet.slopes, axis=0))
    is_found = jnp.all(jnp.abs(feet.step) * feet.length <= eps**_UNSETTLED, axis=0)
    along = jnp.sum(feet.slopes * feet.shifts, axis=0)
    return (residuals(feet.shifts) - along) * where(is_found, size, np.nan)
