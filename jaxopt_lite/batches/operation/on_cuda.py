"""The operation as CUDA kernels. What their pass leaves open goes to the host, in blocks."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...engine.backends import compiled
from ...engine.program import Signature, row_bytes
from ...host.callbacks import exact_callback
from .on_host import marked, solve_on_host
from .work import Mask, Work

_BLOCK_BYTES, _MOST_IN_A_BLOCK = 1 << 22, 4096


def solve_on_cuda(work: Work, arrays: Sequence[Any], batched: Mask, count: int) -> list[Any]:
    program, data = work.first_pass(marked(arrays, batched), is_final=True)
    leaves, structure = jax.tree.flatten(data)
    kernels = compiled(Signature.of(program, structure, leaves)).cuda_program()
    found = kernels.solve(arrays, [count if any(batched) else 1])
    is_open = functools.reduce(jnp.logical_or, (found[k] != 0 for k in work.flags or ()))

    def check(*sample: np.ndarray) -> list[np.ndarray]:
        kernels.check(sample)
        return [np.zeros((), bool)]

    if not kernels.is_checked:  # its result is read, or XLA would drop it
        is_open |= exact_callback(check, [np.False_], kernels.sample(arrays, found))[0]
    block = min(len(is_open), _MOST_IN_A_BLOCK, _BLOCK_BYTES // max(row_bytes(data), 1) + 1)
    x64 = bool(jax.enable_x64.value)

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

    found = lax.while_loop(lambda carried: jnp.any(carried[0]), mend, (is_open, found))[1]
    return [jnp.broadcast_to(a, (count, *a.shape[1:])) for a in found]
