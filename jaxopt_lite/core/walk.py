"""The order in which the nodes of a graph can be computed."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Node = TypeVar("Node")


def postorder(
    roots: Iterable[Node], children: Callable[[Any], Iterable[Node]] = lambda n: n.args
) -> list[Node]:
    """Everything that `roots` need, each node after its children."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(roots))]
    while stack:
        parent, rest = stack[-1]
        for child in rest:
            if child not in seen:
                seen.add(child)
                stack.append((child, iter(children(child))))
                break
        else:
            stack.pop()
            if parent is not None:
                order.append(parent)
    return order
