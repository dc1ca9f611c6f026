"""What f does along straight lines through an end, from its last digits to far beyond its size."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, counter, epsilon, flag, lazy_cond, where
from ...core.problem import Objective, Problem
from ...engine.program import Once
from .ends import sample
from .noise import JITTER

# Lengths are in sizes of x. They are powers of `_GROWTH`, so that one lands on 0 exactly.
_GROWTH = 4
FAR = 4**3  # beyond it only a clear fall counts, since terms that cancel may lose digits there
_LEVEL_SO_FAR = 0.42  # a power of eps
_WIDE = 1e-3  # beyond it the noise may be another than at the end
_OPEN = 30  # a side is open if it does not rise within so many times the other side's length
_NEAR = 0.1, 4  # that length counts as at least the first, and must be at most the second
# Three changes of f, in least ones. The last is a clear rise.
_LEVELS = 1, 30, 900
# Out of a tail, f reaches these at even or shrinking distances. Out of a floor they grow, by 2.3
# even if it sets in like x^4.
_EVEN = 2
_JITTERS = 1, -2, 3, -5, 8, -13
_SCATTER = 0.1  # of a change: with more between neighbouring points, it may be noise itself
_HALVINGS, _SPLIT = 40, 0.45  # off the middle, which is a length that has been tried


class Side(NamedTuple):
    """With an axis for the lines, and one for their two sides."""

    lowest: Any  # before f rises
    lowest_at: Any
    rises_at: Any  # inf if it does not
    is_abrupt: Any  # f was level until then
    is_tail: Any  # and had only been nearing that level
    is_open: Any  # the other side rises, and this one does not
    calls: Any


class Survey(NamedTuple):
    sides: Side
    calls: Array


@dataclasses.dataclass(frozen=True)
class Lines(Once[Survey]):
    """`Problem.aux` holds the directions, their lengths, the least change of f that counts, and
    the first length.
    """

    objective: Objective

    def compute(self, problem: Problem) -> Survey:
        x, (directions, lengths, least, shortest) = problem.x0, problem.aux
        end = sample(self.objective, x, problem)

        def value(point: Array) -> Array:
            """A broken constraint is a wall."""
            found = sample(self.objective, point, problem)
            return where(jnp.any(found.excess > end.excess), np.inf, found.value)

        def line(given: tuple[Array, Array]) -> Side:
            direction, farthest = given
            both = jnp.stack([direction, -direction])
            sides = lax.map(
                lambda d: _follow(value, d, (shortest, farthest), end.value, least, problem), both
            )

            def edge(given: tuple[Array, Side, Array]) -> Side:
                d, side, faces_open = given
                wanted = side.is_abrupt | faces_open | (side.rises_at > _NEAR[0])
                wanted &= (side.lowest_at < _WIDE) & (side.rises_at < np.inf)
                return lazy_cond(wanted, lambda: _edge(value, x, d, side, least), side)

            sides = lax.map(edge, (both, sides, _are_open(sides)[::-1]))
            return Side(*sides)._replace(is_open=_are_open(sides))

        sides = lax.map(line, (directions, lengths))
        return Survey(sides, jnp.sum(sides.calls, dtype=np.int32) + 1)


def first_lengths(is_smooth: np.ndarray, dtype: Any) -> np.ndarray:
    """The rounding of x, unless the gradient has shown that f is level much further out."""
    eps = np.finfo(dtype).eps
    lengths = np.where(is_smooth, eps**_LEVEL_SO_FAR, 2 * eps)
    return np.asarray(_GROWTH ** np.ceil(np.emath.logn(_GROWTH, lengths)))


def _are_open(sides: Side) -> Array:
    other = sides.rises_at[::-1]
    return jnp.logical_and(sides.rises_at > _OPEN * jnp.maximum(other, _NEAR[0]), other <= _NEAR[1])


def _is_noise(value: Callable[[Array], Array], x: Array, found: Array, change: Array) -> Array:
    """Whether a change of f, to the value `found` at x, is no more than its scatter there."""
    shares = epsilon(x) ** JITTER * np.array(_JITTERS, x.dtype)[:, None]
    changes = lax.map(value, x * (1 + shares)) - found
    return jnp.max(where(jnp.abs(changes) < np.inf, jnp.abs(changes), 0)) > _SCATTER * change


def _follow(
    value: Callable[[Array], Array],
    direction: Array,
    lengths: tuple[Array, Array],
    own: Array,
    least: Array,
    problem: Problem,
) -> Side:
    """Outward, until f rises, or the line ends on the bounds or in noise."""
    x, (shortest, farthest) = problem.x0, lengths

    def step(carried: tuple[Array, Array, Array, Side]) -> tuple[Array, Array, Array, Side]:
        _, length, last, side = carried
        point = x + length * direction
        found = value(point)
        clear = _LEVELS[-1] * least
        falls = found < side.lowest - where(length > FAR, clear, least)
        rises = ~(found <= side.lowest + clear)
        is_checked = falls & (length > _WIDE)
        is_lost = lazy_cond(
            is_checked, lambda: _is_noise(value, point, found, side.lowest - found), flag()
        )
        is_lost |= found == -np.inf  # an underflow: before a pole, f falls at shorter lengths
        falls &= ~is_lost
        is_shut = jnp.all((direction == 0) | (problem.region.clip(point) != point))
        side = side._replace(
            lowest=where(falls, found, side.lowest),
            lowest_at=where(falls, length, side.lowest_at),
            rises_at=where(rises, length, side.rises_at),
            is_abrupt=rises & (jnp.abs(last - own) <= least) & (length > _WIDE),
            calls=side.calls + 1 + len(_JITTERS) * is_checked,
        )
        goes_on = ~(rises | is_lost | is_shut) & (length < farthest)
        return goes_on, length * _GROWTH, found, side

    zero = jnp.zeros_like(own)
    blank = Side(own, zero, zero + np.inf, flag(), flag(), flag(), counter())
    first = jnp.any(direction != 0), shortest, own, blank
    return lax.while_loop(lambda carried: carried[0], step, first)[-1]


def _edge(
    value: Callable[[Array], Array], x: Array, direction: Array, side: Side, least: Array
) -> Side:
    """How a level stretch ends: in a well that the steps leapt over, a tail, noise, or sharply."""
    own = side.lowest

    def halve(carried: Any, level: Array) -> Any:
        low, high, at_high, side = carried
        length = low + _SPLIT * (high - low)
        found = value(x + length * direction)
        departs = ~(jnp.abs(found - own) <= level * least)
        falls = (found < side.lowest - least) & (found > -np.inf)
        side = choose(falls, side._replace(lowest=found, lowest_at=length), side)
        return choose(departs, (low, length, found, side), (length, high, at_high, side))

    def bisect(side: Side, level: Array) -> tuple[Side, Any]:
        first = jnp.zeros_like(own), side.rises_at, own + np.inf, side
        *edge, side = lax.scan(lambda c, _: (halve(c, level), None), first, length=_HALVINGS)[0]
        return side, edge

    found, (low, high, at_high) = lax.scan(bisect, side, jnp.asarray(_LEVELS, own.dtype))
    is_tail = (low[1] > high[0]) & (high[2] - low[1] <= _EVEN * (low[1] - high[0]))
    # A jump is as noisy as can be, but only right at its edge.
    beyond = x + high[1] * (1 + _WIDE) * direction
    is_lost = _is_noise(value, beyond, value(beyond), least * _LEVELS[1])
    is_lost |= jnp.isnan(at_high[0]) & (low[0] > _NEAR[0])  # by an overflow
    found = choose(is_lost, side._replace(rises_at=own + np.inf), found._replace(is_tail=is_tail))
    return found._replace(calls=side.calls + len(_LEVELS) * _HALVINGS + len(_JITTERS) + 1)
