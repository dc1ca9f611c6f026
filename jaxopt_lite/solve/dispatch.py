"""A checked call as a job of chunks, with its checkpoint if it has one."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.chunks import Job, portable_size, run_job
from ..batches.execution import Execution
from ..batches.identity import Identity, Probe, Probed, open_checkpoint, probe_points, probe_rows
from ..batches.portions import run_batch
from ..core.outcome import Outcome
from ..core.problem import Problem
from ..engine.program import Rows, is_in_memory, row_bytes, take_rows
from ..functions.check import Check, discarding
from ..intake.arguments import Call
from ..plan.in_place import on_host, solve_in_place
from ..plan.second_passes import solve_rows
from ..plan.traced import solve_traced
from ..results.shaping import describe_fields
from .task import Task


def job_of(
    task: Task, count: int, solve: Callable[[Problem, int, Execution], Outcome] | None = None
) -> Job:
    problem = task.problem
    results = (problem.x0.shape[0] + 3) * (3 + task.driver.history) * problem.x0.dtype.itemsize
    return Job(
        solve
        or functools.partial(
            task.starts.solve if task.starts else solve_rows, task.driver, task.passes
        ),
        functools.partial(take_rows, problem),
        count,
        row_bytes(problem) + results,
        is_in_memory(problem),
    )


def identify(
    task: Task, call: Call, rows: np.ndarray, points: Any, execution: Execution
) -> Identity:
    """The function is probed at `points`, with the data of the problems `rows`."""
    problem, dtype = task.problem, call.precision.dtype

    def probe(rows: np.ndarray, points: Any) -> Probed:
        probed = take_rows(problem, rows)._replace(x0=Rows(points, dtype))
        return run_batch(Probe(task.driver.objective), probed, len(rows), execution).fields

    inputs = {
        "x0": [problem.x0, problem.aux],
        "args": call.arguments,
        "bounds": list(problem.region),
        "constraints": list(problem.sides or ()),
    }
    return Identity(task.settings, inputs, probe(rows, points).sums, lambda *at: probe(*at).value)


def _checkpoint(task: Task, call: Call, job: Job, execution: Execution) -> Checkpoint | None:
    if execution.checkpoint is None:
        return None
    rows, x0 = probe_rows(job.problems), task.problem.x0
    starts = x0.read(rows) if isinstance(x0, Rows) else np.broadcast_to(x0, (len(rows), len(x0)))
    return open_checkpoint(
        execution,
        identify(task, call, rows, probe_points(starts), execution),
        problems=job.problems,
        chunk_size=portable_size(job.problems, job.row_bytes),
        result=describe_fields(call.layout, task.constraint_shapes)
        | {"bounded": task.problem.region.bounded},
    )


def check_of(task: Task, execution: Execution) -> Check:
    return Check(task.prepared and task.prepared.reference, task.driver, task.problem, execution)


def solve(task: Task, call: Call, execution: Execution) -> Outcome:
    """The fields of a single problem have no batch axis."""
    if call.precision.traced:
        return solve_traced(task.driver, task.passes, task.problem, call.count, execution)
    job = job_of(task, 1 if call.count is None else call.count)
    check = check_of(task, execution)
    check.at_starts(job.problems)
    checkpoint, outcome = _checkpoint(task, call, job, execution), None
    if task.starts is None:
        outcome = solve_in_place(task.driver, task.passes, task.problem, job.problems, execution)
    outcome = outcome or run_job(job, execution, checkpoint)
    with discarding(checkpoint):
        check.at_answers(job.problems, functools.partial(on_host, outcome.fields))
    if call.count is None:
        return outcome._replace(fields=outcome.fields.take((0, ...)))
    return outcome
