"""How a task is solved: the kernel and its second passes, wrapped in stages."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, Generic, Literal, TypeVar

from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from .implicit import Stationary
from .second_passes import ALWAYS, SecondPass, solve_part, without_doubts
from .task import Part, Task

K = TypeVar("K", bound=Task[Any])
S = TypeVar("S")


class Stage(abc.ABC, Generic[K]):
    """More work around a solve, written once for NumPy's arrays and for any number of rows.

    Under `jit` it is part of a compiled program's key, so it is a frozen dataclass.
    """

    option: str  # what the user asked for, as a refusal names it
    # Within a program of XLA's, no stage can pick rows by their values.
    in_lanes: Literal["inline", "skipped", "refused"] = "refused"
    couples_rows = False  # so that the batch cannot be cut into chunks

    @abc.abstractmethod
    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        """Its own solves go through `inner`, the stages before it."""

    @property
    def effort(self) -> int:
        """About how many solves it makes of each problem."""
        return 1

    def equations(self, objective: Any, problem: Problem, at: Fields, inner: Plan[K]) -> Stationary:
        """What its answer `at` is a stationary point of, for the derivative of that answer."""
        return inner.equations(objective, problem, at)

    def more_fields(self, part: Part[Any]) -> Fields:
        """The shapes of the fields that `equations` reads, beyond those of the first pass."""
        return Fields()


@dataclasses.dataclass(frozen=True)
class Plan(Generic[K]):
    passes: tuple[SecondPass, ...] = ALWAYS
    stages: tuple[Stage[K], ...] = ()  # from the kernel outwards
    verdict: bool = True  # without it, the doubts about the ends are left to the caller

    def _having(self, stages: tuple[Stage[K], ...]) -> Plan[K]:
        return Plan(self.passes, stages, self.verdict)

    def then(self, *stages: Stage[K] | None) -> Plan[K]:
        return self._having((*self.stages, *filter(None, stages)))

    def with_passes(self, *passes: SecondPass) -> Plan[K]:
        return Plan((*self.passes, *passes), self.stages, self.verdict)

    def without_pass(self, remedy: SecondPass) -> Plan[K]:
        return Plan(tuple(p for p in self.passes if p is not remedy), self.stages, self.verdict)

    def without(self, *kinds: type) -> Plan[K]:
        return self._having(tuple(s for s in self.stages if not isinstance(s, kinds)))

    def find(self, kind: type[S]) -> S | None:
        return next((stage for stage in self.stages if isinstance(stage, kind)), None)

    def solve(self, task: K) -> Outcome:
        """All of the task at once, here and now."""
        # A tally of progress can follow one part only.
        task = task if len(task.parts) == 1 else task.quiet()
        if self.stages:
            return self.stages[-1].solve(task, self._having(self.stages[:-1]))
        outcome = task.together(
            lambda part: solve_part(part, self.passes, task.execution, verdict=self.verdict)
        )
        return without_doubts(outcome) if self.verdict else outcome

    def equations(self, objective: Any, problem: Problem, at: Fields) -> Stationary:
        if not self.stages:
            return Stationary(objective, problem, objective.conclude)
        return self.stages[-1].equations(objective, problem, at, self._having(self.stages[:-1]))
