"""Derivatives of an adaptive loop, which go forward with its values and share its error control.

A jet is an array whose first row is a value, and whose other rows are its derivatives by each
number that moves. The loop gives them all, so the change of its result is linear in the change of
its inputs, and JAX can run that backwards too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..core.control import where
from .switches import moving_outputs

# Gives the operands of a loop from its inputs, which may be far fewer.
Setup = Callable[..., Sequence[Array]]
# A share of each number, and the factor by which the loop is then more accurate, by float size.
_STEP, _TIGHTER = {4: 1e-2, 8: 1e-4}, 1e-3


def unchanged(*inputs: Array) -> Sequence[Array]:
    return inputs


class Jets:
    """The operands of a loop, with their derivatives."""

    def __init__(self, operands: Sequence[Array], slopes: dict[int, Array], count: int) -> None:
        self.operands, self._slopes, self.count = list(operands), slopes, count

    @staticmethod
    def still(operands: Sequence[Array]) -> "Jets":
        return Jets(operands, {}, 0)

    def through(self, function: Callable[..., Any], *jets: Array) -> Any:
        """The jets of `function(operands, *values)`, which returns floats."""
        if not self.count:
            found = function(self.operands, *(jet[0] for jet in jets))
            return jax.tree.map(lambda value: value[None], found)

        def moved(own: dict[int, Array], *values: Array) -> Any:
            return function([own.get(k, a) for k, a in enumerate(self.operands)], *values)

        at = ({k: self.operands[k] for k in self._slopes}, *(jet[0] for jet in jets))
        along: Any = jax.vmap(lambda *changes: jax.jvp(moved, at, changes), out_axes=(None, 0))
        values, slopes = along(self._slopes, *(jet[1:] for jet in jets))
        return jax.tree.map(lambda v, s: jnp.concatenate([v[None], s]), values, slopes)


class AdaptiveLoop(Protocol):
    """Hashable."""

    def run(self, jets: Jets, tighter: float = 1.0) -> Array:
        """The jet of its result."""

    def jumps(self, operands: Sequence[Array], moving: Sequence[bool]) -> bool:
        """Whether its function may jump at a place that moves, which no derivative of it shows."""


def _packed(arrays: Sequence[Array]) -> Array:
    parts = [(a.real, a.imag) if a.dtype.kind == "c" else (a,) for a in arrays]
    return jnp.concatenate([jnp.ravel(part) for pair in parts for part in pair])


def _unpacked(flat: Array, inputs: Sequence[Array], moving: Sequence[int]) -> list[Array]:
    found, first = list(inputs), 0
    for k in moving:
        like, count = inputs[k], 1 + (inputs[k].dtype.kind == "c")
        parts = flat[first : first + count * like.size].reshape(count, *like.shape)
        found[k] = (lax.complex(*parts) if count == 2 else parts[0]).astype(like.dtype)
        first += parts.size
    return found


def _by_differences(value: Callable[[Array], Array], flat: Array, sizes: Array) -> Array:
    steps = jnp.diag(sizes * _STEP[flat.dtype.itemsize])
    found = lax.map(value, jnp.concatenate([flat[None], flat + steps, flat - steps]))
    centre, (up, down) = found[:1], jnp.split(found[1:], 2)
    # At the edge of the domain one side is all there is.
    run = jnp.isfinite(up).astype(flat.dtype) + jnp.isfinite(down)
    rise = where(jnp.isfinite(up), up, centre) - where(jnp.isfinite(down), down, centre)
    return jnp.concatenate([centre, rise / (run * _STEP[flat.dtype.itemsize])])


def _jet_of_loop(loop: AdaptiveLoop, setup: Setup, moving: Sequence[int], *inputs: Array) -> Array:
    flat = _packed([inputs[k] for k in moving])
    # By shares of each number, the derivatives have the units of the value, and its tolerances.
    sizes = lax.stop_gradient(where(flat == 0, 1, jnp.abs(flat)))

    def operands_at(flat: Array) -> list[Array]:
        return list(map(jnp.asarray, setup(*_unpacked(flat, inputs, moving))))

    operands = operands_at(flat)
    moves = moving_outputs(setup, inputs, moving)
    moves = [flag and a.dtype.kind in "fc" for flag, a in zip(moves, operands)]
    if loop.jumps(operands, moves):
        jet = _by_differences(
            lambda p: loop.run(Jets.still(operands_at(p)), _TIGHTER)[0], flat, sizes
        )
    else:

        def moved(flat: Array) -> dict[int, Array]:
            return {k: a for k, a in enumerate(operands_at(flat)) if moves[k]}

        directions = where(np.eye(len(flat), dtype=bool), sizes, 0)
        slopes = jax.vmap(lambda v: jax.jvp(moved, (flat,), (v,))[1])(directions)
        jet = loop.run(Jets(operands, slopes, len(flat)))
    return jet * jnp.append(1, 1 / sizes).reshape(-1, *[1] * (jet.ndim - 1))


def _plain_jet(function: Callable[..., Array], moving: Sequence[int], *inputs: Array) -> Array:
    flat = _packed([inputs[k] for k in moving])

    def along(v: Array) -> Any:
        return jax.jvp(lambda p: function(*_unpacked(p, inputs, moving)), (flat,), (v,))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(flat), dtype=flat.dtype))
    return jnp.concatenate([value[None], slopes])


def _with_jets(value: Callable[..., Array], jet: Callable[..., Array]) -> Callable[..., Array]:
    ruled = jax.custom_jvp(value)

    def rule(inputs: Any, changes: Any) -> tuple[Array, Array]:
        given = enumerate(zip(inputs, changes))
        moving = [
            k for k, (a, d) in given if not isinstance(d, SymbolicZero) and a.dtype.kind in "fc"
        ]
        if not sum(inputs[k].size for k in moving):
            return (found := ruled(*inputs)), jnp.zeros_like(found)
        own = functools.partial(jet, moving)
        rows = _with_jets(own, functools.partial(_plain_jet, own))(*inputs)
        change = _packed([changes[k] for k in moving]).reshape(-1, *[1] * (rows.ndim - 1))
        return rows[0], jnp.sum(rows[1:] * change, axis=0)

    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


@functools.partial(jax.jit, static_argnames=("loop", "setup"))
def differentiably(*inputs: Array, loop: AdaptiveLoop, setup: Setup = unchanged) -> Array:
    """The result of the loop."""

    def value(*inputs: Array) -> Array:
        return loop.run(Jets.still(list(map(jnp.asarray, setup(*inputs)))))[0]

    return _with_jets(value, functools.partial(_jet_of_loop, loop, setup))(*inputs)
