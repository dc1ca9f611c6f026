"""A batch of curves that is ready to be fitted, as often as needed."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..core.bounds import Region
from ..core.problem import Problem
from ..core.status import Status
from ..engine.chunks import Execution, Outcome, run_batch, run_traced
from ..engine.driver import Driver
from ..engine.program import Program, Rows, take_rows
from ..solve.arrays import Precision, namespace
from ..solve.run import merge, solve_rows, solve_traced, with_objective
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

    def quiet(self) -> "Curves":
        """For the many short runs of an outer loop, each of which must not print a bar."""
        progress = self.execution.progress and None
        return dataclasses.replace(
            self, execution=dataclasses.replace(self.execution, progress=progress)
        )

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
            if others is not None:
                problem = problem._replace(extra=problem.extra._replace(others=rows(others)))
            return dataclasses.replace(part, problem=problem)

        return self.changed(change)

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

    def _together(self, run: Callable[[Part], Outcome]) -> Outcome:
        with self.precision.scope():
            outcomes = [run(part) for part in self.parts]
        fields = {
            name: self.joined([o.fields[name] for o in outcomes]) for name in outcomes[0].fields
        }
        return max(outcomes, key=lambda o: o.backend == "xla")._replace(fields=fields)

    def solve(self) -> Outcome:
        return self._together(self._solve)

    def _solve(self, part: Part) -> Outcome:
        masked = with_objective(part.driver, masked=True)
        if self.precision.traced:
            return solve_traced(masked, part.problem, part.count, self.execution)
        outcome = solve_rows(part.driver, part.problem, part.count, self.execution)
        # Complete curves never pay for masks: the others fail at once, and go round again.
        rows = np.flatnonzero(outcome.fields["status"] == Status.NONFINITE_VALUE)
        if len(rows) and not part.objective.masked:
            problem = part.problem if len(rows) == part.count else take_rows(part.problem, rows)
            merge(outcome, rows, solve_rows(masked, problem, len(rows), self.execution))
        return outcome

    def run(self, part: Part, program: Callable[[CurveObjective], Program]) -> Outcome:
        """Run a program without iterations on one part."""
        objective = dataclasses.replace(part.objective, masked=True).patched()
        run = run_traced if self.precision.traced else run_batch
        with self.precision.scope():
            return run(program(objective), part.problem, part.count, self.quiet().execution)

    def compute(self, program: Callable[[CurveObjective], Program]) -> dict[str, Any]:
        return self._together(lambda part: self.run(part, program)).fields
