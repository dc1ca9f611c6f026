"""Minimise g'd + d'Bd/2 subject to lower <= A d <= upper, for a definite B.

An active-set method on the dual, whose only constraints are the signs of the multipliers. It starts
from the last multipliers, so near a solution it takes one factorisation. Dependent rows are fine:
a trace of damping turns their singular direction into a long step that drops one of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import counter, epsilon, flag, where
from ...core.linalg import Factor, diagonal_matrix, dot, factor, norm, restricted, symmetric


class Solution(NamedTuple):
    step: Array
    multipliers: Array  # positive at an upper side
    consistent: Array


def solve_program(
    factors: Factor,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    guess: Array,
    softness: Array,
    errors: Array,
) -> Solution:
    """A row with `softness` s > 0 may be violated by v, at a cost of v^2 / (2 s).

    `errors` are the rounding errors of the sides.
    """
    eps, root, count = epsilon(gradient), jnp.sqrt(factors.inverse), len(rows)
    pull, images = factors.forward(gradient) * root, jax.vmap(factors.forward)(rows) * root
    squares = dot(images, images) + softness
    unit = where(squares > 0, lax.rsqrt(squares), 1)
    images = images * unit[:, None]
    lower = lower * unit
    upper = upper * unit
    softness = softness * unit * unit
    gram = symmetric(dot(images[:, None], images)) + diagonal_matrix(softness + 16 * eps)
    equal, places = lower == upper, lax.iota(np.int32, count)

    def reached(multipliers: Array) -> tuple[Array, Array]:
        """A d less the slack of soft rows, and its rounding error."""
        move = -pull - dot(images.T, multipliers)
        terms = jnp.abs(pull) + dot(jnp.abs(images.T), jnp.abs(multipliers))
        return dot(images, move) - softness * multipliers, 16 * eps * dot(jnp.abs(images), terms)

    def correction(active: Array, miss: Array) -> Array:
        """A dependent row that disagrees with the others only by rounding is left to them."""
        factors = factor(restricted(gram, active))
        own = factors.forward(where(active, miss, 0))
        blur = jnp.max(where(active, errors * unit + 1e3 * eps * jnp.abs(miss), 0))
        own = where((factors.pivots < 1e4 * eps) & (jnp.abs(own) <= blur), 0, own)
        return factors.backward(own * factors.inverse)

    def improve(carried: Any) -> Any:
        _, multipliers, sides, turns = carried
        active = equal | (sides != 0)
        change = correction(active, reached(multipliers)[0] - where(sides < 0, lower, upper))
        room = where(~equal & (change * sides < 0), jnp.abs(multipliers / change), np.inf)
        share = jnp.minimum(jnp.min(room), 1)
        dropped = room <= share
        multipliers = where(dropped, 0, multipliers + share * change)
        values, blur = reached(multipliers)
        broken = where(active, 0, jnp.maximum(lower - values, values - upper) - blur)
        added = ~jnp.any(dropped) & (broken > 0) & (places == lax.argmax(broken, 0, np.int32))
        sides = where(
            dropped, 0, where(added, where(values > upper, 1, -jnp.ones_like(sides)), sides)
        )
        return jnp.any(dropped | added) & (turns < 5 * count + 20), multipliers, sides, turns + 1

    guess = where((guess > 0) & (upper < np.inf) | (guess < 0) & (lower > -np.inf), guess / unit, 0)
    cancels = jnp.sum(jnp.abs(guess)) > eps**-0.3 * (norm(dot(images.T, guess)) + norm(pull))
    guess = where(cancels, 0, guess)
    _, multipliers, sides, _ = lax.while_loop(
        lambda c: c[0], improve, (flag(True), guess, jnp.sign(guess), counter())
    )

    # The step is a small difference of large terms, so what it misses by is solved for once more.
    move, active = -pull - dot(images.T, multipliers), equal | (sides != 0)
    target = where(sides < 0, lower, upper) + softness * multipliers
    change = correction(active, dot(images, move) - target)
    move, multipliers = move - dot(images.T, change), multipliers + change
    values = dot(images, move) - softness * multipliers
    needed = jnp.max(jnp.maximum(jnp.maximum(lower, -upper), 0), initial=0)
    left = jnp.max(jnp.maximum(lower - values, values - upper), initial=0)
    multipliers = where(equal | (multipliers * sides > 0), multipliers, 0)
    consistent = left <= 1e-3 * needed + 1e3 * eps * jnp.max(jnp.abs(pull))
    return Solution(factors.backward(move * root), multipliers * unit, consistent)
