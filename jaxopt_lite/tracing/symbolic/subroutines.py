"""A callback, such as the rates of an ODE, traced once into a function of JAX's arrays."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Container, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .nodes import CONSTANT, INPUT, JOIN, PICK, Op, Term, constant, needed, origin
from .operations import select
from .replay import converted, picked, solve_type
from .rolling import positions_key, roll
from .symbols import Array, Scalar
from .tape import current
from .ways import explore

_LARGEST_FIXED, _MOST_FIXED = 3, 256  # whole numbers, and how many of them
_LONGEST_SETUP = 500  # operations


@dataclasses.dataclass(frozen=True)
class Subroutine:
    """Equal ones do the same. A source is a place among the arguments and steps, and a pick."""

    steps: tuple[tuple[Any, Any, Any], ...]  # each operation, its sources and its type
    results: tuple[Any, ...]
    is_single: bool

    def __call__(self, *args: Any) -> Any:
        values = list(args)

        def read(source: Any) -> Any:
            place, key = source
            return values[place] if key is None else picked(values[place], _array(key, np.int64))

        for op, sources, dtype in self.steps:
            if op is CONSTANT:
                values.append(_array(sources, dtype)[()])
            elif op is JOIN:
                values.append(jnp.concatenate([jnp.ravel(read(s)) for s in sources]))
            else:
                values.append(converted(op.function(*map(read, sources), **dict(op.params)), dtype))
        results = [jnp.asarray(read(source)) for source in self.results]
        return results[0] if self.is_single else results


def _array(key: Any, dtype: Any) -> np.ndarray:
    return np.frombuffer(key[1], dtype).reshape(key[0]).copy()


def _subroutine(
    args: Sequence[Term],
    roots: Sequence[Term],
    *,
    is_single: bool,
    same: dict[Term, Term] | None = None,
) -> Subroutine:
    places, steps = {node: k for k, node in enumerate(args)}, list[Any]()
    places |= {node: places[first] for node, first in (same or {}).items()}

    def source(node: Term) -> tuple[int, Any]:
        positions = None
        while node.op is PICK and node not in places:
            positions = node.value if positions is None else node.value.reshape(-1)[positions]
            node = node.args[0]
        return places[node], positions_key(positions)

    for node in needed(roots, set(places)):
        dtype = solve_type(node.dtype, current())
        if node.op is CONSTANT:
            steps.append((CONSTANT, (node.shape, node.value.astype(dtype).tobytes()), dtype))
        elif node.op is JOIN:
            steps.append((JOIN, _merged(list(map(source, node.args)), node.args), dtype))
        elif node.op is not PICK:
            steps.append((node.op, tuple(map(source, node.args)), dtype))
        if node.op is not PICK:
            places[node] = len(args) + len(steps) - 1
    return Subroutine(tuple(steps), tuple(map(source, roots)), is_single)


def _merged(sources: Sequence[Any], parts: Sequence[Term]) -> tuple[Any, ...]:
    """Neighbours that come from one node, as the turns of a rolled loop do, are taken at once."""
    found = []
    for place, group in itertools.groupby(zip(sources, parts), lambda pair: pair[0][0]):
        each = [np.arange(n.size) if s[1] is None else _array(s[1], np.int64) for s, n in group]
        found.append((place, positions_key(np.concatenate(each, axis=None))))
    return tuple(found)


def _is_fixed(node: Term, reader: Term | None) -> bool:
    """Exponents, indices and the zeros of a matrix simplify the code. Other numbers are data."""
    if node.op is not CONSTANT or node.size > _MOST_FIXED or reader is None:
        return False
    if node.dtype.kind in "biu" or (reader.op == Op(jnp.power) and node is reader.args[1]):
        return True
    whole = np.round(node.value.real)
    return bool(node.shape and np.all((node.value == whole) & (np.abs(whole) <= _LARGEST_FIXED)))


def _read_apart(inner: Collection[Term]) -> None:
    """Each reading of a number is an operand, so a callback is the same if two happen to be one."""

    def own(node: Term) -> Term:
        if node in inner or node.shape or node.dtype != float:
            return node
        if node.op is CONSTANT:
            return constant(node.value)
        return Term(PICK, (node,), (), node.dtype, np.zeros((), np.int64))

    for node in inner:
        node.args = tuple(map(own, node.args))


def _border(roots: Sequence[Term], inner: Container[Term]) -> list[Term]:
    """What the inner nodes, and the roots, read from outside."""
    pairs: list[Any] = [(a, n) for n in needed(roots, _Outside(inner)) for a in n.args]
    pairs += [(root, None) for root in roots]
    return list(dict.fromkeys(a for a, n in pairs if a not in inner and not _is_fixed(a, n)))


@dataclasses.dataclass(frozen=True)
class _Outside:
    inner: Container[Term]

    def __contains__(self, node: object) -> bool:
        return node not in self.inner


@dataclasses.dataclass(frozen=True)
class Closure:
    function: Subroutine  # of its own arguments, and then of the operands
    operands: list[Term]
    result: Term
    is_elementwise: bool  # in its first argument


def argument(shape: tuple[int, ...], dtype: Any = float) -> Term:
    node = Term(INPUT, (), shape, np.dtype(dtype))
    node.moves = True
    return node


def as_given(node: Term, *, is_python: bool = True) -> Any:
    """As SciPy hands it to a callback."""
    return Array(node) if node.shape else Scalar(node, is_python)


def traced_callback(compute: Callable[[], Term], *args: Term, unrolled: int = 0) -> Closure:
    """All that does not depend on `args` is computed outside, once. Where it raises it is NaN.

    With up to `unrolled` operations its loops are not rolled, which would hide its sparsity.
    """
    tape = current()
    saved, tape.invalid, tape.outer_ways = (tape.invalid, tape.outer_ways), None, len(tape.ways)
    try:
        root = explore(lambda: Array(compute())).node
        if tape.invalid is not None:
            root = select(tape.invalid, (constant(np.nan), root), root.dtype)
    finally:
        tape.invalid, tape.outer_ways = saved

    def inner() -> set[Term]:
        found = set(args)
        for node in needed([root], _Before(args[0].tick)):
            found.update([node] * any(arg in found for arg in node.args))
        return found

    if len(own := inner()) > unrolled or any(node.is_loop for node in own):
        roll([root], tape, _Outside(own))
        own = inner()
    _read_apart(own)
    operands = _border([root], own)
    plain = all(n.is_elementwise and n.shape == root.shape for n in own.difference(args))
    function = _subroutine([*args, *operands], [root], is_single=True)
    return Closure(function, operands, root, plain and root.shape == args[0].shape)


@dataclasses.dataclass(frozen=True)
class _Before:
    tick: int

    def __contains__(self, node: Any) -> bool:
        return bool(node.tick < self.tick)


def _moving(nodes: Sequence[Term]) -> int:
    return sum(n.size for n in _without_repeats(nodes)[0] if n.moves and n.dtype.kind in "fc")


def with_setup(operands: Sequence[Term]) -> tuple[Any, list[Term]]:
    """A function that gives the operands, and its inputs: what they are made of, if that is less.

    A loop carries a derivative by each number of its inputs that moves, so a matrix of rates
    should not count for more than the few parameters in it.
    """

    def is_leaf(node: Term) -> bool:
        source = origin(node)[0]
        return not node.moves or source.op is INPUT or source.is_loop

    inner, waiting = set[Term](), list(operands)
    while waiting and len(inner) < _LONGEST_SETUP:
        node = waiting.pop()
        if node not in inner and (
            not is_leaf(node) or (node.op is PICK and node.size > node.args[0].size)
        ):
            inner.add(node)
            waiting += node.args
    inputs = _border(operands, inner)
    if waiting or _moving(inputs) >= _moving(operands):
        inputs = _border(operands, ())
    inputs, same = _without_repeats(inputs)
    return _subroutine(inputs, operands, is_single=False, same=same), inputs


def _without_repeats(nodes: Sequence[Term]) -> tuple[list[Term], dict[Term, Term]]:
    """Each reading of `p[0]` makes a node of its own."""
    firsts: dict[Any, Term] = {}
    same = {}
    for node in nodes:
        source, positions = origin(node)
        key = None if node.shape == source.shape == () else positions_key(positions)
        same[node] = firsts.setdefault((source, key), node)
    return list(firsts.values()), same
