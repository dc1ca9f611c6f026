"""A call of a local solver as a task and a plan, with its checks and its checkpoint."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.execution import Execution
from ..batches.identity import Identity, Probe, Probed, probe_points, probe_rows
from ..batches.portions import run_batch
from ..core.outcome import Outcome
from ..core.problem import Problem
from ..core.stop import MeteredStop
from ..engine.driver import Driver
from ..functions.check import Check, discarding
from ..functions.extremes import extreme_rows
from ..functions.prepare import Prepared
from ..intake.arguments import Call
from ..intake.own_method import OwnMethod
from ..intake.penalty import read_l1
from ..methods.optax import OptaxMethod
from ..plan.in_place import on_host
from ..plan.runner import checkpoint_for, run
from ..plan.second_passes import SecondPass
from ..plan.several_starts import SeveralStarts
from ..plan.stages import Plan, Stage
from ..plan.task import Part, Task
from ..results.shaping import describe_fields
from ..tracing.integrations import integrates


@dataclasses.dataclass(frozen=True)
class LocalSearch:
    call: Call
    task: Task[Any]
    plan: Plan[Task[Any]]
    prepared: Prepared
    settings: dict[str, Any]  # as the user gave them, for a checkpoint

    @staticmethod
    def of(
        call: Call,
        execution: Execution,
        driver: Driver,
        problem: Problem,
        prepared: Prepared,
        settings: dict[str, Any],
    ) -> "LocalSearch":
        part: Part[Any] = Part(driver, problem, 1 if call.count is None else call.count)
        if isinstance(stop := settings["stop"], MeteredStop):
            execution = dataclasses.replace(execution, meter=stop.meter)
        task = Task([part], call.precision, execution)
        return LocalSearch(call, task, Plan(), prepared, settings)

    @property
    def constraint_shapes(self) -> Sequence[tuple[int, ...]]:
        return self.prepared.shapes[1:]

    def with_passes(self, *passes: SecondPass) -> "LocalSearch":
        return dataclasses.replace(self, plan=self.plan.with_passes(*passes))

    def with_l1(self, l1: Any, stage: Stage[Any]) -> "LocalSearch":
        call, driver = self.call, self.task.driver
        if (weights := read_l1(l1, call.layout, call.count, call.precision.dtype)) is None:
            return self
        if (
            driver.history
            or self.task.problem.limits.listener
            or isinstance(driver.method, OptaxMethod)
        ):
            raise ValueError(
                "l1= takes several searches, each of which must end. So it cannot be combined with "
                "history, a callback or an Optax method."
            )
        task = self.task.changed(lambda part: part.having(l1=weights))
        return dataclasses.replace(self, task=task, plan=self.plan.then(stage))

    def with_starts(self, starts: int, seed: int) -> "LocalSearch":
        if (stage := SeveralStarts.read(starts, seed)) is None:
            return self
        settings = self.settings | {"starts": stage.count, "seed": stage.seed}
        return dataclasses.replace(self, plan=self.plan.then(stage), settings=settings)

    def check(self, task: Task[Any]) -> Check:
        return Check(self.prepared.reference, task.driver, task.problem, task.execution)

    def identity(self, rows: np.ndarray, points: np.ndarray) -> Identity:
        """The function is probed at `points`, with the data of the problems `rows`."""
        task, problem = self.task, self.task.problem

        def probe(rows: np.ndarray, points: np.ndarray) -> Probed:
            probed = task.take(rows).starting(points).problem
            return run_batch(Probe(task.objective), probed, len(rows), task.execution).fields

        inputs = {
            "x0": [problem.x0, problem.aux],
            "args": self.call.arguments,
            "bounds": list(problem.region),
            "constraints": list(problem.sides or ()),
            "l1": problem.l1,
            "hyperparams": problem.limits.hyperparams,
        }
        sums = probe(rows, points).sums
        settings, method = self.settings, task.driver.method
        if isinstance(method, OwnMethod):  # its code, and the globals that it reads, may change too
            settings = settings | {"method's first steps": method.first_steps(points.shape[1])}
        return Identity(
            settings,
            inputs,
            sums,
            lambda *at: probe(*at).value,
            integrates(task.objective.function),
        )

    def _checkpoint(self) -> Checkpoint | None:
        task = self.task
        if task.execution.checkpoint is None or task.precision.traced:
            return None
        rows = probe_rows(task.count)
        identity = self.identity(rows, probe_points(task.take(rows).given_starts()))
        result = describe_fields(self.call.layout, self.constraint_shapes)
        result["bounded"] = task.problem.region.bounded
        return checkpoint_for(task, self.plan, identity, result)

    def solve(self) -> Outcome:
        """The fields of a single problem have no batch axis."""
        task, check = self.task, self.check(self.task)
        if task.count > 1 or not self.prepared.is_recalled:  # it saves a batch from a vain solve
            check.at_starts(task.count)
        outcome = run(task, self.plan, checkpoint := self._checkpoint())
        with discarding(checkpoint):
            extremes = functools.partial(extreme_rows, outcome.fields.x, outcome.fields.status)
            check.at_answers(task.count, functools.partial(on_host, outcome.fields), extremes)
        if self.call.count is None:
            return outcome._replace(fields=outcome.fields.take((0, ...)))
        return outcome
