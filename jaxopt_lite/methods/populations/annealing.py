"""Generalised simulated annealing, after Tsallis and Stariolo (1996) and Xiang and others (1997).

An iteration makes n visits in all variables, and then one in each. Its run is over when a local
search is due, and goes on from the state that it is then given.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import draws
from ...core.control import counter, flag, where
from ...core.population import Merit, Occasion, Population

_LONGEST_VISIT = 1e8
_FIRST_PATIENCE = 1000  # iterations without a gain, before a local search from the chain's point


class Settings(NamedTuple):
    widths: Any  # of the box, since a visit has the units of x
    temperature: Any  # the first
    restart_ratio: Any
    visit: Any
    accept: Any
    spread: Any  # of a visit at temperature 1
    pauses_at_records: Any
    searches: Any


def spread_of(visit: float) -> float:
    """The scale of the normal number whose quotient by a power of another is a visit."""
    q, order = visit - 1, 1 / (visit - 1) - 0.5
    first = math.sqrt(math.pi) * q ** (4 - visit) / (2 ** ((1 - q) / q) * (2 - q))
    second = math.pi * (1 - order) / math.sin(math.pi * (1 - order)) / math.gamma(2 - order)
    return float((first / second) ** (q / (2 - q)))


class Chain(NamedTuple):
    x: Array
    value: Array  # inf where it is to begin anew
    record: Array
    place: Array  # within its iteration
    age: Array  # iterations since it began
    iterations: Array
    idle: Array  # those without a gain
    has_gained: Array  # in this iteration


def _normal(key: Array, like: Array) -> tuple[Array, Array]:
    """Two, by Box and Muller. The tails of a quotient need their true shape."""
    size, turn = draws.uniform(key, (2, *like.shape), like.dtype)
    radius = jnp.sqrt(-2 * jnp.log(size))
    return radius * jnp.cos(2 * np.pi * turn), radius * jnp.sin(2 * np.pi * turn)


def _temperature(age: Array, settings: Settings) -> Array:
    q = settings.visit - 1
    found: Array = settings.temperature * (2**q - 1) / ((age.astype(q.dtype) + 2) ** q - 1)
    return found


@dataclasses.dataclass(frozen=True)
class Annealing(Population):
    def brood(self, size: int) -> int:
        return 1

    def blank(self, x: Array, merit: Merit) -> Chain:
        none = counter()
        return Chain(x, merit.value, merit.value, none, none, none, none, flag())

    def begin(self, last: Chain, occasion: Occasion) -> Chain:
        return last

    def ask(self, state: Chain, occasion: Occasion) -> tuple[Array, Array]:
        settings, size = occasion.settings, len(state.x)
        top, bottom = _normal(draws.folded(occasion.key, 1), state.x)
        anywhere = draws.uniform(occasion.key, (size,), state.x.dtype)
        scale = settings.spread * _temperature(state.age, settings) ** (1 / (3 - settings.visit))
        visit = scale * top / jnp.abs(bottom) ** ((settings.visit - 1) / (3 - settings.visit))
        x = state.x + visit / where(settings.widths > 0, settings.widths, 1)
        x = where(jnp.abs(visit) < _LONGEST_VISIT, x - jnp.floor(x), anywhere)
        moves = (state.place < size) | (lax.iota(np.int32, size) == state.place - size)
        start = where(jnp.isnan(occasion.origin) | (state.place > 0), anywhere, occasion.origin)
        start = where(state.iterations == 0, start, anywhere)
        x = where(state.value < np.inf, where(moves, x, state.x), start)
        return x[None], x

    def tell(
        self, state: Chain, asked: Array, merits: Merit, occasion: Occasion
    ) -> tuple[Chain, Array]:
        settings, value, size = occasion.settings, merits.value[0], len(asked)
        heat = _temperature(state.age, settings) / (state.age + 1)
        odds = jnp.maximum(1 - (1 - settings.accept) * (value - state.value) / heat, 0)
        chance = draws.uniform(draws.folded(occasion.key, 2), (), value.dtype)
        moves = (value < state.value) | (chance <= odds ** (1 / (1 - settings.accept)))
        is_record = value < state.record
        place = state.place + ~((state.value == np.inf) & (value < np.inf))  # a start is no visit
        is_last, has_gained = place == 2 * size, state.has_gained | is_record | (state.age == 0)
        age, idle = state.age + is_last, where(is_record, 0, state.idle + is_last)
        is_cold = _temperature(age, settings) < settings.temperature * settings.restart_ratio
        after = Chain(
            x=where(moves, asked, state.x),
            value=where(is_cold, np.inf, where(moves, value, state.value)),
            record=jnp.minimum(value, state.record),
            place=where(is_last, 0, place),
            age=where(is_cold, 0, age),
            iterations=state.iterations + is_last,
            idle=idle,
            has_gained=has_gained,
        )
        is_due = is_last & settings.searches & (has_gained | (idle >= _FIRST_PATIENCE))
        return after, is_due | is_record & settings.pauses_at_records
