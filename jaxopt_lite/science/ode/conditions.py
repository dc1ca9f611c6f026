"""Several integrations of one system as a loop over them, so that its code is compiled once."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.linalg import entry
from ..sensitivities import AdaptiveLoop, Setup
from .effort import integrated
from .system import InitialValues

TIMES = InitialValues._fields.index("times") - 1  # among the operands that a setup gives


class Kind(NamedTuple):
    """Of calls that differ only in the values of their inputs."""

    setup: Setup
    shapes: tuple[tuple[int, ...], ...]
    moving: tuple[bool, ...]  # for each input: whether derivatives by it are expected


def _lengthened(times: Array, length: int) -> Array:
    return jnp.concatenate([times, jnp.broadcast_to(times[-1], length - len(times))])


@dataclasses.dataclass(frozen=True)
class _OneOf:
    """A `Setup`. All kinds share one vector for what moves, so none pays for another's numbers."""

    kinds: tuple[Kind, ...]

    def __call__(self, number: Array, row: Array, flat: Array, *stacks: Array) -> Sequence[Array]:
        fixed, found = iter(stacks), []
        for setup, shapes, moving in self.kinds:
            inputs, first = [], 0
            for shape, moves in zip(shapes, moving):
                last = first + moves * int(np.prod(shape))
                inputs.append(flat[first:last].reshape(shape) if moves else entry(next(fixed), row))
                first = last
            found.append(list(map(jnp.asarray, setup(*inputs))))
        longest = max(len(operands[TIMES]) for operands in found)
        for operands in found:
            operands[TIMES] = _lengthened(operands[TIMES], longest)
        return [lax.select_n(number, *each) for each in zip(*found)]


def in_turn(*inputs: Array, loop: AdaptiveLoop, calls: tuple[Kind, ...]) -> Array:
    """The inputs are those of all calls, end to end. The last time of a short call repeats."""
    rest, kinds = iter(map(jnp.asarray, inputs)), list(dict.fromkeys(calls))
    given = [[next(rest) for _ in call.shapes] for call in calls]
    dtype = jnp.result_type(*(a for a in inputs if a.dtype.kind == "f"))
    flats = [
        jnp.concatenate([np.zeros(0, dtype), *map(jnp.ravel, itertools.compress(own, call.moving))])
        for own, call in zip(given, calls)
    ]
    longest = max(map(len, flats))
    stacks = [
        jnp.stack(each)
        for kind in kinds
        for each, moves in zip(zip(*(a for a, c in zip(given, calls) if c == kind)), kind.moving)
        if not moves
    ]
    places = [(kinds.index(call), calls[:k].count(call)) for k, call in enumerate(calls)]

    def one(rows: Any) -> Array:
        return integrated(*rows, *stacks, loop=loop, setup=_OneOf(tuple(kinds)))

    padded = jnp.stack([jnp.pad(flat, (0, longest - len(flat))) for flat in flats])
    found: Array = lax.map(one, (*np.array(places, np.int32).T, padded))
    return found


def operand_shapes(setup: Setup, inputs: Sequence[Any]) -> tuple[Any, ...]:
    """Calls can go in turn if these agree."""
    found = jax.eval_shape(lambda *a: list(map(jnp.asarray, setup(*a))), *inputs)
    return tuple((a.shape, a.dtype) for k, a in enumerate(found) if k != TIMES)
