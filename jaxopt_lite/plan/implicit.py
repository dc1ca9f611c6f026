"""Derivatives of a solution, by the implicit function theorem and not through the iterations.

At a solution some equations F(z, data) = 0 hold, where z is x and the multipliers: the gradient of
the Lagrangian vanishes for free variables, and active bounds and constraints are met. For a root
they are the user's. So dz = -(dF/dz)^-1 (dF/ddata) ddata. Other fields follow from z and the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.constraints import lagrangian_gradient
from ..core.control import epsilon, where
from ..core.method import Needs, Point
from ..core.outcome import Fields
from ..core.problem import Problem
from ..core.status import Status

_DENSE_SIZE = 2000


class Stationary(NamedTuple):
    """One problem, of which the answer is a stationary point."""

    objective: Any
    problem: Problem
    conclude: Callable[[Point, Array, Problem], Fields]

    def concluded(self, at: Fields) -> Fields:
        """The fields as functions of the data, x and the multipliers."""
        objective, problem = self.objective, self.problem
        point = Point(at.x, objective.evaluate(at.x, problem, Needs.GRADIENT)[0])
        found = self.conclude(point, at.status, problem)
        if at.multipliers is None:
            return found
        own = objective.sign * at.multipliers
        return found.updated(objective.conclude_with(point, own, problem))


def changes_of(
    stationary: Callable[[Any, Fields], Stationary], fields: Fields, data: Any, change: Any
) -> Fields:
    """The tangents of one problem's fields. Its equations are `stationary(data, fields)`."""
    constrained, size = fields.multipliers is not None, len(fields.x)
    z = jnp.concatenate([fields.x, fields.multipliers]) if constrained else fields.x
    objective, problem, _ = stationary(data, fields)
    lower, upper = problem.region.sides(fields.x)
    on_lower, on_upper = (
        on & objective.rests_on_bounds for on in (fields.x <= lower, fields.x >= upper)
    )

    def answer(z: Array) -> Fields:
        return fields._replace(x=z[:size], multipliers=z[size:] if constrained else None)

    def equations(z: Array, data: Any) -> Array:
        x, (objective, problem, _) = z[:size], stationary(data, answer(z))
        evaluation, _ = objective.evaluate(x, problem, Needs.GRADIENT)
        gradient = evaluation.gradient
        if constrained:
            gradient = lagrangian_gradient(evaluation, objective.sign * z[size:])
        lower, upper = problem.region.sides(x)
        own = where(on_lower, x - lower, where(on_upper, x - upper, gradient))
        if not constrained:
            return own
        (lower, upper), multipliers = problem.sides, objective.sign * fields.multipliers
        active = (multipliers != 0) | (lower == upper)
        gap = evaluation.constraints - where(multipliers < 0, lower, upper)
        return jnp.concatenate([own, where(active, gap, z[size:])])

    # Both ways, so that the NaN of a row that was left out reaches no gradient by shared data.
    def unless_masked(tangents: Any) -> Any:
        return jax.tree.map(lambda a: where(fields.status == Status.MASKED, 0, a), tangents)

    change = unless_masked(change)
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
        found, wanted = stationary(data, answer(z)).concluded(answer(z)).named(), fields.named()
        real = {name: a for name, a in found.items() if name in wanted and a.dtype == z.dtype}
        return Fields(x=z[:size], **real)

    changes: Fields = unless_masked(jax.jvp(concluded, (z, data), (moved, change))[1])
    return changes
