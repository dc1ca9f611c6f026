"""Differential evolution: each member is challenged by a mix of itself and of others' differences.

In the self-adapting form a member keeps the weight and the share of crossover that made it, as in
Brest and others (2006). Half of the runs are greedy: a mutant's base is the better of two members.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import draws
from ...core.control import choose, epsilon, where
from ...core.population import Merit, Occasion, Population

_MEMBERS = 16, 2, 96  # so many, so many more for each variable, and at most
_REDRAWN = 0.1  # how often a member tries new settings
_LEAST_WEIGHT = 0.1
_PATIENCE = 60  # generations in which no member improves
_FEWEST_GENERATIONS = 10  # before values that agree end a run, since it may begin on a plateau
_SAME_POINT = 0.85  # a power of eps, as a share of the box


class Members(NamedTuple):
    x: Array
    merits: Merit


def picked(x: Array, rows: Array) -> Array:
    found: Array = x.at[rows].get(mode="promise_in_bounds")
    return found


def others(key: Array, rows: Array, members: int, count: int) -> list[Array]:
    """For each of these members, so many others that all differ."""
    numbers, offsets = draws.uniform(key, (count, len(rows)), np.float32), list[Array]()
    for k in range(count):  # each skips those before it, which are kept in order
        offset = (numbers[k] * (members - 1 - k)).astype(np.int32) + 1
        for taken in _in_order(offsets):
            offset += offset >= taken
        offsets.append(offset)
    places = [rows + offset for offset in offsets]
    return [where(place < members, place, place - members) for place in places]


def _in_order(arrays: list[Array]) -> list[Array]:
    ordered: list[Array] = []
    for array in arrays:
        for k, known in enumerate(ordered):
            ordered[k], array = jnp.minimum(known, array), jnp.maximum(known, array)
        ordered.append(array)
    return ordered


def surviving(parents: Members, children: Members) -> tuple[Members, Array]:
    """With the children that have won. They win a tie, so that a plateau can be crossed."""
    wins = ~parents.merits.beats(children.merits)
    x = where(wins[:, None], children.x, parents.x)
    return Members(x, choose(wins, children.merits, parents.merits)), wins


class _Habits(NamedTuple):
    weight: Array
    crossover: Array


class _State(NamedTuple):
    members: Members
    habits: _Habits
    is_greedy: Array
    generations: Array
    idle: Array


@dataclasses.dataclass(frozen=True)
class SelfAdapting(Population):
    def brood(self, size: int) -> int:
        return min(_MEMBERS[0] + _MEMBERS[1] * size, _MEMBERS[2])

    def blank(self, x: Array, merit: Merit) -> _State:
        zero, each = jnp.zeros((), x.dtype), jnp.zeros(self.brood(len(x)), x.dtype)
        merits = jax.tree.map(lambda _: each, merit)
        members = Members(jnp.zeros((len(each), len(x)), x.dtype), merits)
        return _State(members, _Habits(each, each), zero > 0, zero, zero)

    def begin(self, last: _State, occasion: Occasion) -> _State:
        is_greedy = draws.uniform(draws.folded(occasion.key, 3), (), last.idle.dtype) > 0.5
        merits = jax.tree.map(lambda a: jnp.full_like(a, np.inf), last.members.merits)
        members, zero = last.members._replace(merits=merits), jnp.zeros_like(last.idle)
        return last._replace(members=members, is_greedy=is_greedy, generations=zero, idle=zero)

    def ask(self, state: _State, occasion: Occasion) -> tuple[Array, tuple[Array, _Habits]]:
        (x, merits), key, is_first = state.members, occasion.key, state.generations == 0
        count, size = x.shape
        numbers = draws.uniform(draws.folded(key, 1), (5, count), x.dtype)
        new = _Habits(_LEAST_WEIGHT + (1 - _LEAST_WEIGHT) * numbers[0], numbers[1])
        habits = _Habits(
            *(
                where(is_first | (u < _REDRAWN), a, b)
                for u, a, b in zip(numbers[2:4], new, state.habits)
            )
        )
        a, b, c, d = others(draws.folded(key, 2), lax.iota(np.int32, count), count, 4)
        is_better = jax.tree.map(lambda m: picked(m, d), merits).beats(
            jax.tree.map(lambda m: picked(m, c), merits)
        )
        base = picked(x, where(is_better & state.is_greedy, d, c))
        mutant = base + habits.weight[:, None] * (picked(x, a) - picked(x, b))
        mutant = where(mutant < 0, x / 2, where(mutant > 1, (x + 1) / 2, mutant))
        anywhere = draws.uniform(key, x.shape, x.dtype)
        is_forced = lax.iota(np.int32, size) == (numbers[4] * size).astype(np.int32)[:, None]
        children = where((anywhere < habits.crossover[:, None]) | is_forced, mutant, x)
        is_given = (lax.iota(np.int32, count) == 0)[:, None] & ~jnp.isnan(occasion.origin)
        children = where(is_first, where(is_given, occasion.origin, anywhere), children)
        return children, (children, habits)

    def tell(
        self, state: _State, asked: tuple[Array, _Habits], merits: Merit, occasion: Occasion
    ) -> tuple[_State, Array]:
        members, wins = surviving(state.members, Members(asked[0], merits))
        has_gained = jnp.any(merits.beats(state.members.merits))
        idle = where(has_gained, 0, state.idle + 1)
        after = _State(
            members,
            choose(wins, asked[1], state.habits),
            state.is_greedy,
            state.generations + 1,
            idle,
        )
        values = members.merits.value
        is_over = jnp.max(values) - jnp.min(values) <= occasion.slight
        is_over &= after.generations > _FEWEST_GENERATIONS
        is_over |= jnp.max(jnp.abs(members.x - members.x[0])) <= epsilon(values) ** _SAME_POINT
        return after, is_over | (idle > _PATIENCE)
