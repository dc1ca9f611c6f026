"""A long Python loop leaves many copies of one run of operations. They are rolled into a scan."""

import bisect
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .cells import stacked
from .nodes import CONSTANT, INPUT, JOIN, PICK, Op, Term, are_alike, constant, needed, origin
from .replay import converted, picked, solve_type
from .tape import Tape

WORTH_ROLLING = 200  # operations; fewer are faster as they are
_LEAST_TURNS, _LEAST_ROLLED = 8, 48
_LEAST_COSTLY_TURNS = 2  # of a loop around an integrator or the like
_PERIODS = 24  # that are tried at each place
_NESTING = 3
_MOST_IN_TERMS, _LEAST_POINTS = 1500, 16  # operations, and the entries of each


class _Source(NamedTuple):
    """Where an operation of a turn finds an operand."""

    kind: str  # "fixed", "row", "carried" or "made"
    place: int
    positions: Any = None  # what it picks from there, as (shape, bytes)


class _Body(NamedTuple):
    steps: tuple[tuple[Any, tuple[_Source, ...], Any], ...]  # each operation, operands and type
    carried: tuple[_Source, ...]  # the next value of each
    kept: tuple[int, ...]  # the steps whose every result is wanted
    fixed: int
    turns: int


def _scan(*operands: Any, body: _Body) -> list[Any]:
    """The operands are what is fixed, what is carried, and the rows."""
    rows_from = body.fixed + len(body.carried)

    def turn(carried: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        values = {"fixed": operands, "row": rows, "carried": carried, "made": []}

        def read(source: _Source) -> Any:
            value = values[source.kind][source.place]
            if source.positions is None:
                return value
            shape, data = source.positions
            return picked(value, np.frombuffer(data, np.int64).reshape(shape))

        made: Any = values["made"]
        for op, sources, dtype in body.steps:
            args = list(map(read, sources))
            if op is JOIN:
                made.append(jnp.concatenate([jnp.ravel(arg) for arg in args]))
            else:
                made.append(converted(op.function(*args, **dict(op.params)), dtype))
        return [jnp.asarray(read(s)) for s in body.carried], [made[step] for step in body.kept]

    first = [jnp.asarray(value) for value in operands[body.fixed : rows_from]]
    last, stacks = lax.scan(turn, first, list(operands[rows_from:]), body.turns)
    return [*last, *stacks]


def part_of(several: Sequence[Any], *, number: int) -> Any:
    return several[number]


def positions_key(positions: np.ndarray | None) -> Any:
    return (
        None
        if positions is None
        else (np.shape(positions), np.asarray(positions, np.int64).tobytes())
    )


class _Loop:
    """`order[start:]` as turns of `period` operations, as far as their operands bear that out."""

    def __init__(
        self,
        order: list[Term],
        places: dict[Term, int],
        start: int,
        period: int,
        turns: int,
        least: int,
    ) -> None:
        self._order, self._places, self.start, self.period = order, places, start, period
        self._least = least
        self.turns = min(turns, self._least)
        for most in (self.turns, turns):  # most candidates fail early
            self.turns = most
            for step in range(period):
                for number in range(len(order[start + step].args)):
                    if self.turns >= self._least:
                        self.turns = self._regular_turns(step, number)
            if self.turns < self._least:
                break

    def node(self, turn: int, step: int) -> Term:
        return self._order[self.start + turn * self.period + step]

    def _whence(self, turn: int, step: int, number: int) -> Any:
        """(turns back, step, positions), or None for an operand from before the loop."""
        source, positions = origin(self.node(turn, step).args[number])
        if (place := self._places.get(source, -1) - self.start) < 0:
            return None
        return turn - place // self.period, place % self.period, positions_key(positions)

    def _regular_turns(self, step: int, number: int) -> int:
        usual = self._whence(self._least - 1, step, number)
        first = self.node(0, step).args[number]
        for turn in range(self.turns):
            expected = usual if usual is not None and turn >= usual[0] else None
            if self._whence(turn, step, number) != expected:
                return turn
            # The several results of an inner loop cannot be carried or stacked.
            is_several = first.dtype is None and self.node(turn, step).args[number] is not first
            if is_several and (usual is None or usual[0]):
                return turn
        return self.turns

    def roll(self, used: dict[Term, int], tape: Tape) -> None:
        """Put a scan in its place. `used` has the last place at which each node is read."""
        fixed, rows, firsts, carried, steps = (
            list[Term](),
            list[Term](),
            list[Term](),
            list[_Source](),
            [],
        )

        def carry(first: Term, following: _Source) -> _Source:
            firsts.append(first)
            carried.append(following)
            return _Source("carried", len(carried) - 1)

        def source(step: int, number: int) -> _Source:
            given = [self.node(turn, step).args[number] for turn in range(self.turns)]
            if (whence := self._whence(self._least - 1, step, number)) is not None:
                back, found = whence[0], _Source("made", *whence[1:])
                for turn in reversed(range(back)):
                    found = carry(given[turn], found)
                return found
            if all(are_alike(node, given[0]) for node in given):
                fixed.append(given[0])
                return _Source("fixed", len(fixed) - 1)
            rows.append(stacked(given, tape))
            return _Source("row", len(rows) - 1)

        for step in range(self.period):
            node = self.node(0, step)
            sources = tuple(source(step, number) for number in range(len(node.args)))
            steps.append((node.op, sources, solve_type(node.dtype, tape)))
        end, kept, last_only = self.start + self.turns * self.period, [], {}
        for step in range(self.period):
            turns = [t for t in range(self.turns) if used.get(self.node(t, step), 0) >= end]
            if turns == [self.turns - 1]:
                like = self.node(0, step)
                zeros = constant(np.zeros(like.shape, like.dtype))
                last_only[step] = carry(zeros, _Source("made", step)).place
            elif turns:
                kept.append(step)
        body = _Body(tuple(steps), tuple(carried), tuple(kept), len(fixed), self.turns)
        scan = Term(Op(_scan, (("body", body),)), (*fixed, *firsts, *rows), (), None)
        self._replace(scan, last_only, {step: len(carried) + k for k, step in enumerate(kept)})

    def _replace(self, scan: Term, last_only: dict[int, int], kept: dict[int, int]) -> None:
        """What later operations read becomes a pick from the scan's results."""
        scan.tick = self.node(0, 0).tick
        for step, number in (last_only | kept).items():
            like, turns = (
                self.node(0, step),
                range(self.turns) if step in kept else [self.turns - 1],
            )
            shape = (self.turns, *like.shape) if step in kept else like.shape
            whole = Term(Op(part_of, (("number", number),)), (scan,), shape, like.dtype)
            whole.tick = self.node(1, step).tick
            positions = np.arange(whole.size).reshape(len(turns), *like.shape)
            for turn, own in zip(turns, positions):
                node = self.node(turn, step)
                node.op, node.args, node.value = PICK, (whole,), np.asarray(own)

    @property
    def _is_a_sum_of_terms(self) -> bool:
        """As of peaks, each with its own parameters. Rolled, its Jacobian would be dense."""
        if self.turns * self.period > _MOST_IN_TERMS:
            return False
        one, other = ([self.node(turn, k) for k in range(self.period)] for turn in (0, 1))
        pairs = (map(origin, args) for a, b in zip(one, other) for args in zip(a.args, b.args))
        has_own = any(
            source.op is INPUT and source.moves and positions_key(here) != positions_key(there)
            for (source, here), (_, there) in pairs
        )
        return has_own and any(node.size >= _LEAST_POINTS for node in one)

    def can_roll(self, used: dict[Term, int]) -> bool:
        end = self.start + self.turns * self.period
        several = (n for n in self._order[self.start : end] if n.dtype is None)
        is_long = self.turns >= _LEAST_TURNS and self.turns * self.period >= _LEAST_ROLLED
        is_long = is_long and not self._is_a_sum_of_terms
        is_costly = self.turns >= self._least and any(
            n.is_loop for n in self._order[self.start : end]
        )
        return (is_long or is_costly) and all(used[node] < end for node in several)


def _in_order(roots: Sequence[Term], known: Container[Term]) -> list[Term]:
    """The operations as they were made, with each after its operands."""
    live = [n for n in needed(roots, known) if n.op not in (CONSTANT, INPUT, PICK)]
    by_age = sorted(live, key=lambda node: node.tick)
    return [n for n in needed(by_age, known) if n.op not in (CONSTANT, INPUT, PICK)]


def _roll_once(roots: Sequence[Term], tape: Tape, known: Container[Term], least: int) -> bool:
    order = _in_order(roots, known)
    is_long = least == _LEAST_TURNS and len(order) >= WORTH_ROLLING
    if not is_long and sum(node.is_loop for node in order) < least:
        return False
    places = {node: place for place, node in enumerate(order)}
    used = {origin(arg)[0]: place for place, node in enumerate(order) for arg in node.args}
    used |= {origin(root)[0]: len(order) for root in roots}
    kinds: dict[Any, int] = {}
    outlines = ((n.op, n.shape, n.dtype, *((a.shape, a.dtype) for a in n.args)) for n in order)
    text = np.array([kinds.setdefault(outline, len(kinds)) for outline in outlines])
    listed, repeats = text.tolist(), dict[Any, list[int]]()
    for place in range(len(order)):
        repeats.setdefault(tuple(listed[place : place + least // 2]), []).append(place)
    start, has_rolled = 0, False
    while start < len(order):
        later = repeats[tuple(listed[start : start + least // 2])]
        first = bisect.bisect_right(later, start)
        periods = (place - start for place in later[first : first + _PERIODS])
        loops = (
            _Loop(order, places, start, p, _turns(text, start, p), least)
            for p in periods
            if _repeats(listed, start, p, least)
        )
        if (loop := next((loop for loop in loops if loop.can_roll(used)), None)) is None:
            start += 1
            continue
        loop.roll(used, tape)
        start, has_rolled = start + loop.turns * loop.period, True
    return has_rolled


def _repeats(text: list[int], start: int, period: int, least: int) -> bool:
    end = start + least * period
    return (
        end <= len(text)
        and text[end - period] == text[start]
        and text[start : end - period] == text[start + period : end]
    )


def _turns(text: np.ndarray, start: int, period: int) -> int:
    differs = np.append(text[start:-period] != text[start + period :], True)
    return 1 + int(np.argmax(differs)) // period


def roll(roots: Sequence[Term], tape: Tape, known: Container[Term] | None = None) -> None:
    """It changes the nodes in place, but for those that are known. Inner loops are rolled first."""
    for least in (_LEAST_TURNS, _LEAST_COSTLY_TURNS):
        for _ in range(_NESTING):
            if not _roll_once(roots, tape, tape.known if known is None else known, least):
                break
