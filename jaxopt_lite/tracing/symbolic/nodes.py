"""The values of a trace, as a graph of operations."""

import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.walk import postorder

Shape = tuple[int, ...]


class Op(NamedTuple):
    """`function(*operands, **dict(params))`, in JAX. Equal ones do the same."""

    function: Callable[..., Any]
    params: tuple[tuple[str, Any], ...] = ()


# The other kinds of node. `Term.value` holds the array of the first two, and the flat positions
# that the third takes from its operand. The last puts its flattened operands end to end.
CONSTANT, INPUT, PICK, JOIN = "constant", "input", "pick", "join"
_ticks = itertools.count()


def now() -> int:
    return next(_ticks)


class Term:
    """Its `dtype` is the one that NumPy gives it, whatever the precision of the solve."""

    __slots__ = (
        "args",
        "dtype",
        "is_elementwise",
        "is_loop",
        "may_be_whole",
        "moves",
        "number",
        "op",
        "shape",
        "tick",
        "value",
    )

    def __init__(
        self, op: Any, args: tuple["Term", ...], shape: Shape, dtype: Any, value: Any = None
    ) -> None:
        self.op, self.args, self.shape, self.dtype, self.value = op, args, shape, dtype, value
        self.tick, self.number = now(), -1  # the second is given when a cell first refers to it
        self.moves: bool = any(arg.moves for arg in args)  # with the variables of the solve
        self.is_elementwise = False
        self.is_loop = False  # an integrator or the like, which is a program in itself
        self.may_be_whole = False  # floats that are integers after some ways through a branch

    @property
    def size(self) -> int:
        size = 1
        for length in self.shape:
            size *= length
        return size


def constant(value: Any) -> Term:
    array = np.asarray(value)
    return Term(CONSTANT, (), array.shape, array.dtype, array)


def typed_by(node: Term, sources: Sequence[Term]) -> Term:
    """The node, of which it is noted that it holds integers whenever all its sources do."""
    if node.dtype.kind == "f" and any(source.may_be_whole for source in sources):
        node.may_be_whole |= all(s.may_be_whole or s.dtype.kind in "biu" for s in sources)
    return node


def origin(node: Term) -> tuple[Term, np.ndarray | None]:
    """The node that a chain of picks begins at, and the positions in it; None for all, as is."""
    positions = None
    while node.op is PICK:
        positions = node.value if positions is None else node.value.reshape(-1)[positions]
        node = node.args[0]
    return node, positions


def pick(node: Term, positions: Any) -> Term:
    positions = np.asarray(positions)
    if node.op is PICK:
        node, positions = node.args[0], np.asarray(node.value.reshape(-1)[positions])
    if node.op is CONSTANT:
        return constant(node.value.reshape(-1)[positions])
    if positions.shape == node.shape and is_in_order(positions):
        return node
    return Term(PICK, (node,), positions.shape, node.dtype, positions)


def is_in_order(positions: np.ndarray) -> bool:
    flat = positions.reshape(-1)
    return not flat.size or bool(flat[0] == 0 and (flat.size == 1 or np.all(np.diff(flat) == 1)))


def are_alike(a: Term, b: Term, depth: int = 0) -> bool:
    """Whether they surely have the same value, by a look at `depth` levels of operations."""
    if a is b:
        return True
    if a.op != b.op or a.shape != b.shape or a.dtype != b.dtype or a.op is INPUT:
        return False
    if a.op is CONSTANT or a.op is PICK:
        if a.value is not b.value and a.value.tobytes() != b.value.tobytes():
            return False
    elif (depth := depth - 1) < 0:
        return False
    return len(a.args) == len(b.args) and all(are_alike(*p, depth) for p in zip(a.args, b.args))


def needed(roots: Iterable[Term], known: Container[Term] = ()) -> list[Term]:
    """These nodes and all that they are computed from, each after its operands."""

    def unknown(nodes: Iterable[Term]) -> Iterator[Term]:
        return (node for node in nodes if node not in known)

    return postorder(unknown(roots), lambda node: unknown(node.args))
