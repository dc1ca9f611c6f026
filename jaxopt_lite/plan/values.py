"""The objective's value at each problem's start."""

import dataclasses

from jax import Array

from ..core.problem import Problem, ScalarObjective
from ..engine.program import Once


@dataclasses.dataclass(frozen=True)
class Values(Once[Array]):
    objective: ScalarObjective

    def compute(self, problem: Problem) -> Array:
        return self.objective.value(problem.x0, problem)
