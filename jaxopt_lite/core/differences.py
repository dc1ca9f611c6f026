"""Finite differences that stay inside the bounds."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bounds import Region
from .control import counter, epsilon, flag, where
from .linalg import entry


def differences(
    function: Callable[[Array], Array],
    x: Array,
    value: Array,
    region: Region,
    x0: Array,
    *,
    central: bool,
    precision: float | None = None,
    shares: Array | None = None,
) -> tuple[Array, Array]:
    """The derivatives of `function`, a row for each variable, and the number of calls made.

    `precision` is the relative error of its values, by default that of the float type. `shares`
    of the variables are the first steps, if the user chose them.
    """
    precision = precision or epsilon(x)
    relative = precision ** (1 / 3 if central else 1 / 2)
    # The start is the only hint of a variable's units once the variable is near 0.
    typical = where((x0 != 0) & (jnp.abs(x0) < 1), jnp.abs(x0), 1)
    lower, upper = region.sides(x)

    def column(k: Array) -> tuple[Array, Array]:
        here, low, high = entry(x, k), entry(lower, k), entry(upper, k)

        def change(offset: Array) -> tuple[Array, Array]:
            moved = jnp.clip(here + offset, low, high)
            at = function(where(lax.iota(np.int32, len(x)) == k, moved, x))
            return moved - here, at - value

        def attempt(carried: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
            _, step, _, calls = carried
            both_fit = (here - step >= low) & (here + step <= high)
            room = jnp.maximum(high - here, here - low)
            reach = jnp.minimum(step, room / 2 if central else room)
            reach = where(high - here >= (2 * reach if central else reach), reach, -reach)
            if central:
                offsets = jnp.stack([reach, where(both_fit, -reach, 2 * reach)])
                (a, b), (rise, other) = lax.map(change, offsets)
                slope = (rise / a * b - other / b * a) / (b - a)
                # At the edge of the function's domain one side is all there is.
                one_sided = where(jnp.isfinite(rise), rise / a, other / b)
                slope = where(jnp.isfinite(slope), slope, one_sided)
            else:
                a, rise = change(reach)
                slope = rise / a
            # A step that is lost in rounding says nothing, as from a start of 1e-12 in units of 1.
            lost = jnp.all(jnp.abs(rise) <= 4 * precision * jnp.abs(value))
            again = lost & (100 * step <= relative)
            return again, 100 * step, where(low < high, slope, 0), calls + 1 + central

        step = relative * jnp.maximum(jnp.abs(here), entry(typical, k))
        if shares is not None:
            step = where(here != 0, entry(shares, k) * jnp.abs(here), step)
        first = (flag(True), step, jnp.zeros_like(value), counter())
        return lax.while_loop(lambda carried: carried[0], attempt, first)[2:]  # type: ignore[arg-type]

    rows, calls = lax.map(column, lax.iota(np.int32, len(x)))
    return rows, jnp.sum(calls, dtype=np.int32)
