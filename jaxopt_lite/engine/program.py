"""What the engine runs: three pure stages over the data of one problem."""

import abc
import ctypes
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..host.jax_version import Closed

_T = TypeVar("_T", covariant=True)
ROWS_OPERATION = "jaxopt_lite_rows"  # a solve within a traced function


class Program(Protocol[_T]):
    """Hashable: equal programs share their compiled code.

    One may have a `prelude(variables)`: another program over the same data, which native code
    runs first, and whose result goes to its `start_after(data, result)`.
    """

    def start(self, data: Any) -> Any: ...

    def step(self, state: Any, data: Any) -> tuple[Any, Array]:
        """The next state, and whether it is the last."""

    def finish(self, state: Any, data: Any) -> _T: ...


class Once(abc.ABC, Generic[_T]):
    """A program without iterations: a plain function of each problem's data."""

    @abc.abstractmethod
    def compute(self, data: Any) -> _T: ...

    def start(self, data: Any) -> Array:
        return jnp.zeros((), jax.tree.leaves(data)[0].dtype)

    def step(self, state: Array, data: Any) -> tuple[Array, Array]:
        return state, jnp.ones((), bool)

    def finish(self, state: Array, data: Any) -> _T:
        return self.compute(data)


@dataclasses.dataclass(frozen=True)
class Rows:
    """A leaf of the data that has a row for each problem. Other leaves are shared.

    `array` is anything that can be sliced; it is read and converted a chunk at a time.
    """

    array: Any
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return tuple(self.array.shape[1:])

    def read(self, which: slice | np.ndarray) -> np.ndarray:
        return plain_array(self.array[which], self.dtype)


def plain_array(array: Any, dtype: Any = None) -> np.ndarray:
    """Row-major and aligned."""
    plain = np.asarray(array, dtype, order="C")
    return plain if plain.flags.aligned else plain.copy()


def take_rows(data: Any, which: slice | np.ndarray) -> Any:
    """The data of some of the problems."""
    return jax.tree.map(lambda a: Rows(a.array[which], a.dtype) if isinstance(a, Rows) else a, data)


def is_in_memory(data: Any) -> bool:
    arrays = (a.array for a in jax.tree.leaves(data) if isinstance(a, Rows))
    return all(isinstance(a, np.ndarray) or getattr(a, "is_in_memory", False) for a in arrays)


def row_bytes(data: Any) -> int:
    rows = (a for a in jax.tree.leaves(data) if isinstance(a, Rows))
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in rows)


class Signature(NamedTuple):
    """All that compiled code depends on."""

    program: Program[Any]
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype[Any], bool], ...]  # shape, type, batched
    x64: bool

    @staticmethod
    def of(program: Program[Any], structure: Any, leaves: Sequence[Any]) -> "Signature":
        described = tuple((tuple(a.shape), a.dtype, isinstance(a, Rows)) for a in leaves)
        return Signature(program, structure, described, bool(jax.enable_x64.value))

    @property
    def batched(self) -> tuple[bool, ...]:
        return tuple(batched for _, _, batched in self.leaves)


class Results(NamedTuple):
    """What a program gives for one problem."""

    leaves: tuple[tuple[tuple[int, ...], np.dtype[Any]], ...]  # shape and type
    structure: Any

    def empty(self, count: int) -> list[np.ndarray]:
        return [np.empty((count, *shape), dtype) for shape, dtype in self.leaves]


def exact_products() -> Any:
    """By default a float32 product has ten bits on some accelerators. The user's choice stands."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


class Stages(NamedTuple):
    """A program traced for one signature. Each jaxpr takes the state, if any, and then the data."""

    start: Closed
    step: Closed
    finish: Closed
    batched: tuple[bool, ...]
    outputs: Any  # the structure of what `finish` returns
    variables: int  # the length of the first leaf of the data, an axis worth unrolling

    @staticmethod
    def trace(signature: Signature) -> "Stages":
        program = signature.program
        leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype, _ in signature.leaves]
        data = signature.structure.unflatten(leaves)
        # Fresh functions, since JAX would otherwise keep every program alive in its own cache.
        with exact_products():
            start, state = jax.make_jaxpr(lambda d: program.start(d), return_shape=True)(data)
            step = jax.make_jaxpr(lambda s, d: program.step(s, d))(state, data)
            ending = jax.make_jaxpr(lambda s, d: program.finish(s, d), return_shape=True)
            finish, outputs = ending(state, data)
        before, after = ([(a.shape, a.dtype) for a in j.out_avals] for j in (start, step))
        assert before == after[:-1], "a step must keep the shapes and types of its state"
        structure = jax.tree.structure(outputs)
        return Stages(start, step, finish, signature.batched, structure, leaves[0].size)

    def prelude(self, signature: Signature) -> "Prelude | None":
        program: Any = signature.program
        if not hasattr(program, "prelude") or (first := program.prelude(self.variables)) is None:
            return None
        stages = Stages.trace(signature._replace(program=first))
        data, ahead = (
            structure.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
            for structure, avals in (
                (signature.structure, self.start.in_avals),
                (stages.outputs, stages.finish.out_avals),
            )
        )
        return Prelude(stages, jax.make_jaxpr(lambda *a: program.start_after(*a))(data, ahead))

    @property
    def results(self) -> "Results":
        return Results(tuple((a.shape, a.dtype) for a in self.finish.out_avals), self.outputs)


class Prelude(NamedTuple):
    stages: Stages
    start_after: Closed  # takes the data, and then the results of those stages


class Backend(Protocol):
    name: str
    is_remote: bool  # it computes on an accelerator, and a thread only waits for it
    is_brief: bool  # a few problems cannot take long

    def portion_size(self, count: int, threads: int) -> int: ...

    def solve(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        portion: int,
        cancel: ctypes.c_int32,
    ) -> None:
        """Fill the rows of `outputs`, of which there are at most `portion`."""


def total_bytes(avals: Sequence[Any]) -> int:
    return max(1, sum(a.size * a.dtype.itemsize for a in avals))
