"""Minimise g'd + d'Bd/2 subject to lower <= A d <= upper, for a definite B.

An active-set method on the dual, whose only constraints are the signs of the multipliers. It starts
from the last multipliers, so near a solution it takes one factorisation. Dependent rows are fine:
a trace of damping turns their singular direction into a long step that drops one of them.
Only the active rows are factored, so the cost is linear in the number of the others.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, flag, where
from ...core.linalg import (
    Factor,
    diagonal_matrix,
    dot,
    factor,
    norm,
    products,
    restricted,
    symmetric,
)
from ...core.marked import marked

# These three are multiples of eps, for rows that are scaled to length 1.
_ROUNDING = (
    16  # the error of a product of rows; damping by as much keeps their Gram matrix definite
)
_SOLVE_ERROR = 1e3  # the error of a result that has been through a factorisation
_DEPENDENT_PIVOT = 1e4  # a pivot below this is damping and rounding alone
# Multipliers that exceed their net effect by this power of eps cancel, and make a bad warm start.
_CANCELLATION_POWER = -0.3
# Rounding can make an active set cycle. Each row may enter and leave a few times before it ends.
_PIVOTS_PER_ROW, _SPARE_PIVOTS = 5, 20
# The rows are consistent if the step leaves no more than this share of their violation.
_VIOLATION_LEFT = 1e-3
# Active rows beyond the number of variables: one that enters, and a few redundant equalities. Up to
# the second number of rows, it is cheaper to factor them all than to pick some.
_SPARE_ROWS, _FEW_ROWS = 4, 12


class QpSolution(NamedTuple):
    step: Array
    multipliers: Array  # positive at an upper side
    consistent: Array


class _Dual(NamedTuple):
    """The program in variables in which B = I, with each row scaled to length 1."""

    gradient: Array
    rows: Array
    lower: Array
    upper: Array
    equal: Array  # the row is an equality
    softness: Array
    errors: Array  # of the sides, before scaling
    unit: Array  # the factor by which each row was scaled

    @property
    def room(self) -> int:
        """For so many active rows."""
        count, size = self.rows.shape
        return min(count, max(size + _SPARE_ROWS, _FEW_ROWS))

    def step(self, multipliers: Array) -> Array:
        return -self.gradient - dot(self.rows.T, multipliers)

    def values(self, step: Array, multipliers: Array) -> Array:
        """A d less the slack of soft rows."""
        return dot(self.rows, step) - self.softness * multipliers

    def rounding(self, multipliers: Array) -> Array:
        """The error of those values."""
        terms = jnp.abs(self.gradient) + dot(jnp.abs(self.rows.T), jnp.abs(multipliers))
        return _ROUNDING * epsilon(terms) * dot(jnp.abs(self.rows), terms)

    def correction(self, active: Array, residual: Array) -> Array:
        """The change in the multipliers that removes the residual of the active rows.

        A dependent row that disagrees with the others only by rounding is left to them.
        """
        eps, own = epsilon(residual), where(active, residual, 0)
        errors = self.errors * self.unit + _SOLVE_ERROR * eps * jnp.abs(residual)
        noise, rows, softness = jnp.max(where(active, errors, 0)), self.rows, self.softness
        is_picked = self.room < len(active)
        if is_picked:
            places = where(active, jnp.cumsum(active, dtype=np.int32) - 1, self.room)
            picks = (
                jnp.zeros(self.room, np.int32)
                .at[places]
                .set(lax.iota(np.int32, len(active)), mode="drop")
            )
            rows, softness, own = (
                a.at[picks].get(mode="promise_in_bounds") for a in (rows, softness, own)
            )
            active = lax.iota(np.int32, self.room) < jnp.sum(active, dtype=np.int32)
        gram = symmetric(products(rows)[0]) + diagonal_matrix(softness + _ROUNDING * eps)
        factors = factor(restricted(gram, active))
        own = factors.forward(where(active, own, 0))
        own = where((factors.pivots < _DEPENDENT_PIVOT * eps) & (jnp.abs(own) <= noise), 0, own)
        change = factors.backward(own * factors.inverse)
        return change.at[places].get(mode="fill", fill_value=0) if is_picked else change


class _ActiveSet(NamedTuple):
    """An inequality's multiplier is 0 or has the sign of its side."""

    again: Array
    multipliers: Array
    values: Array  # of the rows, with these multipliers
    sides: Array  # 1 at the upper side, -1 at the lower, and 0 for an inactive row
    pivots: Array  # changes of the set so far
    is_cold: Array  # it began empty, so that even an equality entered only if it was violated


def solve_program(
    factors: Factor,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    guess: Array,
    softness: Array,
    errors: Array,
) -> QpSolution:
    """A row with `softness` s > 0 may be violated by v, at a cost of v^2 / (2 s).

    `errors` are the rounding errors of the sides.
    """
    root = jnp.sqrt(factors.inverse)
    gradient, rows = factors.forward(gradient) * root, factors.forward(rows) * root
    dual = _normalised(gradient, rows, lower, upper, softness, errors)
    first = _warm_start(dual, guess)
    pivot = functools.partial(_pivot, dual)
    found = marked("pivots", lambda: lax.while_loop(lambda last: last.again, pivot, first))
    step, multipliers = _refined(dual, found)
    signed = where(dual.equal | (multipliers * found.sides > 0), multipliers, 0)
    return QpSolution(
        step=factors.backward(step * root),
        multipliers=signed * dual.unit,
        consistent=_is_consistent(dual, step, multipliers),
    )


def _normalised(
    gradient: Array, rows: Array, lower: Array, upper: Array, softness: Array, errors: Array
) -> _Dual:
    squares = dot(rows, rows) + softness
    unit = where(squares > 0, lax.rsqrt(squares), 1)
    rows, lower, upper = rows * unit[:, None], lower * unit, upper * unit
    softness = softness * unit * unit
    return _Dual(
        gradient=gradient,
        rows=rows,
        lower=lower,
        upper=upper,
        equal=lower == upper,
        softness=softness,
        errors=errors,
        unit=unit,
    )


def _warm_start(dual: _Dual, guess: Array) -> _ActiveSet:
    has_side = (guess > 0) & (dual.upper < np.inf) | (guess < 0) & (dual.lower > -np.inf)
    guess = where(has_side, guess / dual.unit, 0)
    effect = norm(dot(dual.rows.T, guess)) + norm(dual.gradient)
    cancels = jnp.sum(jnp.abs(guess)) > epsilon(guess) ** _CANCELLATION_POWER * effect
    guess = where(cancels, 0, guess)
    sides = where(dual.equal, 1, jnp.sign(guess))
    values = dual.values(dual.step(guess), guess)
    return _within_room(dual, _ActiveSet(flag(True), guess, values, sides, counter(), flag()))


def _within_room(dual: _Dual, found: _ActiveSet) -> _ActiveSet:
    """A set that has outgrown it begins again from none, and the second time ends the search."""
    if dual.room == len(found.sides):
        return found
    count = jnp.sum(found.sides != 0, dtype=np.int32)
    is_full = count > dual.room - found.is_cold
    is_emptied = is_full & ~found.is_cold
    return found._replace(
        again=found.again & ~(is_full & found.is_cold),
        multipliers=where(is_emptied, 0, found.multipliers),
        values=where(is_emptied, -dot(dual.rows, dual.gradient), found.values),
        sides=where(is_emptied, 0, found.sides),
        is_cold=found.is_cold | is_full,
    )


def _pivot(dual: _Dual, last: _ActiveSet) -> _ActiveSet:
    """Solve on the active set. Drop a row whose multiplier reaches 0, or add the most violated."""
    multipliers, sides, count = last.multipliers, last.sides, len(dual.rows)
    active = sides != 0
    change = dual.correction(active, last.values - where(sides < 0, dual.lower, dual.upper))
    room = where(~dual.equal & (change * sides < 0), jnp.abs(multipliers / change), np.inf)
    share = jnp.minimum(jnp.min(room), 1)
    dropped = room <= share
    multipliers = where(dropped, 0, multipliers + share * change)

    values = dual.values(dual.step(multipliers), multipliers)
    excess = jnp.maximum(dual.lower - values, values - dual.upper)
    excess = where(active, 0, excess - dual.rounding(multipliers))
    worst = lax.iota(np.int32, count) == lax.argmax(excess, 0, np.int32)
    added = ~jnp.any(dropped) & (excess > 0) & worst
    violated_side = where(values > dual.upper, 1, -jnp.ones_like(sides))
    after = _ActiveSet(
        again=jnp.any(dropped | added) & (last.pivots < _PIVOTS_PER_ROW * count + _SPARE_PIVOTS),
        multipliers=multipliers,
        values=values,
        sides=where(dropped, 0, where(added, violated_side, sides)),
        pivots=last.pivots + 1,
        is_cold=last.is_cold,
    )
    return _within_room(dual, after)


def _refined(dual: _Dual, found: _ActiveSet) -> tuple[Array, Array]:
    """The step and multipliers, refined once: the step is a small difference of large terms."""
    step, active = dual.step(found.multipliers), found.sides != 0
    target = where(found.sides < 0, dual.lower, dual.upper) + dual.softness * found.multipliers
    change = dual.correction(active, dot(dual.rows, step) - target)
    return step - dot(dual.rows.T, change), found.multipliers + change


def _is_consistent(dual: _Dual, step: Array, multipliers: Array) -> Array:
    values = dual.values(step, multipliers)
    before = jnp.max(jnp.maximum(jnp.maximum(dual.lower, -dual.upper), 0), initial=0)
    after = jnp.max(jnp.maximum(dual.lower - values, values - dual.upper), initial=0)
    noise = _SOLVE_ERROR * epsilon(step) * jnp.max(jnp.abs(dual.gradient))
    return after <= _VIOLATION_LEFT * before + noise
