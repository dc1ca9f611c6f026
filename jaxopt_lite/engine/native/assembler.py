"""LLVM assembly as text: values, blocks and counted loops."""

import itertools
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .graph import BOOL, DType

ALIGNMENT = 64


def type_of(dtype: DType, width: int = 1) -> str:
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    name = {32: "float", 64: "double"}[bits] if dtype.kind == "f" else f"i{bits}"
    return name if width == 1 else f"<{width} x {name}>"


def memory_type(dtype: DType, width: int = 1) -> str:
    """As `type_of`, but a boolean takes a byte."""
    return type_of(dtype, width).replace("i1", "i8") if dtype == BOOL else type_of(dtype, width)


def suffix(dtype: DType, width: int) -> str:
    """How the name of an intrinsic spells a type."""
    name = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return name if width == 1 else f"v{width}{name}"


def literal(value: Any, dtype: DType, width: int = 1) -> str:
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", float(value)).hex()
    else:
        text = str(bool(value)).lower() if dtype == BOOL else str(int(value))
    return text if width == 1 else f"splat ({type_of(dtype)} {text})"


def counting(width: int, start: int = 0, element: str = "i64") -> str:
    """The constant vector start, start + 1, ..."""
    return "<" + ", ".join(f"{element} {start + k}" for k in range(width)) + ">"


class Module:
    """What the functions of a kernel share: definitions, and one block of working memory."""

    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}
        self.memory = 0
        self.attributes = ""  # of each function that is called
        self.routines: dict[Any, str] = {}  # their names, and those of constants

    def allocate(self, size: int) -> int:
        """The offset of `size` more bytes of working memory."""
        step = min(ALIGNMENT, 1 << max(size - 1, 0).bit_length())
        offset = -(-self.memory // step) * step
        self.memory = offset + size
        return offset

    def text(self) -> str:
        return "\n".join(self.definitions.values())


class Function:
    """One function under construction."""

    def __init__(self, module: Module, name: str, header: str) -> None:
        self.module, self._name, self._header = module, name, header
        self.lines = ["entry:"]
        self.block = "entry"
        self._numbers = itertools.count()

    def name(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def do(self, text: str) -> None:
        self.lines.append(text)

    def put(self, text: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {text}")
        return name

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def continue_at(self, label: str) -> None:
        self.do(f"br label %{label}")
        self.begin(label)

    def jump(self, label: str) -> None:
        """Leave for `label`; what is written next is never reached."""
        self.do(f"br label %{label}")
        self.begin(self.name("unreached"))

    def call(self, name: str, result: str, *args: tuple[str, str]) -> str:
        declaration = f"declare {result} @{name}({', '.join(kind for kind, _ in args)})"
        self.module.definitions.setdefault(name, declaration)
        text = f"call {result} @{name}({', '.join(' '.join(arg) for arg in args)})"
        if result == "void":
            self.do(text)
            return ""
        return self.put(text)

    def element(self, kind: str, pointer: str, position: str | int) -> str:
        return self.put(f"getelementptr {kind}, ptr {pointer}, i64 {position}")

    def working(self, place: str) -> str:
        """The address of what `Module.allocate` gave."""
        return self.element("i8", "%work", place)

    def splat(self, value: str, element: str, width: int) -> str:
        if width == 1:
            return value
        kind = f"<{width} x {element}>"
        first = self.put(f"insertelement {kind} poison, {element} {value}, i32 0")
        return self.put(
            f"shufflevector {kind} {first}, {kind} poison, <{width} x i32> zeroinitializer"
        )

    def any(self, mask: str, width: int) -> str:
        if width == 1:
            return mask
        bits = self.put(f"bitcast <{width} x i1> {mask} to i{width}")
        return self.put(f"icmp ne i{width} {bits}, 0")

    def phi(self, kind: str, first: str, before: str) -> tuple[str, int]:
        """A loop variable, and the line that `close_phi` completes."""
        return self.put(f"phi {kind} [{first}, %{before}]"), len(self.lines) - 1

    def close_phi(self, line: int, value: str) -> None:
        self.lines[line] += f", [{value}, %{self.block}]"

    @contextmanager
    def when(self, condition: str, *, against: int = 1) -> Iterator[None]:
        """The odds are `against` to 1 that it fails, which decides where registers spill."""
        then, after = self.name("then"), self.name("after")
        weights = f', !prof !{{!"branch_weights", i32 1, i32 {against}}}' * (against > 1)
        self.do(f"br i1 {condition}, label %{then}, label %{after}{weights}")
        self.begin(then)
        yield
        self.continue_at(after)

    @contextmanager
    def repeat(self, count: int | str, step: int = 1) -> Iterator[str]:
        """A loop that runs at least once. Its own `phi`s must come first in the body."""
        before, top, after = self.block, self.name("top"), self.name("after")
        self.continue_at(top)
        index, line = self.phi("i64", "0", before)
        yield index
        following = self.put(f"add nuw nsw i64 {index}, {step}")
        self.close_phi(line, following)
        more = self.put(f"icmp ult i64 {following}, {count}")
        self.do(f"br i1 {more}, label %{top}, label %{after}")
        self.begin(after)

    def finish(self, attributes: str = "") -> None:
        body = "\n".join(self.lines)
        self.module.definitions[self._name] = f"define {self._header} {attributes} {{\n{body}\n}}"
