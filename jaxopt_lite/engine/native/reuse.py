"""Entries that several loops in a row would each compute, and that are cheaper to store once."""

from collections.abc import Callable, Sequence

from ...core.walk import postorder
from . import graph as g
from .graph import Node
from .tensor import as_node, flatten_index

_COSTLY = 8  # operations, against a store and a load
_COSTS = {"foreign": _COSTLY, "library": _COSTLY, "fdiv": 4, "sqrt": 4, "idiv": 4}


def kept_entries(
    groups: Sequence[Sequence[Node]],
    later: Sequence[Node],
    outside: frozenset[Node],
    needs: Callable[[Node], Sequence[Node]],
) -> list[dict[Node, Node]]:
    """For each group of fused loops: the entries that it should store, and the load of each.

    `later` are loops that follow them all, and `outside` holds the variables that are known.
    """

    def inner(n: Node) -> list[Node]:
        return [] if n.op == "loop" else [a for a in needs(n) if not a.free <= outside]

    first = dict.fromkeys(later, len(groups))
    first |= {n: k for k, group in enumerate(groups) for n in group}
    order = postorder(first, inner)
    for n in reversed(order):
        for arg in inner(n):
            first[arg] = min(first.get(arg, first[n]), first[n])
    is_read_later = {arg for n in order for arg in inner(n) if first[arg] < first[n]}
    kept: list[dict[Node, Node]] = [{} for _ in groups]
    costs: dict[Node, int] = {}
    for n in order:
        costs[n] = min(_COSTS.get(n.op, 1) + sum(costs[arg] for arg in inner(n)), _COSTLY)
        is_entry = n.varying and n.op not in ("store", "each", "foreign")
        if is_entry and n in is_read_later and costs[n] == _COSTLY:
            indices = sorted(n.free - outside, key=lambda index: index.info[1])
            if indices[0] is groups[first[n]][0].info[0]:
                position = as_node(flatten_index(indices, [index.info[0] for index in indices]))
                kept[first[n]][n], costs[n] = g.load(g.table(n, indices), position), 1
    return kept
