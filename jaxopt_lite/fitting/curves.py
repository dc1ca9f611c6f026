"""A batch of curves that is ready to be fitted, as often as needed."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..batches.chunks import Job, run_job
from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..batches.traced import run_traced
from ..core.bounds import Region
from ..core.outcome import Computed, Outcome, T
from ..core.problem import Problem
from ..engine.driver import Driver
from ..engine.program import Program, Rows, is_in_memory, row_bytes, take_rows
from ..intake.arrays import Precision, namespace
from ..plan.float64 import data_in_float64, in_float64
from ..plan.second_passes import ALWAYS, solve_rows, with_objective
from ..plan.traced import solve_traced
from .nlp.solver import solve_nlp
from .objective import CurveObjective


@dataclasses.dataclass(frozen=True)
class Part:
    """Curves of one length."""

    driver: Driver
    problem: Problem
    members: np.ndarray | None  # their places in the batch; None if they are all of it

    @property
    def count(self) -> int:
        return len(self.problem.x0.array)

    @property
    def objective(self) -> CurveObjective:
        assert isinstance(self.driver.objective, CurveObjective)
        return self.driver.objective

    def observing(self, **changes: Any) -> "Part":
        """With other fields of `Observed`."""
        problem = self.problem._replace(extra=self.problem.extra._replace(**changes))
        return dataclasses.replace(self, problem=problem)

    def own(self, values: Any) -> Any:
        """This part's rows of an array over the batch."""
        return values if self.members is None else values[self.members]


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """Each method that returns `Curves` leaves this one as it is."""

    parts: Sequence[Part]
    precision: Precision
    execution: Execution

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @property
    def objective(self) -> CurveObjective:
        return self.parts[0].objective

    def changed(self, change: Callable[[Part], Part]) -> "Curves":
        return dataclasses.replace(self, parts=[change(part) for part in self.parts])

    def observing(self, changes: Callable[[Part], dict[str, Any]]) -> "Curves":
        return self.changed(lambda part: part.observing(**changes(part)))

    def in_memory(self) -> "Curves":
        """With all that is computed when it is read, read once."""
        return self.changed(
            lambda part: dataclasses.replace(part, problem=take_rows(part.problem, slice(None)))
        )

    def given_starts(self) -> Any:
        return self.gathered(lambda problem: problem.x0)

    def quiet(self) -> "Curves":
        return dataclasses.replace(self, execution=self.execution.quiet())

    def with_objective(self, **changes: Any) -> "Curves":
        return self.changed(
            lambda part: dataclasses.replace(part, driver=with_objective(part.driver, **changes))
        )

    def starting(
        self, x0: Any, sides: tuple[Any, Any] | None = None, others: Any = None
    ) -> "Curves":
        """With other starts and, if given, other bounds; each has a row for every curve."""

        def change(part: Part) -> Part:
            def rows(values: Any) -> Any:
                return jax.tree.map(lambda a: Rows(part.own(a), self.precision.dtype), values)

            problem = part.problem._replace(x0=rows(x0))
            if sides is not None:
                problem = problem._replace(region=Region(*rows(sides)))
            if others is None:
                return dataclasses.replace(part, problem=problem)
            problem = problem._replace(extra=problem.extra._replace(others=rows(others)))
            return Part(with_objective(part.driver, with_others=True), problem, part.members)

        return self.changed(change)

    def widened(self) -> "Curves":
        """Float32 curves, computed in float64."""
        wide = self.changed(
            lambda part: Part(in_float64(part.driver), data_in_float64(part.problem), part.members)
        )
        precision = self.precision._replace(dtype=np.dtype(np.float64), x64=True)
        return dataclasses.replace(wide, precision=precision)

    def take(self, rows: np.ndarray) -> "Curves":
        """The batch of these curves, which may repeat."""
        if self.parts[0].members is None:
            return self.changed(
                lambda part: dataclasses.replace(part, problem=take_rows(part.problem, rows))
            )
        parts: list[Part] = []
        for part in self.parts:
            places = np.full(self.count, -1)
            places[part.members] = np.arange(part.count)
            members = np.flatnonzero(places[rows] >= 0)
            if len(members) or (not len(rows) and not parts):
                parts.append(
                    Part(part.driver, take_rows(part.problem, places[rows[members]]), members)
                )
        return dataclasses.replace(self, parts=parts)

    def in_pieces(self, copies: int) -> Iterator[np.ndarray]:
        """Runs of curves whose data, repeated `copies` times, take a few tens of megabytes."""
        points = self.joined(
            [np.full(p.count, p.problem.extra.y.shape[0] + 16) for p in self.parts]
        )
        marks = np.cumsum(points * copies) // (1 << 22)
        yield from np.split(np.arange(self.count), np.flatnonzero(np.diff(marks)) + 1)

    def joined(self, pieces: Sequence[Any]) -> Any:
        """One array over the batch from an array for each part."""
        if self.parts[0].members is None:
            return pieces[0]
        order = np.argsort(np.concatenate([part.members for part in self.parts]))
        return namespace(*pieces).concatenate(pieces)[order]

    def gathered(self, leaf: Callable[[Problem], Any]) -> Any:
        """A leaf of the problems with a row for every curve, whether or not they share it."""

        def rows(part: Part) -> Any:
            found = leaf(part.problem)
            array = found.array if isinstance(found, Rows) else found
            return (
                namespace(array).broadcast_to(array, (part.count, *found.shape)).astype(found.dtype)
            )

        return self.joined([rows(part) for part in self.parts])

    def sides(self) -> tuple[Any, Any]:
        if not self.parts[0].problem.region.bounded:
            far = np.full(
                (self.count, *self.parts[0].problem.x0.shape), np.inf, self.precision.dtype
            )
            return -far, far
        return self.gathered(lambda p: p.region.lower), self.gathered(lambda p: p.region.upper)

    def together(self, run: Callable[[Part], Computed[T]]) -> Computed[T]:
        with self.precision.scope():
            outcomes = [run(part) for part in self.parts]
        if self.parts[0].members is None:
            return outcomes[0]
        fields = jax.tree.map(lambda *pieces: self.joined(pieces), *(o.fields for o in outcomes))
        return max(outcomes, key=lambda o: o.backend == "xla")._replace(fields=fields)

    def _chunk(self, rows: slice) -> list[tuple[int, Problem, np.ndarray | None]]:
        """For each part that has some of these curves: its number, their data and their places."""
        if self.parts[0].members is None:
            return [(0, take_rows(self.parts[0].problem, rows), None)]
        found: list[tuple[int, Problem, np.ndarray | None]] = []
        for number, part in enumerate(self.parts):
            assert part.members is not None
            own = slice(*np.searchsorted(part.members, [rows.start, rows.stop]))
            if own.stop > own.start or not self.count:
                found.append((number, take_rows(part.problem, own), part.members[own] - rows.start))
        return found

    def job(self, solve: Callable[["Curves"], Outcome]) -> Job:
        """`solve` for a chunk of the curves at a time."""
        data = sum(row_bytes(part.problem) * part.count for part in self.parts)
        results = (self.parts[0].problem.x0.shape[0] + 1) ** 2 * self.precision.dtype.itemsize
        drivers = [part.driver for part in self.parts]
        solver = functools.partial(_solve_chunk, solve, drivers, self.precision)
        size, in_memory = data // max(self.count, 1), is_in_memory([p.problem for p in self.parts])
        return Job(solver, self._chunk, self.count, size + results, in_memory)

    def solve(self) -> Outcome:
        if self.precision.traced or self.execution.crew is not None:
            return self.solve_whole()
        return run_job(self.job(Curves.solve_whole), self.execution)

    def solve_whole(self) -> Outcome:
        return self.together(self._solve)

    def _solve(self, part: Part) -> Outcome:
        if self.precision.traced:
            return solve_traced(part.driver, ALWAYS, part.problem, part.count, self.execution)
        # A tally can follow one part only.
        execution = self.execution if len(self.parts) == 1 else self.execution.quiet()
        if part.objective.nlp is not None:
            return solve_nlp(part.objective, part.problem, part.count, execution)
        return solve_rows(part.driver, ALWAYS, part.problem, part.count, execution)

    def run(
        self,
        part: Part,
        program: Callable[[CurveObjective], Program[T]],
        *,
        with_priors: bool = False,
    ) -> Computed[T]:
        """Run a program without iterations on one part. Its residuals are those of the points."""
        priors = part.objective.priors if with_priors else ()
        objective = dataclasses.replace(part.objective, masked=True, priors=priors).patched()
        run = run_traced if self.precision.traced else run_batch
        with self.precision.scope():
            return run(program(objective), part.problem, part.count, self.quiet().execution)

    def compute(
        self, program: Callable[[CurveObjective], Program[T]], *, with_priors: bool = False
    ) -> T:
        return self.together(lambda part: self.run(part, program, with_priors=with_priors)).fields


def _solve_chunk(
    solve: Callable[[Curves], Outcome],
    drivers: Sequence[Driver],
    precision: Precision,
    data: Sequence[tuple[int, Problem, np.ndarray | None]],
    count: int,
    execution: Execution,
) -> Outcome:
    parts = [Part(drivers[number], problem, members) for number, problem, members in data]
    return solve(Curves(parts, precision, execution))
