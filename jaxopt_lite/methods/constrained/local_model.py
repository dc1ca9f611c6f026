"""The quadratic program of one SQP step: scaled, made convex, and relaxed if it has no solution."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, flag, tiny, where
from ...core.linalg import (
    Factor,
    diagonal,
    diagonal_matrix,
    dot,
    factor,
    outer,
    products,
    symmetric,
)
from ...core.method import Context, Point
from ..subproblems import Quadratic
from .quadratic_program import QpSolution, solve_program

# Making H definite. The scaling leaves its diagonal at most 1, so these are free of units.
_LEAST_POWER = 0.5  # of eps: a curvature below this has lost half of its digits
# Mild stiffening is tried first, since the strong one costs digits; shifts go with the mild one.
_MILD_STIFFNESS, _STRONG_STIFFNESS = 10, 1e3
_FIRST_SHIFT = 100  # times that least curvature: enough for an H that is merely singular
_INDEFINITE_SHIFT = 1e-3  # if that fails H is indefinite, and the shifts below this are skipped
_SHIFT_GROWTH = 4  # trades factorisations against shifting by more than is needed
_MAX_SHIFTS = 40  # ends the loop where H has overflowed
_PIVOT_SHARE = 0.3  # of the shift: a barely definite matrix would give a huge step
_CONVEX_SHIFT = 1e-4  # a shift up to this mends singularity, and is no sign of a saddle
_FLATTENING_LAG = 1e3  # so that it takes a few good steps, since the first multipliers are poor
_FLATTEST = 1e-3  # it still has to make the step unique where no constraint does

_LEAST_SIZE_POWER = (
    0.5  # of the least normal number: a smaller size of f would underflow in squares
)
_SIDE_ERROR = 1e3  # the error of a constraint's value, in roundings of its terms
# A step this many times the size of x meets the constraints only through a nearly zero gradient.
_LONGEST_STEP = 1e8


class QpStep(NamedTuple):
    step: Array
    multipliers: Array
    bound_multipliers: Array
    damping: Array  # with what it took to make the model convex
    convex: Array  # along the active constraints, without damping
    restoring: Array  # the step only lowers the violation


class _Inequalities(NamedTuple):
    """lower <= matrix d <= upper: the linearised constraints, and then any bounds."""

    matrix: Array
    lower: Array
    upper: Array
    guess: Array  # at the multipliers
    softness: Array  # while feasibility is restored; 0 for the bounds, which always hold
    errors: Array  # of the sides


class _Convexification(NamedTuple):
    again: Array
    stiffness: Array
    shift: Array
    attempts: Array
    factors: Factor


def _convexified(hessian: Array, stiffening: Array, damping: Array) -> _Convexification:
    """Definite factors of H + stiffness * stiffening + shift * I, where shift >= damping.

    Stiffening across the active constraints leaves the step as it is, so it is tried first.
    """
    least = epsilon(hessian) ** _LEAST_POWER

    def attempt(last: _Convexification) -> _Convexification:
        shift, count = last.shift, last.attempts
        shifts = diagonal_matrix(jnp.full(len(hessian), shift))
        factors = factor(hessian + last.stiffness * stiffening + shifts)
        least_pivot = where(count == 0, least**0.5, _PIVOT_SHARE * shift)
        again = ~jnp.all(factors.pivots > least_pivot) & (count < _MAX_SHIFTS)
        stiffness = where(count == 1, _STRONG_STIFFNESS, jnp.full_like(shift, _MILD_STIFFNESS))
        floor = where(count == 2, _FIRST_SHIFT * least, jnp.full_like(shift, _INDEFINITE_SHIFT))
        return _Convexification(
            again=again,
            stiffness=where(again, stiffness, last.stiffness),
            shift=where(again & (count >= 2), jnp.maximum(_SHIFT_GROWTH * shift, floor), shift),
            attempts=count + 1,
            factors=factors,
        )

    blank = Factor(hessian, hessian[0], hessian[0])
    first = _Convexification(
        again=flag(True), stiffness=0 * damping, shift=damping, attempts=counter(), factors=blank
    )
    return lax.while_loop(lambda last: last.again, attempt, first)


def _is_convex(shift: Array, damping: Array) -> Array:
    return shift <= jnp.maximum(damping, _CONVEX_SHIFT)


def plan_step(
    point: Point,
    context: Context,
    *,
    needed: Array,
    values: Array,
    multipliers: Array,
    last: QpStep,
    damping: Array,
    size: Array,
    scales: Array,
    reach: Array,
    restoring: Array,
) -> QpStep:
    """A new plan where one is `needed`. If its constraints conflict, it restores feasibility.

    `values` and `scales` are those of the constraints, and `size` is that of the changes in f.
    """
    hessian = symmetric(point.hessian)
    if context.limits.x_scale is not None:
        reach = context.limits.x_scale
    elif context.region.bounded:  # a small start says nothing against a box that is wider
        width = context.region.upper - context.region.lower
        reach = where(width < np.inf, jnp.maximum(reach, jnp.minimum(width, 1)), reach)
    natural = _natural_units(point, hessian, multipliers, size, reach)
    rows = _linearised(point, values, last, scales, reach, context)

    def attempt(carried: tuple[Array, QpStep]) -> tuple[Array, QpStep]:
        restoring = carried[1].restoring
        unit = where(restoring, reach, natural)
        model = Quadratic(
            gradient=where(restoring, 0, point.gradient * unit),
            hessian=where(restoring, 0, hessian * outer(unit, unit)),
        )
        solution, shift = _solved(
            model, rows._replace(matrix=rows.matrix * unit), damping, restoring
        )
        step, count = solution.step * unit, len(values)
        if context.region.bounded:  # exactly onto the bounds that hold
            of_bounds = solution.multipliers[count:]
            step = where(
                of_bounds > 0, rows.upper[count:], where(of_bounds < 0, rows.lower[count:], step)
            )
        else:
            of_bounds = jnp.zeros_like(step)
        violated = jnp.any((rows.lower > 0) | (rows.upper < 0))
        usable = solution.consistent & jnp.all(jnp.abs(step) < _LONGEST_STEP * jnp.max(reach))
        again = ~restoring & violated & ~usable
        return again, QpStep(
            step=step,
            multipliers=solution.multipliers[:count],
            bound_multipliers=of_bounds,
            damping=shift,
            convex=_is_convex(shift, damping),
            restoring=restoring | again,
        )

    return lax.while_loop(lambda c: c[0], attempt, (needed, last._replace(restoring=restoring)))[1]


def _natural_units(
    point: Point, hessian: Array, multipliers: Array, size: Array, reach: Array
) -> Array:
    """Units in which H's diagonal is at most 1. Where it is small, a variable's size sets them."""
    forces = dot(jnp.abs(point.evaluation.jacobian.T), jnp.abs(multipliers))
    size = jnp.maximum(size, jnp.max(forces * reach))
    size = where(size > tiny(size) ** _LEAST_SIZE_POWER, size, 1)
    return lax.rsqrt(jnp.maximum(jnp.abs(diagonal(hessian)), size / reach**2))


def _linearised(
    point: Point, values: Array, last: QpStep, scales: Array, reach: Array, context: Context
) -> _Inequalities:
    x, matrix = point.x, point.evaluation.jacobian
    lower, upper = context.sides.lower - values, context.sides.upper - values
    guess, softness = where(last.restoring, 0, last.multipliers), scales * scales
    if context.region.bounded:
        matrix = jnp.concatenate([matrix, jnp.eye(len(x), dtype=x.dtype)])
        lower = jnp.concatenate([lower, context.region.lower - x])
        upper = jnp.concatenate([upper, context.region.upper - x])
        guess = jnp.concatenate([guess, where(last.restoring, 0, last.bound_multipliers)])
        softness = jnp.concatenate([softness, jnp.zeros_like(x)])
    errors = _SIDE_ERROR * epsilon(x) * dot(jnp.abs(matrix), reach)
    return _Inequalities(
        matrix=matrix, lower=lower, upper=upper, guess=guess, softness=softness, errors=errors
    )


def _solved(
    model: Quadratic, rows: _Inequalities, damping: Array, restoring: Array
) -> tuple[QpSolution, Array]:
    """The solution of the program once it is convex, and the shift that this took."""
    matrix, is_broken = rows.matrix, (rows.lower > 0) | (rows.upper < 0)
    squares, target = dot(matrix, matrix), where(rows.guess < 0, rows.lower, rows.upper)
    active = ~restoring & ((rows.guess != 0) | (rows.lower == rows.upper))
    active = active & (squares > 0) & (jnp.abs(target) < np.inf)
    # There may be more broken rows than an active set has room for, so their squares are the model.
    is_squared = restoring & is_broken & (rows.softness > 0)
    weights = where(is_squared, 1 / rows.softness, where(active, 1 / squares, 0))
    target = where(is_squared, jnp.clip(0, rows.lower, rows.upper), where(active, target, 0))
    stiffening = symmetric(products(matrix.T * jnp.sqrt(weights))[0])
    pull = dot(matrix.T, weights * target)
    hessian, stiffening = (
        where(restoring, stiffening, model.hessian),
        where(restoring, 0, stiffening),
    )
    convex = _convexified(hessian, stiffening, damping)
    # A shift that mends one direction shortens the step in all. While steps succeed, as the damping
    # tells, the whole model is flattened, so that they reach the constraints that end them.
    flatness = jnp.clip(_FLATTENING_LAG * damping / convex.shift, _FLATTEST, 1)
    flatness = where(restoring | _is_convex(convex.shift, damping), 1, flatness)
    solution = solve_program(
        convex.factors._replace(inverse=convex.factors.inverse / flatness),
        gradient=model.gradient - where(restoring, 1, convex.stiffness * flatness) * pull,
        rows=matrix,
        lower=where(is_squared, -np.inf, rows.lower),
        upper=where(is_squared, np.inf, rows.upper),
        guess=where(restoring, 0, rows.guess),
        softness=where(restoring, rows.softness, 0),
        errors=rows.errors,
    )
    return solution, convex.shift
