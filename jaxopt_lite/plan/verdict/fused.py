"""The verdict's first test within the kernel, where a call must not have to enter Python for it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.constraints import ConstrainedObjective
from ...core.control import where
from ...core.method import Needs
from ...core.outcome import Doubt, Fields
from ...core.problem import Problem
from ...core.status import Status
from ...core.stop import UNLIMITED
from ...engine.driver import Driver
from ...engine.program import Program
from .quadratic import MOST_VARIABLES, Quadratic
from .slopes import Slopes
from .stage import prefers_slopes


def with_first_test(driver: Driver) -> Program[Fields]:
    """For the methods whose own steps are no evidence, so that every end would need it."""
    objective = driver.objective
    is_plain = not objective.squares and not isinstance(objective, ConstrainedObjective)
    needs_it = is_plain and driver.method.needs < Needs.HESSIAN and not driver.is_metered
    return _Tested(driver) if needs_it else driver


@dataclasses.dataclass(frozen=True)
class _Tested:
    driver: Driver

    def start(self, problem: Problem) -> Any:
        return self.driver.start(problem)

    def prelude(self, size: int) -> Any:
        return self.driver.prelude(size)

    def start_after(self, problem: Problem, ahead: Any) -> Any:
        return self.driver.start_after(problem, ahead)

    def step(self, run: Any, problem: Problem) -> tuple[Any, Array]:
        return self.driver.step(run, problem)

    def finish(self, run: Any, problem: Problem) -> Fields:
        fields, objective = self.driver.finish(run, problem), self.driver.objective
        end, size = problem._replace(x0=fields.x), len(fields.x)
        found: Any
        if self.driver.method.needs >= Needs.GRADIENT and prefers_slopes(objective, size):
            found = Slopes(objective).compute(end._replace(aux=(problem.x0,)))
        elif size <= MOST_VARIABLES:
            found = Quadratic(objective).compute(end._replace(aux=(problem.x0, jnp.zeros(()))))
        else:
            return fields
        stands = (fields.status == Status.CONVERGED) & (fields.doubt == Doubt.UNPROVEN)
        stands &= found.is_minimum & (problem.limits.max_evals == UNLIMITED)
        return fields._replace(
            doubt=where(stands, int(Doubt.NONE), fields.doubt),
            nfev=fields.nfev + where(stands, found.calls, 0),
        )
