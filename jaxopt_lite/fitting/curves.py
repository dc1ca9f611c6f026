"""A batch of curves that is ready to be fitted, as often as needed."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..core.outcome import Computed, T
from ..engine.program import Program
from ..plan.float64 import data_in_float64, in_float64, limits_in_float64
from ..plan.stages import Plan
from ..plan.task import Part, with_objective
from ..solve.scalarised import Lasso
from ..tracing.widened import Widened
from .fits import Fits
from .nlp.solver import ByNlp
from .objective import CurveObjective

CurvePart: TypeAlias = Part[CurveObjective]


class Curves(Fits[CurveObjective]):
    def widened(self) -> "Curves":
        """Float32 curves, computed in float64."""
        precision = self.precision._replace(dtype=np.dtype(np.float64), x64=True)
        return Curves(list(map(_widened, self.parts)), precision, self.execution)

    @property
    def local_plan(self) -> Plan["Curves"]:
        if self.problem.l1 is not None and not self.objective.is_quantile:
            return Plan(stages=(Lasso(),))
        return Plan(stages=() if self.objective.nlp is None else (ByNlp(),))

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
        return self.evaluated(part, program(objective))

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
