"""The operation in native code, called from within one of XLA's programs."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...engine.program import Rows
from ...host.resources import usable_cores
from ..execution import Crew, Execution
from .work import Mask, Work

# XLA cannot be entered from within one of its own calls, so there a second pass is compiled
# natively up to this many times the usual size.
_SIZE_FACTOR = 20


def marked(arrays: Sequence[Any], batched: Sequence[bool]) -> list[Any]:
    return [Rows(a, a.dtype) if own else a for a, own in zip(arrays, batched)]


def solve_on_host(
    work: Work, batched: Sequence[bool], x64: bool, inputs: Any, outputs: Any
) -> None:
    from ...engine.native.interrupts import raise_if_interrupted

    crew = Crew(work.threads or usable_cores(), raise_if_interrupted, borrows=True)
    with jax.enable_x64(x64):
        execution = Execution("native", work.threads, False, crew=crew, size_factor=_SIZE_FACTOR)
        work.now(marked(inputs, batched), outputs, execution)


def filled(work: Work, batched: Mask, x64: bool, shapes: Any, *inputs: Any) -> list[np.ndarray]:
    outputs = [np.empty(like.shape, like.dtype) for like in shapes]
    solve_on_host(work, batched, x64, inputs, outputs)
    return outputs
