"""The launch of a kernel, as an operation of XLA's on arrays that lie on the card."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .kernels import Kernel, Shape
from .ptx import BLOCK

_TARGET = "__gpu$xla.gpu.ptx"
_MOST_BLOCKS = 4096  # which fill any card. Their threads take the other problems as they end


def launch(kernel: Kernel, inputs: Sequence[Any], shapes: Sequence[Shape]) -> list[Any]:
    ptx = re.sub(r'[\\"\n\t]', lambda found: f"\\{ord(found[0]):02X}", kernel.ptx)
    rows = shapes[0][0][0]
    config = (
        f'{{name = "run", kernel_type = "ptx", kernel_data = "{ptx}", '
        f"grid_x = {min(-(-rows // BLOCK), _MOST_BLOCKS)}, grid_y = 1, grid_z = 1, "
        f"block_x = {BLOCK}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
    )
    call = jax.ffi.ffi_call(
        _TARGET,
        [jax.ShapeDtypeStruct(*like) for like in (*shapes, ((2,), np.int32))],
        input_output_aliases={0: len(shapes)},  # the kernel counts in its own copy of the queue
        custom_call_api_version=2,
        legacy_backend_config=config,
    )
    return list(call(*inputs))[:-1]
