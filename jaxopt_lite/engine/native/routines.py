"""Work on whole buffers that is written by hand, once for a kernel, and called from its graph."""

import contextlib
from collections.abc import Iterator
from typing import Protocol

from . import graph as g
from .assembler import Function, type_of
from .graph import Node
from .memory import Buffer


class Routine(Protocol):
    """Hashable: equal ones share their code."""

    @property
    def size(self) -> int:
        """Of its result."""

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None: ...


def call(routine: Routine, *operands: Node) -> Node:
    made = g.node("routine", operands, operands[0].dtype, routine)
    made.size = routine.size
    return made


def write_call(code: Function, routine: Routine, result: Buffer, *operands: Buffer) -> None:
    buffers, module = (result, *operands), code.module
    key = routine, tuple(buffer._replace(pointer="") for buffer in buffers)
    if key not in module.routines:
        name = module.routines[key] = f"routine{len(module.routines)}"
        pointers = [f"%p{k}" for k in range(len(buffers))]
        header = f"internal void @{name}(ptr %work, {', '.join(f'ptr {p}' for p in pointers)})"
        own = type(code)(module, name, header)
        routine.write(own, *(b._replace(pointer=p) for b, p in zip(buffers, pointers)))
        own.do("ret void")
        own.finish(module.attributes)
    given = ", ".join(f"ptr {buffer.base(code)}" for buffer in buffers)
    code.do(f"call void @{module.routines[key]}(ptr %work, {given})")


class Register:
    """An integer or a vector of floats in a routine. Its arithmetic writes instructions."""

    def __init__(self, code: Function, kind: str, text: str) -> None:
        self.code, self.kind, self.text = code, kind, text

    def _binary(self, op: str, other: "Register | int") -> "Register":
        op = op if self.kind == "i64" else f"f{op} contract"
        given = other.text if isinstance(other, Register) else other
        return Register(
            self.code, self.kind, self.code.put(f"{op} {self.kind} {self.text}, {given}")
        )

    def __add__(self, other: "Register | int") -> "Register":
        return self._binary("add", other)

    def __sub__(self, other: "Register | int") -> "Register":
        return self._binary("sub", other)

    def __mul__(self, other: "Register | int") -> "Register":
        return self._binary("mul", other)

    def __and__(self, other: int) -> "Register":
        return self._binary("and", other)

    def __neg__(self) -> "Register":
        return Register(self.code, self.kind, self.code.put(f"fneg {self.kind} {self.text}"))

    def clipped(self, low: int, high: int) -> "Register":
        text = self.text
        for name, limit in (("smax", low), ("smin", high)):
            text = self.code.call(f"llvm.{name}.i64", "i64", ("i64", text), ("i64", str(limit)))
        return Register(self.code, "i64", text)


def _place(position: Register | str | int) -> str | int:
    return position.text if isinstance(position, Register) else position


def read(code: Function, buffer: Buffer, position: Register | str | int, width: int) -> Register:
    value = buffer.load(code, _place(position), buffer.width)
    spread = code.splat(value, type_of(buffer.dtype), width // buffer.width)
    return Register(code, type_of(buffer.dtype, width), spread)


def put(buffer: Buffer, position: Register | int, value: Register) -> None:
    buffer.store(value.code, _place(position), buffer.width, value.text)


@contextlib.contextmanager
def each(code: Function, count: int | str) -> Iterator[Register]:
    with code.repeat(count) as index:
        yield Register(code, "i64", index)
