"""A graph of typed scalars, simplified as it is built.

Equal expressions are one node, which removes common subexpressions. A node is `varying` if it
differs from problem to problem, and `free` holds the loop variables that it depends on; from these
two the emitter decides where it is computed and whether as a vector.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

DType: TypeAlias = np.dtype[Any]
Operand: TypeAlias = "Node | float"
BOOL: DType = np.dtype(bool)
INDEX: DType = np.dtype(np.int64)
F32: DType = np.dtype(np.float32)
F64: DType = np.dtype(np.float64)
LOOPS = frozenset({"reduce", "each", "loop"})
_SHARED_STAGES = 2**20 - 1


class UnsupportedError(Exception):
    """The program cannot be compiled natively; the message says why."""


class TooLargeError(UnsupportedError):
    """The program would take too long to compile."""


class Node:
    """One scalar, or with `size` a flat buffer of them. Compared by identity."""

    __slots__ = ("args", "dtype", "free", "info", "op", "serial", "size", "stage", "varying")

    def __init__(self, op: str, args: tuple[Node, ...], dtype: DType, info: Any = None) -> None:
        self.op, self.args, self.dtype, self.info = op, args, dtype, info
        self.serial = current().spend(1)
        self.size: int | None = None
        self.varying = False
        self.free: frozenset[Node] = frozenset()
        stage = 0
        for arg in args:
            self.varying |= arg.varying
            if arg.free:
                self.free = self.free | arg.free if self.free else arg.free
            stage = max(stage, arg.stage)
        # Loops of one stage cannot depend on each other, so they may be fused. Those over shared
        # data all come first: a sum that reads such a table still joins one that does not.
        if op in LOOPS:
            stage = (stage | _SHARED_STAGES) + 1 if self.varying else stage + 1
        self.stage: int = stage

    def like(self, value: Operand) -> Node:
        return value if isinstance(value, Node) else const(value, self.dtype)

    def __add__(self, other: Operand) -> Node:
        return add(self, self.like(other))

    def __sub__(self, other: Operand) -> Node:
        return sub(self, self.like(other))

    def __rsub__(self, other: Operand) -> Node:
        return sub(self.like(other), self)

    def __mul__(self, other: Operand) -> Node:
        return mul(self, self.like(other))

    def __truediv__(self, other: Operand) -> Node:
        return div(self, self.like(other))

    def __rtruediv__(self, other: Operand) -> Node:
        return div(self.like(other), self)

    def __and__(self, other: Operand) -> Node:
        return bitwise("and", self, self.like(other))

    def __or__(self, other: Operand) -> Node:
        return bitwise("or", self, self.like(other))

    def __xor__(self, other: Operand) -> Node:
        return bitwise("xor", self, self.like(other))

    def __lshift__(self, other: Operand) -> Node:
        return apply("shl", self, self.like(other))

    def __rshift__(self, other: Operand) -> Node:
        return apply("lshr", self, self.like(other))

    def __lt__(self, other: Operand) -> Node:
        return compare("lt", self, self.like(other))

    def __le__(self, other: Operand) -> Node:
        return compare("le", self, self.like(other))

    def __gt__(self, other: Operand) -> Node:
        return compare("lt", self.like(other), self)

    def __ge__(self, other: Operand) -> Node:
        return compare("le", self.like(other), self)

    def eq(self, other: Operand) -> Node:
        return compare("eq", *_ordered(self, self.like(other)))

    def __invert__(self) -> Node:
        return self ^ const(~np.zeros((), self.dtype), self.dtype)

    def __neg__(self) -> Node:
        return self.args[0] if self.op == "neg" else apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass
class Graph:
    """The nodes of one compilation, and what the target lets them use."""

    unroll: int  # axes up to this length become scalars, longer ones loops
    budget: int  # nodes and array cells that may be made before giving up
    has_fma: bool
    has_scale: bool  # one instruction multiplies by a power of two
    flushes: bool = False  # subnormals count as zero
    lanes: int = 1
    is_alone: bool = False  # vectors run along a long axis of one problem
    registers: int = 16
    most_copies: int = 1  # of a loop's body, which are interleaved
    unrolls_jacobians: bool = False  # of a model or of an ODE, so that their zeros show
    is_rough: bool = False  # in float32 a function may err as its argument's rounding makes it
    also_unrolled: frozenset[int] = frozenset()  # further lengths, for a while
    spent: int = 0
    known: dict[tuple[Any, ...], Node] = field(default_factory=dict)

    def spend(self, amount: int) -> int:
        self.spent += amount
        if self.spent > self.budget:
            raise TooLargeError("the program is too large to gain from native code")
        return self.spent


_local = threading.local()


def current() -> Graph:
    graph: Graph = _local.graph
    return graph


@contextmanager
def building(graph: Graph) -> Iterator[None]:
    _local.graph = graph
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        del _local.graph


def node(op: str, args: tuple[Node, ...], dtype: DType, info: Any = None) -> Node:
    """The one node with this operation and these arguments."""
    known, key = current().known, (op, args, dtype, info)
    found = known.get(key)
    if found is None:
        found = known[key] = Node(op, args, dtype, info)
    return found


def const(value: Any, dtype: DType) -> Node:
    value = np.asarray(value).astype(dtype)[()]
    # Keyed by bytes: 0.0 and -0.0 compare equal, and NaN equals nothing.
    known, key = current().known, (value.tobytes(), dtype)
    found = known.get(key)
    if found is None:
        found = known[key] = Node("const", (), dtype, value)
    return found


def placeholder(dtype: DType, size: int | None, *, varying: bool, turn: Node | None = None) -> Node:
    """A value that the kernel supplies, or the loop counted by `turn`."""
    made = Node("slot", (), dtype)
    made.size, made.varying = size, varying
    made.free = frozenset() if turn is None else turn.free
    return made


def variable(length: int, level: int) -> Node:
    """The index of a loop over `length` entries, nested in `level` others."""
    made = node("index", (), INDEX, (length, level))
    made.free = frozenset({made})
    return made


def equals(a: Node, value: float) -> bool:
    return a.op == "const" and bool(a.info == value)


_FOLD: dict[str, Callable[..., Any]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg,
    "fdiv": operator.truediv, "idiv": lambda a, b: (a - np.fmod(a, b)) // b, "irem": np.fmod,
    "and": operator.and_, "or": operator.or_, "xor": operator.xor,
    "lt": operator.lt, "le": operator.le, "eq": operator.eq,
    "max": np.maximum, "min": np.minimum, "abs": np.abs, "sqrt": np.sqrt,
    "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc, "copysign": np.copysign,
}  # fmt: skip


def apply(op: str, *args: Node, dtype: DType | None = None, info: Any = None) -> Node:
    dtype = args[-1].dtype if dtype is None else dtype
    if op in _FOLD and all(a.op == "const" for a in args):
        return const(_FOLD[op](*(a.info for a in args)), dtype)
    if any(a.free for a in args) and any(a.varying for a in args):
        args = tuple(map(_looked_up, args))
    return node(op, args, dtype, info)


def _looked_up(a: Node) -> Node:
    """Work on shared data, such as log(x[i]), is tabulated once and not redone in every pass."""
    if a.varying or len(a.free) != 1 or a.dtype.kind != "f" or a.op == "load":
        return a
    if a.op == "neg":
        return -_looked_up(a.args[0])
    (index,) = a.free
    return load(table(a, [index]), index) if index.op == "index" else a


def _ordered(a: Node, b: Node) -> tuple[Node, Node]:
    """One order for the arguments of a commutative operation, a constant last."""
    swap = a.op == "const" or (b.op != "const" and b.serial < a.serial)
    return (b, a) if swap else (a, b)


def add(a: Node, b: Node) -> Node:
    a, b = _ordered(a, b)
    if a.op != "const" and equals(b, 0):
        return a
    if a.dtype == INDEX and b.op == "const" and a.op == "add" and a.args[1].op == "const":
        return a.args[0] + (a.args[1] + b)
    return apply("add", a, b)


def sub(a: Node, b: Node) -> Node:
    return add(a, -b) if b.op == "const" else apply("sub", a, b)


def mul(a: Node, b: Node) -> Node:
    """A compile-time zero stays zero, even against inf: this makes forward mode sparse."""
    for factor, other in ((a, b), (b, a)):
        if equals(factor, 0):
            return factor
        if equals(factor, 1):
            return other
    if a.op == "neg" or b.op == "neg":
        return -(mul(-a, b) if a.op == "neg" else mul(a, -b))
    return apply("mul", *_ordered(a, b))


def div(a: Node, b: Node) -> Node:
    if (equals(a, 0) and b.op != "const") or equals(b, 1):
        return a
    return apply("fdiv", a, b)


def bitwise(op: str, a: Node, b: Node) -> Node:
    a, b = _ordered(a, b)
    if a.dtype == BOOL and b.op == "const":
        if op != "xor":
            return a if bool(b.info) == (op == "and") else b
        if not b.info:
            return a
        if a.op == "xor" and a.args[1] is b:
            return a.args[0]
    return a if a is b and op != "xor" else apply(op, a, b)


def compare(op: str, a: Node, b: Node) -> Node:
    return apply(op, a, b, dtype=BOOL)


def isnan(a: Node) -> Node:
    return ~a.eq(a)


def select(which: Node, yes: Operand, no: Operand) -> Node:
    typed = yes if isinstance(yes, Node) else no
    assert isinstance(typed, Node)
    yes, no = typed.like(yes), typed.like(no)
    if which.op == "const":
        return yes if which.info else no
    if yes is no or (equals(yes, 0) and equals(no, 0)):
        return yes
    if which.op == "xor" and which.args[1].op == "const":
        return select(which.args[0], no, yes)
    return apply("select", which, yes, no)


def maximum(a: Node, b: Operand) -> Node:
    return a if a is b else apply("max", *_ordered(a, a.like(b)))


def minimum(a: Node, b: Operand) -> Node:
    return a if a is b else apply("min", *_ordered(a, a.like(b)))


def clamp(a: Node, low: Operand, high: Operand) -> Node:
    return minimum(maximum(a, low), high)


def convert(a: Node, dtype: DType) -> Node:
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return ~a.eq(0)
    if a.dtype == BOOL:
        return select(a, const(1, dtype), 0)
    saturates = a.dtype.kind == "f" and dtype.kind != "f"
    if a.op == "const" and not (saturates and not 0 <= a.info < 127):
        return const(a.info, dtype)
    return apply("convert", a, dtype=dtype)


def bitcast(a: Node, dtype: DType) -> Node:
    if a.op == "const":
        return const(a.info.view(dtype), dtype)
    return a if a.dtype == dtype else apply("bitcast", a, dtype=dtype)


COMBINE: dict[str, Callable[[Node, Node], Node]] = {
    "add": add, "mul": mul, "max": maximum, "min": minimum,
    "and": operator.and_, "or": operator.or_, "xor": operator.xor,
}  # fmt: skip


def identity(op: str, dtype: DType) -> Node:
    """The value of the reduction `op` over nothing."""
    if op in ("max", "min") and dtype != BOOL:
        limits = (-np.inf, np.inf) if dtype.kind == "f" else _integer_range(dtype)
        return const(limits[op == "min"], dtype)
    return ~const(0, dtype) if op in ("and", "min") else const(op == "mul", dtype)


def _integer_range(dtype: DType) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _binding(op: str, index: Node, body: Node, info: Any = None) -> Node:
    made = node(op, (body,), body.dtype, (index, info))
    made.free = body.free - {index}
    return made


def reduce(op: str, index: Node, term: Node) -> Node:
    """`term` combined by `op` over all values of `index`."""
    if index not in term.free and op in ("add", "max", "min", "and", "or"):
        return term * index.info[0] if op == "add" else term
    return _binding("reduce", index, term, op)


def table(value: Node, indices: Sequence[Node]) -> Node:
    """A row-major buffer of `value` at all values of `indices`."""
    position, size = const(0, INDEX), 1
    for index in indices:
        position, size = position * index.info[0] + index, size * index.info[0]
    return filled([(value, position)], indices, size)


def filled(entries: Sequence[tuple[Node, Node]], indices: Sequence[Node], size: int) -> Node:
    """A buffer that gets each (value, position) at all values of `indices`."""
    made = node("store", tuple(n for entry in entries for n in entry), entries[0][0].dtype, size)
    for index in reversed(indices):
        made = _binding("each", index, made)
    made.size = size
    return made


def pack(cells: Sequence[Node]) -> Node:
    made = node("pack", tuple(cells), cells[0].dtype)
    made.size = len(cells)
    return made


def constant_buffer(values: np.ndarray) -> Node:
    made = node("data", (), values.dtype, values.tobytes())
    made.size = values.size
    return made


def load(buffer: Node, position: Node | int) -> Node:
    """One entry of a buffer. The caller guarantees that `position` is inside it."""
    if not isinstance(position, Node):
        position = const(position, INDEX)
    if buffer.op == "data" and position.op == "const":
        return const(np.frombuffer(buffer.info, buffer.dtype)[position.info], buffer.dtype)
    return node("load", (buffer, position), buffer.dtype)
