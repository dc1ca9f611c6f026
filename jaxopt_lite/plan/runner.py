"""The one way from a task and a plan to an outcome, wherever the work is to be done."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.chunks import Job, portable_size, run_job
from ..batches.execution import Execution
from ..batches.identity import Identity, open_checkpoint
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from ..engine.driver import Driver
from ..engine.program import is_in_memory, take_rows
from ..host.devices import few_bytes
from ..intake.arrays import Precision
from .in_place import solve_in_place
from .stages import K, Plan
from .task import Part, Task
from .traced import solve_traced

# Saving a chunk takes a millisecond, and so many bytes of a brief task a few dozen. It still gets
# a few chunks.
_BRIEF_BYTES, _BRIEF_CHUNKS = 1 << 24, 8
# The last touch to the answers of a chunk, before it is saved. It can be pickled, and traced.
Finish = Callable[[Fields, Any], Fields]
_Chunk = list[tuple[int, Problem, int, np.ndarray | None]]  # parts, with numbers for their drivers


def _as_they_are(fields: Fields, task: Task[Any]) -> Fields:
    return fields


def run(
    task: K, plan: Plan[K], checkpoint: Checkpoint | None = None, finish: Finish = _as_they_are
) -> Outcome:
    """The fields have a row for each problem."""
    execution = task.execution
    is_whole = execution.crew is not None or any(stage.couples_rows for stage in plan.stages)
    if task.precision.traced:
        outcome = solve_traced(task, plan)
    elif kept := solve_in_place(task, plan):
        with few_bytes():
            return kept._replace(fields=finish(kept.fields, task))
    elif is_whole or (task.count == 1 and execution.is_plain):
        outcome = plan.solve(task)
    else:
        return run_job(job_of(task, plan, finish), execution, checkpoint)
    return outcome._replace(fields=finish(outcome.fields, task))


def job_of(task: K, plan: Plan[K], finish: Finish = _as_they_are) -> Job:
    """The plan for a chunk of the problems at a time."""
    drivers = [part.driver for part in task.parts]
    return Job(
        functools.partial(_solve_chunk, type(task), drivers, task.precision, plan, finish),
        functools.partial(_chunk, task),
        task.count,
        # Smaller chunks, since progress does not show while a stage makes its trials.
        task.row_bytes * math.prod(stage.effort for stage in plan.stages),
        is_in_memory([part.problem for part in task.parts]),
    )


def _is_brief(task: Task[Any]) -> bool:
    """Whether it is the fit of a closed formula, whose time follows the size of its data."""
    driver, size = task.driver, task.problem.x0.shape[0]
    return driver.objective.squares and driver.prelude(size) is not None


def checkpoint_for(
    task: K, plan: Plan[K], identity: Identity, result: dict[str, Any]
) -> Checkpoint:
    row_bytes = job_of(task, plan).row_bytes
    size = portable_size(task.count, row_bytes)
    if task.execution.executor is None and _is_brief(task):
        size = max(size, min(_BRIEF_BYTES // row_bytes, task.count // _BRIEF_CHUNKS))
    return open_checkpoint(
        task.execution, identity, problems=task.count, chunk_size=size, result=result
    )


def _chunk(task: Task[Any], rows: slice) -> _Chunk:
    found: _Chunk = []
    for number, part in enumerate(task.parts):
        own, members = rows, None
        if part.members is not None:
            own = slice(*np.searchsorted(part.members, [rows.start, rows.stop]))
            members = part.members[own] - rows.start
        if own.stop > own.start or not task.count:
            found.append((number, take_rows(part.problem, own), int(own.stop - own.start), members))
    return found


def _solve_chunk(
    kind: type[K],
    drivers: Sequence[Driver],
    precision: Precision,
    plan: Plan[K],
    finish: Finish,
    chunk: _Chunk,
    count: int,
    execution: Execution,
) -> Outcome:
    task = kind([Part(drivers[each[0]], *each[1:]) for each in chunk], precision, execution)
    outcome = plan.solve(task)
    return outcome._replace(fields=finish(outcome.fields, task))
