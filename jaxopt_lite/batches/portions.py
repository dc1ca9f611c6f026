"""A batch goes through a back end in portions, which threads take from a common counter."""

import contextlib
import ctypes
import math
import threading
from collections.abc import Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np

from ..core.bounds import Region
from ..core.outcome import Computed, T
from ..engine.backends import Compiled, compiled
from ..engine.driver import Driver
from ..engine.program import Backend, Program, Rows, Signature, plain_array
from ..host.jax_version import split_constants
from ..tracing.size import xla_seconds
from .execution import POLL_SECONDS, Crew, Execution, Tally, in_thread
from .in_python import run_in_python

_LARGE_PRODUCTS = "its products of matrices are large, and XLA has the quicker ones"
_WITHOUT_A_THREAD = 8  # problems
_LAUNCHES_AT_ONCE = 4  # on an accelerator: the others are sent or fetched while one runs


def chosen(program: Program[T], data: Any, execution: Execution) -> tuple[Compiled, Backend, str]:
    """The program's code for these data, its back end, and the reason for that."""
    leaves, structure = jax.tree.flatten(data)
    code = compiled(Signature.of(program, structure, leaves))
    devices, size_factor = execution.home.devices, execution.size_factor
    if execution.watch.is_for_xla:
        return code, code.xla(devices), _LARGE_PRODUCTS
    return code, *code.choose(execution.backend, devices, size_factor, execution.is_on_host)


def _for_one_kernel(program: Program[T], data: Any, count: int) -> Any:
    """A search is taken up again from starts and in boxes that differ by problem."""
    if not isinstance(program, Driver) or program.objective.squares:
        return data

    def as_rows(a: Any) -> Rows:
        if isinstance(a, Rows):
            return a
        return Rows(a[None] if count == 1 else np.broadcast_to(a, (count, *a.shape)), a.dtype)

    region = Region(*map(as_rows, data.region)) if data.region.bounded else data.region
    return data._replace(x0=as_rows(data.x0), region=region)


def run_batch(
    program: Program[T],
    data: Any,
    count: int,
    execution: Execution,
    into: Sequence[np.ndarray] | None = None,
) -> Computed[T]:
    """Run `count` problems now. The fields are NumPy arrays with a row for each, or `into`."""
    if execution.python_reason is None:
        found = _run_compiled(program, data, count, execution, into)
    else:
        found = run_in_python(program, data, count, execution)
    if execution.meter is not None:
        execution.meter.hear(program, found.fields)
    return found


def _run_compiled(
    program: Program[T],
    data: Any,
    count: int,
    execution: Execution,
    into: Sequence[np.ndarray] | None,
) -> Computed[T]:
    data = _for_one_kernel(program, data, count)
    code, backend, reason = chosen(program, data, execution)
    if backend.name == "xla" and execution.watch.python_seconds < math.inf:
        execution.watch.weigh(
            xla_seconds(*(split_constants(stage)[0] for stage in code.stages[:3]))
        )
    outputs = code.results.empty(count) if into is None else into
    fields = code.results.structure.unflatten(outputs)
    if count:
        status = getattr(fields, "status", None)
        _Batch(backend, jax.tree.leaves(data), outputs, status, execution).run()
    return Computed(fields, backend.name, reason)


def inputs_of(data: Any, count: int) -> list[np.ndarray]:
    """For the first so many problems, as a back end takes them."""
    leaves = jax.tree.leaves(data)
    return [a.read(slice(count)) if isinstance(a, Rows) else plain_array(a) for a in leaves]


def run_a_few(
    program: Program[T], data: Any, count: int, whole: int, execution: Execution
) -> T | None:
    """A moment's work, on this thread. None if the code for `whole` problems does not serve it."""
    data = _for_one_kernel(program, data, count)
    code, backend, _ = chosen(program, data, execution)
    few, many = (backend.portion_size(n, execution.thread_count) for n in (count, whole))
    if backend.name != "native":  # XLA's is for one size
        return _run_compiled(program, data, count, execution, None).fields if few == many else None
    outputs = code.results.empty(count)
    backend.solve(inputs_of(data, count), outputs, count, ctypes.c_int32())
    fields: T = code.results.structure.unflatten(outputs)
    return fields


class _Batch:
    def __init__(
        self,
        backend: Backend,
        leaves: Sequence[Any],
        outputs: Sequence[np.ndarray],
        status: np.ndarray | None,
        execution: Execution,
    ) -> None:
        self._backend, self._outputs, self._status = backend, outputs, status
        self._leaves = [a if isinstance(a, Rows) else plain_array(a) for a in leaves]
        self._count, self._x64 = len(outputs[0]), jax.enable_x64.value
        self._portion = backend.portion_size(self._count, execution.thread_count)
        threads = _LAUNCHES_AT_ONCE if backend.is_remote else execution.thread_count
        self._threads = min(threads, -(-self._count // self._portion))
        self._crew = execution.crew or Crew(execution.thread_count)
        self._seat = contextlib.nullcontext() if backend.is_remote else self._crew.seats
        self._tally, self._lock, self._taken = execution.tally or Tally(), threading.Lock(), 0

    def _work(self) -> None:
        with self._seat, jax.enable_x64(self._x64):  # the setting is local to a thread
            while not self._crew.cancel.value:
                with self._lock:
                    first, self._taken = self._taken, self._taken + self._portion
                if first >= self._count:
                    return
                rows = slice(first, min(first + self._portion, self._count))
                inputs = [a.read(rows) if isinstance(a, Rows) else a for a in self._leaves]
                outputs = [output[rows] for output in self._outputs]
                self._backend.solve(inputs, outputs, self._portion, self._crew.cancel)
                failed = 0 if self._status is None else np.count_nonzero(self._status[rows])
                with self._lock:
                    self._tally.done += rows.stop - first
                    self._tally.failed += int(failed)

    def run(self) -> None:
        self._tally.reopen(self._count)
        if self._backend.is_brief and self._count <= min(_WITHOUT_A_THREAD, self._portion):
            self._work()
        else:
            self._in_threads()
        if self._crew.cancel.value:  # the outputs are unfinished, and must not be saved
            raise futures.CancelledError

    def _in_threads(self) -> None:
        """The calling thread only waits, so that Ctrl-C reaches it at once."""
        pending: set[futures.Future[None]] = set()
        try:
            pending.update(in_thread(self._work) for _ in range(self._threads))
            while pending:
                ended, pending = futures.wait(pending, POLL_SECONDS, futures.FIRST_EXCEPTION)
                for worker in ended:
                    worker.result()
                self._crew.poll()
        except BaseException:
            self._crew.cancel.value = 1
            if self._crew.borrows:
                futures.wait(pending)
            raise
