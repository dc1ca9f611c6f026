"""From the stages of a program to the image of its kernel."""

import math

from ...host.jax_version import split_constants
from ..program import Stages, total_bytes
from . import graph as g
from . import machine
from .assembler import Module
from .graph import TooLargeError, UnsupportedError
from .image import Image
from .kernel import Lowered, write_kernel
from .machine import Processor
from .size import longest_axis, operations

# Axes up to the first length are unrolled, and the axis of the variables up to the second.
_SHORT_AXIS, _SHORT_VARIABLES = 8, 24
_LEAST_UNROLL = 4
_BUDGET = 600_000
# LLVM needs about a second for every 10,000 instructions. Matrices in the variables are sparse
# and symmetric, so much more may be unrolled than will be left.
_MOST_OPERATIONS, _MOST_INSTRUCTIONS, _MOST_UNROLLED = 60_000, 60_000, 300_000
# With an axis this long, a vector of problems no longer fits in the cache, and one problem
# has enough entries to fill the vectors by itself.
_LONG_ENOUGH_ALONE = 4096
_MAX_WORKING_MEMORY = 1 << 32


def generate(stages: Stages, processor: Processor, patience: int = 1) -> tuple[Module, int]:
    """The kernel's LLVM module and its number of lanes, which depend on shapes alone.

    `patience` multiplies the limits of its size.
    """
    floats = [a.dtype.itemsize for a in stages.start.out_avals if a.dtype.kind == "f"]
    width = processor.vector_bytes // max(floats, default=8)
    lanes = 1 if longest_axis(split_constants(stages.step)[0]) >= _LONG_ENOUGH_ALONE else width
    unrolled = stages.variables + 1 if stages.variables <= _SHORT_VARIABLES else 0
    unrolled = max(unrolled, _SHORT_AXIS)

    def is_within(unroll: int, limit: int) -> bool:
        jaxprs = (split_constants(stage)[0] for stage in stages[:3])
        return sum(operations(jaxpr, unroll, limit) for jaxpr in jaxprs) <= limit

    for unroll in (
        (unrolled, _LEAST_UNROLL) if is_within(_LEAST_UNROLL, patience * _MOST_OPERATIONS) else ()
    ):
        if not is_within(unroll, patience * _MOST_UNROLLED):
            continue
        graph = g.Graph(unroll, patience * _BUDGET, processor.has_fma, processor.has("avx512f"))
        try:
            with g.building(graph):
                program = Lowered(stages, patience * _MOST_INSTRUCTIONS)
                graph.budget *= 2  # writing the kernel makes a few constants of its own
                return write_kernel(program, lanes, width, processor), lanes
        except TooLargeError:
            continue
        except RecursionError:
            break
    raise UnsupportedError("the program is too large to gain from native code")


def compile_image(stages: Stages, patience: int = 1) -> Image:
    processor = machine.host()
    module, lanes = generate(stages, processor, patience)
    if module.memory > _MAX_WORKING_MEMORY:
        size = math.ceil(module.memory / 2**30)
        raise UnsupportedError(f"native code would need {size} GB of memory for each thread")
    rows = [a for a, batched in zip(stages.start.in_avals, stages.batched) if batched]
    code = machine.object_file(module.text(), processor)
    return Image(code, lanes, module.memory, total_bytes(rows), stages.results)
