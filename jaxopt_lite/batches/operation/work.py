"""What the operation does for each row, and the derivatives of plain functions of a row."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.program import Once, Program, exact_products
from ..execution import Execution
from ..portions import run_batch

Shapes = tuple[tuple[tuple[int, ...], np.dtype[Any]], ...]  # of one row, with their types
Mask = tuple[bool, ...]
_WORTH_A_KERNEL = 16  # rows


def kept(values: Sequence[Any], mask: Sequence[bool]) -> tuple[Any, ...]:
    return tuple(value for value, wanted in zip(values, mask, strict=True) if wanted)


def merged(mask: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The reverse of `kept`."""
    sources = iter(others), iter(chosen)
    return [next(sources[wanted]) for wanted in mask]


def floats(shapes: Shapes) -> Mask:
    return tuple(dtype.kind == "f" for _, dtype in shapes)


@dataclasses.dataclass(frozen=True)
class Work(abc.ABC):
    """Equal ones share their compiled code."""

    outputs: Shapes
    backend: str
    threads: int | None

    @abc.abstractmethod
    def first_pass(self, leaves: Sequence[Any], is_final: bool) -> tuple[Program[Any], Any]:
        """The program of the kernel, and its data. One that `is_final` runs without `now`."""

    @property
    def flags(self) -> tuple[int, ...] | None:
        """The outputs that are 0 where the first pass is final. None sends every call to `now`."""
        return ()

    def suits_native(self, count: int) -> bool:
        return True

    @abc.abstractmethod
    def now(self, leaves: Sequence[Any], outputs: list[np.ndarray], execution: Execution) -> None:
        """Fill `outputs`. The leaves that have rows are `Rows`."""

    @abc.abstractmethod
    def inline(self, arrays: Sequence[Any], batched: Mask, count: Any, **device: Any) -> list[Any]:
        """In JAX's own operations."""

    @abc.abstractmethod
    def pushed(self, moving: Mask) -> "RowFunction":
        """The changes of the outputs in floats, from outputs, operands and changes of those."""


@dataclasses.dataclass(frozen=True)
class RowFunction(Work, Once[list[Array]]):
    """Work without iterations."""

    @abc.abstractmethod
    def of_row(self, operands: Sequence[Any]) -> list[Array]: ...

    def compute(self, data: Any) -> list[Array]:
        with exact_products():
            return self.of_row(data)

    def first_pass(self, leaves: Sequence[Any], is_final: bool) -> tuple[Program[Any], Any]:
        return self, tuple(leaves)

    def suits_native(self, count: int) -> bool:
        return count >= _WORTH_A_KERNEL

    def now(self, leaves: Sequence[Any], outputs: list[np.ndarray], execution: Execution) -> None:
        run_batch(self, tuple(leaves), len(outputs[0]), execution, outputs)

    def inline(self, arrays: Sequence[Any], batched: Mask, count: Any, **device: Any) -> list[Any]:
        axes = tuple(0 if own else None for own in batched)
        return list(jax.vmap(self.compute, (axes,), axis_size=count)(tuple(arrays)))

    def pushed(self, moving: Mask) -> "RowFunction":
        return _Pushed(kept(self.outputs, floats(self.outputs)), *self.place, self, moving)

    def pulled(self, linear: Mask, shapes: Shapes, given: Mask) -> "RowFunction":
        """The transpose, from the other operands and the `given` ones of the outputs."""
        return _Pulled(shapes, *self.place, self.only(given), linear)

    def only(self, used: Mask) -> "RowFunction":
        return self if all(used) else _Pruned(kept(self.outputs, used), *self.place, self, used)

    @property
    def place(self) -> tuple[str, int | None]:
        """A derivative that has no native form is never refused."""
        return "xla" if self.backend == "xla" else "auto", self.threads


@dataclasses.dataclass(frozen=True)
class _Pruned(RowFunction):
    whole: RowFunction
    used: Mask

    def of_row(self, operands: Sequence[Any]) -> list[Array]:
        return list(kept(self.whole.of_row(operands), self.used))


@dataclasses.dataclass(frozen=True)
class _Pushed(RowFunction):
    function: RowFunction
    moving: Mask

    def of_row(self, operands: Sequence[Any]) -> list[Array]:
        rest = operands[len(self.function.outputs) :]
        given, changes = rest[: len(self.moving)], rest[len(self.moving) :]
        still = kept(given, [not moves for moves in self.moving])

        def in_floats(*moved: Array) -> list[Array]:
            found = self.function.of_row(merged(self.moving, moved, still))
            return list(kept(found, floats(self.function.outputs)))

        return list(jax.jvp(in_floats, kept(given, self.moving), tuple(changes))[1])


@dataclasses.dataclass(frozen=True)
class _Pulled(RowFunction):
    function: RowFunction
    linear: Mask

    def of_row(self, operands: Sequence[Any]) -> list[Array]:
        known = self.linear.count(False)

        def linear(*changes: Array) -> list[Array]:
            return self.function.of_row(merged(self.linear, changes, operands[:known]))

        like = (jnp.zeros(shape, dtype) for shape, dtype in self.outputs)
        found = jax.linear_transpose(linear, *like)(list(operands[known:]))
        # A row of which nothing is used adds nothing, even if it has failed.
        is_idle = jnp.all(jnp.array([jnp.all(a == 0) for a in operands[known:]]))
        return [jnp.where(is_idle & ~jnp.isfinite(a), 0, a) for a in found]
