"""Differential evolution after Storn and Price (1997), with the strategies that SciPy names."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import draws
from ...core.control import counter, where
from ...core.population import Merit, Occasion, Population
from .differential import Members, others, picked, surviving

# A mutant is a base, plus the weight times a sum of differences. Numbers stand for other members.
MUTATIONS: dict[str, tuple[Any, ...]] = {
    "best1": ("best", (0, 1)),
    "rand1": (0, (1, 2)),
    "rand2": (0, (1, 3), (2, 4)),
    "best2": ("best", (0, 2), (1, 3)),
    "randtobest1": (0, ("best", 0), (1, 2)),
    "currenttobest1": ("own", ("best", "own"), (0, 1)),
}


class Settings(NamedTuple):
    weights: Any  # the least and the most; one between them is drawn for each generation
    crossover: Any
    tol: Any
    atol: Any


class Generation(NamedTuple):
    members: Members
    first: Array  # the member that is challenged next
    number: Array  # in generation 0 the members themselves are evaluated
    weight: Array


@dataclasses.dataclass(frozen=True)
class Classic(Population):
    """Its first state is given, and a run is over once the values agree."""

    members: int
    mutation: str
    is_exponential: bool  # a run of neighbouring variables crosses over, and not each by itself
    is_immediate: bool  # a child that wins is a parent within its own generation

    @property
    def parents(self) -> int:
        named = jax.tree.leaves(MUTATIONS[self.mutation])
        return 1 + max(name for name in named if isinstance(name, int))

    def brood(self, size: int) -> int:
        return 1 if self.is_immediate else self.members

    def blank(self, x: Array, merit: Merit) -> Generation:
        each = jnp.zeros(self.members, x.dtype)
        members = Members(each[:, None] * x, jax.tree.map(lambda _: each, merit))
        return Generation(members, counter(), counter(), each[0])

    def begin(self, last: Generation, occasion: Occasion) -> Generation:
        return last

    def ask(self, state: Generation, occasion: Occasion) -> tuple[Array, tuple[Array, Array]]:
        (x, merits), key, settings = state.members, occasion.key, occasion.settings
        size = x.shape[1]
        rows = state.first + lax.iota(np.int32, self.brood(size))
        low, high = settings.weights
        drawn = low + (high - low) * draws.uniform(draws.folded(key, 1), (), x.dtype)
        weight = where(state.first == 0, drawn, state.weight)
        places: dict[Any, Array] = {"own": rows, "best": merits.best()[0] + 0 * rows}
        places |= enumerate(others(draws.folded(key, 2), rows, self.members, self.parents))
        base, *pairs = jax.tree.map(lambda name: picked(x, places[name]), MUTATIONS[self.mutation])
        mutant, own = base + weight * sum(a - b for a, b in pairs), picked(x, rows)
        chances, anywhere = draws.uniform(key, (2, *own.shape), x.dtype)
        first, length = draws.uniform(draws.folded(key, 3), (2, len(rows), 1), x.dtype)
        after = (lax.iota(np.int32, size) - (first * size).astype(np.int32)) % size
        if self.is_exponential:
            crosses = length < settings.crossover ** after.astype(x.dtype)
        else:
            crosses = chances < settings.crossover
        children = where(crosses | (after == 0), mutant, own)
        children = where((children < 0) | (children > 1), anywhere, children)
        children = where(state.number == 0, own, children)
        return children, (children, weight)

    def tell(
        self, state: Generation, asked: tuple[Array, Array], merits: Merit, occasion: Occasion
    ) -> tuple[Generation, Array]:
        count, first = len(asked[0]), state.first
        parents = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, count), state.members)
        members: Members = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, 0),
            state.members,
            surviving(parents, Members(asked[0], merits))[0],
        )
        is_last, values = first + count == self.members, members.merits.if_feasible()
        allowed = occasion.settings.atol + occasion.settings.tol * jnp.abs(jnp.mean(values))
        is_over = is_last & (state.number > 0) & (jnp.std(values) <= allowed)
        after = Generation(
            members, where(is_last, 0, first + count), state.number + is_last, asked[1]
        )
        return after, is_over
