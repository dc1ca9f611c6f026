"""Many writes to one buffer, one after another."""

import dataclasses

from .assembler import Function, literal
from .graph import BOOL
from .instructions import binary
from .memory import Buffer
from .routines import read


@dataclasses.dataclass(frozen=True)
class Scatter:
    """Of the old entries, the positions and the updates. One more entry takes those dropped."""

    op: str | None  # that combines an entry with its update, which otherwise replaces it
    entries: int

    @property
    def size(self) -> int:
        return self.entries + 1

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        (old, positions, updates), width = operands, result.width
        result.fill(code, old)
        with code.repeat(updates.size) as turn:
            place, new = (
                positions.load(code, turn, positions.width),
                read(code, updates, turn, width).text,
            )
            is_shared = positions.width == 1
            if self.op is not None:
                entry = (result.load if is_shared else result.gather)(code, place, width)
                new = binary(code, self.op, result.dtype, width, entry, new)
            if is_shared:
                result.store(code, place, width, new)
            else:
                result.scatter(code, place, new, literal(True, BOOL, width))


@dataclasses.dataclass(frozen=True)
class Joined:
    """Its operands, end to end."""

    size: int

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        first = 0
        for operand in operands:
            result._replace(pointer=result.address(code, first)).fill(code, operand)
            first += operand.size
