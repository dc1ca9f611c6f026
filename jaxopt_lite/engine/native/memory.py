"""Buffers in the kernel's working memory. Entry i of lane l lies at `i * width + l`."""

from typing import NamedTuple

from .assembler import Function, counting, literal, memory_type, suffix, type_of
from .graph import BOOL, INDEX, DType
from .instructions import choose


class Buffer(NamedTuple):
    pointer: str  # a name, or the offset into the working memory as digits
    dtype: DType
    size: int
    width: int  # the number of lanes, or 1 if they share it

    @staticmethod
    def allocate(code: Function, dtype: DType, size: int, width: int) -> "Buffer":
        return Buffer(str(code.module.allocate(size * width * dtype.itemsize)), dtype, size, width)

    def base(self, code: Function) -> str:
        return code.working(self.pointer) if self.pointer.isdigit() else self.pointer

    def address(self, code: Function, position: str | int) -> str:
        row = f"[{self.width} x {memory_type(self.dtype)}]"
        return self.base(code) if position == 0 else code.element(row, self.base(code), position)

    def _alignment(self, width: int) -> int:
        return min(64, self.dtype.itemsize * (width if width == self.width else 1))

    def _from_memory(self, code: Function, value: str, width: int) -> str:
        if self.dtype != BOOL:
            return value
        return code.put(f"icmp ne {memory_type(BOOL, width)} {value}, zeroinitializer")

    def _to_memory(self, code: Function, value: str, width: int) -> str:
        if self.dtype != BOOL:
            return value
        return code.put(f"zext {type_of(BOOL, width)} {value} to {memory_type(BOOL, width)}")

    def load(self, code: Function, position: str | int, width: int, how: str = "load") -> str:
        """`width` values that follow each other in memory."""
        kind, address = memory_type(self.dtype, width), self.address(code, position)
        value = code.put(f"{how} {kind}, ptr {address}, align {self._alignment(width)}")
        return self._from_memory(code, value, width)

    def store(
        self, code: Function, position: str | int, width: int, value: str, mask: str | None = None
    ) -> None:
        if mask is not None:
            # LLVM would otherwise make a masked store, which takes AMD's AVX2 a dozen cycles.
            old = self.load(code, position, width, "load volatile")
            value = choose(code, mask, self.dtype, width, value, old)
        kind, address = memory_type(self.dtype, width), self.address(code, position)
        value = self._to_memory(code, value, width)
        code.do(f"store {kind} {value}, ptr {address}, align {self._alignment(width)}")

    def _addresses(self, code: Function, positions: str, width: int) -> tuple[str, str]:
        kind = type_of(INDEX, width)
        if self.width > 1:
            rows = code.put(f"mul {kind} {positions}, {literal(width, INDEX, width)}")
            positions = code.put(f"add {kind} {rows}, {counting(width)}")
        text = f"getelementptr {memory_type(self.dtype)}, ptr {self.base(code)}, {kind} {positions}"
        return f"<{width} x ptr>", code.put(text)

    def gather(self, code: Function, positions: str, width: int) -> str:
        kind = memory_type(self.dtype, width)
        value = code.call(
            f"llvm.masked.gather.{suffix(self.dtype, width)}.v{width}p0",
            kind,
            self._addresses(code, positions, width),
            ("i32", str(self.dtype.itemsize)),
            (type_of(BOOL, width), literal(True, BOOL, width)),
            (kind, "poison"),
        )
        return self._from_memory(code, value, width)

    def scatter(self, code: Function, positions: str, value: str, mask: str) -> None:
        code.call(
            f"llvm.masked.scatter.{suffix(self.dtype, self.width)}.v{self.width}p0",
            "void",
            (memory_type(self.dtype, self.width), self._to_memory(code, value, self.width)),
            self._addresses(code, positions, self.width),
            ("i32", str(self.dtype.itemsize)),
            (type_of(BOOL, self.width), mask),
        )

    def fill(self, code: Function, source: "Buffer", mask: str | None = None) -> None:
        """Copy all of `source` to the start of this buffer, in the lanes of `mask`."""
        with code.repeat(source.size) as position:
            value = source.load(code, position, source.width)
            if source.width < self.width:
                value = code.splat(value, type_of(self.dtype), self.width)
            self.store(code, position, self.width, value, mask)

    def lane(self, code: Function, lane: str) -> tuple[str, int]:
        """Where one lane's entries start, and their stride."""
        if self.width == 1:
            return self.base(code), 1
        return code.element(memory_type(self.dtype), self.base(code), lane), self.width


def copy_strided(
    code: Function, dtype: DType, size: int, source: tuple[str, int], target: tuple[str, int]
) -> None:
    """Move one problem's values between rows and lanes, as integers so that no bit changes."""
    kind = f"i{8 * dtype.itemsize}"

    def move(position: str | int) -> None:
        origin, goal = (code.element(f"[{k} x {kind}]", p, position) for p, k in (source, target))
        code.do(f"store {kind} {code.put(f'load {kind}, ptr {origin}')}, ptr {goal}")

    if size <= 32:
        for k in range(size):
            move(k)
    else:
        with code.repeat(size) as position:
            move(position)


def constant_buffer(code: Function, name: str, content: bytes, dtype: DType) -> Buffer:
    escaped = "\\" * bool(content) + content.hex("\\")
    definition = f'@{name} = private constant [{len(content)} x i8] c"{escaped}", align 64'
    code.module.definitions[name] = definition
    return Buffer(f"@{name}", dtype, len(content) // dtype.itemsize, 1)
