"""Steps for a trust region: each lowers the model g'd + d'Hd/2 over |d| <= radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.control import counter, flag, where
from ..core.linalg import diagonal_matrix, dot, factor, norm

_MAX_FACTORS = 30


class Quadratic(NamedTuple):
    gradient: Array
    hessian: Array

    def decrease(self, step: Array) -> Array:
        return -dot(self.gradient + dot(self.hessian, step) / 2, step)

    def damped(self, damping: Array) -> Array:
        return self.hessian + diagonal_matrix(jnp.broadcast_to(damping, self.gradient.shape))

    @property
    def largest_eigenvalue(self) -> Array:
        """An upper bound on its size, by Gershgorin's discs."""
        return jnp.max(jnp.sum(jnp.abs(self.hessian), axis=1))


def levenberg_step(model: Quadratic, radius: Array) -> Array:
    """The solution of (H + damping I) d = -g that fills the radius, for a semidefinite H.

    1/|d| is concave in the damping, so Newton's iteration climbs to the root without safeguards.
    """

    def improve(carried: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, damping, _, count = carried
        factors = factor(model.damped(damping))
        step = -factors.solve(model.gradient)
        length = norm(step)
        unit = step / length
        damping += (length / radius - 1) / factors.inverse_form(unit)
        long = length > 1.1 * radius
        return long & (count < _MAX_FACTORS), damping, where(long, unit * radius, step), count + 1

    least = jnp.maximum(norm(model.gradient) / radius - model.largest_eigenvalue, 0)
    first = (flag(True), least, model.gradient, counter())
    return lax.while_loop(lambda carried: carried[0], improve, first)[2]
