"""Chunks as tasks for a `concurrent.futures.Executor`."""

import contextlib
import dataclasses
import functools
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from ..core.outcome import Outcome
from ..engine.program import take_rows
from ..engine.python.caller import Caller, Operand, Refusals, quietly
from ..host.private import is_as_known
from ..host.resources import usable_cores
from .execution import Execution

_RECOUNT_SECONDS = 5.0
# Two threads that miss the cache at once would each unpickle, and compile, their own solver.
_solver_lock = threading.Lock()


def worker_count(executor: futures.Executor) -> int:
    """How many tasks it runs at once. Executors have no common way to say, so this may guess."""
    own: Any = executor
    if isinstance(count := getattr(own, "num_workers", None), int):
        return count
    is_dask = type(own).__module__.startswith("distributed")
    if is_dask or isinstance(own, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor):
        is_as_known("an executor's _client or _max_workers", lambda: _workers(own) is not None)
    return _workers(own) or usable_cores()


def _workers(executor: Any) -> int | None:
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return max(1, int(sum(executor._client.nthreads().values())))
    return count if isinstance(count := getattr(executor, "_max_workers", None), int) else None


@functools.lru_cache(4)
def _solver(packed: bytes) -> Any:
    """The same objects for each chunk of a job, which is what lets a worker compile once."""
    return pickle.loads(packed)


class _Task:
    """A plain class, which any pickler takes and no scheduler looks into."""

    def __init__(self, solver: bytes, data: Any, count: int, execution: Execution) -> None:
        self.solver, self.data, self.count, self.execution = solver, data, count, execution
        self.x64, self.token = bool(jax.enable_x64.value), uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


def solve_chunk(task: _Task) -> Outcome:
    with jax.enable_x64(task.x64):
        with _solver_lock:
            solve = _solver(task.solver)
        return solve_watched(solve, task.data, task.count, task.execution)


def solve_watched(
    solve: Callable[[Any, int, Execution], Outcome], data: Any, count: int, execution: Execution
) -> Outcome:
    """A chunk carries its own count of refusals, since it may be sent back or saved."""
    watch = dataclasses.replace(execution.watch.fresh(), has_warned=True)
    outcome = solve(data, count, dataclasses.replace(execution, watch=watch))
    return outcome._replace(refusals=(watch.refusals.count, watch.refusals.first))


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"With executor=, the function and all that it closes over must be picklable: "
            f"{error}. Read what it needs into arrays first, or pass them in args."
        ) from error


def pickled(work: Any) -> bytes:
    import cloudpickle

    with _explained():
        return bytes(cloudpickle.dumps(work))


class Remote:
    def __init__(self, solve: Callable[[Any, int, Execution], Outcome], asked: Execution) -> None:
        assert asked.executor is not None
        self._executor, self._counted, self._workers = asked.executor, -float("inf"), 1
        watch = asked.watch.fresh()
        self._execution = Execution(
            asked.backend, asked.threads, False, fallback=asked.fallback, watch=watch
        )
        self._solver = pickled(solve)

    @property
    def window(self) -> int:
        """The most chunks in flight: one at work and one waiting for each worker."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:  # a cluster may grow
            self._workers, self._counted = worker_count(self._executor), time.monotonic()
        return 2 * self._workers

    def submit(self, data: Any, count: int) -> "futures.Future[Outcome]":
        with _explained():
            for caller in (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, Caller)):
                caller.pickled()
        return self._executor.submit(solve_chunk, _Task(self._solver, data, count, self._execution))

    def shared_out(self, data: Any, count: int) -> Any:
        """The fields of a short batch, of which each worker solves one part."""
        parts = _even_parts(count, self.window // 2)
        found = _results([self.submit(take_rows(data, rows), len(rows)) for rows in parts])
        return jax.tree.map(lambda *a: np.concatenate(a), *(outcome.fields for outcome in found))


def _even_parts(count: int, workers: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), min(count, workers))


def _results(pending: Sequence["futures.Future[Any]"]) -> list[Any]:
    try:
        return [future.result() for future in pending]
    finally:
        for future in pending:
            future.cancel()


def _values_there(
    caller: bytes, points: np.ndarray, values: Sequence[Operand]
) -> tuple[np.ndarray, Refusals]:
    with jax.enable_x64(), _solver_lock:
        own = _solver(caller)
    with jax.enable_x64(), quietly():
        return own.singly(points, np.arange(len(points)), values, log := Refusals()), log


def call_on(executor: futures.Executor, data: Any) -> None:
    """From now on the points of the Python functions in `data` are shared out among the workers."""

    def far(caller: Caller, points: Any, owners: Any, values: Any, log: Refusals) -> np.ndarray:
        pending = [
            executor.submit(
                _values_there,
                caller.pickled(),
                points[rows],
                [v.take(owners[rows]) for v in values],
            )
            for rows in _even_parts(len(points), worker_count(executor))
        ]
        found, logs = zip(*_results(pending))
        for own in logs:
            log.add(own.count, own.first)
        return np.concatenate(found)

    for caller in (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, Caller)):
        with _explained():
            caller.pickled()
        caller.elsewhere = functools.partial(far, caller)
