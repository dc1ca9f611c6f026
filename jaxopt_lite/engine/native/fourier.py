"""The fast Fourier transform by Stockham's passes, which need no reordering."""

import cmath
import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from .assembler import Function, literal, type_of
from .memory import Buffer, constant_buffer
from .routines import Register, each, put, read

_RADICES = (4, 2, 3, 5, 7, 11, 13)
_Pair = tuple[Register, Register]


def radices(length: int) -> list[int] | None:
    """None if the length has a large prime factor."""
    found = []
    for radix in _RADICES:
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def _times(a: _Pair, b: _Pair) -> _Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _plus(a: _Pair, b: _Pair) -> _Pair:
    return a[0] + b[0], a[1] + b[1]


def _minus(a: _Pair, b: _Pair) -> _Pair:
    return a[0] - b[0], a[1] - b[1]


def _butterfly(z: Sequence[_Pair], sign: int, number: Callable[[float], Register]) -> list[_Pair]:
    """The transform of a few values."""

    def turned(a: _Pair) -> _Pair:
        return (-a[1], a[0]) if sign > 0 else (a[1], -a[0])

    if len(z) == 2:
        return [_plus(*z), _minus(*z)]
    if len(z) == 4:
        (a, b), (c, d) = (_butterfly(z[k::2], sign, number) for k in (0, 1))
        return [_plus(a, c), _plus(b, turned(d)), _minus(a, c), _minus(b, turned(d))]
    half = range(1, len(z) // 2 + 1)
    sums, gaps = ([f(z[j], z[-j]) for j in half] for f in (_plus, _minus))
    found = [z[0]] * len(z)
    for total in sums:
        found[0] = _plus(found[0], total)
    for q in half:
        even, odd = z[0], (number(0), number(0))
        for j, total, gap in zip(half, sums, gaps):
            root = cmath.exp(2j * math.pi * (j * q % len(z)) / len(z))
            cosine, sine = number(root.real), number(root.imag)
            even = _plus(even, (total[0] * cosine, total[1] * cosine))
            odd = _plus(odd, (gap[0] * sine, gap[1] * sine))
        found[q], found[-q] = _plus(even, turned(odd)), _minus(even, turned(odd))
    return found


@dataclasses.dataclass(frozen=True)
class Transform:
    """By exp(sign 2 pi i j k / length). The parts come in two buffers, and leave in turns."""

    length: int
    sign: int

    @property
    def size(self) -> int:
        return 2 * self.length

    def write(self, code: Function, result: Buffer, *operands: Buffer) -> None:
        angles = self.sign * 2 * np.pi * np.arange(self.length) / self.length
        roots = np.stack([np.cos(angles), np.sin(angles)], -1).astype(result.dtype)
        name = f"roots{self.length}_{self.sign + 1}_{result.dtype.itemsize}"
        table = constant_buffer(code, name, roots.tobytes(), result.dtype)
        spare = Buffer.allocate(code, result.dtype, result.size, result.width)
        passes, done, source = radices(self.length) or [], 1, operands
        for number, radix in enumerate(passes):
            target = result if (len(passes) - number) % 2 else spare
            self._pass(code, source, target, table, done, radix)
            source, done = (target,), done * radix

    def _pass(
        self,
        code: Function,
        source: Sequence[Buffer],
        target: Buffer,
        table: Buffer,
        done: int,
        radix: int,
    ) -> None:
        """From transforms of length `done` to those that are `radix` times as long."""
        width, rest = target.width, self.length // (done * radix)

        def pair(buffers: Sequence[Buffer], place: Register) -> _Pair:
            re, im = (place, place) if len(buffers) == 2 else (place * 2, place * 2 + 1)
            return read(code, buffers[0], re, width), read(code, buffers[-1], im, width)

        def number(value: float) -> Register:
            text = literal(target.dtype.type(value), target.dtype, width)
            return Register(code, type_of(target.dtype, width), text)

        with each(code, done) as k:
            twiddles = [pair([table], k * (j * rest)) for j in range(1, radix if done > 1 else 0)]
            with each(code, rest) as m:
                first, goal = k * (radix * rest) + m, (k * rest + m) * 2
                z = [pair(source, first + j * rest) for j in range(radix)]
                z[1 : 1 + len(twiddles)] = map(_times, z[1:], twiddles)
                for q, parts in enumerate(_butterfly(z, self.sign, number)):
                    for part, value in enumerate(parts):
                        put(target, goal + (2 * q * done * rest + part), value)
