"""One way for the whole batch among equal fits.

A move changes parameters that are not linear, and the linear ones are then solved for. Each is
tried at a pilot's answer, and kept if it leaves the fit as good as it was.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..curves import Curves
from .draws import sizes_of
from .search import StartSearch
from .tries import projected

_PERIODS = (1, 2, math.pi, 2 * math.pi, 180, 360)  # in turns, half turns, radians and degrees
_LONGEST_BLOCK = 4  # parameters of one component that are not linear, as a skewed Voigt peak has
_MOST_MOVES = 2000  # as many evaluations as a round of the search
# Moves are tried this share off the minimum, where any other change shows at first order, and tie
# within a share of the SSE that is far below that and above the rounding of a shift.
_OFF_THE_MINIMUM, _TIE = 1e-3, 1e-7
_FAR = 1e4  # a frequency or phase beyond this may lose a period in its rounding, and be an alias
_PART = 0.37  # of a move, which is no period itself. If it ties too, the move is too small to show


class Symmetry(NamedTuple):
    """x becomes `x[order] * signs + shifts`, until its entry `key` is where it belongs."""

    kind: str  # "wrap", "flip", "half" (for the sign of a linear parameter) or "swap"
    key: int
    order: np.ndarray
    signs: np.ndarray
    shifts: np.ndarray

    def once(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x[..., self.order] * self.signs + self.shifts)

    def is_wanted(self, x: np.ndarray) -> np.ndarray:
        own = x[:, self.key]
        if self.kind == "wrap":
            return np.asarray(np.abs(own) > abs(self.shifts[self.key]) / 2)
        return np.asarray(own > x[:, self.order[self.key]] if self.kind == "swap" else own < 0)

    def applied(self, x: np.ndarray) -> np.ndarray:
        x, rows = np.array(x), np.flatnonzero(self.is_wanted(x))
        if self.kind == "wrap":
            x[rows] -= np.round(x[rows, self.key, None] / self.shifts[self.key]) * self.shifts
        else:
            x[rows] = self.once(x[rows])
        return x


def _move(
    kind: str,
    key: int,
    size: int,
    *,
    swaps: Sequence[tuple[int, int]] = (),
    flips: Sequence[int] = (),
    shifts: dict[int, float] | None = None,
) -> Symmetry:
    order, signs, offsets = np.arange(size), np.ones(size), np.zeros(size)
    for i, j in swaps:
        order[[i, j]] = j, i
    signs[list(flips)] = -1
    offsets[list(shifts or ())] = list((shifts or {}).values())
    return Symmetry(kind, key, order, signs, offsets)


def _swaps(drawn: list[int], size: int) -> Iterator[Symmetry]:
    """Of two components, whose parameters follow each other or take turns."""
    for length, (i, j) in itertools.product(
        range(1, _LONGEST_BLOCK + 1), itertools.combinations(range(len(drawn)), 2)
    ):
        strides = {1, len(drawn) // length} if length > 1 else {1}
        for places in ([(i + k * s, j + k * s) for k in range(length)] for s in strides):
            if places[-1][1] < len(drawn) and len({*itertools.chain(*places)}) == 2 * length:
                yield _move("swap", drawn[i], size, swaps=[(drawn[a], drawn[b]) for a, b in places])


def exchanges(size: int, linear: Sequence[int]) -> Iterator[Symmetry]:
    """Swaps and changes of sign, of the parameters that are not solved for."""
    others = [k for k in range(size) if k not in linear]
    yield from (_move("flip", k, size, flips=[k]) for k in others)
    yield from _swaps(others, size)


def _candidates(drawn: list[int], size: int, start: float, step: float) -> Iterator[Symmetry]:
    for k, period in itertools.product(drawn, _PERIODS):
        yield _move("wrap", k, size, shifts={k: period})
    for k, turn in itertools.product(drawn, (1, 2 * math.pi)):
        yield _move("wrap", k, size, shifts={k: turn / step})
        # If the points do not begin at a multiple of their step, an alias has another phase.
        for j, sign in itertools.product((j for j in drawn if j != k), (1, -1)):
            yield _move(
                "wrap", k, size, shifts={k: turn / step, j: sign * 2 * math.pi * (start / step % 1)}
            )
    for k in drawn:
        yield _move("flip", k, size, flips=[k])
        yield from (_move("flip", k, size, flips=[k, j]) for j in drawn if j != k)
    yield from _swaps(drawn, size)


def find_moves(curve: Curves, x: np.ndarray, search: StartSearch) -> list[Symmetry]:
    """In the order in which they are to be made."""
    is_far = (np.abs(x) > _FAR) & np.isin(np.arange(len(x)), search.drawn)
    points = [x, np.where(is_far, 1 + x % 1, x)] if is_far.any() else [x]
    return max((_moves_at(curve, point, search) for point in points), key=len)


def _moves_at(curve: Curves, x: np.ndarray, search: StartSearch) -> list[Symmetry]:
    drawn, size, sizes = search.drawn.tolist(), len(x), sizes_of(curve)
    # Points that are missing from an even grid do not change its aliases.
    places, span = sizes.places[0, 0], np.ptp(sizes.places[0, 0])
    step = span / np.round(span / sizes.step[0, 0])
    moves = list(itertools.islice(_candidates(drawn, size, places[0], step), _MOST_MOVES))
    x = x * (1 + _OFF_THE_MINIMUM * np.sin(1 + np.arange(size)))
    moved = np.array([move.once(x) for move in moves]).reshape(-1, size)
    points = np.r_[[x], moved, x + _PART * (moved - x)]
    sse, ends = (found[0] for found in projected(curve, points[None], search.linear))
    with np.errstate(all="ignore"):  # a curve may have no finite fit
        gaps = np.abs(sse[1:] - sse[0]).reshape(2, -1) / sse[0]
    tie = max(_TIE, 1e3 * np.finfo(ends.dtype).eps)
    found = zip(moves, (gaps[0] <= tie) & ~(gaps[1] <= 10 * tie), (ends[1:] < 0) != (ends[0] < 0))
    return _in_order([(move, turned) for move, holds, turned in found if holds], search)


def _in_order(found: list[tuple[Symmetry, np.ndarray]], search: StartSearch) -> list[Symmetry]:
    """Each move comes with the parameters whose sign it turned."""
    wraps, halves, flips, swaps = (
        dict[int, Symmetry](),
        dict[int, Symmetry](),
        dict[int, Symmetry](),
        [],
    )
    for move, turned in sorted(found, key=lambda pair: abs(pair[0].shifts[pair[0].key])):
        amplitudes = [k for k in search.linear if turned[k]]
        if move.kind == "wrap" and amplitudes and np.count_nonzero(move.shifts) == 1:
            signs = np.where(np.isin(np.arange(len(turned)), amplitudes), -1.0, 1)
            halves.setdefault(move.key, move._replace(kind="half", key=amplitudes[0], signs=signs))
        elif move.kind == "wrap":
            wraps.setdefault(move.key, move)
        elif move.kind == "swap":
            swaps.append(move)
    phases = {k for k, move in wraps.items() if move.shifts[k] in _PERIODS and k in halves}
    for move, _ in found:
        others = set(np.flatnonzero(move.signs < 0).tolist()) - {move.key}
        if move.kind == "flip" and move.key not in phases and others.isdisjoint(flips):
            flips.setdefault(move.key, move)
    aliases = [move for k, move in wraps.items() if k not in phases]
    turns = [wraps[k] for k in sorted(phases)]
    # Of the swaps that order a component by different keys, only those of whole components serve.
    longest = max((np.count_nonzero(m.order != np.arange(len(m.order))) for m in swaps), default=0)
    swaps = [m for m in swaps if np.count_nonzero(m.order != np.arange(len(m.order))) == longest]
    return [*aliases, *flips.values(), *halves.values(), *turns, *swaps]


def is_out_of_line(x: np.ndarray, moves: Sequence[Symmetry]) -> np.ndarray:
    return np.asarray(np.any([np.zeros(len(x), bool), *(m.is_wanted(x) for m in moves)], axis=0))


def with_positive_amplitudes(x: np.ndarray, moves: Sequence[Symmetry]) -> np.ndarray:
    """For points that were in one way until their linear parameters were solved for."""
    for move in moves:
        x = move.applied(x) if move.kind in ("half", "wrap") else x
    return x


def in_one_way(
    curves: Curves, x: np.ndarray, moves: Sequence[Symmetry], search: StartSearch
) -> np.ndarray:
    """The points after those moves that they need, and that stay within the bounds."""
    x = np.array(x)
    for move in moves:
        moved = move.applied(x).astype(x.dtype)
        if (
            rows := np.flatnonzero(np.any(moved != x, axis=1) & np.isfinite(moved).all(axis=1))
        ).size:
            own = curves.take(rows)
            lower, upper = own.sides()
            fits = np.all(
                ((moved[rows] >= lower) & (moved[rows] <= upper))[:, search.drawn], axis=1
            )
            x[rows[fits]] = projected(own, moved[rows, None], search.linear).x[fits, 0]
    return x
