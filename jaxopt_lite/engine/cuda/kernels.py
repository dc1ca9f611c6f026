"""The kernels of a program, and the way of the arrays through them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...host.jax_version import Closed
from ..native.compiler import Target, write_program
from ..native.graph import UnsupportedError
from ..program import Prelude, Stages
from .ptx import to_ptx
from .thread import TILE, Source, write_thread

_THREAD = Target(vector_bytes=0, has_fma=True, has_scale=False, flushes=True, registers=255)
Shape = tuple[tuple[int, ...], np.dtype[Any]]
# Of a kernel, the number of rows, its inputs with the queue first, and the shapes of its outputs.
Call = Callable[["Kernel", int, Sequence[Any], Sequence[Shape]], Sequence[Any]]


class Kernel(NamedTuple):
    source: Source
    ptx: str
    results: tuple[Shape, ...]  # of one problem


def _kernel(stages: Stages, start_after: Closed = None, *, is_rough: bool = False) -> Kernel:
    def write(program: Any, stride: int) -> Source:
        return write_thread(program)

    source = write_program(stages, _THREAD, write, 1, start_after, is_rough=is_rough)
    return Kernel(source, to_ptx(source), stages.results.leaves)


def compile_kernels(stages: Stages, prelude: Prelude | None) -> tuple[Kernel, ...]:
    """The steps in float32 are a kernel of their own, since they need half of the registers."""
    try:
        ahead = (_kernel(prelude.stages, is_rough=True),) if prelude else ()
    except UnsupportedError:
        ahead, prelude = (), None
    return (*ahead, _kernel(stages, prelude and prelude.start_after))


def _parts(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def _tiled(xp: Any, rows: Any) -> Any:
    flat = rows.reshape(len(rows), -1).view(_parts(rows.dtype))
    flat = xp.pad(flat, ((0, -len(rows) % TILE), (0, 0)))
    return flat.reshape(len(flat) // TILE, TILE, -1).swapaxes(1, 2)


def _in_rows(tiles: Any, rows: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    flat = tiles.swapaxes(1, 2).reshape(len(tiles) * TILE, -1)[:rows]
    return (flat.copy().view(dtype) if dtype.kind == "c" else flat).reshape(rows, *shape)


def run_kernels(
    kernels: Sequence[Kernel],
    call: Call,
    xp: Any,
    data: Sequence[Any],
    batched: Sequence[bool],
    count: Any,
) -> list[Any]:
    """Solve the first `count` rows, with the arrays of NumPy or of JAX."""
    rows = next((len(a) for a, own in zip(data, batched) if own), 1)
    queue = xp.array([0, count], np.int32)
    found: dict[int, Any] = {}

    @functools.cache
    def given(k: int) -> Any:
        return _tiled(xp, data[k]) if batched[k] else data[k]

    for kernel in kernels:
        inputs = [given(k) if k < len(data) else found[k - len(data)] for k in kernel.source.inputs]
        shapes = [
            ((-(-rows // TILE), math.prod(shape) * (1 + (dtype.kind == "c")), TILE), _parts(dtype))
            for shape, dtype in (kernel.results[k] for k in kernel.source.outputs)
        ]
        found = dict(zip(kernel.source.outputs, call(kernel, rows, [queue, *inputs], shapes)))
    return [
        _in_rows(found[k], rows, *like) if k in found else xp.zeros((rows, *like[0]), like[1])
        for k, like in enumerate(kernels[-1].results)
    ]
