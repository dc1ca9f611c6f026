"""Branches on traced values. The code runs once for each way, and the outcomes are joined."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine.python.caller import REFUSALS
from .cells import Storage, cells_of, node_of, type_of
from .nodes import Term, are_alike, constant, now
from .operations import BOOL, select
from .symbols import HANDLERS, Array, Scalar, Symbol, as_node
from .tape import Echo, current, give_up

RAISED = (*REFUSALS, AssertionError)  # a way that raises one of these makes the value NaN
_MOST_WAYS = 32
_ALIKE_DEPTH = 4


class Unset:
    """A variable that has no value yet, or values that cannot be joined. Any use ends the trace."""

    def _used(self, *_: Any) -> Any:
        give_up("a variable is not of one kind in all ways through a branch")

    __bool__ = __getattr__ = __call__ = __iter__ = __eq__ = __format__ = _used
    __hash__ = None  # type: ignore[assignment]


UNSET = Unset()


class _Held(NamedTuple):
    """A value as it was at the end of a way, before its updates were undone."""

    value: Any
    node: Term | None = None
    parts: Any = None


class _End(NamedTuple):
    """The state after a way, or after several that are joined."""

    values: list[_Held]
    contents: list[list[_Held] | None]  # of each container; None if it is unchanged
    cells: dict[Storage, np.ndarray]
    invalid: Term | None


def _held(value: Any) -> _Held:
    if isinstance(value, Array):
        return _Held(value, value.node)
    return _Held(value, None, list(map(_held, value)) if type(value) in (list, tuple) else None)


def _is_number(value: Any) -> bool:
    kinds = Symbol | float | int | complex | np.number | np.bool_
    return isinstance(value, kinds) or type(value) is np.ndarray


def _joined(condition: Term, yes: _Held, no: _Held, *, broadcasts: bool) -> _Held:
    a, b = yes.value, no.value
    if a is b:
        return yes
    if yes.parts is not None and type(a) is type(b) and len(yes.parts) == len(no.parts):
        parts = [
            _joined(condition, *pair, broadcasts=broadcasts) for pair in zip(yes.parts, no.parts)
        ]
        return _Held(type(a)(part.value for part in parts), None, parts)
    if type(a) is type(b) and isinstance(a, str | int) and a == b:
        return yes
    if broadcasts:  # only the numbers of a result count, and a guard may return one for all
        a, b = (Array(as_node(v)) if type(v) in (list, tuple) else v for v in (a, b))
    if not (_is_number(a) and _is_number(b)):
        return _Held(UNSET)
    first, second = yes.node or as_node(a), no.node or as_node(b)
    is_array = [isinstance(v, Array | np.ndarray) for v in (a, b)]
    has_labels = any(getattr(v, "labels", None) is not None for v in (a, b))
    if not broadcasts and (first.shape != second.shape or is_array[0] != is_array[1] or has_labels):
        return _Held(UNSET)
    node = select(condition, (first, second), np.result_type(first.dtype, second.dtype))
    if node.dtype.kind == "f":
        node.may_be_whole |= any(n.may_be_whole or n.dtype.kind in "biu" for n in (first, second))
    if any(is_array):
        return _Held(
            Array(node, Storage("it came out of a branch, and may be another's view")), node
        )
    is_python = all(
        v.is_python if isinstance(v, Symbol) else not isinstance(v, np.generic) for v in (a, b)
    )
    return _Held(Scalar(node, is_python))


def _entries(container: Any) -> list[Any]:
    return (
        [e for pair in container.items() for e in pair]
        if type(container) is dict
        else list(container)
    )


def _refill(container: Any, entries: list[Any]) -> None:
    if type(container) is dict:
        container.clear()
        container.update(zip(entries[::2], entries[1::2]))
    else:
        container[:] = entries


def _containers(values: Iterable[Any]) -> list[Any]:
    found = {id(v): v for v in values if type(v) in (list, dict)}
    inner = (e for c in list(found.values()) if len(c) <= _MOST_WAYS for e in _entries(c))
    return list((found | {id(e): e for e in inner if type(e) in (list, dict)}).values())


class Ways:
    """Runs a piece of code until each way through it is known. `next` is called around each run."""

    def __init__(self, *, is_whole: bool = False) -> None:
        self._is_whole = is_whole  # it is the whole function, which is copied anew for each way
        self.echo, self._born = Echo(), now()
        self._plan: list[bool] = []
        self._path: list[tuple[Term, bool]] = []
        self._ends: list[tuple[list[tuple[Term, bool]], _End | None]] = []
        self._first: Sequence[Any] | None = None
        self._saved: dict[Storage, np.ndarray] = {}
        self._error: Exception | None = None
        self._has_raised = False

    def decide(self, condition: Term) -> bool:
        choice = self._plan[len(self._path)] if len(self._path) < len(self._plan) else True
        self._path.append((condition, choice))
        current().has_branched = True
        if len(self._ends) + sum(taken for _, taken in self._path) >= _MOST_WAYS:
            give_up(f"it branches in over {_MOST_WAYS} ways, or a loop ends on a traced value")
        return choice

    def decided(self, condition: Term) -> bool | None:
        return next((c for node, c in self._path if are_alike(node, condition, _ALIKE_DEPTH)), None)

    def before_write(self, buffer: Storage) -> None:
        if not self._is_whole and buffer.born < self._born and buffer not in self._saved:
            self._saved[buffer] = buffer.cells.copy()

    def raised(self, error: Exception) -> None:
        if not self._path:  # it is no way's own
            current().ways.pop()
            raise error
        self._error, self._has_raised = error, True

    def next(self, values: Sequence[Any], scope: Iterable[Any] = ()) -> tuple[Sequence[Any], bool]:
        """The values of the variables that the code sets, and whether to run it with them."""
        tape = current()
        if self._first is None:
            self._first, self._invalid = values, tape.invalid
            self._containers = [] if self._is_whole else _containers([*scope, *tape.containers])
            self._contents = list(map(_entries, self._containers))
            tape.ways.append(self)
            return values, True
        if not self._path:
            tape.ways.pop()
            return values, False
        self._ends.append((self._path, None if self._has_raised else self._end(values)))
        self._restore()
        choices = [choice for _, choice in self._path]
        while choices and not choices[-1]:
            choices.pop()
        if not choices:
            tape.ways.pop()
            return self._adopt(), False
        self._plan, self._path, self._has_raised = [*choices[:-1], False], [], False
        self.echo.again()
        return self._first, True

    def _end(self, values: Sequence[Any]) -> _End:
        def changed(container: Any, before: list[Any]) -> list[_Held] | None:
            after = _entries(container)
            if len(after) == len(before) and all(map(operator.is_, after, before)):
                return None
            kept = len(before) if all(map(operator.is_, after, before)) else 0
            return [*map(_Held, after[:kept]), *map(_held, after[kept:])]

        contents = list(map(changed, self._containers, self._contents))
        cells = {buffer: buffer.cells.copy() for buffer in self._saved}
        return _End(list(map(_held, values)), contents, cells, current().invalid)

    def _restore(self) -> None:
        for container, entries in zip(self._containers, self._contents):
            _refill(container, entries)
        for buffer, cells in self._saved.items():
            buffer.cells[...], buffer.writes = cells, buffer.writes + 1
        current().invalid = self._invalid

    def _adopt(self) -> list[Any]:
        end = self._join(self._ends, 0)
        if end is None:
            assert self._error is not None
            raise self._error
        for container, entries in zip(self._containers, end.contents):
            if entries is not None:
                _refill(container, [entry.value for entry in entries])
        for buffer, cells in end.cells.items():
            buffer.cells[...], buffer.writes = cells, buffer.writes + 1
        current().invalid = end.invalid
        return [held.value for held in end.values]

    def _join(
        self, ends: Sequence[tuple[list[tuple[Term, bool]], _End | None]], depth: int
    ) -> _End | None:
        if len(ends) == 1:
            return ends[0][1]
        condition = ends[0][0][depth][0]
        yes, no = (
            self._join([e for e in ends if e[0][depth][1] == c], depth + 1) for c in (True, False)
        )
        flags = [constant(True) if e is None else e.invalid for e in (yes, no)]
        invalid = (
            flags[0]
            if flags[0] is flags[1]
            else select(condition, (f or constant(False) for f in flags), BOOL)
        )
        if yes is None or no is None:
            current().may_raise |= not self._is_whole
            return (end := yes or no) and end._replace(invalid=invalid)

        def each(first: Sequence[_Held], second: Sequence[_Held]) -> list[_Held]:
            if len(first) != len(second):
                give_up("a list has not one length in all ways through a branch")
            return [
                a if a.value is b.value else _joined(condition, a, b, broadcasts=self._is_whole)
                for a, b in zip(first, second)
            ]

        contents = [
            None
            if a is b is None
            else each(*(list(map(_Held, before)) if c is None else c for c in (a, b)))
            for a, b, before in zip(yes.contents, no.contents, self._contents)
        ]
        cells = {
            buffer: _joined_cells(
                condition, yes.cells.get(buffer, before), no.cells.get(buffer, before)
            )
            for buffer, before in self._saved.items()
        }
        return _End(each(yes.values, no.values), contents, cells, invalid)


def _joined_cells(condition: Term, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    tape, differs, cells = current(), yes != no, yes.copy()
    if differs.any():
        dtype = type_of(np.maximum(yes, no)[differs][0], tape)
        node = select(condition, (node_of(c[differs], dtype, tape) for c in (yes, no)), dtype)
        cells[differs] = cells_of(node, tape)
    return cells


def decide(condition: Term) -> bool:
    stack = current().ways
    earlier = (choice for ways in stack if (choice := ways.decided(condition)) is not None)
    choice = next(earlier, None)
    return bool(stack[-1].decide(condition)) if choice is None else choice


def explore(
    compute: Callable[[], Any], scope: Iterable[Any] = (), *, is_whole: bool = False
) -> Any:
    """What `compute` returns, joined over its ways."""
    ways, value, scope = Ways(is_whole=is_whole), None, list(scope)
    while True:
        (value,), again = ways.next((value,), scope)
        if not again:
            return value
        try:
            value = compute()
        except RAISED as error:
            ways.raised(error)
        except IndexError as error:  # as on a list of the real roots, in the way that has none
            if not current().has_unordered:
                raise
            ways.raised(error)


HANDLERS.update(decide=decide)
