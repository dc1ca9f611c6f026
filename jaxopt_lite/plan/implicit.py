"""Derivatives of a solution, by the implicit function theorem and not through the iterations.

At a solution some equations F(z, data) = 0 hold, where z is x and the multipliers: the gradient of
the Lagrangian vanishes for free variables, and active bounds and constraints are met. So
dz = -(dF/dz)^-1 (dF/ddata) ddata. The other fields are functions of z and the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.constraints import ConstrainedObjective, lagrangian_gradient
from ..core.control import epsilon, where
from ..core.method import Needs, Point
from ..core.outcome import Fields

_DENSE_SIZE = 2000


def changes_of(objective: Any, fields: Fields, rebuilt: Any, data: Any, change: Any) -> Fields:
    """The tangents of one problem's fields. `rebuilt(data)` is the problem."""
    constrained = isinstance(objective, ConstrainedObjective)
    size = len(fields.x)
    problem = rebuilt(data)
    z = (
        jnp.concatenate([fields.x, objective.sign * fields.multipliers])
        if constrained
        else fields.x
    )
    lower, upper = problem.region.sides(fields.x)
    on_lower, on_upper, multipliers = fields.x <= lower, fields.x >= upper, z[size:]

    def equations(z: Array, data: Any) -> Array:
        x, problem = z[:size], rebuilt(data)
        evaluation, _ = objective.evaluate(x, problem, Needs.GRADIENT)
        gradient = lagrangian_gradient(evaluation, z[size:]) if constrained else evaluation.gradient
        lower, upper = problem.region.sides(x)
        own = where(on_lower, x - lower, where(on_upper, x - upper, gradient))
        if not constrained:
            return own
        lower, upper = problem.sides
        active = (multipliers != 0) | (lower == upper)
        gap = evaluation.constraints - where(multipliers < 0, lower, upper)
        return jnp.concatenate([own, where(active, gap, z[size:])])

    push = jax.jvp(lambda data: equations(z, data), (data,), (change,))[1]
    failure = where(fields.status == 0, 1, jnp.full((), np.nan, z.dtype))
    if len(z) <= _DENSE_SIZE:
        matrix = jax.jacfwd(equations)(z, data)
        # Redundant constraints make the multipliers ambiguous, but not x.
        slack = epsilon(z) * jnp.max(jnp.abs(matrix), axis=1) * (np.arange(len(z)) >= size)
        moved = -jnp.linalg.solve(matrix - jnp.diag(slack), push) * failure
    else:
        _, product = jax.linearize(lambda z: equations(z, data), z)
        moved = -jax.scipy.sparse.linalg.bicgstab(product, push, tol=epsilon(z) ** 0.7)[0] * failure

    def concluded(z: Array, data: Any) -> Fields:
        x, problem = z[:size], rebuilt(data)
        point = Point(x, objective.evaluate(x, problem, Needs.GRADIENT)[0])
        found = objective.conclude(point, fields.status, problem)
        if constrained:
            found = found.updated(objective.conclude_with(point, z[size:], problem))
        wanted = fields.named()
        real = {
            name: v for name, v in found.named().items() if name in wanted and v.dtype == x.dtype
        }
        return Fields(x=x, **real)

    changes: Fields = jax.jvp(concluded, (z, data), (moved, change))[1]
    return changes
