"""A direct convolution. It keeps a block of sums in registers, and skips the zeros at the ends."""

import dataclasses

from .assembler import Function, type_of
from .memory import Buffer
from .routines import Register, each, put, read

_BLOCK = 12  # of the 16 registers of AVX2


@dataclasses.dataclass(frozen=True)
class Correlation:
    """`result[i]` is the sum over k of `weights[k] * signal[i + k - before]`."""

    outputs: int
    before: int

    @property
    def size(self) -> int:
        return -(-self.outputs // _BLOCK) * _BLOCK

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        (signal, weights), width = operands, result.width
        kind = type_of(result.dtype, width)
        # The working memory starts as zeros, and the margins are never written.
        padded = Buffer.allocate(code, signal.dtype, signal.size + 2 * _BLOCK, signal.width)
        with each(code, signal.size) as k:
            put(padded, k + _BLOCK, read(code, signal, k, signal.width))
        with each(code, self.size // _BLOCK) as block:
            first = block * _BLOCK
            ahead = (
                first * -1 + self.before
            )  # the k at which the block's first sum meets the signal
            low = (ahead - (_BLOCK - 1)).clipped(0, weights.size)
            count = (ahead + signal.size).clipped(0, weights.size) - low
            for j in range(_BLOCK):
                put(result, first + j, Register(code, kind, "zeroinitializer"))
            with code.when(code.put(f"icmp sgt i64 {count.text}, 0")):
                corner, entered = low - ahead + _BLOCK, code.block
                with each(code, count.text) as k:
                    running = [code.phi(kind, "zeroinitializer", entered) for _ in range(_BLOCK)]
                    weight, place, sums = read(code, weights, low + k, width), corner + k, []
                    for j, (total, line) in enumerate(running):
                        term = weight * read(code, padded, place + j, width)
                        sums.append(term + Register(code, kind, total))
                        code.close_phi(line, sums[-1].text)
                for j, value in enumerate(sums):
                    put(result, first + j, value)
