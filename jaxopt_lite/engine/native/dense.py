"""Products and factors of dense matrices in blocks that fit in the registers, for all lanes."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

from .assembler import Function, literal, suffix, type_of
from .graph import INDEX
from .instructions import binary
from .memory import Buffer
from .routines import Register, each, put, read

_SIDE_BY_SIDE = 8  # sums, so that none waits for its own last term
_BLOCK = 4, 3  # of sums: with their factors, they take 16 registers
_PIECE = 128  # entries of a row: so many of each stay in the cache while all blocks read them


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

        with each(code, blocks) as i, each(code, (_integer(code, blocks) - i).text) as j:
            left, right = _block(i, block, self.rows), _block(i + j, block, self.rows)
            a, b = ([_from(code, source, r * self.stride) for r in side] for side in (left, right))
            totals = _with_products(code, self.length, [zero] * block**2, a, b, result.width)
            for k, total in enumerate(totals):
                row, column = left[k // block], right[k % block]
                put(result, row * self.rows + column, total)
                put(result, column * self.rows + row, total)


def _from(code: Function, buffer: Buffer, position: Register) -> Buffer:
    return buffer._replace(pointer=buffer.address(code, position.text))


def _block(number: Register, size: int, end: int) -> list[Register]:
    """The last one overlaps the one before it."""
    first = (number * size).clipped(0, end - size)
    return [first + k for k in range(size)]


def _with_products(
    code: Function,
    count: Register | int,
    starts: Sequence[Register],
    left: Sequence[Buffer],
    right: Sequence[Buffer],
    width: int,
    sign: int = 1,
) -> list[Register]:
    """`starts` and the first `count` products of each row on the left with each on the right."""

    def turn(k: Register, totals: list[Register]) -> list[Register]:
        a, b = ([read(code, row, k, width) for row in side] for side in (left, right))
        terms = (x * y for x in a for y in b)
        return [total + term if sign > 0 else total - term for total, term in zip(totals, terms)]

    return _accumulated(code, count, starts, turn)


@dataclasses.dataclass(frozen=True)
class MatrixProduct:
    """A B' for each of `count` pairs. The rows of both lie `stride` apart."""

    count: int
    rows: int
    columns: int
    length: int
    stride: int

    @property
    def size(self) -> int:
        """Sums go to and fro between two halves, or blocks that overlap would add twice."""
        return self.count * self.rows * self.columns * (1 + (self.length > _PIECE))

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        def half(pieces_to_come: Register) -> Buffer:
            return _from(code, result, (pieces_to_come & 1) * (self.size // 2))

        later = (self.length - 1) // _PIECE
        first, to_come = self.length - later * _PIECE, _integer(code, later)
        self._add(code, None, half(to_come), first, *operands)
        if later:
            with each(code, later) as k:
                pieces = (_from(code, own, k * _PIECE + first) for own in operands)
                self._add(code, half(to_come - k), half(to_come - k - 1), _PIECE, *pieces)

    def _add(
        self, code: Function, before: Buffer | None, after: Buffer, length: int, *operands: Buffer
    ) -> None:
        (a, b), (tall, wide), width = operands, _BLOCK, after.width
        # The larger factor is read once, while the other stays in the cache.
        order = 1 if self.rows >= self.columns else -1
        many, few = (-(-self.rows // tall), -(-self.columns // wide))[::order]
        with each(code, self.count) as pair, each(code, many) as outer, each(code, few) as inner:
            i, j = (outer, inner)[::order]
            rows = [row + pair * self.rows for row in _block(i, tall, self.rows)]
            columns = _block(j, wide, self.columns)
            left = [_from(code, a, row * self.stride) for row in rows]
            right = [_from(code, b, (pair * self.columns + c) * self.stride) for c in columns]
            places = [row * self.columns + column for row in rows for column in columns]
            zero = _constant(code, after, 0)
            sums = [zero if before is None else read(code, before, k, width) for k in places]
            for k, total in zip(places, _with_products(code, length, sums, left, right, width)):
                put(after, k, total)


@dataclasses.dataclass(frozen=True)
class TriangularSolve:
    """The solution of L x = b for each of `count` rows b. L has the inverses on its diagonal."""

    rows: int
    count: int
    stride: int  # of L, b and x

    @property
    def size(self) -> int:
        return self.count * self.stride

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        (matrix, sides), width = operands, result.width
        tall, wide = _BLOCK[0], min(_BLOCK[1], self.count)

        def solve(rows: list[Register], *, is_first: bool) -> None:
            left = [_from(code, matrix, row * self.stride) for row in rows]
            with each(code, -(-self.count // wide)) as j:
                firsts = [c * self.stride for c in _block(j, wide, self.count)]
                found = [read(code, sides, first + row, width) for row in rows for first in firsts]
                if not is_first:
                    right = [_from(code, result, first) for first in firsts]
                    found = _with_products(code, rows[0], found, left, right, width, -1)
                for (i, row), c in itertools.product(enumerate(rows), range(wide)):
                    total = found[i * wide + c]
                    for k in range(i):
                        total -= read(code, left[i], rows[k], width) * found[k * wide + c]
                    found[i * wide + c] = total * read(code, left[i], row, width)
                    put(result, firsts[c] + row, found[i * wide + c])

        solve([_integer(code, row) for row in range(tall)], is_first=True)
        with each(code, -(-self.rows // tall) - 1) as i:
            solve(_block(i + 1, tall, self.rows), is_first=False)


@dataclasses.dataclass(frozen=True)
class Cholesky:
    """The lower factor, with the inverses on its diagonal. What is above that is scratch."""

    blocks: int  # of rows
    stride: int
    side = 3

    @property
    def size(self) -> int:
        return self.blocks * self.side * self.stride

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        (matrix,), side, width = operands, self.side, result.width
        one, root = _constant(code, result, 1), f"llvm.sqrt.{suffix(result.dtype, width)}"

        def fill(down: Register, across: Register, *, is_first: bool, is_last: bool) -> None:
            rows, columns = ([k * side + j for j in range(side)] for k in (down, across))
            left, right = (
                [_from(code, result, k * self.stride) for k in s] for s in (rows, columns)
            )
            found = [read(code, matrix, r * self.stride + c, width) for r in rows for c in columns]
            if not is_first:
                found = _with_products(code, columns[0], found, left, right, width, -1)
            for i, j in itertools.product(range(side), repeat=2):
                total = found[i * side + j]
                for k in range(j if not is_last or j <= i else 0):
                    total -= found[i * side + k] * read(code, right[j], columns[k], width)
                if is_last and i == j:
                    size = code.call(root, one.kind, (one.kind, total.text))
                    total = Register(
                        code, one.kind, code.put(f"fdiv {one.kind} {one.text}, {size}")
                    )
                elif not is_last or j < i:
                    total *= read(code, right[j], columns[j], width)
                found[i * side + j] = total
                put(left[i], columns[j], total)

        # Every loop has a turn, so the first and the last block of columns stand apart.
        zero = _integer(code, 0)
        fill(zero, zero, is_first=True, is_last=True)
        with each(code, self.blocks - 1) as i:
            fill(i + 1, zero, is_first=True, is_last=False)
        with each(code, self.blocks - 2) as j:
            fill(j + 1, j + 1, is_first=False, is_last=True)
            with each(code, (_integer(code, self.blocks - 2) - j).text) as i:
                fill(j + i + 2, j + 1, is_first=False, is_last=False)
        last = _integer(code, self.blocks - 1)
        fill(last, last, is_first=False, is_last=True)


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
