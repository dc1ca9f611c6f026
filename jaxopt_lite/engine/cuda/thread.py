"""What one thread does: it takes a problem from a counter, solves it, and takes the next.

The text names no target. That supplies `count_in_warp`, and calls `solve`.
"""

from typing import NamedTuple

from ...core.walk import postorder
from ..native import graph as g
from ..native.assembler import Function, Module, memory_type
from ..native.emitter import Emitter
from ..native.graph import Node
from ..native.kernel import Cell, Lowered
from ..native.memory import Buffer, copy_strided
from .contraction import DECLARATIONS, contracted
from .stack import with_buffers

# A warp runs one branch at a time, so threads that are done wait until so many can swap together.
_WAITING = 16
_SHARED_BYTES = 47 << 10  # a block may have 48 KB, with their padding


class Source(NamedTuple):
    """`solve` takes the counter and the count in one array, these inputs, and these outputs."""

    text: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def arrays(self) -> int:
        return 1 + len(self.inputs) + len(self.outputs)


class _Module(Module):
    def __init__(self) -> None:
        super().__init__()
        self.attributes = "alwaysinline nounwind"
        self.definitions |= DECLARATIONS
        self.sizes: list[int] = []

    def allocate(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1


class _Function(Function):
    """Each buffer is a variable of its own, which LLVM can then keep in registers."""

    module: _Module

    def __init__(self, module: Module, name: str, header: str) -> None:
        super().__init__(module, name, header)
        self._buffers: dict[str, int] = {}

    def working(self, place: str) -> str:
        self._buffers[f"%m{place}"] = self.module.sizes[int(place)]
        return f"%m{place}"

    def finish(self, attributes: str = "") -> None:
        self.lines[1:] = with_buffers(contracted(self.lines[1:]), self._buffers)
        super().finish(attributes)


class _Emitter(Emitter):
    def wanted(self) -> str:
        return "true"  # a launch cannot be cancelled

    def share(self, tables: list[Node]) -> None:
        """Among the threads of a block. Each writes all of the same values, so none has to wait."""
        room = _SHARED_BYTES
        for n in tables:
            while n.op == "each":
                n = n.args[0]
            if (size := n.info * n.dtype.itemsize) <= room:
                name, room = f"shared{room}", room - size
                self.code.module.definitions[name] = (
                    f"@{name} = internal addrspace(3) global [{size} x i8] undef, align 8"
                )
                pointer = self.code.put(f"addrspacecast ptr addrspace(3) @{name} to ptr")
                self._tables[n] = Buffer(pointer, n.dtype, n.info, 1)


def _row(code: Function, array: str, like: Node, problem: str) -> Buffer:
    """It is read where it lies: to interleave the rows of a warp costs more than it gains."""
    size = like.size or 1
    first = code.element(f"[{size} x {memory_type(like.dtype)}]", array, problem)
    return Buffer(first, like.dtype, size, 1)


def write_thread(program: Lowered) -> Source:
    inputs = {k: f"%in{k}" for k, _ in program.used}
    outputs = {k: f"%out{k}" for k in program.outputs}
    arrays = "".join(f", ptr noalias {name}" for name in (*inputs.values(), *outputs.values()))
    code = _Function(module := _Module(), "solve", f"internal void @solve(ptr %queue{arrays})")
    code.do("%work = getelementptr i8, ptr null, i64 0")  # which routines are given, and ignore
    emitter, slots = _Emitter(code, 1, 1), [carry.slot for carry in program.starts]
    emitter.homes = {n: emitter.allocate(n) for n in (*slots, program.active)}
    emitter.homes[program.active].store(code, 0, 1, "true")
    emitter.homes |= {n: Buffer(inputs[k], n.dtype, n.size or 1, 1) for k, n in program.used}
    problem, done = Cell(code, "i64", -1), Cell(code, "i1", 1)
    firsts, results = [carry.value for carry in program.starts], list(program.outputs.values())
    needs = [program.done, *(n for carry in program.carries for n in carry.needs)]
    common = [n for n in postorder(firsts + needs + results) if not (n.varying or n.free)]
    emitter.share([n for n in common if n.op == "each"])
    emitter.emit([n for n in common if n.op in g.LOOPS])

    def read_rows() -> None:
        own = ((k, n) for k, n in program.used if n.varying)
        emitter.homes |= {n: _row(code, inputs[k], n, problem.get()) for k, n in own}

    def in_warp(condition: str) -> str:
        return code.put(f"call i32 @count_in_warp(i1 {condition})")

    for slot in slots:  # named before the loop, so that its place is its own throughout
        emitter.homes[slot].address(code, "0")
    code.continue_at("turn")
    are_many = code.put(f"icmp uge i32 {in_warp(done.get())}, {_WAITING}")
    are_all = code.put(f"icmp eq i32 {in_warp(code.put(f'xor i1 {done.get()}, true'))}, 0")
    with code.when(code.put(f"and i1 {done.get()}, {code.put(f'or i1 {are_many}, {are_all}')}")):
        with code.when(code.put(f"icmp sge i64 {problem.get()}, 0")), emitter.scope():
            read_rows()
            emitter.emit(results)
            for k, n in program.outputs.items():
                source, row = emitter.buffers[n], _row(code, outputs[k], n, problem.get())
                copy_strided(code, n.dtype, row.size, source.lane(code, "0"), row.lane(code, "0"))
        taken = code.put("atomicrmw add ptr %queue, i32 1 monotonic")
        count = code.put(f"load i32, ptr {code.element('i32', '%queue', 1)}")
        with code.when(code.put(f"icmp uge i32 {taken}, {count}")):
            code.jump("end")
        problem.set(code.put(f"zext i32 {taken} to i64"))
        with emitter.scope():
            read_rows()
            emitter.emit(firsts)
            for carry in program.starts:
                emitter.assign(emitter.homes[carry.slot], carry)
        done.set("false")
    in_warp("true")  # so that all take the step together
    with code.when(code.put(f"xor i1 {done.get()}, true")), emitter.scope():
        read_rows()
        emitter.emit([program.done], needs)
        emitter.assign_all(program.carries)
        done.set(emitter.text(program.done, 1))
    code.jump("turn")
    code.continue_at("end")
    code.do("ret void")
    code.finish(module.attributes)
    return Source(module.text(), tuple(inputs), tuple(outputs))
