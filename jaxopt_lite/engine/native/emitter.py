"""Graph to LLVM: decides where each node is computed, and writes the loops.

A node is computed in the outermost place where its variables are known, and all sums over one
axis at one stage share a loop. The exception is a `while` loop, whose body keeps its own work, so
that a loop which is rarely entered costs nothing.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ...core.walk import postorder
from . import foreign, routines
from . import graph as g
from .assembler import Function, counting, literal, type_of
from .graph import BOOL, INDEX, Node
from .instructions import arithmetic, binary, choose
from .loops import Carry, Loop
from .memory import Buffer, constant_buffer
from .reuse import kept_entries

_LONG_CHAIN, _MOST_INTERLEAVED = 12, 400  # operations


class Value(NamedTuple):
    text: str
    width: int


class Emitter:
    """Vectors hold `lanes` problems or, where that is 1, `stride` entries of a long axis."""

    def __init__(self, code: Function, lanes: int, stride: int) -> None:
        self.code, self.lanes, self.stride = code, lanes, stride
        self.values: dict[Node, Value] = {}
        self.buffers: dict[Node, Buffer] = {}
        self.homes: dict[Node, Buffer] = {}  # placeholders that live in memory
        self._results: dict[tuple[Node, Node | int], Value | Buffer] = {}
        self._tables: dict[Node, Buffer] = {}
        self._spread: dict[tuple[Node, int], str] = {}
        self._kept: dict[Node, Node] = {}  # entries that an earlier loop stored, and their loads
        self._open: frozenset[Node] = frozenset()
        self._along: Node | None = None

    def width(self, n: Node) -> int:
        if self._along in n.free:
            return self.stride
        return self.lanes if n.varying else 1

    def allocate(self, like: Node, size: int | None = None) -> Buffer:
        width = self.lanes if like.varying else 1
        return Buffer.allocate(self.code, like.dtype, size or like.size or 1, width)

    def text(self, n: Node, width: int) -> str:
        """The value of an emitted node, repeated to `width` entries."""
        if n.op == "const":
            return literal(n.info, n.dtype, width)
        value = self.values[n]
        if value.width == width:
            return value.text
        if (n, width) not in self._spread:
            self._spread[n, width] = self.code.splat(value.text, type_of(n.dtype), width)
        return self._spread[n, width]

    @contextmanager
    def scope(self, variable: Node | None = None) -> Iterator[None]:
        """Code that may not run, or that runs again: what it computes is forgotten after it."""
        saved = self.values, self.buffers, self._spread, self._kept, self._open, self._along
        self.values, self.buffers, self._spread = dict(saved[0]), dict(saved[1]), dict(saved[2])
        if variable is not None:
            self._open |= {variable}
        yield
        self.values, self.buffers, self._spread, self._kept, self._open, self._along = saved

    def _needs(self, n: Node) -> Sequence[Node]:
        if n.op == "loop" and n.info.condition is not None:
            return list(n.info.starts.values())
        return (self._kept[n],) if n in self._kept else n.args

    def _missing(self, roots: Sequence[Node]) -> list[Node]:
        def known(n: Node) -> bool:
            return n in self.values or n in self.buffers or n.op == "const"

        order = postorder(roots, lambda n: () if known(n) else self._needs(n))
        return [n for n in order if not known(n)]

    def _loops_among(self, nodes: Sequence[Node]) -> list[Node]:
        return [n for n in nodes if n.op in g.LOOPS and n.free <= self._open]

    def emit(self, roots: Sequence[Node], later: Sequence[Node] = ()) -> None:
        """Compute `roots` here, and whatever they need. The nodes `later` will follow."""
        missing = self._missing(roots)
        loops = self._loops_among(missing)

        def key(n: Node) -> tuple[int, int]:
            return n.stage, (n if n.op == "loop" else n.info[0]).serial

        groups = [list(members) for _, members in itertools.groupby(sorted(loops, key=key), key)]
        following = self._loops_among(self._missing(later)) if loops else []
        for group, kept in zip(groups, kept_entries(groups, following, self._open, self._needs)):
            tables = [load.args[0] for load in kept.values()]
            group = [n for n in dict.fromkeys([*group, *tables]) if n not in self.buffers]
            if not group:
                continue
            inside = self._missing(group)
            for n in inside:
                if n.free <= self._open and n.op not in g.LOOPS:
                    self._instruction(n)
            if group[0].op == "loop" and group[0].info.is_once:
                self._branch(group[0])
            elif group[0].op == "loop":
                self._sequential_loop(group[0])
            else:
                index = group[0].info[0]
                innermost = not any(n.op in g.LOOPS and index in n.free for n in inside)
                self._index_loop(group, index, innermost)
            self._kept = self._kept | kept
        for n in self._missing(roots) if loops else missing:
            self._instruction(n)

    def _instruction(self, n: Node) -> None:
        code, width = self.code, self.width(n)
        if n in self._kept:
            self.values[n] = self.values[self._kept[n]]
        elif n.op == "slot":
            if n.size is None:
                self.values[n] = Value(self.homes[n].load(code, 0, width), width)
            else:
                self.buffers[n] = self.homes[n]
        elif n.op == "result":
            found = self._results[n.args[0], n.info]
            (self.values if isinstance(found, Value) else self.buffers)[n] = found  # type: ignore[assignment]
        elif n.op == "data":
            name = code.module.routines.setdefault(n.info, f"data{len(code.module.routines)}")
            self.buffers[n] = constant_buffer(code, name, n.info, n.dtype)
        elif n.op == "routine":
            self.buffers[n] = self.allocate(n)
            routines.write_call(code, n.info, *(self.buffers[b] for b in (n, *n.args)))
        elif n.op == "foreign":
            texts = foreign.write(code, n, width, [self.text(arg, width) for arg in n.args])
            self._results.update({(n, k): Value(text, width) for k, text in enumerate(texts)})
            self.values[n] = Value("", 1)
        elif n.op == "pack":
            buffer = self.buffers[n] = self.allocate(n)
            for place, cell in enumerate(n.args):
                buffer.store(code, place, width, self.text(cell, width))
        elif n.op == "load":
            self.values[n] = Value(self._load(n.args[0], n.args[1], width), width)
        elif n.op == "store":
            for value, position in zip(n.args[::2], n.args[1::2]):
                self._table(n).store(code, self._first(position), width, self.text(value, width))
            self.values[n] = Value("", 1)
        else:
            args = [self.text(arg, width) for arg in n.args]
            self.values[n] = Value(arithmetic(code, n, width, args), width)

    def _table(self, n: Node) -> Buffer:
        while n.op == "each":
            n = n.args[0]
        if n not in self._tables:
            self._tables[n] = self.allocate(n, n.info)
        return self._tables[n]

    def _first(self, position: Node) -> str:
        width = self.width(position)
        text = self.text(position, width)
        if width == 1:
            return text
        return self.code.put(f"extractelement {type_of(INDEX, width)} {text}, i32 0")

    def _is_contiguous(self, position: Node) -> bool:
        if position.op == "add":
            moving = [arg for arg in position.args if self._along in arg.free]
            return len(moving) == 1 and self._is_contiguous(moving[0])
        return position is self._along

    def _load(self, source: Node, position: Node, width: int) -> str:
        buffer = self.buffers[source]
        if self.width(position) == 1:
            value = buffer.load(self.code, self.text(position, 1), buffer.width)
            return self.code.splat(value, type_of(source.dtype), width // buffer.width)
        if self._is_contiguous(position):
            return buffer.load(self.code, self._first(position), width)
        return buffer.gather(self.code, self.text(position, width), width)

    def _index_loop(self, group: Sequence[Node], index: Node, innermost: bool) -> None:
        code, length = self.code, index.info[0]
        step = self.stride if self.lanes == 1 and innermost and length >= self.stride else 1
        if step == 1 and innermost and (copies := self._copies(group, length)) > 1:
            return self._interleaved_loop(group, index, copies)
        sums = [(n, max(step, self.width(n))) for n in group if n.op == "reduce"]
        before, totals = code.block, []
        with self.scope(index), code.repeat(length, step) as counter:
            running = [
                code.phi(type_of(n.dtype, w), self.text(g.identity(n.info[1], n.dtype), w), before)
                for n, w in sums
            ]
            self.values[index], unseen = Value(counter, 1), None
            if step > 1:
                self._along = index
                self.values[index], unseen = self._vector_index(counter, length)
            self.emit([n.args[0] for n in group])
            for (n, width), (total, line) in zip(sums, running):
                term = self.text(n.args[0], width)
                new = binary(code, n.info[1], n.dtype, width, total, term)
                if unseen is not None:
                    new = choose(code, unseen, n.dtype, width, new, total)
                totals.append(new)
                code.close_phi(line, new)
        for (n, width), total in zip(sums, totals):
            if step > 1:
                kind = type_of(n.dtype, width)
                entries = [code.put(f"extractelement {kind} {total}, i32 {k}") for k in range(step)]
                total = functools.reduce(
                    functools.partial(binary, code, n.info[1], n.dtype, 1), entries
                )
            self.values[n] = Value(total, self.width(n))
        self.buffers.update({n: self._table(n) for n in group if n.op == "each"})

    def _copies(self, group: Sequence[Node], length: int) -> int:
        """How many turns to interleave, so that one's long chain of operations hides another's."""
        if self.lanes == 1 or not any(n.varying for n in group):
            return 1
        body = self._missing([n.args[0] for n in group])
        depths: dict[Node, int] = {}
        for n in body:
            depths[n] = 1 + max((depths.get(arg, 0) for arg in n.args), default=0)
        is_plain = not any(n.op in ("pack", "routine", "foreign") for n in body)
        if not is_plain or max(depths.values(), default=0) < _LONG_CHAIN:
            return 1
        return max(1, min(g.current().most_copies, _MOST_INTERLEAVED // len(body), length // 4))

    def _interleaved_loop(self, group: Sequence[Node], index: Node, copies: int) -> None:
        """The last turn overlaps the one before. Sums keep their order, and so their bits."""
        code, length = self.code, index.info[0]
        sums = [(n, self.width(n)) for n in group if n.op == "reduce"]
        before, body = code.block, self._missing([n.args[0] for n in group])
        with self.scope(index), code.repeat(length, copies) as counter:
            running = [
                code.phi(type_of(n.dtype, w), self.text(g.identity(n.info[1], n.dtype), w), before)
                for n, w in sums
            ]
            first = counter
            if length % copies:
                first = binary(code, "min", INDEX, 1, counter, str(length - copies))
            places = [code.put(f"add nuw nsw i64 {first}, {k}") for k in range(copies)]
            turns = [({**self.values, index: Value(p, 1)}, dict(self._spread)) for p in places]
            for n, turn in itertools.product(body, turns):
                self.values, self._spread = turn
                if n is not index:
                    self._instruction(n)
            totals = [total for total, _ in running]
            for k, (self.values, self._spread) in enumerate(turns):
                is_new = k < -length % copies and code.put(f"icmp sge i64 {places[k]}, {counter}")
                for number, (n, w) in enumerate(sums):
                    new = binary(
                        code, n.info[1], n.dtype, w, totals[number], self.text(n.args[0], w)
                    )
                    if is_new:
                        kind = type_of(n.dtype, w)
                        new = code.put(f"select i1 {is_new}, {kind} {new}, {kind} {totals[number]}")
                    totals[number] = new
            for (_, line), total in zip(running, totals):
                code.close_phi(line, total)
        self.values.update({n: Value(total, w) for (n, w), total in zip(sums, totals)})
        self.buffers.update({n: self._table(n) for n in group if n.op == "each"})

    def _vector_index(self, counter: str, length: int) -> tuple[Value, str | None]:
        """The indices of one turn, and which are new: the last turn overlaps the one before."""
        code, step = self.code, self.stride
        kind = type_of(INDEX, step)
        first = binary(code, "min", INDEX, 1, counter, str(length - step))
        indices = code.put(f"add {kind} {code.splat(first, 'i64', step)}, {counting(step)}")
        if length % step == 0:
            return Value(indices, step), None
        unseen = code.put(f"icmp sge {kind} {indices}, {code.splat(counter, 'i64', step)}")
        return Value(indices, step), unseen

    def assign(self, home: Buffer, carry: Carry, mask: str | None = None) -> None:
        """Write an emitted value to the memory of its slot, in the lanes of `mask`."""
        code, width = self.code, home.width
        if carry.value.size is not None:
            home.fill(code, self.buffers[carry.value], mask)
        elif carry.position is None:
            home.store(code, 0, width, self.text(carry.value, width), mask)
        else:
            count = self.width(carry.position)
            position, value = self.text(carry.position, count), self.text(carry.value, width)
            size = literal(home.size, INDEX, count)
            inside = code.put(f"icmp ult {type_of(INDEX, count)} {position}, {size}")
            if count == 1:
                with code.when(inside):
                    home.store(code, position, width, value, mask)
            else:
                chosen = inside if mask is None else binary(code, "and", BOOL, width, inside, mask)
                home.scatter(code, position, value, chosen)

    def assign_all(self, carries: Sequence[Carry]) -> None:
        """Store each number as soon as it is made, since to hold them all would spill them."""
        tables = [carry for carry in carries if carry.slot.size is not None]
        numbers = [carry for carry in carries if carry.slot.size is None]
        needs = [n for carry in carries for n in carry.needs]
        loops = [n for n in self._missing(needs) if n.op in g.LOOPS]
        if tables:
            self.emit(needs)
        elif not all(n.op == "loop" and n.info.is_once for n in loops):
            self.emit(self._loops_among(loops))  # together, so that they are fused
        for carry in numbers:
            self.emit([carry.value, carry.slot])
            self.assign(self.homes[carry.slot], carry)
        for carry in tables:
            self.assign(self.homes[carry.slot], carry)

    def _branch(self, n: Node) -> None:
        """A loop of one turn at most, which costs only its test while no lane needs it."""
        loop: Loop = n.info
        code, lanes = self.code, self.lanes
        assert loop.condition is not None
        with self.scope(loop.turn):
            old = {slot: self.text(start, lanes) for slot, start in loop.starts.items()}
            self.values.update({slot: Value(text, lanes) for slot, text in old.items()})
            self.emit([loop.condition])
            going = self.text(loop.condition, lanes)
            is_needed, before = code.any(going, lanes), code.block
            with code.when(is_needed, against=8):
                self.emit([carry.value for carry in loop.carries])
                new = {
                    slot: choose(code, going, slot.dtype, lanes, self.text(value, lanes), old[slot])
                    for slot, value, _ in loop.carries
                }
                last = code.block
        for slot, text in new.items():
            joined = f"phi {type_of(slot.dtype, lanes)} [{old[slot]}, %{before}], [{text}, %{last}]"
            self._results[n, slot] = Value(code.put(joined), lanes)
        self.values[n] = Value("", 1)

    def _sequential_loop(self, n: Node) -> None:
        loop: Loop = n.info
        code = self.code
        # Slots live in memory: there may be thousands, and LLVM is slow with as many phis.
        for slot, start in loop.starts.items():
            self.homes[slot] = self.allocate(slot)
            self.assign(self.homes[slot], Carry(slot, start))
        needs = [node for carry in loop.carries for node in carry.needs]
        with self.scope(loop.turn):
            if loop.condition is None:
                with code.repeat(loop.length) as turn:
                    self.values[loop.turn] = Value(turn, 1)
                    self.emit([*needs, *loop.records])
                    for number, record in enumerate(loop.records):
                        self._results[n, number] = self._record(record, turn, loop.length)
                    for carry in loop.carries:
                        self.assign(self.homes[carry.slot], carry)
            else:
                top = code.name("while")
                code.continue_at(top)
                self.emit([loop.condition])
                going = self.text(loop.condition, self.lanes)
                with code.when(
                    binary(code, "and", BOOL, 1, code.any(going, self.lanes), self.wanted())
                ):
                    self.emit(needs)
                    for carry in loop.carries:
                        self.assign(
                            self.homes[carry.slot], carry, going if self.lanes > 1 else None
                        )
                    code.jump(top)
        for slot in loop.starts:
            home = self.homes[slot]
            final = home if slot.size else Value(home.load(code, 0, home.width), home.width)
            self._results[n, slot] = final
        self.values[n] = Value("", 1)

    def _record(self, value: Node, turn: str, length: int) -> Buffer:
        size = value.size or 1
        records = self.allocate(value, length * size)
        row = records.address(self.code, self.code.put(f"mul i64 {turn}, {size}"))
        self.assign(records._replace(pointer=row), Carry(value, value))
        return records

    def wanted(self) -> str:
        """True until the caller cancels, as it does on Ctrl-C."""
        return self.code.put(f"icmp eq i32 {self.code.put('load volatile i32, ptr %cancel')}, 0")
