"""Interpolation by polynomial pieces, and the pieces of splines through given values.

Pieces are as in SciPy's `PPoly`: (powers from the highest, intervals, ...).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _taken(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _spread(x: Array, like: Array) -> Array:
    """With axes for those of a table's values."""
    return x.reshape(*x.shape, *[1] * (like.ndim - x.ndim))


@functools.partial(jax.jit, static_argnames="strict")
def searchsorted(knots: Array, x: Array, *, strict: bool = False) -> Array:
    """The last of the rising knots that x has reached, or the first. Its name marks a jump."""
    place, left = jnp.zeros(x.shape, np.int32), len(knots)
    while left > 1:
        half = left // 2
        knot = _taken(knots, place + half)
        place, left = jnp.where(x > knot if strict else x >= knot, place + half, place), left - half
    return place


@functools.partial(jax.jit, static_argnames="order")
def piecewise(breaks: Array, pieces: Array, x: Array, *, order: int = 0) -> Array:
    """A derivative of the polynomials, of which the outer two go on for ever."""
    place = searchsorted(breaks[:-1], x)
    degree, value = len(pieces) - 1, jnp.zeros_like(_taken(pieces[0], place))
    offset = _spread(x - _taken(breaks, place), value)
    for k in range(degree + 1 - order):
        term = _taken(pieces[k], place) * math.perm(degree - k, order)
        if k == degree == 1:  # at its own knot, a line does not need the next value
            value = jnp.where((offset == 0) & ~jnp.isfinite(value), 0, value)
        value = value * offset + term if k else term
    return jnp.where(jnp.isnan(offset), np.nan, value)


@jax.jit
def lines(knots: Array, values: Array) -> Array:
    """At a knot that repeats, the line jumps."""
    run = _spread(jnp.diff(knots), values)
    slopes = jnp.where(run == 0, 0, jnp.diff(values, axis=0) / jnp.where(run == 0, 1, run))
    stays_infinite = jnp.isinf(values[:-1]) & ~jnp.isnan(values[:-1] + values[1:])
    return jnp.stack([jnp.where(stays_infinite, 0, slopes), values[:-1]])


@jax.jit
def interp(x: Array, knots: Array, values: Array, left: Array, right: Array) -> Array:
    inside = piecewise(knots, lines(knots, values), x) if len(knots) > 1 else values[0]
    last = inside + lax.stop_gradient(values[-1] - inside)
    inside = jnp.where(x == knots[-1], jnp.where(jnp.isnan(last), values[-1], last), inside)
    return jnp.where(x < knots[0], left, jnp.where(x > knots[-1], right, inside))


@jax.jit
def beyond(x: Array, low: Array, high: Array, inside: Array, below: Any, above: Any) -> Array:
    """Other values outside of a table."""
    x = _spread(x, inside)
    return jnp.where(x < low, below, jnp.where(x > high, above, inside))


@jax.jit
def cubics(knots: Array, values: Array, slopes: Array) -> Array:
    """Hermite's."""
    run = _spread(jnp.diff(knots), values)
    chord = jnp.diff(values, axis=0) / run
    bend = (slopes[:-1] + slopes[1:] - 2 * chord) / run
    pieces = jnp.stack([bend / run, (chord - slopes[:-1]) / run - bend, slopes[:-1], values[:-1]])
    return jnp.where(jnp.all(run > 0), pieces, np.nan)


def _end_equation(run: Array, chord: Array, end: Any, sign: int) -> tuple[Array, Array, Array]:
    """The factors of the slopes at an end and next to it, and what their sum is."""
    one = jnp.ones_like(run[0])
    if end is None:  # the first two pieces are one cubic
        both = run[0] + run[1]
        return (
            run[1],
            both,
            ((run[0] + 2 * both) * run[1] * chord[0] + run[0] ** 2 * chord[1]) / both,
        )
    order, value = end
    if order == 1:
        return one, 0 * one, value + 0 * chord[0]
    return 2 * one, one, 3 * chord[0] - sign * value * run[0] / 2


@functools.partial(jax.jit, static_argnames="orders")
def spline_slopes(knots: Array, values: Array, *given: Array, orders: tuple[int, int]) -> Array:
    """Of the cubic spline with these derivatives at its ends; the order 0 is "not-a-knot"."""
    run = jnp.diff(knots)
    chord = jnp.diff(values, axis=0) / _spread(run, values)
    first, last = (
        _end_equation(run[::sign], chord[::sign], (order, value) if order else None, sign)
        for order, value, sign in zip(orders, given, (1, -1))
    )
    inner = 3 * (_spread(run[1:], chord) * chord[:-1] + _spread(run[:-1], chord) * chord[1:])
    zero = jnp.zeros(1, run.dtype)
    rows = (
        jnp.hstack([zero, run[1:], last[1]]),
        jnp.hstack([first[0], 2 * (run[:-1] + run[1:]), last[0]]),
        jnp.hstack([first[1], run[:-1], zero]),
        jnp.concatenate([first[2][None], inner, last[2][None]]),
    )

    def eliminate(before: Any, row: Any) -> tuple[Any, Any]:
        below, centre, above, total = row
        pivot = 1 / (centre - below * before[0])
        return ((above * pivot, (total - below * before[1]) * pivot),) * 2

    blank = jnp.zeros_like(chord[0])
    _, upper = lax.scan(eliminate, (zero[0], blank), rows)
    slopes: Array = lax.scan(lambda s, r: (r[1] - r[0] * s,) * 2, blank, upper, reverse=True)[1]
    return slopes


@jax.jit
def monotone_slopes(knots: Array, values: Array) -> Array:
    """Fritsch and Butland's weighted harmonic means, as in `PchipInterpolator`."""
    run = _spread(jnp.diff(knots), values)
    chord = jnp.diff(values, axis=0) / run
    if len(knots) == 2:
        return jnp.concatenate([chord, chord])

    def at_end(run: Array, chord: Array) -> Array:
        slope = ((2 * run[0] + run[1]) * chord[0] - run[0] * chord[1]) / (run[0] + run[1])
        turns = (jnp.sign(chord[0]) != jnp.sign(chord[1])) & (
            jnp.abs(slope) > 3 * jnp.abs(chord[0])
        )
        slope = jnp.where(turns, 3 * chord[0], slope) * (jnp.sign(slope) == jnp.sign(chord[0]))
        return slope[None]

    agree = jnp.sign(chord[:-1]) * jnp.sign(chord[1:]) > 0
    a, b = 2 * run[1:] + run[:-1], run[1:] + 2 * run[:-1]
    before, after = (jnp.where(agree, c, 1) for c in (chord[:-1], chord[1:]))
    inner = jnp.where(agree, (a + b) * before * (after / (a * after + b * before)), 0)
    return jnp.concatenate([at_end(run, chord), inner, at_end(run[::-1], chord[::-1])])


@functools.partial(jax.jit, static_argnames="degrees")
def tensor_spline(
    weights: Array, knots: Sequence[Array], x: Sequence[Array], *, degrees: Sequence[int]
) -> Array:
    """A sum of products of B-splines, one along each leading axis of the weights."""
    terms: list[tuple[Any, Any]] = [(0, 1)]
    for t, place, degree, count in zip(knots, x, degrees, weights.shape):
        first, basis = _basis(t, place, degree, count)
        terms = [(i * count + first + k, w * b) for i, w in terms for k, b in enumerate(basis)]
    flat = weights.reshape(-1, *weights.shape[len(degrees) :])
    parts = [_spread(w, found := _taken(flat, i)) * found for i, w in terms]
    return functools.reduce(jnp.add, parts)


def _basis(knots: Array, x: Array, degree: int, count: int) -> tuple[Array, list[Array]]:
    """The first B-spline that is not 0 at x, and the values of those that are not, by de Boor."""
    first, basis = searchsorted(knots[degree:count], x), [jnp.ones_like(x)]
    near = [_taken(knots, first + k + 1) for k in range(2 * degree)]
    for level in range(1, degree + 1):
        raised = [jnp.zeros_like(x)]
        for k, value in enumerate(basis):
            low, high = near[degree - level + k], near[degree + k]
            share = jnp.where(high > low, value / jnp.where(high > low, high - low, 1), 0)
            raised[-1:] = raised[-1] + share * (high - x), share * (x - low)
        basis = raised
    return first, basis
