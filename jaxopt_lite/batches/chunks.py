"""A job goes through in chunks, here or on an executor, so that working memory stays constant."""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.outcome import Fields, Outcome
from ..host.devices import default_devices
from ..host.resources import machine_memory
from .checkpoint import Checkpoint
from .execution import POLL_SECONDS, Crew, Execution, in_thread
from .progress import Progress
from .remote import Remote, solve_watched, worker_count
from .watch import Forecast

_BYTES_FOR_EACH_THREAD, _BYTES_FOR_EACH_DEVICE = 1 << 24, 1 << 29
# Up to this size a batch in memory is one chunk, which saves copying its results.
_UNCUT_BYTES = 1 << 28
# A chunk that is sent or saved is small, and one of many, so that losing it costs little.
_PORTABLE_BYTES, _LEAST_CHUNKS, _LEAST_ROWS = 1 << 23, 32, 16
# While one chunk is read and one ends, a third keeps the threads busy.
_LOCAL_WINDOW = 3
# With this many chunks for each thread, a thread takes whole ones, which costs less to arrange.
_CHUNKS_TO_SHARE_OUT = 12


class Job(NamedTuple):
    """Problems whose answers do not depend on each other."""

    solve: Callable[[Any, int, Execution], Outcome]  # of (data, count); it can be pickled
    take: Callable[[slice], Any]  # the data of some rows, in memory
    problems: int
    row_bytes: int  # about what one problem's data and results take
    in_memory: bool  # no input has to be read or converted


def portable_size(count: int, row_bytes: int, chunks: int = _LEAST_CHUNKS) -> int:
    """The rows of a chunk that is sent or saved."""
    rows = _LEAST_ROWS * math.ceil(count / chunks / _LEAST_ROWS)
    return max(1, min(rows, _PORTABLE_BYTES // row_bytes))


def _size(job: Job, execution: Execution) -> int:
    if execution.executor is not None:
        chunks = max(_LEAST_CHUNKS, 4 * worker_count(execution.executor))
        return portable_size(job.problems, job.row_bytes, chunks)
    total = job.problems * job.row_bytes
    if job.in_memory and total <= _UNCUT_BYTES:
        return job.problems
    room = _BYTES_FOR_EACH_THREAD * max(execution.thread_count, 2)
    if (devices := execution.home.devices or default_devices())[0].platform != "cpu":
        room = _BYTES_FOR_EACH_DEVICE * len(devices)
    # Reading one chunk overlaps with solving another. Sizes are even, since XLA compiles for each.
    return math.ceil(job.problems / max(math.ceil(total / room), 2 * _LOCAL_WINDOW))


def run_job(
    job: Job,
    execution: Execution,
    checkpoint: Checkpoint | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """The fields have a row for each problem. `progress` is a bar that other jobs share."""
    if not job.problems:
        return job.solve(job.take(slice(0, 0)), 0, execution)
    with contextlib.ExitStack() as stack:
        if progress is None:
            progress = stack.enter_context(Progress(job.problems, execution.progress))
        return _Run(job, execution, checkpoint, progress).outcome()


class _Display:
    """Apart from `_Run`, whose data and results a cycle through its crew would keep in memory."""

    def __init__(self, job: Job, execution: Execution, progress: Progress) -> None:
        reason = execution.python_reason
        self._forecast = reason and Forecast(execution.watch, reason, job.problems)
        self._progress, self.before = progress, progress.solved

    def show(self) -> None:
        self._progress.show()
        if self._forecast:
            self._forecast.update(self._progress.solved - self.before)


class _Run:
    def __init__(
        self, job: Job, execution: Execution, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self._job, self._checkpoint, self._progress = job, checkpoint, progress
        self._python, self._watch = execution.python_reason, execution.watch
        self._display = _Display(job, execution, progress)
        self._size = _size(job, execution) if checkpoint is None else checkpoint.chunk_size
        self._crew = Crew(execution.thread_count, self._display.show)
        self._execution = dataclasses.replace(execution.local(), crew=self._crew)
        self._window = _LOCAL_WINDOW
        if job.problems >= _CHUNKS_TO_SHARE_OUT * execution.thread_count * self._size:
            self._execution = dataclasses.replace(self._execution, threads=1)
            self._window = execution.thread_count + 1
        self._remote = None if execution.executor is None else Remote(job.solve, execution)
        self._x64, self._lock = jax.enable_x64.value, threading.Lock()
        self._whole: Outcome | None = None

    def outcome(self) -> Outcome:
        count = self._job.problems
        if self._size >= count and self._remote is None and self._checkpoint is None:
            outcome = self._solve(slice(0, count))
            self._progress.end(0, outcome.fields.status)
            self._watch.refusals.add(*outcome.refusals)
            return outcome
        pending: dict[futures.Future[Any], slice] = {}
        try:
            for first in range(0, count, self._size):
                while len(pending) >= (self._remote.window if self._remote else self._window):
                    self._collect(pending)
                self._begin(slice(first, min(first + self._size, count)), pending)
            while pending:
                self._collect(pending)
        finally:
            self._crew.cancel.value = 1
            for future in pending:
                future.cancel()
        assert self._whole is not None
        if self._checkpoint is not None and self._whole.fields.status is None:
            return self._checkpoint.mapped()
        return self._whole

    def _begin(self, rows: slice, pending: "dict[futures.Future[Any], slice]") -> None:
        saved = None if self._checkpoint is None else self._checkpoint.read(rows)
        if saved is not None:
            self._place(rows, saved, earlier=True)
            self._display.before -= rows.stop - rows.start
            self._progress.show()
        elif self._remote is not None:
            pending[self._remote.submit(self._job.take(rows), rows.stop - rows.start)] = rows
        elif self._python:  # the function may not be safe for threads
            self._keep(rows, self._solve(rows))
        else:
            pending[in_thread(lambda: self._keep(rows, self._solve(rows)))] = rows

    def _collect(self, pending: "dict[futures.Future[Any], slice]") -> None:
        ended, _ = futures.wait(pending, POLL_SECONDS, futures.FIRST_COMPLETED)
        # What was finished is kept before an error is raised.
        for future in sorted(ended, key=lambda f: f.cancelled() or f.exception() is not None):
            if self._remote is None and isinstance(future.exception(), futures.CancelledError):
                continue  # stopped by another chunk, whose error is the one to report
            rows, outcome = pending.pop(future), future.result()
            if self._remote is not None:
                self._keep(rows, outcome)
        self._display.show()

    def _solve(self, rows: slice) -> Outcome:
        execution = dataclasses.replace(self._execution, tally=self._progress.begin(rows.start))
        with jax.enable_x64(self._x64):
            return solve_watched(
                self._job.solve, self._job.take(rows), rows.stop - rows.start, execution
            )

    def _keep(self, rows: slice, outcome: Outcome) -> None:
        if self._checkpoint is not None:
            self._checkpoint.write(rows, outcome)
        self._place(rows, outcome)

    def _place(self, rows: slice, outcome: Outcome, *, earlier: bool = False) -> None:
        self._progress.end(rows.start, outcome.fields.status, earlier=earlier)
        with self._lock:
            self._watch.refusals.add(*outcome.refusals)
            if self._whole is None:
                self._whole = outcome._replace(fields=self._allocated(outcome.fields))
            elif outcome.backend == "xla":
                self._whole = outcome._replace(fields=self._whole.fields)
        whole, own = self._whole.fields, outcome.fields
        if whole.status is not None and (odd := whole.named().keys() ^ own.named().keys()):
            raise ValueError(f"Some chunks have the field {min(odd)!r}, and others lack it.")
        whole.put(rows, own)

    def _allocated(self, like: Fields) -> Fields:
        """Room for all results; none if they are to stay on disk."""
        count = self._job.problems
        size, memory = count * sum(a[:1].nbytes for a in jax.tree.leaves(like)), machine_memory()
        if self._checkpoint is not None and self._checkpoint.is_whole and size > memory / 4:
            return Fields()
        if size > memory:
            raise ValueError(
                f"The results would need {size / 1e9:,.1f} GB of memory, and this process may use "
                f"{memory / 1e9:,.1f} GB. With checkpoint=folder they stay on disk."
            )
        return like.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype))
