"""What is solved: a batch of problems, in parts that each have one shape."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np

from ..batches.execution import Execution
from ..core.bounds import Region
from ..core.outcome import Computed, Fields, T
from ..core.problem import Objective, Problem
from ..engine.driver import Driver
from ..engine.program import Rows, row_bytes, take_rows
from ..intake.arrays import Precision, namespace

O = TypeVar("O", bound=Objective, covariant=True)  # noqa: E741


def with_objective(driver: Driver, **changes: Any) -> Driver:
    objective: Any = driver.objective
    return dataclasses.replace(driver, objective=dataclasses.replace(objective, **changes))


@dataclasses.dataclass(frozen=True)
class Part(Generic[O]):
    """Problems of one shape, which one kernel solves."""

    driver: Driver
    problem: Problem
    count: int
    members: np.ndarray | None = None  # their places in the batch; None if they are all of it

    @property
    def objective(self) -> O:
        return self.driver.objective  # type: ignore[return-value]

    def having(self, **changes: Any) -> Self:
        """With other fields of its `Problem`."""
        return type(self)(self.driver, self.problem._replace(**changes), self.count, self.members)

    def observing(self, **changes: Any) -> Self:
        """With other fields of the objective's own data."""
        return self.having(extra=self.problem.extra._replace(**changes))

    def take(self, rows: np.ndarray, members: np.ndarray | None = None) -> Self:
        return type(self)(self.driver, take_rows(self.problem, rows), len(rows), members)

    def own(self, values: Any) -> Any:
        """This part's rows of an array over the batch."""
        return values if self.members is None else values[self.members]


@dataclasses.dataclass(frozen=True, eq=False)
class Task(Generic[O]):
    """Each method that returns a task leaves this one as it is."""

    parts: Sequence[Part[O]]
    precision: Precision
    execution: Execution

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    # The first part stands for all, in whatever does not depend on the shape.
    @property
    def driver(self) -> Driver:
        return self.parts[0].driver

    @property
    def objective(self) -> O:
        return self.parts[0].objective

    @property
    def problem(self) -> Problem:
        return self.parts[0].problem

    @property
    def result_entries(self) -> int:
        """About how many numbers one answer has."""
        return int(self.problem.x0.shape[0] + 3) * (3 + self.driver.history)

    @property
    def row_bytes(self) -> int:
        """About what the data and the answer of one problem take."""
        data = sum(row_bytes(part.problem) * part.count for part in self.parts)
        return data // max(self.count, 1) + self.result_entries * self.precision.dtype.itemsize

    def changed(self, change: Callable[[Part[O]], Part[O]]) -> Self:
        return type(self)([change(part) for part in self.parts], self.precision, self.execution)

    def with_driver(self, change: Callable[[Driver], Driver]) -> Self:
        return self.changed(lambda part: dataclasses.replace(part, driver=change(part.driver)))

    def with_objective(self, **changes: Any) -> Self:
        return self.with_driver(lambda driver: with_objective(driver, **changes))

    def for_comparison(self) -> Self:
        """With no more in its answers than it takes to rank them."""
        return self.with_driver(lambda driver: dataclasses.replace(driver, history=0))

    def values(self, fields: Fields) -> Any:
        """What each answer is ranked by; inf for a failure that may owe it to a broken rule."""
        sign = getattr(self.objective, "sign", 1)
        found = fields.cost if self.objective.squares else sign * fields.fun
        if self.problem.sides is None:
            return found
        return namespace(found).where(fields.status == 0, found, np.inf)

    def quiet(self) -> Self:
        return type(self)(self.parts, self.precision, self.execution.quiet())

    def in_memory(self) -> Self:
        """With all that is computed when it is read, read once."""
        return self.changed(lambda part: part.having(**take_rows(part.problem, np.s_[:])._asdict()))

    def starting(self, x0: Any, sides: tuple[Any, Any] | None = None) -> Self:
        """With other starts and, if given, other bounds; each has a row for every problem."""

        def change(part: Part[O]) -> Part[O]:
            start, *ends = (Rows(part.own(a), self.precision.dtype) for a in (x0, *(sides or ())))
            return part.having(x0=start, region=Region(*ends) if ends else part.problem.region)

        return self.changed(change)

    def take(self, rows: np.ndarray) -> Self:
        """The batch of these problems, which may repeat."""
        if self.parts[0].members is None:
            return self.changed(lambda part: part.take(rows))
        parts: list[Part[O]] = []
        for part in self.parts:
            places = np.full(self.count, -1)
            places[part.members] = np.arange(part.count)
            members = np.flatnonzero(places[rows] >= 0)
            if len(members) or (not len(rows) and not parts):
                parts.append(part.take(places[rows[members]], members))
        return dataclasses.replace(self, parts=parts)

    def joined(self, pieces: Sequence[Any]) -> Any:
        """One array over the batch from an array for each part."""
        if self.parts[0].members is None:
            return pieces[0]
        order = np.argsort(np.concatenate([part.members for part in self.parts]), kind="stable")
        return namespace(*pieces).concatenate(pieces)[order]

    def gathered(self, leaf: Callable[[Problem], Any]) -> Any:
        """A leaf of the problems with a row for each, whether or not they share it."""

        def rows(part: Part[O]) -> Any:
            found = leaf(part.problem)
            array = found.array if isinstance(found, Rows) else found
            shape = (part.count, *found.shape)
            return namespace(array).broadcast_to(array, shape).astype(found.dtype)

        return self.joined([rows(part) for part in self.parts])

    def given_starts(self) -> Any:
        return self.gathered(lambda problem: problem.x0)

    def sides(self) -> tuple[Any, Any]:
        if not self.problem.region.bounded:
            far = np.full((self.count, *self.problem.x0.shape), np.inf, self.precision.dtype)
            return -far, far
        return self.gathered(lambda p: p.region.lower), self.gathered(lambda p: p.region.upper)

    def together(self, run: Callable[[Part[O]], Computed[T]]) -> Computed[T]:
        """What `run` gives for each part, in the order of the batch."""
        with self.precision.scope():
            outcomes = [run(part) for part in self.parts]
        if self.parts[0].members is None:
            return outcomes[0]
        fields = jax.tree.map(lambda *pieces: self.joined(pieces), *(o.fields for o in outcomes))
        return max(outcomes, key=lambda o: o.backend == "xla")._replace(fields=fields)


def with_masks(driver: Driver) -> Driver:
    return with_objective(driver, masked=True) if hasattr(driver.objective, "masked") else driver
