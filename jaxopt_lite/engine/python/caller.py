"""Calls of the user's function at many points: one at a time, or in blocks if it broadcasts."""

import dataclasses
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

# A trial at which the function raises one of these is refused. Any other error is a bug.
REFUSALS = (ArithmeticError, ValueError)
_LEAST_PROBLEMS = 8  # for blocks to be worth their checks
_BLOCK_ENTRIES = 1 << 15  # the temporaries of a block stay in the cache
_LEAST_BLOCK = 64  # points, of which two are called again alone
_SAME = 1e-13  # NumPy's functions of arrays and of scalars may differ in the last place
_TRIAL_SIZES = (5, 7, 11, 13)


class Operand(NamedTuple):
    """An array with a row for each problem, or one that they share."""

    array: Any
    own: bool

    def take(self, rows: Any) -> "Operand":
        return Operand(self.array[rows], True) if self.own else self


class Callee(Protocol):
    """One of the user's functions, of flat variables and further arrays."""

    @property
    def jac(self) -> Any:
        """None, a function, or True if the function returns its slopes too."""

    @property
    def hess(self) -> Any:
        """None, unless the user gave the second derivatives of a scalar."""

    def raw_curvatures(self, x: Any, values: Sequence[Any]) -> Any: ...

    def raw(self, x: Any, values: Sequence[Any]) -> Any:
        """What it returns. It gets these very arrays. Further axes of x are those of a block."""

    def raw_slopes(self, x: Any, values: Sequence[Any]) -> Any: ...

    def flat_value(self, returned: Any, size: int) -> np.ndarray: ...

    def flat_slopes(self, returned: Any, size: int, variables: int) -> np.ndarray:
        """With a row for each variable."""


@dataclasses.dataclass
class Refusals:
    """The trials at which the function raised."""

    count: int = 0
    first: str = ""
    kinds: tuple[type[Exception], ...] = REFUSALS

    def add(self, count: int, first: str) -> None:
        self.count, self.first = self.count + count, self.first or first


def quietly() -> Any:
    """An overflow at a trial is no news. A user who has NumPy raise on it keeps that."""
    muted: dict[str, Any] = {kind: "ignore" for kind, act in np.geterr().items() if act == "warn"}
    return np.errstate(**muted)


def own_copies(values: Sequence[Operand], row: int) -> list[Any]:
    """What one call gets, and may overwrite."""
    return [(array[row] if own else array[()]).copy() for array, own in values]


class Caller:
    """A leaf of a problem's data, which no compiled code reads."""

    shape, dtype = (), np.dtype(np.int32)

    def __init__(
        self, callee: Callee, size: int, *, is_objective: bool, is_constrained: bool
    ) -> None:
        self.callee, self.size = callee, size
        self.is_objective = is_objective  # a scalar whose gradient goes to zero
        self.is_constrained = is_constrained  # its gradient must balance those of others
        self._forms: list[_Form] = [] if callee.jac is True else [_by_rows, _by_columns]
        self._broadcasts = False
        self.turn = threading.RLock()  # an executor of threads may run several chunks at once
        self._pickled: bytes | None = None
        self.elsewhere: Callable[..., np.ndarray] | None = None  # stands in for `values`

    def __reduce__(self) -> tuple[Any, ...]:
        """The pickler of an executor may not take a lambda."""
        return pickle.loads, (self.pickled(),)

    def pickled(self) -> bytes:
        import cloudpickle

        if self._pickled is None:
            self._pickled = cloudpickle.dumps(
                _Recipe(self.callee, self.size, self.is_objective, self.is_constrained)
            )
        return self._pickled

    def values(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand], log: Refusals
    ) -> np.ndarray:
        """A row for each point, NaN if it is refused. `owners` are their rows of `values`."""
        if self.elsewhere is not None and len(points) > 1:
            return self.elsewhere(points, owners, values, log)
        self.try_blocks(points, owners, values)
        if not self._broadcasts or len(points) < _LEAST_PROBLEMS:
            return self.singly(points, owners, values, log)
        found = np.empty((len(points), self.size))
        most = max(_BLOCK_ENTRIES // self.size, _LEAST_BLOCK)
        for rows in np.array_split(np.arange(len(points)), -(-len(points) // most)):
            span = slice(rows[0], rows[-1] + 1)
            block = self._checked_block(points[span], owners[span], values)
            found[span] = (
                self.singly(points[span], owners[span], values, log) if block is None else block
            )
        return found

    def slopes(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand], log: Refusals
    ) -> np.ndarray:
        """By the user's `jac`."""
        callee, variables = self.callee, points.shape[1]
        if callee.jac is True:
            return self.values_and_slopes(points, owners, values, log)[1]
        found = np.full((len(points), variables, self.size), np.nan)
        for place, returned in _each(callee.raw_slopes, points, owners, values, log):
            found[place] = callee.flat_slopes(returned, self.size, variables)
        return found

    def curvatures(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand], log: Refusals
    ) -> np.ndarray:
        """By the user's `hess`."""
        found = np.full((*points.shape, points.shape[1], 1), np.nan)
        for place, matrix in _each(self.callee.raw_curvatures, points, owners, values, log):
            found[place, ..., 0] = matrix
        return found

    def values_and_slopes(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand], log: Refusals
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of a function that returns both."""
        callee, (count, variables) = self.callee, points.shape
        found = np.full((count, self.size), np.nan), np.full((count, variables, self.size), np.nan)
        for place, (value, slopes) in _each(callee.raw, points, owners, values, log):
            found[0][place] = callee.flat_value(value, self.size)
            found[1][place] = callee.flat_slopes(slopes, self.size, variables)
        return found

    def singly(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand], log: Refusals
    ) -> np.ndarray:
        if self.callee.jac is True:
            return self.values_and_slopes(points, owners, values, log)[0]
        found, flat = np.full((len(points), self.size), np.nan), self.callee.flat_value
        for place, returned in _each(self.callee.raw, points, owners, values, log):
            found[place] = flat(returned, self.size)
        return found

    def try_blocks(self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand]) -> None:
        """Once, on a few unlike points, as many as no axis of the function's own is long."""
        if not self._forms or self._broadcasts or len(np.unique(owners)) < _LEAST_PROBLEMS:
            return
        lengths = {self.size, points.shape[1], *(n for v in values for n in v.array.shape[v.own :])}
        count = next((n for n in _TRIAL_SIZES if n not in lengths), _TRIAL_SIZES[0])
        rows = np.linspace(0, len(points) - 1, count).astype(int)
        points, owners = points[rows], owners[rows]
        if len(np.unique(points, axis=0)) < count:  # equal starts would hide a mix-up
            return
        alone = self.singly(points, owners, values, Refusals(kinds=(Exception,)))
        if not np.isfinite(alone).all():
            return
        while self._forms and not _agree(self._block(points, owners, values), alone):
            del self._forms[0]
        self._broadcasts = bool(self._forms)

    def _block(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand]
    ) -> np.ndarray | None:
        try:
            with quietly():
                found = self._forms[0](self.callee.raw, points, owners, values)
        except Exception:  # the separate calls will raise it again, if it is the user's
            return None
        return (
            found if found.dtype.kind == "f" and found.shape == (len(points), self.size) else None
        )

    def _checked_block(
        self, points: np.ndarray, owners: np.ndarray, values: Sequence[Operand]
    ) -> np.ndarray | None:
        """A guard such as `if np.any(a < 0)` ties the points together, but only once it acts."""
        found = self._block(points, owners, values) if self._broadcasts else None
        if found is None:
            return None
        # Whichever side of a guard is the odd one, an extreme of some variable is on the other.
        column = points[:, len(points) % points.shape[1]]
        rows = np.array([np.argmin(column), np.argmax(column), len(points) // 2])
        alone = self.singly(points[rows], owners[rows], values, Refusals(kinds=(Exception,)))
        if not _agree(found[rows], alone):
            self._forms, self._broadcasts = [], False
            return None
        is_constant = len(np.unique(points[rows], axis=0)) > 1 and np.all(found == found[0])
        return None if is_constant or not np.isfinite(alone).any() else found


class _Recipe(NamedTuple):
    callee: Callee
    size: int
    is_objective: bool
    is_constrained: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, tuple(self)


def _rebuilt(callee: Callee, size: int, is_objective: bool, is_constrained: bool) -> Caller:
    return Caller(callee, size, is_objective=is_objective, is_constrained=is_constrained)


def _each(
    function: Callable[..., Any],
    points: np.ndarray,
    owners: np.ndarray,
    values: Sequence[Operand],
    log: Refusals,
) -> Iterator[tuple[int, Any]]:
    usable = np.flatnonzero(np.isfinite(points).all(axis=1))
    with quietly():
        for place, owner in zip(usable.tolist(), owners[usable].tolist()):
            try:
                returned = function(points[place].copy(), own_copies(values, owner))
            except log.kinds as error:
                log.add(1, f"{type(error).__name__}: {error}")
            else:
                yield place, returned


def _agree(block: np.ndarray | None, alone: np.ndarray) -> bool:
    if block is None:
        return False
    sizes = np.abs(np.where(np.isfinite(alone), alone, 0)).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        close = np.abs(block - alone) <= _SAME * sizes
    return bool(np.all(close | ~np.isfinite(block) & ~np.isfinite(alone)))


_Form = Callable[[Callable[..., Any], np.ndarray, np.ndarray, Sequence[Operand]], np.ndarray]


def _by_rows(
    function: Callable[..., Any], points: np.ndarray, owners: np.ndarray, values: Sequence[Operand]
) -> np.ndarray:
    """Each variable is a column, against data that run along the last axis."""

    def spread(rows: np.ndarray) -> np.ndarray:
        return rows[:, None] if rows.ndim == 1 else np.moveaxis(rows, 0, -2)

    given = [spread(array[owners]) if own else array[()].copy() for array, own in values]
    return np.asarray(function(points.T[..., None].copy(), given))


def _by_columns(
    function: Callable[..., Any], points: np.ndarray, owners: np.ndarray, values: Sequence[Operand]
) -> np.ndarray:
    """The points run along the last axis of everything."""
    given = [np.moveaxis(a[owners], 0, -1) if own else a[()].copy() for a, own in values]
    found = np.asarray(function(points.T.copy(), given))
    return found.reshape(-1, len(points)).T if found.shape[-1] == len(points) else found.ravel()
