"""The function by which a kernel is called. It runs the solver, after its prelude if it has one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..program import Stages
from .assembler import Function, Module
from .graph import INDEX
from .instructions import binary
from .kernel import PARAMETERS, array, call
from .machine import Processor
from .stack import probe_attribute

SOLVER, PRELUDE = "solve", "prelude"
_FLUSH_SUBNORMALS = 0x8040
# The two take turns at blocks of problems, whose data the second then finds in the cache. Lanes
# idle at the end of each block.
_BLOCK_BYTES, _FEWEST_IN_A_BLOCK, _MOST_IN_A_BLOCK = 1 << 18, 128, 1024


def new_module(processor: Processor) -> Module:
    module, bits = Module(), 8 * processor.vector_bytes
    module.attributes = (
        f'noinline nounwind alignstack(64) "prefer-vector-width"="{bits}" '
        f'"min-legal-vector-width"="{bits}" {probe_attribute(module, processor)}'
    )
    return module


@contextmanager
def subnormals(code: Function, processor: Processor, *, are_flushed: bool) -> Iterator[None]:
    """XLA flushes them. On x86 each costs a hundred cycles, and a peak's tail is full of them."""
    if not processor.is_x86:
        yield
        return
    saved, changed = code.put("alloca i32"), code.put("alloca i32")
    code.call("llvm.x86.sse.stmxcsr", "void", ("ptr", saved))
    op, mask = ("or", _FLUSH_SUBNORMALS) if are_flushed else ("and", ~_FLUSH_SUBNORMALS)
    flags = code.put(f"{op} i32 {code.put(f'load i32, ptr {saved}')}, {mask}")
    code.do(f"store i32 {flags}, ptr {changed}")
    code.call("llvm.x86.sse.ldmxcsr", "void", ("ptr", changed))
    yield
    code.call("llvm.x86.sse.ldmxcsr", "void", ("ptr", saved))


def _bytes(avals: Sequence[Any]) -> list[int]:
    return [aval.size * aval.dtype.itemsize for aval in avals]


def _in_turns(code: Function, stages: Stages, prelude: Stages) -> None:
    inputs = [size * own for size, own in zip(_bytes(stages.start.in_avals), stages.batched)]
    between, outputs = _bytes(prelude.finish.out_avals), _bytes(stages.finish.out_avals)
    block = min(max(_BLOCK_BYTES // max(sum(inputs), 1), _FEWEST_IN_A_BLOCK), _MOST_IN_A_BLOCK)
    table = code.element(
        "i8", "%work", code.module.allocate(8 * len([*inputs, *between, *outputs]))
    )
    ahead = [code.element("i8", "%work", code.module.allocate(block * size)) for size in between]
    with code.when(code.put("icmp sgt i64 %count, 0")), code.repeat("%count", block) as first:
        rows = [
            code.element(f"[{size} x i8]", array(code, number), first)
            for number, size in enumerate([*inputs, *outputs])
        ]
        for number, address in enumerate([*rows[: len(inputs)], *ahead, *rows[len(inputs) :]]):
            code.do(f"store ptr {address}, ptr {code.element('ptr', table, number)}")
        count = binary(code, "min", INDEX, 1, code.put(f"sub i64 %count, {first}"), str(block))
        call(code, PRELUDE, table, count)
        call(code, SOLVER, table, count)


def write_entry(
    module: Module, processor: Processor, stages: Stages, prelude: Stages | None
) -> None:
    """`run`, which is called as a solver is."""
    code = Function(module, "run", f"void @run({PARAMETERS.replace('noalias ', '')})")
    with subnormals(code, processor, are_flushed=True):
        if prelude is None:
            call(code, SOLVER, "%arrays", "%count")
        else:
            _in_turns(code, stages, prelude)
    code.do("ret void")
    code.finish()
