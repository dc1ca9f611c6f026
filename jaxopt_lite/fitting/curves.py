"""A batch of curves that is ready to be fitted, as often as needed."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias

import jax
import numpy as np

from ..batches.portions import run_batch
from ..batches.traced import run_traced
from ..core.outcome import Computed, Outcome, T
from ..engine.program import Program, Rows
from ..plan.float64 import data_in_float64, in_float64, limits_in_float64
from ..plan.runner import run
from ..plan.stages import Plan
from ..plan.task import Part, Task, with_objective
from ..tracing.widened import Widened
from .nlp.solver import ByNlp
from .objective import CurveObjective

CurvePart: TypeAlias = Part[CurveObjective]
PIECE = 1 << 22  # points that are held at once


class Curves(Task[CurveObjective]):
    @property
    def result_entries(self) -> int:
        return int(self.problem.x0.shape[0] + 1) ** 2

    def for_comparison(self) -> Self:
        return self.with_objective(cost_only=True, shared=())

    def observing(self, changes: Callable[[CurvePart], dict[str, Any]]) -> Self:
        return self.changed(lambda part: part.observing(**changes(part)))

    def beside_others(self, others: Sequence[np.ndarray]) -> Self:
        """With `Observed.others`, which have a row for every curve."""
        dtype = self.precision.dtype
        return self.with_objective(with_others=True).observing(
            lambda part: {"others": tuple(Rows(part.own(a), dtype) for a in others)}
        )

    def widened(self) -> "Curves":
        """Float32 curves, computed in float64."""
        precision = self.precision._replace(dtype=np.dtype(np.float64), x64=True)
        return Curves(list(map(_widened, self.parts)), precision, self.execution)

    def in_pieces(self, copies: int) -> Iterator[np.ndarray]:
        """Runs of curves whose data, repeated `copies` times, take a few tens of megabytes."""
        points = self.joined(
            [np.full(p.count, p.problem.extra.y.shape[0] + 16) for p in self.parts]
        )
        marks = np.cumsum(points * copies) // PIECE
        yield from np.split(np.arange(self.count), np.flatnonzero(np.diff(marks)) + 1)

    @property
    def local_plan(self) -> Plan["Curves"]:
        """One fit of each curve from its start, with the weights as they are."""
        return Plan(stages=() if self.objective.nlp is None else (ByNlp(),))

    def refit(self) -> Outcome:
        """The answers come to the host, where the loops around it change them in place."""
        found = run(self, self.local_plan)
        if self.precision.traced or not isinstance(found.fields.x, jax.Array):
            return found
        return found._replace(fields=jax.tree.map(np.array, jax.device_get(found.fields)))

    def run(
        self,
        part: CurvePart,
        program: Callable[[CurveObjective], Program[T]],
        *,
        with_priors: bool = False,
    ) -> Computed[T]:
        """Run a program without iterations on one part. Its residuals are those of the points."""
        priors = part.objective.priors if with_priors else ()
        objective = dataclasses.replace(part.objective, masked=True, priors=priors).patched()
        run = run_traced if self.precision.traced else run_batch
        with self.precision.scope():
            return run(program(objective), part.problem, part.count, self.execution.quiet())

    def compute(
        self, program: Callable[[CurveObjective], Program[T]], *, with_priors: bool = False
    ) -> T:
        return self.together(lambda part: self.run(part, program, with_priors=with_priors)).fields


def _widened(part: CurvePart) -> CurvePart:
    driver, nlp, pointwise = in_float64(part.driver), part.objective.nlp, part.objective.pointwise
    if nlp is not None:
        nlp, data = dataclasses.replace(nlp, function=Widened(nlp.function)), part.problem.extra.nlp
        driver = with_objective(driver, nlp=nlp, pointwise=pointwise and Widened(pointwise))
        limits = limits_in_float64(data.limits, squares=False)
        part = part.observing(nlp=data._replace(limits=limits))
    return dataclasses.replace(part, driver=driver, problem=data_in_float64(part.problem))
