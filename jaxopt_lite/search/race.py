"""The searches of a function that integrates ODEs: first loosely, and the best of them again."""

import dataclasses
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.chunks import Job, run_job
from ..batches.progress import Progress
from ..core.cube import Cube
from ..core.outcome import Fields
from ..core.status import Status
from ..engine.driver import Driver
from ..methods.secant_trust import LEVEL, Pace, SecantTrust
from ..plan.runner import job_of
from ..plan.stages import Plan
from ..plan.task import Part, Task
from ..science.ode.integration import TOLERANCE
from ..tracing.integrations import comes_apart
from .ends import Ends
from .gauss_newton import GaussNewtonObjective
from .landscape import Landscape

FIRST_HEAT = 32  # starts, which have no record to be held against
PILOTS = 16  # starts, which show how many steps an integration takes
_LOOSE_RTOL, _NEARLY_TIGHT_RTOL = 1e-4, 1e-7
_LOOSE, _TIGHT = (1e-5, 3e-3), (1e-7, 1e-7)  # the least gain and the least step of a `Pace`
# An integration is given up after the steps that half the pilots need, among these, times the next.
_USUAL_STEPS, _WHILE_LOOSE, _WHILE_TIGHT = (250, 2000, 16_000, np.inf), 4, 100
_CANCELLED = 100  # times |f|: larger terms show that f is near 0 by chance, or by a perfect fit
_OFFSET = 1000  # times the terms: a larger |f| is mostly a constant
_NO_PASSES: Plan[Any] = Plan(passes=(), verdict=False)


def suits_a_race(task: Task[Any]) -> bool:
    objective, problem = task.objective, task.problem
    is_plain = problem.sides is None and problem.limits.targets is None
    is_exact = objective.derivatives == "autodiff" and problem.x0.dtype == np.float64
    return is_plain and is_exact and comes_apart(objective.function)


def _without_doubt(fields: Fields, task: Task[Any]) -> Fields:
    return fields._replace(doubt=None)


class Race(Landscape):
    """One kernel serves all its searches and evaluations."""

    def __init__(self, task: Task[Any], space: Cube, *, keeps_max_steps: bool = False) -> None:
        method, problem = SecantTrust(), task.problem
        self.space, self._origin, self._terms, self._steps = space, 0.0, 0.0, np.inf
        steps: Any = np.asarray(method.default_steps(len(space.lower)), np.int32)
        limits = problem.limits if keeps_max_steps else problem.limits._replace(max_steps=steps)
        driver = Driver(
            GaussNewtonObjective(task.objective.function, sign=task.objective.sign), method
        )
        part: Part[Any] = Part(driver, problem._replace(limits=limits, aux=self._pace()), 1)
        super().__init__(dataclasses.replace(task, parts=[part]), _NO_PASSES, space)
        self.eps = TOLERANCE

    def _pace(self, rtol: float = TOLERANCE, record: float = np.inf) -> Pace:
        """A tolerance of the user's holds in the end only if it is tighter."""
        is_loose = rtol == _LOOSE_RTOL
        steps = self._steps * (_WHILE_LOOSE if is_loose else _WHILE_TIGHT)
        effort = [rtol * (rtol > TOLERANCE), rtol, steps]
        numbers = effort, self._origin, self._terms, *(_LOOSE if is_loose else _TIGHT), record
        return Pace(self.space, *(np.array(a, float) for a in numbers))

    def job(self, starts: np.ndarray, **changes: Any) -> Job:
        task = self.task_from(starts).changed(lambda part: part.having(**changes))
        return job_of(task, _NO_PASSES, _without_doubt)

    def _evaluated(self, x: np.ndarray, rtol: float) -> Fields:
        one: Any = np.ones((), np.int32)
        limits = self.problem.limits._replace(max_evals=one)
        return run_job(self.job(x, aux=self._pace(rtol), limits=limits), self._quietly).fields

    def value(self, x: np.ndarray, rtol: float = TOLERANCE) -> float:
        return float(self._evaluated(x[None], rtol).fun[0])

    def can_begin(self, pilots: np.ndarray) -> bool:
        """Not if only differences can give derivatives. It also learns the usual steps."""
        shares = {}
        for steps in _USUAL_STEPS:
            self._steps = steps / _WHILE_LOOSE
            found = self._evaluated(pilots, _LOOSE_RTOL)
            is_broken = found.status == Status.NONFINITE_DERIVATIVE
            shares[steps] = np.mean(np.isfinite(found.fun))
            if shares[steps] >= 1 / 2:
                break
        most = max(shares.values())
        self._steps = min(steps for steps, share in shares.items() if share >= most / 2)
        return bool(np.mean(is_broken) <= most / 2)

    def measure_terms(self, x: np.ndarray) -> None:
        """By how much the error of the integrations changes f at this point."""
        near, value = self.value(x, _NEARLY_TIGHT_RTOL), self.value(x)
        terms = abs(near - value) / _NEARLY_TIGHT_RTOL
        self._origin = self._terms = 0.0
        if _CANCELLED * abs(value) < terms < np.inf:
            self._terms = terms
        elif _OFFSET * terms < abs(value) < np.inf:
            self._origin, self._terms = value, _OFFSET * max(terms, TOLERANCE * abs(value))

    def loosely(
        self, starts: np.ndarray, record: float, checkpoint: Checkpoint | None, progress: Progress
    ) -> Ends:
        job = self.job(starts, aux=self._pace(_LOOSE_RTOL, record))
        return self._ends(run_job(job, self._execution, checkpoint, progress))

    def tightly(
        self,
        starts: np.ndarray,
        record: float,
        checkpoint: Checkpoint | None = None,
        **changes: Any,
    ) -> Ends:
        job = self.job(starts, aux=self._pace(record=record), **changes)
        return self._ends(
            run_job(job, dataclasses.replace(self._execution, progress=False), checkpoint)
        )

    def level(self, values: Any, *, is_loose: bool = False) -> Any:
        """How far from these another value may be, and still be the same."""
        pace = self._pace(_LOOSE_RTOL if is_loose else TOLERANCE)
        return LEVEL * pace.least_gain * pace.size(np.asarray(values))

    def are_level(self, a: Any, b: Any) -> np.ndarray:
        return np.asarray(np.abs(a - b) <= self.level(a))
