"""Walks over a graph, in the order in which its nodes can be computed, and over a jaxpr."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_LAPACK = frozenset("cholesky eig eigh geqrf lu qr svd triangular_solve".split())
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


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those within its calls and loops too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def factorised(jaxpr: Jaxpr) -> set[tuple[int, ...]]:
    """The shapes of the matrices that it would hand to LAPACK."""
    found: list[Any] = [e.invars[0].aval for e in equations(jaxpr) if e.primitive.name in _LAPACK]
    return {aval.shape for aval in found}
