"""Loops that carry values from one turn to the next, as graph nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from . import graph as g
from . import tensor as t
from .graph import Node
from .tensor import Tensor


class Carry(NamedTuple):
    """What happens to one `slot` at the end of a turn."""

    slot: Node
    value: Node
    position: Node | None = None  # if given, only this entry of a buffer changes, if it exists

    @property
    def needs(self) -> tuple[Node, ...]:
        return (self.value,) if self.position is None else (self.value, self.position)


@dataclass(eq=False)
class Loop:
    """`length` turns or, with a `condition`, turns until it holds in no lane."""

    turn: Node
    length: int
    condition: Node | None
    starts: dict[Node, Node]  # the first value of each slot
    carries: list[Carry]
    records: list[Node]  # kept from every turn
    is_once: bool = False  # its first turn ends it, and it carries no buffer


def carry(slot: Node, value: Node) -> list[Carry]:
    """The cheapest way to make `slot` equal `value`: often nothing, or one entry, changes."""
    if value is slot:
        return []
    if value.op == "each" and value.args[0].op == "store" and len(value.args[0].args) == 2:
        index, entry = value.info[0], value.args[0].args[0]
        old = g.load(slot, index)
        if entry is old:
            return []
        if entry.op == "select" and entry.args[2] is old and entry.args[0].op == "eq":
            (a, b), new = entry.args[0].args, entry.args[1]
            position = b if a is index else a
            if index in (a, b) and index not in position.free | new.free:
                return [Carry(slot, new, position)]
    return [Carry(slot, value)]


def regroup(like: Sequence[Tensor], nodes: Sequence[Node]) -> list[Tensor]:
    """Arrays shaped as `like` from their parts, laid end to end."""
    rest = iter(nodes)
    return [
        t.from_parts(x.shape, x.dtype, [next(rest) for _ in t.part_sizes(x.shape)]) for x in like
    ]


def all_parts(arrays: Sequence[Tensor]) -> list[Node]:
    return [part for x in arrays for part in t.parts(x)]


def _counter() -> Node:
    turn = Node("turn", (), g.INDEX)
    turn.free = frozenset({turn})
    return turn


def _close(loop: Loop) -> Node:
    inside = [n for c in loop.carries for n in c.needs] + loop.records
    inside += [] if loop.condition is None else [loop.condition]
    made = Node("loop", (*loop.starts.values(), *inside), g.BOOL, loop)
    made.free -= {loop.turn}
    made.varying |= any(slot.varying for slot in loop.starts)
    return made


def _result(loop: Node, key: Node | int, like: Node, size: int | None) -> Node:
    """The final value of a slot, or the record with this number."""
    made = Node("result", (loop,), like.dtype, key)
    made.size = size
    return made


def counted(
    length: int,
    initial: Sequence[Tensor],
    body: Callable[[Node, list[Tensor]], tuple[Sequence[Tensor], Sequence[Tensor]]],
) -> tuple[list[Tensor], list[Tensor]]:
    """Run `body(turn, carried) -> (carried, records)`; the records are stacked in turn order."""
    starts = all_parts(initial)
    # Counters usually stay the same in all lanes, which makes indexing by them cheap.
    varying = [s.varying or s.dtype.kind == "f" for s in starts]
    while True:
        turn = _counter()
        slots = [
            g.placeholder(s.dtype, s.size, varying=v, turn=turn) for s, v in zip(starts, varying)
        ]
        carried, records = body(turn, regroup(initial, slots))
        values = all_parts(carried)
        needed = [v or value.varying for v, value in zip(varying, values)]
        if needed == varying:
            break
        varying = needed
    carries = [c for slot, value in zip(slots, values) for c in carry(slot, value)]
    kept = all_parts(records)
    loop = _close(Loop(turn, length, None, dict(zip(slots, starts)), carries, kept))
    buffers = (_result(loop, k, n, length * (n.size or 1)) for k, n in enumerate(kept))
    stacks = [
        t.from_buffers(
            (length, *x.shape),
            x.dtype,
            [next(buffers) for _ in t.part_sizes(x.shape)],
            [0, *(axis + 1 for axis in t.long_axes(x.shape))],
        )
        for x in records
    ]
    return regroup(initial, [_result(loop, s, s, s.size) for s in slots]), stacks


def conditional(
    initial: Sequence[Tensor],
    condition: Callable[[list[Tensor]], Node],
    body: Callable[[list[Tensor], Node], Sequence[Tensor]],
) -> list[Tensor]:
    """Run `body(carried, going)` in each lane for as long as its `condition(carried)` holds."""
    turn, starts = _counter(), all_parts(initial)
    slots = [g.placeholder(s.dtype, s.size, varying=True, turn=turn) for s in starts]
    carried = regroup(initial, slots)
    going = condition(carried)
    values = all_parts(body(carried, going))
    carries = [c for slot, value in zip(slots, values) for c in carry(slot, value)]
    ends = {c.slot for c in carries if c.slot.dtype == g.BOOL and g.equals(c.value, False)}
    is_once = not ends.isdisjoint([going, *going.args] if going.op == "and" else [going])
    is_once &= all(slot.size is None for slot in slots)
    loop = _close(Loop(turn, 0, going, dict(zip(slots, starts)), carries, [], is_once))
    return regroup(
        initial,
        [
            start if value is slot or value is start else _result(loop, slot, slot, slot.size)
            for slot, start, value in zip(slots, starts, values)
        ],
    )
