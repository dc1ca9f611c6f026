"""The kernel around a program: step all lanes; a finished lane takes the next problem.

A finished lane's state moves to a waiting area, and `finish` runs on that once it is full, so
that error bars are computed with whole vectors too.
"""

import itertools
import math
from collections.abc import Sequence

from ...core.walk import postorder
from ...host.jax_version import Closed
from ..program import Stages
from . import graph as g
from . import loops, rules
from . import tensor as t
from .assembler import Function, Module, memory_type
from .emitter import Emitter
from .graph import BOOL, INDEX, Node, TooLargeError
from .loops import Carry
from .lowering import dtype_of, lower, tensor_shape
from .memory import Buffer, copy_strided
from .tensor import Tensor

__all__ = ["Cell", "Lowered", "rules", "write_solver"]

PARAMETERS = "ptr noalias %work, ptr noalias %arrays, i64 %count, ptr %cancel"


class Lowered:
    """The three stages of a program as graphs over common placeholders."""

    def __init__(self, stages: Stages, most_instructions: int, start_after: Closed = None) -> None:
        """With `start_after`, the results of a prelude follow the inputs."""
        start = stages.start if start_after is None else start_after
        self.inputs: list[Node] = []
        data: list[Tensor] = []
        for aval, batched in zip(
            start.in_avals, itertools.chain(stages.batched, itertools.repeat(True))
        ):
            shape = tensor_shape(aval)
            self.inputs.append(g.placeholder(dtype_of(aval), math.prod(shape), varying=batched))
            data.append(t.from_buffer(shape, self.inputs[-1]))
        self.active = g.placeholder(BOOL, None, varying=True)
        first, data = lower(start, data, self.active), data[: len(stages.batched)]
        starts = loops.all_parts(first)
        slots = [g.placeholder(s.dtype, s.size, varying=True) for s in starts]
        state = loops.regroup(first, slots)
        *after, done = lower(stages.step, [*state, *data], self.active)
        self.done = done.at(())
        results = lower(stages.finish, [*state, *data], self.active)
        self.outputs = {k: t.to_buffer(x) for k, x in enumerate(results) if 0 not in x.shape}
        self.kept = [n for n in postorder(self.outputs.values()) if n.op == "slot"]
        updates = {s: loops.carry(s, value) for s, value in zip(slots, loops.all_parts(after))}

        # State that nothing reads, such as one triangle of a symmetric matrix, is never computed.
        def sources(n: Node) -> Sequence[Node]:
            return [v for c in updates[n] for v in c.needs] if n in updates else n.args

        live = set(postorder([self.done, *self.kept], sources))
        self.starts = [Carry(slot, start) for slot, start in zip(slots, starts) if slot in live]
        self.carries = [carry for slot in slots if slot in live for carry in updates[slot]]
        live.update(postorder([*(carry.value for carry in self.starts), *self.outputs.values()]))
        self.used = [(k, n) for k, n in enumerate(self.inputs) if n in live and n.size]
        own = {*slots, *(n for n in self.inputs if n.varying)}
        self.kept = [n for n in self.kept if n in own]
        if sum(n.op != "const" for n in live) > most_instructions:
            raise TooLargeError("the program is too large to gain from native code")


class Cell:
    """An integer variable of the kernel's own."""

    def __init__(self, code: Function, kind: str, value: int) -> None:
        self._code, self._kind = code, kind
        self._address = code.put(f"alloca {kind}")
        self.set(str(value))

    def get(self) -> str:
        return self._code.put(f"load {self._kind}, ptr {self._address}")

    def set(self, value: str) -> None:
        self._code.do(f"store {self._kind} {value}, ptr {self._address}")

    def change(self, op: str, value: str | int) -> str:
        new = self._code.put(f"{op} {self._kind} {self.get()}, {value}")
        self.set(new)
        return new


def array(code: Function, number: int) -> str:
    return code.put(f"load ptr, ptr {code.element('ptr', '%arrays', number)}")


def _row(code: Function, number: int, like: Node, problem: str) -> tuple[str, int]:
    row = f"[{like.size} x {memory_type(like.dtype)}]"
    return code.element(row, array(code, number), problem), 1


def _lane_mask(code: Function, bits: str, lanes: int) -> str:
    return bits if lanes == 1 else code.put(f"bitcast i{lanes} {bits} to <{lanes} x i1>")


class _Writer:
    def __init__(self, module: Module, name: str, program: Lowered, stride: int) -> None:
        self.module, self.name, self.program = module, name, program
        self.lanes, self.stride = g.current().lanes, stride
        self._write_solve(*self._write_finish())

    def _begin(self, name: str, own: Sequence[Node]) -> tuple[Function, Emitter]:
        code = Function(self.module, name, f"internal void @{name}({PARAMETERS})")
        emitter = Emitter(code, self.lanes, self.stride)
        emitter.homes = {n: emitter.allocate(n) for n in (*own, self.program.active)}
        for number, n in self.program.used:
            if not n.varying:
                emitter.homes[n] = Buffer(array(code, number), n.dtype, n.size or 1, 1)
        return code, emitter

    def _activate(self, emitter: Emitter, bits: str) -> str:
        mask = _lane_mask(emitter.code, bits, self.lanes)
        emitter.homes[self.program.active].store(emitter.code, 0, self.lanes, mask)
        return mask

    def _write_finish(self) -> tuple[dict[Node, Buffer], Buffer]:
        """Results of the first `count` lanes of the waiting area, which it returns."""
        program, lanes = self.program, self.lanes
        code, emitter = self._begin(f"{self.name}.finish", program.kept)
        problems = Buffer.allocate(code, INDEX, lanes, 1)
        filled = code.put(
            f"sub i128 {code.put('shl i128 1, ' + code.put('zext i64 %count to i128'))}, 1"
        )
        self._activate(emitter, code.put(f"trunc i128 {filled} to i{lanes}"))
        emitter.emit(list(program.outputs.values()))
        with code.repeat("%count") as lane:
            problem = problems.load(code, lane, 1)
            for number, n in program.outputs.items():
                row = _row(code, len(program.inputs) + number, n, problem)
                source = emitter.buffers[n]
                copy_strided(code, n.dtype, source.size, source.lane(code, lane), row)
        code.do("ret void")
        code.finish(self.module.attributes)
        return emitter.homes, problems

    def _write_solve(self, waiting: dict[Node, Buffer], waiting_problems: Buffer) -> None:
        program, lanes, bits = self.program, self.lanes, f"i{self.lanes}"
        rows = [(number, n) for number, n in program.used if n.varying]
        code, emitter = self._begin(
            self.name, [c.slot for c in program.starts] + [n for _, n in rows]
        )
        owners = Buffer.allocate(code, INDEX, lanes, 1)
        taken, parked = Cell(code, "i64", 0), Cell(code, "i64", 0)
        todo, live, fresh = Cell(code, bits, -1), Cell(code, bits, 0), Cell(code, bits, 0)
        firsts = [carry.value for carry in program.starts]
        needs = [program.done, *(n for carry in program.carries for n in carry.needs)]
        emitter.emit([n for n in postorder(firsts + needs) if not n.varying and _is_costly(n)])

        def nonzero(cell: Cell, kind: str = bits) -> str:
            return code.put(f"icmp ne {kind} {cell.get()}, 0")

        def flush() -> None:
            call(code, f"{self.name}.finish", "%arrays", parked.get())
            parked.set("0")

        def park(lane: str) -> None:
            place = parked.get()
            waiting_problems.store(code, place, 1, owners.load(code, lane, 1))
            for n in program.kept:
                source, target = emitter.homes[n].lane(code, lane), waiting[n].lane(code, place)
                copy_strided(code, n.dtype, n.size or 1, source, target)
            with code.when(code.put(f"icmp eq i64 {parked.change('add', 1)}, {lanes}")):
                flush()

        def refill(lane: str) -> None:
            problem = taken.get()
            owners.store(code, lane, 1, problem)
            for number, n in rows:
                home = emitter.homes[n]
                row = _row(code, number, n, problem)
                copy_strided(code, n.dtype, home.size, row, home.lane(code, lane))
            taken.change("add", 1)

        code.continue_at("swap")
        with code.when(nonzero(todo)):
            first = code.call(f"llvm.cttz.{bits}", bits, (bits, todo.get()), ("i1", "true"))
            bit = code.put(f"shl {bits} 1, {first}")
            lane = first if lanes == 64 else code.put(f"zext {bits} {first} to i64")
            todo.change("xor", bit)
            with code.when(
                code.put(f"icmp ne {bits} {code.put(f'and {bits} {live.get()}, {bit}')}, 0")
            ):
                live.change("xor", bit)
                park(lane)
            with code.when(code.put(f"icmp slt i64 {taken.get()}, %count")):
                live.change("or", bit)
                fresh.change("or", bit)
                refill(lane)
            code.jump("swap")
        with code.when(nonzero(fresh)), emitter.scope():
            mask = self._activate(emitter, fresh.get())
            fresh.set("0")
            emitter.emit(firsts)
            for carry in program.starts:
                emitter.assign(emitter.homes[carry.slot], carry, mask)
        with code.when(code.put(f"and i1 {nonzero(live)}, {emitter.wanted()}")):
            self._activate(emitter, live.get())
            emitter.emit([program.done], needs)
            emitter.assign_all(program.carries)
            done = emitter.text(program.done, lanes)
            done = done if lanes == 1 else code.put(f"bitcast <{lanes} x i1> {done} to {bits}")
            todo.set(code.put(f"and {bits} {done}, {live.get()}"))
            code.jump("swap")
        with code.when(nonzero(parked, "i64")):
            flush()
        code.do("ret void")
        code.finish(self.module.attributes)


def _is_costly(n: Node) -> bool:
    """Whether a shared value is worth computing ahead; a load is cheapest where it is used."""
    return not n.free and n.op not in ("load", "slot", "const")


def call(code: Function, name: str, arrays: str, count: str) -> None:
    code.do(f"call void @{name}(ptr %work, ptr {arrays}, i64 {count}, ptr %cancel)")


def write_solver(module: Module, name: str, program: Lowered, stride: int) -> int:
    """The function `name(work, arrays, count, cancel)`, which solves `count` problems.

    `arrays` points to the addresses of the inputs and then the outputs, all in row-major order.
    The number of its lanes is returned.
    """
    return _Writer(module, name, program, stride).lanes
