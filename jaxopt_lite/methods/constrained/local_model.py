"""The quadratic program of one SQP step: scaled, made convex, and relaxed if it has no solution."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, flag, tiny, where
from ...core.linalg import Factor, diagonal, diagonal_matrix, dot, factor, outer, symmetric
from ...core.method import Context, Point
from .quadratic_program import solve_program

_MAX_SHIFTS = 40


class Plan(NamedTuple):
    step: Array
    multipliers: Array
    bound_multipliers: Array
    damping: Array  # with what it took to make the model convex
    convex: Array  # along the active constraints, without damping
    restoring: Array  # the step only lowers the violation


def _convexified(hessian: Array, stiffening: Array, damping: Array) -> tuple[Factor, Array, Array]:
    """Factors of H + a stiffening + b I, and a and b.

    Stiffening across the active constraints leaves the step as it is, so it is tried first.
    """
    least = epsilon(hessian) ** 0.5

    def attempt(
        carried: tuple[Array, Array, Array, Array, Factor],
    ) -> tuple[Array, Array, Array, Array, Factor]:
        _, stiffness, shift, count, _ = carried
        factors = factor(
            hessian + stiffness * stiffening + diagonal_matrix(jnp.full(len(hessian), shift))
        )
        again = ~jnp.all(factors.pivots > where(count == 0, least**0.5, 0.3 * shift)) & (
            count < _MAX_SHIFTS
        )
        stiffness = where(again, where(count == 1, 1e3, jnp.full_like(shift, 10)), stiffness)
        shift = where(
            again & (count >= 2),
            jnp.maximum(4 * shift, where(count == 2, 100 * least, jnp.full_like(shift, 1e-3))),
            shift,
        )
        return again, stiffness, shift, count + 1, factors

    blank = Factor(hessian, hessian[0], hessian[0])
    _, stiffness, shift, _, factors = lax.while_loop(
        lambda c: c[0], attempt, (flag(True), 0 * damping, damping, counter(), blank)
    )
    return factors, stiffness, shift


def plan_step(
    needed: Array,
    point: Point,
    values: Array,
    multipliers: Array,
    last: Plan,
    damping: Array,
    size: Array,
    scales: Array,
    reach: Array,
    restoring: Array,
    context: Context,
) -> Plan:
    """`values` are those of the constraints, and `size` is that of the changes in f."""
    x, count, (lower, upper) = point.x, len(values), context.sides
    hessian = symmetric(point.hessian)
    size = jnp.maximum(
        size, jnp.max(dot(jnp.abs(point.evaluation.jacobian.T), jnp.abs(multipliers)) * reach)
    )
    size = where(size > tiny(x) ** 0.5, size, 1)
    natural = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(hessian)), size / reach**2))
    rows, lower, upper = point.evaluation.jacobian, lower - values, upper - values
    guess, softness = where(last.restoring, 0, last.multipliers), scales * scales
    if context.region.bounded:
        rows = jnp.concatenate([rows, jnp.eye(len(x), dtype=x.dtype)])
        lower = jnp.concatenate([lower, context.region.lower - x])
        upper = jnp.concatenate([upper, context.region.upper - x])
        guess = jnp.concatenate([guess, where(last.restoring, 0, last.bound_multipliers)])
        softness = jnp.concatenate([softness, jnp.zeros_like(x)])

    errors = 1e3 * epsilon(x) * dot(jnp.abs(rows), reach)

    def attempt(carried: tuple[Array, Plan]) -> tuple[Array, Plan]:
        restoring = carried[1].restoring
        unit = where(restoring, reach, natural)
        scaled = rows * unit
        squares, target = dot(scaled, scaled), where(guess < 0, lower, upper)
        active = (
            ~restoring
            & ((guess != 0) | (lower == upper))
            & (squares > 0)
            & (jnp.abs(target) < np.inf)
        )
        weights, target = where(active, 1 / squares, 0), where(active, target, 0)
        stiffening = symmetric(dot((scaled.T * weights)[:, None], scaled.T))
        curvature = where(restoring, 0, hessian * outer(unit, unit))
        factors, stiffness, shift = _convexified(curvature, stiffening, damping)
        gradient = where(restoring, 0, point.gradient * unit) - stiffness * dot(
            scaled.T, weights * target
        )
        solution = solve_program(
            factors,
            gradient,
            scaled,
            lower,
            upper,
            where(restoring, 0, guess),
            where(restoring, softness, 0),
            errors,
        )
        step, found = solution.step * unit, solution.multipliers
        pressed = found[count:] if context.region.bounded else jnp.zeros_like(x)
        if context.region.bounded:  # exactly onto the bounds that hold
            step = where(pressed > 0, upper[count:], where(pressed < 0, lower[count:], step))
        broken = jnp.any((lower > 0) | (upper < 0))
        again = (
            ~restoring
            & broken
            & ~(solution.consistent & jnp.all(jnp.abs(step) < 1e8 * jnp.max(reach)))
        )
        convex = shift <= jnp.maximum(damping, 1e-4)
        return again, Plan(step, found[:count], pressed, shift, convex, restoring | again)

    return lax.while_loop(lambda c: c[0], attempt, (needed, last._replace(restoring=restoring)))[1]
