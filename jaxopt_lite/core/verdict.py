"""What the end point of least squares is worth.

A first pass only says what it has doubts about. A careful pass examines the point.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import plateau
from .control import epsilon, first_status, flag, lazy_cond, where
from .convergence import any_relative_test, typical
from .linalg import diagonal, dot, entry
from .method import Evaluation, Point
from .outcome import Doubt
from .problem import Problem
from .rank import Orthogonalised, Triangle
from .status import Status
from .units import is_extreme

# A point is at rest if steps that cost this share of the residuals for each doubling of a parameter
# gain less than the second share of the cost.
_RESTRAINT, _AT_REST = 0.1, 1e-6
_RAN_AWAY = 100  # an error this many times a parameter that still wants to move says nothing
# A power of eps: the two sides of a kink lie well beyond the error of a search by values. The
# Jacobian changes between them by this many times more than a smooth one would.
_SIDE, _KINK = 0.45, 1e3
_BEYOND_DIFFERENCES, _KINK_BY_DIFFERENCES = 8, 10  # the same, in steps of a central difference
# A point is heavy if its rounding error is this many times the usual one. What it hides counts
# from this share of the cost, and from a step of this power of eps.
_HEAVY, _HIDDEN_GAIN, _VISIBLE_STEP = 1e6, 1e-4, 0.4
# A power of eps for what is left of a column's square beside the others, and the times by which
# a term exceeds the sum of all.
_FAINT, _CANCELLING = 0.6, 100
_EQUAL = 0.7  # a power of eps: what rounding makes of two variables that began alike


class Squares(Protocol):
    """What a verdict asks of `SquaresObjective`."""

    def residuals(self, x: Array, problem: Problem) -> Array: ...

    def cost(self, residuals: Array, problem: Problem) -> Array: ...

    def rounding(self, residuals: Array, problem: Problem) -> Array: ...

    def linearised(self, x: Array, problem: Problem) -> tuple[Array, Array, Array]: ...

    def normal_equations(self, residuals: Array, rows: Array, problem: Problem) -> Evaluation: ...

    def factored(
        self, residuals: Array, rows: Array, free: Array, problem: Problem
    ) -> Orthogonalised: ...


def _is_any(status: Array, *codes: Status) -> Array:
    return jnp.any(jnp.stack([status == int(code) for code in codes]))


def doubt(
    point: Point, status: Array, imprecise: Array, problem: Problem, *, of_status: bool = True
) -> Array:
    """A `Doubt`. Without `of_status`, only the cost has to be right."""
    value, squares = point.value, diagonal(point.hessian)
    free = problem.region.allows(point.x, -point.gradient)
    felt = free & (squares > 0)
    # A cost of 0 may be an underflow, unless the gradient is 0 too.
    exact = (value == 0) & jnp.all(felt & (point.gradient == 0) | ~free)
    unsafe = is_extreme(value) | jnp.any(felt & is_extreme(value / squares))
    unsafe = unsafe & ~exact | jnp.any(felt & is_extreme(squares))
    ended = _is_any(status, Status.CONVERGED, Status.MAX_STEPS, Status.STALLED)
    whole = ended & unsafe | (status == Status.NONFINITE_VALUE) & (value == np.inf)
    whole |= status == Status.NONFINITE_DERIVATIVE
    unproven = flag()
    if of_status:
        silent = plateau.without_effect(point, free)
        silent |= plateau.lost_in_rounding(point, free, problem.x0)
        whole |= ended & jnp.any(silent) & ~plateau.is_switched_off(point, free)
        whole |= (status == Status.STALLED) | (status == Status.MAX_STEPS) & imprecise
        unproven = (value > 0) & (jnp.any(silent) | _is_symmetric(point.x, free))
    digits = (status == Status.CONVERGED) & imprecise
    return first_status(
        (whole, Doubt.ALL),
        (digits, Doubt.DIGITS),
        ((status == Status.CONVERGED) & unproven, Doubt.UNPROVEN),
        (True, Doubt.NONE),
    )


def _is_symmetric(x: Array, free: Array) -> Array:
    """A variable that is 0, or equal to another, may have been held there by symmetry alone."""
    first, second = np.triu_indices(len(x), 1)
    are_equal = jnp.abs(x[first] - x[second]) <= epsilon(x) ** _EQUAL * jnp.abs(x[first])
    return jnp.any(free & (x == 0)) | jnp.any(are_equal & free[first] & free[second])


class Examined(NamedTuple):
    status: Array
    lost: Array  # parameters that have no effect, or are running away
    doubt: Array


def examine(
    objective: Squares, x: Array, status: Array, residuals: Array, rows: Array, problem: Problem
) -> Examined:
    """A stall may be all that rounding allows, and a success may be a plateau."""
    point, region = Point(x, objective.normal_equations(residuals, rows, problem)), problem.region
    free, start = region.allows(x, -point.gradient), region.clip(problem.x0)
    qr = objective.factored(residuals, rows, free, problem)
    rounding = objective.rounding(residuals, problem)
    at_rest, running, is_vague = _rest(point, qr, start, rounding, len(residuals))
    silent = plateau.without_effect(point, free)
    ended = _is_any(status, Status.CONVERGED, Status.STALLED)
    inexact = ended & (point.value > rounding)

    def tried(x: Array, k: Array) -> plateau.Tried:
        residuals, rows, _ = objective.linearised(x, problem)
        others = free & (lax.iota(np.int32, len(x)) != k)
        refit = region.clip(x + objective.factored(residuals, rows, others, problem).newton)
        after = objective.cost(objective.residuals(refit, problem), problem)
        return plateau.Tried(objective.cost(residuals, problem), entry(rows, k), after)

    dof = jnp.sum(residuals != 0, dtype=x.dtype) - len(x)
    undetermined = inexact & free & (~qr.determined | running)
    flat = plateau.is_plateau(point, silent & inexact, undetermined, start, region, dof, tried)
    flat |= plateau.has_collapsed(rows, undetermined)
    flat &= ~plateau.is_switched_off(point, free)
    hidden = _is_hidden_by_weight(objective, x, residuals, rows, free, problem)
    status = first_status(
        (~ended, status),
        (flat | ~problem.units.fits, Status.FLAT),
        (inexact & (qr.overlooked | _has_run_out_of_digits(x, rows, qr)), Status.STALLED),
        (ended & hidden, Status.STALLED),
        (at_rest & any_relative_test(problem.limits), Status.CONVERGED),
        (True, status),
    )
    lost = silent | running | is_vague & inexact
    lost |= plateau.lost_in_rounding(point, free, start, rounding)
    unproven = (status == Status.CONVERGED) & jnp.any(free & ~qr.determined)
    unproven |= _is_any(status, Status.CONVERGED, Status.FLAT) & _is_symmetric(x, free)
    unproven &= inexact
    return Examined(status, lost, first_status((unproven, Doubt.UNPROVEN), (True, Doubt.NONE)))


def _rest(
    point: Point, qr: Orthogonalised, start: Array, rounding: Array, points: int
) -> tuple[Array, Array, Array]:
    """Whether nothing is to be gained close by, which parameters would gain far away, and which
    have errors that dwarf them."""
    triangle, nothing = Triangle.of(qr), _AT_REST * point.value + rounding
    size = jnp.maximum(jnp.abs(point.x), typical(start))
    at_rest = triangle.damped_promise(_RESTRAINT * jnp.sqrt(2 * point.value) / size) <= nothing
    errors = jnp.sqrt(diagonal(qr.inverse) * 2 * point.value / points) * qr.unit
    running = (triangle.promise > nothing) & (errors > _RAN_AWAY * jnp.abs(point.x))
    return at_rest, running & at_rest, errors * jnp.sqrt(epsilon(errors)) > size


def _has_run_out_of_digits(x: Array, rows: Array, qr: Orthogonalised) -> Array:
    """Whether a column was dropped only as the last of a series, like the powers of a year.

    Beside a parameter that is truly redundant, the other columns are clear or no terms cancel.
    """
    is_dropped = jnp.any((qr.unit > 0) & ~qr.kept)
    is_faint = jnp.any(qr.kept & (qr.factors.pivots < epsilon(x) ** _FAINT))
    whole = dot(rows.T, x)
    cancels = jnp.max(dot(rows, rows) * x * x) > _CANCELLING**2 * dot(whole, whole)
    return is_dropped & is_faint & cancels


def _is_hidden_by_weight(
    objective: Squares, x: Array, residuals: Array, rows: Array, free: Array, problem: Problem
) -> Array:
    """Whether the rounding of a few very heavy points hides a gain at the others."""
    errors = plateau.ROUNDINGS * epsilon(x) * dot(jnp.abs(rows).T, jnp.abs(x))
    logs = jnp.log(where(errors > 0, errors, 1))
    usual = jnp.exp(jnp.sum(logs) / jnp.sum(errors > 0, dtype=x.dtype))
    heavy = errors > _HEAVY * usual

    def has_gain() -> Array:
        others = where(heavy, 0, residuals)
        model = Triangle.of(objective.factored(others, rows, free, problem))
        cost, size = objective.cost(others, problem), jnp.maximum(jnp.abs(x), typical(problem.x0))
        gain = model.damped_promise(_RESTRAINT * jnp.sqrt(2 * cost) / size)
        tolerance = jnp.maximum(problem.limits.xtol, epsilon(x) ** _VISIBLE_STEP)
        moves = jnp.any(jnp.abs(model.newton) > tolerance * size)
        return moves & (gain > jnp.maximum(problem.limits.ftol, _HIDDEN_GAIN) * cost)

    is_blurred = jnp.any(heavy) & jnp.all(~heavy | (jnp.abs(residuals) <= _HEAVY * errors))
    return lazy_cond(is_blurred, has_gain, flag())


def across_kink(
    objective: Squares, x: Array, status: Array, problem: Problem
) -> tuple[Array, Array, Array]:
    """The residuals, the Jacobians to either side of x, and STALLED unless a kink lies between."""
    residuals, rows, _ = objective.linearised(x, problem)
    squares, share = dot(rows, rows), epsilon(x) ** _SIDE
    least_jump = _KINK * share
    if problem.limits.noise is not None:  # a difference that spans the kink blends its sides
        share = _BEYOND_DIFFERENCES * problem.limits.noise ** (1 / 3)
        least_jump = _KINK_BY_DIFFERENCES * share
    errors = where(squares > 0, jnp.sqrt(dot(residuals, residuals) / squares), 0)
    # Uneven, so that the way across does not run along the kink.
    step = share * jnp.maximum(jnp.abs(x), errors) / (1 + 0.618 * lax.iota(x.dtype, len(x)))
    places = problem.region.clip(x + jnp.asarray([[-1], [1], [-16], [16]], x.dtype) * step)
    found = lax.map(lambda place: objective.linearised(place, problem)[1], places)
    near, far = (dot(change, change) for change in found[1::2] - found[::2])
    # Unlike a steep but smooth change, a jump does not grow with the distance.
    jumps = jnp.any((near > least_jump**2 * squares) & (far < 4 * near))
    felt = jnp.any(found[:2] != 0, (0, 2)) | problem.region.touches(x)
    is_kink = jumps & jnp.all(jnp.isfinite(found)) & jnp.all(felt)
    return residuals, found[:2], where(is_kink, status, int(Status.STALLED))
