"""The check of a trace: what the solver saw at a few points, against what Python computes there."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.execution import Execution
from ..batches.portions import run_a_few
from ..core.outcome import Fields
from ..core.problem import Problem
from ..core.status import Status
from ..core.units import is_extreme
from ..engine.driver import Driver
from ..engine.program import Rows, take_rows
from ..tracing.errors import MismatchError, TooFewDigitsError
from .reference import Reference, row_of

# By the size of a float. A gap may be the first share of the value and its data. Beyond that it may
# be ten times what a change in x by the second share makes, which covers terms that cancel.
TOLERANCE, _NUDGE = {4: 1e-4, 8: 1e-9}, {4: 1e-5, 8: 1e-10}
_STAIR = 1e-4  # of x and of the value, at most. Its fourth power hides all that is smooth
_PLAIN_TOLERANCE = {4: 1e-2, 8: 1e-6}  # of the largest value, without a look at its terms
_ROUNDINGS = 1e3  # of the value at the start; a minimum of 0 is the difference of such terms
# (a problem's row, the function's values) -> its residuals, and the data in the same units
Residuals = Callable[[int, np.ndarray], tuple[np.ndarray, Any]]


def _plain(row: int, values: np.ndarray) -> tuple[np.ndarray, Any]:
    return values, 0


@dataclasses.dataclass(frozen=True)
class Check:
    """Its methods raise `MismatchError`. They compile nothing that the solve does not."""

    reference: Reference | None  # None for a function that needs no check
    driver: Driver
    problem: Problem
    execution: Execution
    residuals: Residuals = _plain

    def at_starts(self, count: int) -> None:
        if self.reference is not None and count:
            self._evaluate(list(self.reference.starts), None, count)

    def at_answers(
        self,
        count: int,
        answers: Callable[[list[int]], Fields],
        extremes: Callable[[], list[int]] = list,
    ) -> None:
        """`answers(rows)` gives the fields of those problems, with flat variables."""
        if self.reference is None or not count:
            return
        rows = list(dict.fromkeys([*self.reference.starts, *extremes()]))
        fields = answers(rows)
        self.compare(rows, fields)
        # The fields of an answer say little of a constraint that holds.
        if self.problem.sides is not None and np.isfinite(fields.x).all():
            self._evaluate(rows, fields.x, count)
        self.reference.note_agreement()

    def at_points(self, rows: Sequence[int], x: np.ndarray, count: int) -> None:
        """For answers whose own fields are not those of the driver."""
        assert self.reference is not None
        self._evaluate(rows, x, count)
        self.reference.note_agreement()

    def _evaluate(self, rows: Sequence[int], x: np.ndarray | None, count: int) -> None:
        """Solve with one evaluation, which is the same program with other data."""
        problem, x0 = take_rows(self.problem, np.array(rows)), self.problem.x0
        if x is not None and not isinstance(x0, Rows):
            rows, problem, x = rows[:1], take_rows(self.problem, np.array(rows[:1])), x[0]
        if x is not None:
            problem = problem._replace(x0=Rows(x, x0.dtype) if isinstance(x0, Rows) else x)
        one: Any = np.ones((), np.int32)
        if isinstance(problem.limits.max_evals, Rows):
            one = Rows(np.ones(len(rows), one.dtype), one.dtype)
        problem = problem._replace(limits=problem.limits._replace(max_evals=one))
        if self.execution.executor is None or x is not None:
            execution = self.execution.quiet().on_host()
            fields = run_a_few(self.driver, problem, len(rows), count, execution)
            if fields is not None:
                self.compare(rows, fields)

    def compare(self, rows: Sequence[int], fields: Fields) -> None:
        with np.errstate(all="ignore"):
            for place, row in enumerate(rows):
                x, seen = fields.x[place], self._seen(fields, place, row)
                if seen is not None and np.isfinite(x).all():
                    self._compare(row, x, seen)

    def _seen(self, fields: Fields, place: int, row: int) -> np.ndarray | None:
        """None if the solve ended without a look at the function."""
        if not self.driver.objective.squares:
            constraints = () if fields.constraints is None else fields.constraints[place]
            finite = (
                np.isfinite(fields.fun[place])
                and fields.status[place] != Status.NONFINITE_DERIVATIVE
            )
            value = fields.fun[place] - self._penalty(row, fields.x[place])
            return np.append(value, constraints if finite else ()).astype(float)
        sse = fields.sse[place]
        # Missing points fail a first pass, and bad data any.
        is_unseen = int(fields.status[place]) != Status.NONFINITE_VALUE or fields.doubt is not None
        return None if math.isnan(sse) and is_unseen else np.sqrt([float(sse)])

    def _penalty(self, row: int, x: np.ndarray) -> float:
        """What `l1` has added to `fun`."""
        sign, weights = getattr(self.driver.objective, "sign", 1), self.problem.l1
        return 0.0 if weights is None else float(sign * row_of(weights, row) @ np.abs(x))

    def _measured(self, row: int, values: np.ndarray, length: int) -> tuple[np.ndarray, float]:
        """As `_seen`, and the size of the data behind it."""
        if not self.driver.objective.squares:
            return values[:length], 0.0
        residuals, data = self.residuals(row, values)
        return np.sqrt([residuals @ residuals]), math.sqrt(np.dot(data, data))

    def _compare(self, row: int, x: np.ndarray, seen: np.ndarray) -> None:
        reference = self.reference
        assert reference is not None

        def at(x: np.ndarray) -> tuple[np.ndarray, float]:
            return self._measured(row, reference.values(row, x), len(seen))

        start, values = reference.starts.get(row, (x[:0], None))
        if values is not None and np.array_equal(start, x):
            found, data = self._measured(row, values, len(seen))
        else:
            found, data = at(x)
        digits = 4 if reference.is_rough else x.dtype.itemsize
        allowed = max(TOLERANCE[digits], reference.blur) * (
            np.abs(found) + data + abs(self._penalty(row, x))
        )
        if (np.abs(seen - found) < allowed).all():
            return
        if values is not None:
            first = np.abs(self._measured(row, values, len(seen))[0])
            allowed += _ROUNDINGS * np.finfo(x.dtype).eps * np.nan_to_num(first, posinf=0)

        def agrees(allowed: np.ndarray) -> bool:
            neither = ~np.isfinite(seen) & ~np.isfinite(found)
            sizes = np.maximum(np.abs(found), data) ** (1 + self.driver.objective.squares)
            unheld = (sizes > 0) & is_extreme(sizes.astype(x.dtype) + 0) & np.isfinite(found)
            return bool(np.all(neither | unheld | (np.abs(seen - found) <= allowed)))

        if agrees(allowed):
            return
        if not np.array_equal(at(x)[0], at(x)[0], equal_nan=True):
            raise MismatchError("it gives two values at one point, so it cannot be traced")
        waves = np.sin(1 + 1.7 * np.arange(1, 5)[:, None] * np.sqrt(1 + np.arange(len(x))))
        region = self.problem.region
        sides: Any = [row_of(side, row) for side in region] if region.bounded else (-np.inf, np.inf)
        near = np.clip(x * (1 + max(_NUDGE[digits], reference.blur / 10) * waves), *sides)
        changes = np.abs([at(point)[0] - found for point in near])
        if agrees(allowed + 10 * np.fmax.reduce(changes, initial=0)):
            return
        # Terms that cancel to their last digits make stairs, which are too wide for that nudge.
        # Beside a bound they are sought on its inner side.
        line = x * (1 + _STAIR * np.arange(-4, 5)[:, None] * waves[0])
        line += np.sign(np.sum(np.clip(line, *sides) - line, axis=0)) * np.ptp(line, axis=0)
        line = np.where(np.all(line == np.clip(line, *sides), axis=0), line, x)
        stairs = np.fmax.reduce(np.abs(np.diff([at(p)[0] for p in line], 4, axis=0)), initial=0)
        if agrees(allowed + np.minimum(10 * stairs, _STAIR * np.abs(found))):
            return
        worst = np.argmax(~(np.abs(seen - found) <= allowed))
        what = "residuals of norm" if self.driver.objective.squares else "the value"
        error = (
            TooFewDigitsError
            if x.dtype == np.float32 and not self.execution.fallback.settled
            else MismatchError
        )
        hint = "; a solver's atol or xtol may be too large for its units" * (reference.blur > 0)
        raise error(
            f"its trace has {what} {seen[worst]:.10g} at {x}, where Python computes "
            f"{found[worst]:.10g}{hint}"
        )


@contextlib.contextmanager
def discarding(checkpoint: Checkpoint | None) -> Iterator[None]:
    """The answers of a wrong trace must not be resumed from."""
    try:
        yield
    except (MismatchError, TooFewDigitsError):
        if checkpoint is not None:
            checkpoint.discard()
        raise


def check_values(reference: Reference | None, found: Any, points: Any = None) -> None:
    """For a plain evaluation, with a row for each problem: it must be Python's at those probed.

    `points` are where it was made, if not at the starts.
    """
    if reference is None or not len(found):
        return
    probes = reference.starts
    if points is not None:
        finite = {row: x for row, x in points.items() if np.isfinite(x).all()}
        probes = {row: (x, reference.values(row, x)) for row, x in finite.items()}
    for row, (x, expected) in probes.items():
        seen, rough, blur = np.ravel(found[row]), reference.is_rough, reference.blur
        size = np.abs(np.where(np.isfinite(expected), expected, 0)).max(initial=0)
        allowed = (_PLAIN_TOLERANCE[4 if rough else seen.dtype.itemsize] + blur) * size
        with np.errstate(invalid="ignore"):
            if np.any(
                np.isfinite(expected.astype(seen.dtype))
                & ~(np.abs(seen - expected) <= allowed + np.finfo(seen.dtype).tiny)
            ):
                raise MismatchError(f"its trace differs from what Python computes at {x}")
