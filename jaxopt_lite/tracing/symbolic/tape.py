"""The state of one trace."""

import contextlib
import contextvars
import inspect
import itertools
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from ..errors import is_users, located
from .nodes import Shape, Term, are_alike, constant

_MOST_NODES = 400_000  # a few seconds of tracing


class GivenUp(BaseException):
    """Ends a trace. It is no `Exception`, so that the user's `except` lets it pass."""


class Echo:
    """A way through a branch repeats the one before it at first, and shares those nodes."""

    def __init__(self) -> None:
        self.before: list[Term] = []
        self.log: list[Term] = []

    def again(self) -> None:
        self.before, self.log = self.log, []

    def repeated(self, node: Term) -> Term | None:
        if len(self.log) < len(self.before) and are_alike(self.before[len(self.log)], node, 1):
            return self.before[len(self.log)]
        self.before = []
        return None


class Tape:
    def __init__(self, dtype: Any, *, loose: bool, rewritten: bool) -> None:
        self.dtype = np.dtype(dtype)  # of the solve
        self.is_exact = dtype is None  # the nodes have JAX's own types, which a replay keeps
        self.loose = loose  # Python is out of reach, so JAX's function of the same name must do
        self.rewritten = rewritten  # each turn of a loop has its own branches
        self.failure: str | None = None  # it stays, even if a bare `except` swallows `GivenUp`
        self.has_branched = False
        self.has_unordered = False  # a loop has run through values whose order is not known
        self.numbered = [constant(False)]  # by `Term.number`; so a cell of 0 is a zero
        self.ways: list[Any] = []  # the explorations that are under way, outermost first
        self.invalid: Term | None = None  # where Python would have raised
        self.may_raise = False  # something was traced that raises for some values
        self.catches = False  # a function with an `except` clause was copied
        self.containers: list[Any] = []  # copies of the user's, which a branch may change
        self.outside: list[np.ndarray] = []  # the user's own arrays that symbols stand for
        self.known: dict[Term, Any] = {}  # the values that were handed to JAX
        self.tolerance = 0.0  # the loosest that an integrator or a root finder was given
        self.outer_ways = 0  # how many of `ways` lie outside of the callback that is being traced
        self._count = 0

    def add(self, op: Any, args: tuple[Term, ...], shape: Shape, dtype: Any) -> Term:
        node, echoing = Term(op, args, shape, dtype), self.ways[self.outer_ways :]
        for ways in echoing:
            if ways.echo.before and (earlier := ways.echo.repeated(node)) is not None:
                node = earlier
                break
        for ways in echoing:
            ways.echo.log.append(node)
        self._count += 1
        if self._count > _MOST_NODES and not self.is_exact:
            give_up(f"it has more than {_MOST_NODES:,} operations")
        return node


_current: contextvars.ContextVar[Tape] = contextvars.ContextVar("tape")


def current() -> Tape:
    try:
        return _current.get()
    except LookupError:
        raise TypeError(
            "This value was kept from the tracing of a function, and has none."
        ) from None


@contextlib.contextmanager
def recording(tape: Tape) -> Iterator[None]:
    token = _current.set(tape)
    try:
        yield
    finally:
        _current.reset(token)


def give_up(cause: str) -> NoReturn:
    tape = current()
    frames = traceback.walk_stack(inspect.currentframe())
    within = itertools.takewhile(lambda found: found[0].f_code.co_name != "by_symbols", frames)
    tape.failure = tape.failure or located(cause, within)
    raise GivenUp


def blame_the_call() -> str:
    """What wants a value: the library's function that the user's code called, if it has a frame."""
    blamed = "a plain array, or a compiled function,"
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if is_users(frame.f_code.co_filename):
            break
        module = str(frame.f_globals.get("__name__")).split(".")
        if module[0] != __name__.partition(".")[0]:
            public = itertools.takewhile(lambda part: not part.startswith("_"), module[:2])
            blamed = ".".join([*public, frame.f_code.co_qualname])
    return blamed
