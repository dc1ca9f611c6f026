"""From the stages of a program to the image of its kernel."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ...core.linalg import LOOPED
from ...core.marked import INTEGRATION
from ...core.walk import factorised
from ...host.jax_version import Closed, split_constants
from ..program import Prelude, Stages, total_bytes
from . import graph as g
from . import machine
from .assembler import Module
from .entry import PRELUDE, SOLVER, new_module, write_entry
from .graph import TooLargeError, UnsupportedError
from .image import Image
from .kernel import Lowered, write_solver
from .machine import Processor
from .size import longest_axis, marked_lengths, operations

# Axes up to this length are unrolled, and the axis of the variables up to `LOOPED`.
_SHORT_AXIS = 8
_LEAST_UNROLL = 4
_COPIES, _COPIES_AFTER_A_PRELUDE = 4, 2  # the second make one pass, which repays less code
_BUDGET = 600_000
_WORTH_OF_AN_INTEGRATION = 4  # times these limits, since XLA is tens of times slower at it
# LLVM needs about a second for every 10,000 instructions. Matrices in the variables are sparse
# and symmetric, so much more may be unrolled than will be left.
_MOST_OPERATIONS, _MOST_INSTRUCTIONS, _MOST_UNROLLED = 60_000, 60_000, 300_000
# With an axis this long, a vector of problems no longer fits in the cache, and one problem
# has enough entries to fill the vectors by itself.
_LONG_ENOUGH_ALONE = 4096
_ROWS_ALONE = 20  # constraints for each variable: lanes would also wait for each other's pivots
_MOST_IN_LANES = 256  # variables of a fit
_BRIEF_MEMORY, _MAX_WORKING_MEMORY = 1 << 19, 1 << 32
_T = TypeVar("_T")


class Target(NamedTuple):
    """What a graph may count on."""

    vector_bytes: int  # 0 without vectors
    has_fma: bool
    has_scale: bool
    flushes: bool
    registers: int

    @staticmethod
    def of(cpu: Processor) -> "Target":
        return Target(cpu.vector_bytes, cpu.has_fma, cpu.has("avx512f"), cpu.is_x86, cpu.registers)


def write_program(
    stages: Stages,
    target: Target,
    write: Callable[[Lowered, int], _T],
    size_factor: int,
    start_after: Closed = None,
    *,
    is_rough: bool = False,
) -> _T:
    """`write` gets the graph and the width of a vector. The lanes depend on shapes alone."""
    floats = [a.dtype.itemsize for a in stages.start.out_avals if a.dtype.kind == "f"]
    width = max(target.vector_bytes // max(floats, default=8), 1)
    step = split_constants(stages.step)[0]
    marks = marked_lengths(step)
    # A diagonal is taken from a flat matrix, and no work runs along that.
    flat = stages.variables**2 * (marks["products"] > 0 and stages.variables <= _MOST_IN_LANES)
    ignored = {flat, *(math.prod(shape) for shape in factorised(step))}
    is_alone = marks["pivots"] >= _ROWS_ALONE * max(stages.variables, _SHORT_AXIS)
    # The steps of an integration outweigh whatever is done with its results.
    integrated = marks[INTEGRATION]
    longest = integrated or longest_axis(step, ignored)
    lanes = 1 if is_alone or longest >= _LONG_ENOUGH_ALONE else width
    size_factor *= _WORTH_OF_AN_INTEGRATION if integrated else 1
    # A program without steps runs once for each problem, which does not repay as much code.
    is_unrolled = stages.variables <= LOOPED and len(stages.start.out_avals) > 1 and not integrated
    unrolled = max((stages.variables + 1) * is_unrolled, _SHORT_AXIS)

    def is_within(unroll: int, limit: int) -> bool:
        jaxprs = (split_constants(stage)[0] for stage in stages[:3])
        return sum(operations(jaxpr, unroll, limit) for jaxpr in jaxprs) <= limit

    ways = [
        (unrolled, True),
        *[(unrolled, False)] * (marks["jacobian"] > 0),
        *[(_LEAST_UNROLL, True)] * (integrated > 0),
        (_LEAST_UNROLL, False),
    ]
    for unroll, sparse in ways if is_within(_LEAST_UNROLL, size_factor * _MOST_OPERATIONS) else ():
        if not is_within(unroll, size_factor * _MOST_UNROLLED):
            continue
        graph = g.Graph(
            unroll,
            size_factor * _BUDGET,
            has_fma=target.has_fma,
            has_scale=target.has_scale,
            flushes=target.flushes,
            lanes=lanes,
            is_alone=lanes < width,
            registers=target.registers,
            most_copies=_COPIES if start_after is None else _COPIES_AFTER_A_PRELUDE,
            unrolls_jacobians=sparse,
            is_rough=is_rough,
        )
        try:
            with g.building(graph):
                program = Lowered(stages, size_factor * _MOST_INSTRUCTIONS, start_after)
                graph.budget *= 2  # writing the kernel makes a few constants of its own
                return write(program, width)
        except TooLargeError:
            continue
        except RecursionError:
            break
    raise UnsupportedError("the program is too large to gain from native code")


def generate(
    stages: Stages, processor: Processor, prelude: Prelude | None = None, size_factor: int = 1
) -> tuple[Module, int]:
    """The kernel's LLVM module and its most lanes. `size_factor` multiplies its size limits."""
    module, target, lanes = new_module(processor), Target.of(processor), 1
    try:
        if prelude:
            write = functools.partial(write_solver, module, PRELUDE)
            lanes = write_program(prelude.stages, target, write, 1, is_rough=True)
    except UnsupportedError:
        module, prelude = new_module(processor), None
    write = functools.partial(write_solver, module, SOLVER)
    own = write_program(stages, target, write, size_factor, prelude and prelude.start_after)
    write_entry(module, processor, stages, prelude.stages if prelude else None)
    return module, max(lanes, own)


def compile_image(stages: Stages, prelude: Prelude | None, size_factor: int) -> Image:
    processor = machine.host()
    module, lanes = generate(stages, processor, prelude, size_factor)
    if module.memory > _MAX_WORKING_MEMORY:
        size = math.ceil(module.memory / 2**30)
        raise UnsupportedError(f"native code would need {size} GB of memory for each thread")
    rows = [a for a, batched in zip(stages.start.in_avals, stages.batched) if batched]
    code = machine.object_file(module.text(), processor)
    # Only a closed formula has a prelude, so its size bounds the time of a step.
    is_brief = prelude is not None
    is_brief &= module.memory + total_bytes(stages.start.in_avals) < _BRIEF_MEMORY
    return Image(code, lanes, module.memory, total_bytes(rows), is_brief, stages.results)
