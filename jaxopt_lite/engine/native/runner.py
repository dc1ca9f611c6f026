"""A compiled kernel, and the call that runs it on a chunk of problems."""

import ctypes
import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from ..program import Stages
from . import graph as g
from . import machine
from .assembler import ALIGNMENT, Module
from .graph import TooLargeError, UnsupportedError
from .kernel import Lowered, write_kernel
from .machine import Processor

# Axes up to the first length are unrolled, and the axis of the variables up to the second.
_SHORT_AXIS, _SHORT_VARIABLES = 8, 24
_BUDGET = 400_000
# With an axis this long, a vector of problems no longer fits in the cache, and one problem
# has enough entries to fill the vectors by itself.
_LONG_ENOUGH_ALONE = 4096
_MAX_WORKING_MEMORY = 1 << 32


def _longest_axis(jaxpr: Jaxpr) -> int:
    variables = [*jaxpr.invars, *(v for eqn in jaxpr.eqns for v in eqn.outvars)]
    own = max((n for v in variables for n in getattr(v.aval, "shape", ())), default=1)
    inner = (_longest_axis(j) for eqn in jaxpr.eqns for j in jaxprs_in_params(eqn.params))
    return int(max([own, *inner]))


def generate(stages: Stages, processor: Processor) -> tuple[Module, int]:
    """The kernel's LLVM module and its number of lanes, which depend on shapes alone."""
    floats = [a.dtype.itemsize for a in stages.start.out_avals if a.dtype.kind == "f"]
    width = processor.vector_bytes // max(floats, default=8)
    lanes = 1 if _longest_axis(stages.step.jaxpr) >= _LONG_ENOUGH_ALONE else width
    unrolled = stages.variables + 1 if stages.variables <= _SHORT_VARIABLES else 0
    unrolled = max(unrolled, _SHORT_AXIS)
    for unroll in (unrolled, 4):
        graph = g.Graph(unroll, _BUDGET, processor.has_fma, processor.has("avx512f"))
        try:
            with g.building(graph):
                program = Lowered(stages)
                graph.budget *= 2  # writing the kernel makes a few constants of its own
                return write_kernel(program, lanes, width, processor), lanes
        except TooLargeError:
            continue
        except RecursionError:
            break
    raise UnsupportedError("the program is too large to gain from native code")


class Kernel:
    """Solves chunks of problems; any number of threads may call it at once."""

    def __init__(self, stages: Stages) -> None:
        processor = machine.host()
        module, self.lanes = generate(stages, processor)
        if module.memory > _MAX_WORKING_MEMORY:
            size = math.ceil(module.memory / 2**30)
            raise UnsupportedError(f"native code would need {size} GB of memory for each thread")
        self._memory = module.memory
        self._code = machine.MachineCode(module.text(), processor)

    def __call__(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        count: int,
        cancel: ctypes.c_int32,
    ) -> None:
        """All arrays are aligned and row-major, with the shapes and types of the stages."""
        work = np.zeros(self._memory + ALIGNMENT, np.uint8)
        addresses = np.array([a.ctypes.data for a in (*inputs, *outputs)], np.uintp)
        start = -(-work.ctypes.data // ALIGNMENT) * ALIGNMENT
        self._code.run(start, addresses.ctypes.data, count, ctypes.byref(cancel))
