"""Calls of a C function that another library exports, for one lane after another."""

import contextlib
from collections.abc import Sequence

from ...science.special.entries import Entry
from . import graph as g
from .assembler import Function, type_of
from .graph import F64, Node
from .memory import Buffer
from .symbols import FROM_SCIPY


def call(entry: Entry, needed: Node, *args: Node) -> list[Node]:
    """Its results, which are 0 unless `needed`. A complex number is two nodes, here as there."""
    made = g.node("foreign", (needed, *args), F64, entry)
    return [g.node("result", (made,), F64, k) for k in range(_parts(entry.results))]


def _parts(kinds: str) -> int:
    return len(kinds) + kinds.count("D")


def write(code: Function, n: Node, width: int, args: Sequence[str]) -> list[str]:
    entry: Entry = n.info
    symbol = FROM_SCIPY + entry.symbol
    given = [Buffer.allocate(code, arg.dtype, width, 1) for arg in n.args]
    for buffer, text in zip(given, args):
        buffer.store(code, 0, width, text)
    results = [Buffer.allocate(code, F64, width, 1) for _ in range(_parts(entry.results))]
    for buffer in results:
        buffer.store(code, 0, width, "zeroinitializer")
    with contextlib.ExitStack() as blocks:
        blocks.enter_context(code.when(code.any(args[0], width)))
        lane = blocks.enter_context(code.repeat(width))
        blocks.enter_context(code.when(given[0].load(code, lane, 1)))
        values = [(type_of(b.dtype), b.load(code, lane, 1)) for b in given[1:]]
        for buffer, value in zip(results, _one_call(code, entry, symbol, values)):
            buffer.store(code, lane, 1, value)
    return [buffer.load(code, 0, width) for buffer in results]


def _one_call(
    code: Function, entry: Entry, symbol: str, values: list[tuple[str, str]]
) -> list[str]:
    if len(entry.results) > 1:
        places = Buffer.allocate(code, F64, _parts(entry.results), 1)
        starts = (_parts(entry.results[:k]) for k in range(len(entry.results)))
        code.call(symbol, "void", *values, *(("ptr", places.address(code, k)) for k in starts))
        return [places.load(code, k, 1) for k in range(places.size)]
    # Cython's own arguments: whether to look for an override, and the keywords.
    values += [("i32", "0"), *[("ptr", "null")] * entry.has_keywords]
    if entry.results == "d":
        return [code.call(symbol, "double", *values)]
    pair = code.call(symbol, kind := "{double, double}", *values)
    return [code.put(f"extractvalue {kind} {pair}, {k}") for k in (0, 1)]
