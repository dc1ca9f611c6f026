"""Derivatives of an adaptive loop, which go forward with its values and share its error control.

A jet is a value with its derivatives by each number that moves. The loop gives them all, so the
change of its result is linear in the change of its inputs, and JAX can run that backwards too.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..core.control import where
from ..core.linalg import identity
from ..core.marked import for_each_row
from .switches import moving_outputs

# Gives the operands of a loop from its inputs, which may be far fewer.
Setup = Callable[..., Sequence[Array]]
# A share of each number, and the factor by which the loop is then more accurate, by float size.
_STEP, _TIGHTER = {4: 1e-2, 8: 1e-4}, 1e-3


def unchanged(*inputs: Array) -> Sequence[Array]:
    return inputs


class Jet(NamedTuple):
    value: Any
    slopes: Any  # in the form of the value, with a row for each direction; None if nothing moves

    def split(self) -> list["Jet"]:
        """One for each member of a tuple."""
        slopes = [None] * len(self.value) if self.slopes is None else self.slopes
        return list(map(Jet, self.value, slopes))

    def stacked(self) -> Array:
        """The value is the first row."""
        first: Array = self.value[None]
        return first if self.slopes is None else jnp.concatenate([first, self.slopes])


class Jets:
    """The operands of a loop, with their derivatives."""

    def __init__(self, operands: Sequence[Array], slopes: dict[int, Array], count: int) -> None:
        self.operands, self.slopes, self.count = list(operands), slopes, count

    @staticmethod
    def still(operands: Sequence[Array]) -> "Jets":
        return Jets(operands, {}, 0)

    @property
    def moving(self) -> list[bool]:
        return [k in self.slopes for k in range(len(self.operands))]

    def derived(self, function: Callable[..., Sequence[Array]], *jets: Jet) -> "Jets":
        """Those of another loop, which are `function(operands, *values)`."""
        values = [jet.value for jet in jets]
        operands = list(map(jnp.asarray, function(self.operands, *values)))
        count, given = len(self.operands), [*self.operands, *values]
        moving = [*self.slopes, *range(count, len(given))]
        moves = moving_outputs(lambda *a: function(a[:count], *a[count:]), given, moving)
        moves[0] |= not any(moves)  # some operand must hold the rows, if only of zeros

        def moved(*args: Any) -> dict[int, Array]:
            return {k: jnp.asarray(a) for k, a in enumerate(function(*args)) if moves[k]}

        return Jets(operands, self.through(moved, *jets).slopes or {}, self.count)

    def through(
        self, function: Callable[..., Any], *jets: Jet, keep: Callable[..., Any] | None = None
    ) -> Jet:
        """Of `function(operands, *values)`, which returns floats.

        Of each direction, `keep(result, its change, *changes of the jets)` is kept.
        """
        values = [jet.value for jet in jets]
        if not self.count:
            return Jet(function(self.operands, *values), None)

        def moved(own: dict[int, Array], *values: Array) -> Any:
            return function([own.get(k, a) for k, a in enumerate(self.operands)], *values)

        def along(*changes: Any) -> tuple[Any, Any]:
            at = ({k: self.operands[k] for k in self.slopes}, *values)
            found, change = jax.jvp(moved, at, changes)
            return found, change if keep is None else keep(found, change, *changes[1:])

        return Jet(*for_each_row(along, self.slopes, *(jet.slopes for jet in jets)))


class Roughness(enum.IntEnum):
    """Whether the function of a loop may jump at a place that moves."""

    SMOOTH = 0
    MENDED = 1  # the loop adds what the jumps do to first derivatives, and to those alone
    HIDDEN = 2  # no derivative of the loop shows them


class AdaptiveLoop(Protocol):
    """Hashable."""

    def run(self, jets: Jets, tighter: float = 1.0) -> Jet:
        """Its result."""

    def roughness(self, operands: Sequence[Array], moving: Sequence[bool]) -> Roughness: ...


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


def _by_differences(value: Callable[[Array], Array], flat: Array) -> Array:
    lengths = _sizes(flat) * _STEP[flat.dtype.itemsize]
    steps = jnp.diag(lengths)
    found = lax.map(value, jnp.concatenate([flat[None], flat + steps, flat - steps]))
    centre, (up, down) = found[:1], jnp.split(found[1:], 2)
    # At the edge of the domain one side is all there is.
    run = jnp.isfinite(up).astype(flat.dtype) + jnp.isfinite(down)
    rise = where(jnp.isfinite(up), up, centre) - where(jnp.isfinite(down), down, centre)
    return jnp.concatenate([centre, rise / (run * _in_front(lengths, rise))])


def _sizes(flat: Array) -> Array:
    return lax.stop_gradient(where((flat != 0) & jnp.isfinite(flat), jnp.abs(flat), 1))


def _in_front(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))


@dataclasses.dataclass(frozen=True)
class _Derivatives:
    """Of a loop by its inputs. Each method gives a result with its derivatives, stacked."""

    loop: AdaptiveLoop
    setup: Setup

    def operands(self, inputs: Sequence[Array]) -> list[Array]:
        return list(map(jnp.asarray, self.setup(*inputs)))

    def _roughness(self, inputs: Sequence[Array], moving: Sequence[int]) -> Roughness:
        moves = moving_outputs(self.setup, inputs, moving)
        return self.loop.roughness(self.operands(inputs), moves)

    @functools.partial(jax.jit, static_argnums=(0, 1), static_argnames="tighter")
    def first(self, moving: Sequence[int], *inputs: Array, tighter: float = 1.0) -> Array:
        def at(flat: Array) -> list[Array]:
            return self.operands(_unpacked(flat, inputs, moving))

        flat = _packed([inputs[k] for k in moving])
        if self._roughness(inputs, moving) == Roughness.HIDDEN:
            return _by_differences(lambda p: self.loop.run(Jets.still(at(p)), _TIGHTER)[0], flat)
        # By shares of each number, the derivatives have the units of the value, and its tolerances.
        directions = where(identity(flat), _sizes(flat), 0)
        jets = Jets([flat], {0: directions}, len(flat)).derived(lambda own: at(own[0]))
        value, slopes = self.loop.run(jets, tighter)
        return Jet(value, slopes * _in_front(1 / _sizes(flat), slopes)).stacked()

    @functools.partial(jax.jit, static_argnums=(0, 1, 2))
    def second(self, first: Sequence[int], moving: Sequence[int], *inputs: Array) -> Array:
        """By the inputs `moving`, of the derivatives by the inputs `first`."""
        if self._roughness(inputs, [*first, *moving]) != Roughness.MENDED:
            return _plain_jet(functools.partial(self.first, first), moving, *inputs)
        return _by_differences(
            lambda p: self.first(first, *_unpacked(p, inputs, moving), tighter=_TIGHTER),
            _packed([inputs[k] for k in moving]),
        )


def _plain_jet(function: Callable[..., Array], moving: Sequence[int], *inputs: Array) -> Array:
    flat = _packed([inputs[k] for k in moving])

    def along(v: Array) -> Any:
        return jax.jvp(lambda p: function(*_unpacked(p, inputs, moving)), (flat,), (v,))

    values, slopes = lax.map(along, jnp.eye(len(flat), dtype=flat.dtype))
    return Jet(values[0], slopes).stacked()


def _with_jets(value: Callable[..., Array], *jets: Callable[..., Array]) -> Callable[..., Array]:
    """Those for each order of derivatives are told which inputs move, at each order so far."""
    ruled = jax.custom_jvp(value)
    jet, *higher = jets or [functools.partial(_plain_jet, value)]

    def rule(inputs: Any, changes: Any) -> tuple[Array, Array]:
        given = enumerate(zip(inputs, changes))
        moving = tuple(
            k for k, (a, d) in given if not isinstance(d, SymbolicZero) and a.dtype.kind in "fc"
        )
        if not sum(inputs[k].size for k in moving):
            return (found := ruled(*inputs)), jnp.zeros_like(found)
        rows = _with_jets(*(functools.partial(own, moving) for own in (jet, *higher)))(*inputs)
        change = _packed([changes[k] for k in moving])
        return rows[0], jnp.tensordot(change, rows[1:], 1, precision="highest")

    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


@functools.partial(jax.jit, static_argnames=("loop", "setup"))
def differentiably(*inputs: Array, loop: AdaptiveLoop, setup: Setup = unchanged) -> Array:
    """The result of the loop."""
    derivatives = _Derivatives(loop, setup)

    def value(*inputs: Array) -> Array:
        found: Array = loop.run(Jets.still(derivatives.operands(inputs))).value
        return found

    return _with_jets(value, derivatives.first, derivatives.second)(*inputs)
