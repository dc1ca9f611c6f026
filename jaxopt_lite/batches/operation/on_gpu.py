"""The operation on a GPU. What its first pass leaves open goes to the host, in blocks."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...engine.backends import Compiled, compiled
from ...engine.program import Signature, row_bytes
from ...engine.xla.backend import inline
from ...host.callbacks import exact_callback
from ...host.devices import has_cpu_device
from .on_host import marked, solve_on_host
from .work import Mask, Work

_BLOCK_BYTES, _MOST_IN_A_BLOCK = 1 << 22, 4096


def _first_pass(work: Work, arrays: Sequence[Any], batched: Mask) -> Compiled:
    program, data = work.first_pass(marked(arrays, batched), is_final=True)
    leaves, structure = jax.tree.flatten(data)
    return compiled(Signature.of(program, structure, leaves))


def host_can_help(work: Work, avals: Sequence[Any], batched: Mask, count: int) -> bool:
    """Whether the work has second passes, and a native form for them."""
    if work.flags == () or not work.suits_native(count) or not has_cpu_device():
        return False
    return not isinstance(_first_pass(work, avals, batched).native(), str)


def solve_on_gpu(work: Work, arrays: Sequence[Any], batched: Mask, count: int) -> list[Any]:
    if work.flags is None:  # each solve of a stage is an operation of its own
        return work.inline(arrays, batched, count, backend=work.backend)
    code, solved = _first_pass(work, arrays, batched), count if any(batched) else 1
    if work.backend == "cuda":
        found = code.cuda_program().solve(arrays, [solved])
    else:
        found = inline(code.stages, arrays, solved, is_remote=True)
    is_open = functools.reduce(jnp.logical_or, (found[k] != 0 for k in work.flags))
    if work.backend == "cuda" and not (program := code.cuda_program()).is_checked:

        def check(*sample: np.ndarray) -> list[np.ndarray]:
            program.check(sample)
            return [np.zeros((), bool)]

        # Its result is read, or XLA would drop it.
        is_open |= exact_callback(check, [np.False_], program.sample(arrays, found))[0]
    found = _mended(work, arrays, batched, is_open, found)
    return [jnp.broadcast_to(a, (count, *a.shape[1:])) for a in found]


def _mended(
    work: Work, arrays: Sequence[Any], batched: Mask, is_open: Any, found: list[Any]
) -> list[Any]:
    count, x64 = len(is_open), bool(jax.enable_x64.value)
    fitting = _BLOCK_BYTES // max(row_bytes(marked(arrays, batched)), 1) + 1
    block = min(count, fitting, _MOST_IN_A_BLOCK)

    def solve(taken: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        outputs = [np.zeros((block, *shape), dtype) for shape, dtype in work.outputs]
        own = [a[:taken] if has_rows else a for a, has_rows in zip(inputs, batched)]
        solve_on_host(work, batched, x64, own, [a[:taken] for a in outputs])
        return outputs

    def mend(carried: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        is_open, found = carried
        (rows,) = jnp.nonzero(is_open, size=block, fill_value=count)
        inputs = [a.at[rows].get(mode="clip") if own else a for a, own in zip(arrays, batched)]
        shapes = [jax.ShapeDtypeStruct((block, *shape), dtype) for shape, dtype in work.outputs]
        again = exact_callback(solve, shapes, [jnp.sum(rows < count, dtype=np.int32), *inputs])
        mended = [old.at[rows].set(new, mode="drop") for old, new in zip(found, again)]
        return is_open.at[rows].set(False, mode="drop"), mended

    return lax.while_loop(lambda carried: jnp.any(carried[0]), mend, (is_open, found))[1]
