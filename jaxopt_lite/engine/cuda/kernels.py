"""The kernels of a program, and the way of the arrays through them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...host.jax_version import Closed
from ..native.compiler import Target, write_program
from ..native.graph import UnsupportedError
from ..program import Prelude, Stages
from .ptx import to_ptx
from .thread import Source, write_thread

_THREAD = Target(vector_bytes=0, has_fma=True, has_scale=False, flushes=True, registers=255)
Shape = tuple[tuple[int, ...], np.dtype[Any]]
# Of a kernel, its inputs with the queue first, and the shapes of its outputs.
Call = Callable[["Kernel", Sequence[Any], Sequence[Shape]], Sequence[Any]]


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
    found: list[Any] = []
    for kernel in kernels:
        inputs, outputs = kernel.source.inputs, kernel.source.outputs
        given, shapes = [*data, *found], [((rows, *s), dtype) for s, dtype in kernel.results]
        written = iter(
            call(kernel, [queue, *(given[k] for k in inputs)], [shapes[k] for k in outputs])
        )
        found = [next(written) if k in outputs else xp.zeros(*s) for k, s in enumerate(shapes)]
    return found
