"""Products and factors of dense matrices in blocks that fit in the registers, for all lanes."""

import dataclasses
from collections.abc import Callable, Sequence

from .assembler import Function, literal, suffix, type_of
from .graph import INDEX
from .instructions import binary
from .memory import Buffer
from .routines import Register, each, put, read

_SIDE_BY_SIDE = 8  # sums, so that none waits for its own last term


def _integer(code: Function, value: int) -> Register:
    return Register(code, "i64", str(value))


def _constant(code: Function, like: Buffer, value: float) -> Register:
    return Register(code, type_of(like.dtype, like.width), literal(value, like.dtype, like.width))


def _accumulated(
    code: Function,
    count: Register | int,
    starts: Sequence[Register],
    turn: Callable[[Register, list[Register]], list[Register]],
) -> list[Register]:
    """After `count` turns, of which there is at least one."""
    before = code.block
    with each(code, count.text if isinstance(count, Register) else count) as index:
        phis = [code.phi(start.kind, start.text, before) for start in starts]
        totals = turn(index, [Register(code, s.kind, name) for s, (name, _) in zip(starts, phis)])
        for (_, line), total in zip(phis, totals):
            code.close_phi(line, total.text)
    return totals


@dataclasses.dataclass(frozen=True)
class Products:
    """Of each row with itself and the later ones. The sums run in the order of the entries."""

    rows: int
    length: int
    stride: int  # from one row to the next
    block: int

    @property
    def size(self) -> int:
        return self.rows**2

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        (source,), block = operands, self.block
        blocks, zero = -(-self.rows // block), _constant(code, result, 0)

        def rows_of(number: Register) -> list[Register]:
            """The last block overlaps the one before it."""
            first = (number * block).clipped(0, self.rows - block)
            return [first + k for k in range(block)]

        with each(code, blocks) as i, each(code, (_integer(code, blocks) - i).text) as j:
            left, right = rows_of(i), rows_of(i + j)
            origins = [
                [
                    source._replace(pointer=source.address(code, (r * self.stride).text))
                    for r in side
                ]
                for side in (left, right)
            ]

            def turn(point: Register, totals: list[Register]) -> list[Register]:
                a, b = ([read(code, row, point, result.width) for row in side] for side in origins)
                return [t + a[k // block] * b[k % block] for k, t in enumerate(totals)]

            for k, total in enumerate(_accumulated(code, self.length, [zero] * block**2, turn)):
                row, column = left[k // block], right[k % block]
                put(result, row * self.rows + column, total)
                put(result, column * self.rows + row, total)


@dataclasses.dataclass(frozen=True)
class Factors:
    """As `linalg.factor`: its columns, inverses and pivots end to end, and then scratch."""

    rows: int

    @property
    def size(self) -> int:
        return 2 * self.rows * (self.rows + 1)

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        (matrix, floors), n, width = operands, self.rows, result.width
        inverses, pivots, unscaled = n * n, n * n + n, n * n + 2 * n
        zero = _constant(code, result, 0)
        # The routine's own zeros stand for the terms that do not exist yet.
        with each(code, self.size) as place:
            put(result, place, zero)
        with each(code, n) as k:
            row = k * n
            with each(code, _blocks_from(k, n)) as block:
                first = (k + block * _SIDE_BY_SIDE).clipped(0, n - _SIDE_BY_SIDE)
                places = [first + j for j in range(_SIDE_BY_SIDE)]

                def turn(earlier: Register, totals: list[Register]) -> list[Register]:
                    scaled = read(code, result, earlier * n + k, width)
                    start = earlier * n + unscaled
                    others = (read(code, result, start + j, width) for j in places)
                    return [total - scaled * other for total, other in zip(totals, others)]

                starts = [read(code, matrix, row + j, width) for j in places]
                for j, total in zip(places, _accumulated(code, k.clipped(1, n), starts, turn)):
                    put(result, row + j + unscaled, total)
            pivot = read(code, result, row + k + unscaled, width)
            name = f"llvm.fabs.{suffix(result.dtype, width)}"
            size = code.call(name, pivot.kind, (pivot.kind, pivot.text))
            raised = binary(
                code, "max", result.dtype, width, size, read(code, floors, k, width).text
            )
            one = _constant(code, result, 1).text
            inverse = Register(code, pivot.kind, code.put(f"fdiv {pivot.kind} {one}, {raised}"))
            put(result, k + inverses, inverse)
            put(result, k + pivots, pivot)
            with each(code, (_integer(code, n) - k).text) as j:
                put(
                    result, row + k + j, read(code, result, row + k + j + unscaled, width) * inverse
                )
            put(result, row + k, zero)


def _blocks_from(first: Register, end: int) -> str:
    left = _integer(first.code, end + _SIDE_BY_SIDE - 1) - first
    return first.code.put(f"udiv {type_of(INDEX)} {left.text}, {_SIDE_BY_SIDE}")


def _eliminate(
    code: Function, y: Buffer, columns: Buffer, size: int, first: Register, backward: bool = False
) -> None:
    """In place, from the entry `first` on. Each step is apart from the last but for one entry."""
    last = _integer(code, size - 1)
    with each(code, (last + 1 - first).text) as step:
        known = last - step if backward else first + step
        value = read(code, y, known, y.width)
        with each(code, ((known if backward else last - known) + 1).text) as onward:
            j = known - onward if backward else known + onward
            factor = read(
                code, columns, j * size + known if backward else known * size + j, y.width
            )
            put(y, j, read(code, y, j, y.width) - factor * value)


@dataclasses.dataclass(frozen=True)
class Substitution:
    """The solutions of L y = b, or of L' y = b, from the columns of L and a row for each b."""

    rows: int
    count: int
    backward: bool

    @property
    def size(self) -> int:
        return self.rows * self.count

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        columns, sides = operands
        result.fill(code, sides)
        with each(code, self.count) as k:
            y = result._replace(pointer=result.address(code, (k * self.rows).text))
            _eliminate(code, y, columns, self.rows, _integer(code, 0), self.backward)


@dataclasses.dataclass(frozen=True)
class InverseOfTriangle:
    """Row k is the solution of L y = e_k, from the columns of L."""

    rows: int

    @property
    def size(self) -> int:
        return self.rows**2

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        with each(code, self.size) as place:
            put(result, place, _constant(code, result, 0))
        with each(code, self.rows) as k:
            y = result._replace(pointer=result.address(code, (k * self.rows).text))
            put(y, k, _constant(code, result, 1))
            _eliminate(code, y, operands[0], self.rows, k)
