"""Integrals by Gauss's rule, on panels that are halved until each is smooth."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import choose, counter, epsilon, tiny, where
from .sensitivities import Jet, Jets, Roughness
from .switches import MOVING, TIME, Switches

_POINTS = 33  # odd, since users put a narrow peak in the middle, where SciPy has a node
_TOLERANCE = {4: 1e-5, 8: 1e-10}  # of the integral of |f|, by the bytes of a float
# After so many panels the integrand is taken for noisy, and the user's own tolerance will do.
_USUAL_PANELS, _MOST_PANELS = 400, 4000
_PESSIMISM, _POWER = 200, 1.5  # QUADPACK's, from the last terms of a panel to its error


def _rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes in (0, 1), and weights for the integral and for two last terms of its series."""
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    series = np.polynomial.legendre.legvander(nodes, _POINTS - 1)[:, [0, -2, -1]]
    return (nodes + 1) / 2, series * weights[:, None] / 2 * [1, _POINTS**0.5, _POINTS**0.5]


class _Walk(NamedTuple):
    done: Array
    width: Array
    total: Array
    size: Array  # about the integral of |f|
    panels: Array


@dataclasses.dataclass(frozen=True)
class Quadrature:
    """A `Loop`. Its operands are both limits, two tolerances, and those of the integrand."""

    integrand: Callable[..., Array]
    # The sign of the first limit if it is infinite, or 0. Only there has u digits for a slow tail.
    endless: int
    widest: float  # of a panel

    def roughness(self, operands: Sequence[Array], moving: Sequence[bool]) -> Roughness:
        causes = [TIME | MOVING * any(moving[:2]), *(MOVING * m for m in moving[4:])]
        switches = Switches(self.integrand, (operands[0], *operands[4:]), causes)
        return Roughness.HIDDEN if switches.move else Roughness.SMOOTH

    def _place(self, u: Array, a: Array, b: Array) -> tuple[Array, Array]:
        """x and its slope. Both ends are approached as a square, which mends a root's pole."""
        share, rest, slope = u * u * (3 - 2 * u), (1 - u) ** 2 * (1 + 2 * u), 6 * u * (1 - u)
        if self.endless:
            return b + self.endless * rest / share, -self.endless * (slope / share) / share
        return where(u < 0.5, a + (b - a) * share, b - (b - a) * rest), (b - a) * slope

    def _panel(self, jets: Jets, start: Array, width: Array) -> tuple[Array, Array, Array]:
        """Its integral, its error and the integral of |f|."""

        def add(sums: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
            def term(operands: Sequence[Array]) -> Array:
                x, slope = self._place(start + width * row[0], *operands[:2])
                return where(slope == 0, 0, self.integrand(x, *operands[4:])) * slope * width

            jet = jets.through(term).stacked()
            return (sums[0] + row[1][:, None] * jet, sums[1] + row[1][0] * jnp.abs(jet)), None

        rows, zeros = (
            [a.astype(start.dtype) for a in _rule()],
            jnp.zeros(1 + jets.count, start.dtype),
        )
        (series, size), _ = lax.scan(add, (jnp.stack([zeros] * 3), zeros), rows)
        last, size = lax.stop_gradient((jnp.sum(jnp.abs(series[1:]), axis=0), size))
        share = jnp.minimum(_PESSIMISM * last / (size + tiny(size)), 1)
        return series[0], size * share**_POWER, size

    def run(self, jets: Jets, tighter: float = 1.0) -> Jet:
        absolute, relative = lax.stop_gradient(jets.operands[2:4])
        zero = jnp.zeros_like(absolute)
        own = jnp.minimum(_TOLERANCE[zero.dtype.itemsize], where(relative > 0, relative, 1))
        own = jnp.maximum(own * tighter, 100 * epsilon(zero))

        def step(walk: _Walk) -> _Walk:
            part, errors, size = self._panel(jets, walk.done, walk.width)
            size = jnp.fmax(walk.size, size)
            allowed = own * jnp.maximum(size, size[0])
            asked = jnp.maximum(absolute, relative * size)
            allowed = where(walk.panels > _USUAL_PANELS, jnp.maximum(allowed, asked), allowed)
            # A derivative that does not exist must not hold up the value.
            is_good = ~jnp.any(errors > allowed) & (walk.width <= self.widest)
            done, double = walk.done + walk.width, 2 * walk.width
            joins = (jnp.floor(done / double) * double == done) & (double <= self.widest)
            taken = walk._replace(
                done=done, width=where(joins, double, walk.width), total=walk.total + part
            )
            after = choose(is_good, taken, walk._replace(width=walk.width / 2))
            return after._replace(size=size, panels=walk.panels + 1)

        def goes_on(walk: _Walk) -> Array:
            return (walk.done < 1) & (walk.panels < _MOST_PANELS) & jnp.isfinite(walk.total[0])

        zeros = jnp.zeros(1 + jets.count, zero.dtype)
        walk = lax.while_loop(goes_on, step, _Walk(zero, zero + 1, zeros, zeros, counter()))
        total = where(walk.done >= 1, walk.total, np.nan)
        return Jet(total[0], total[1:] if jets.count else None)
