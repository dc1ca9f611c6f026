"""A batch goes through a back end in chunks, which threads take from a common counter."""

import ctypes
import dataclasses
import functools
import numbers
import os
import threading
from collections.abc import Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .backends import Backend, compiled
from .program import Program, Rows, Signature
from .progress import Progress

_POLL_SECONDS = 0.1


@functools.cache
def _pool(process: int) -> futures.ThreadPoolExecutor:
    """Threads start when none is idle, and stay; those of a parent do not survive a fork."""
    return futures.ThreadPoolExecutor(1 << 12, "jaxopt-lite")


@dataclasses.dataclass(frozen=True)
class Execution:
    """How the user asked for the work to be run."""

    backend: str = "auto"
    threads: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.backend not in ("auto", "native", "xla"):
            raise ValueError(f"backend must be 'auto', 'native' or 'xla'; got {self.backend!r}.")
        threads = self.threads
        if threads is not None and not (isinstance(threads, numbers.Integral) and threads >= 1):
            raise ValueError(f"threads must be at least 1, or None for all cores; got {threads!r}.")
        if self.progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None; got {self.progress!r}.")

    @property
    def thread_count(self) -> int:
        if self.threads is not None:
            return int(self.threads)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


class Outcome(NamedTuple):
    fields: dict[str, Any]
    backend: str
    reason: str


def run_traced(program: Program, data: Any, count: int | None, execution: Execution) -> Outcome:
    """Run as part of the caller's own JAX program. `count` is None for a single problem."""
    if execution.backend == "native":
        raise ValueError(
            "backend='native' cannot run under jax.jit, jax.vmap or jax.grad. Call the solver "
            "outside of them, or use backend='auto'."
        )
    leaves, structure = jax.tree.flatten(data)
    code = compiled(Signature.of(program, structure, leaves))
    arrays = [jnp.asarray(a.array, a.dtype) if isinstance(a, Rows) else a for a in leaves]
    if count == 0:
        outputs = [jnp.zeros((0, *a.shape), a.dtype) for a in code.stages.finish.out_avals]
    else:
        outputs = code.xla.traced(arrays, count)
    fields = code.stages.outputs.unflatten(outputs)
    return Outcome(fields, "xla", "the call is traced by a JAX transformation")


def run_batch(program: Program, data: Any, count: int, execution: Execution) -> Outcome:
    """Run `count` problems now. The fields are NumPy arrays with a row for each."""
    leaves, structure = jax.tree.flatten(data)
    code = compiled(Signature.of(program, structure, leaves))
    backend, reason = code.choose(execution.backend)
    outputs = [np.empty((count, *a.shape), a.dtype) for a in code.stages.finish.out_avals]
    fields = code.stages.outputs.unflatten(outputs)
    if count:
        _Batch(backend, leaves, outputs, fields.get("status"), execution).run()
    return Outcome(fields, backend.name, reason)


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
        self._leaves = [
            a if isinstance(a, Rows) else np.require(a, None, ["C", "A"]) for a in leaves
        ]
        self._count, self._x64 = len(outputs[0]), jax.enable_x64.value
        self._chunk = backend.chunk_size(self._count, execution.thread_count)
        self._threads = min(execution.thread_count, -(-self._count // self._chunk))
        self._progress = Progress(self._count, execution.progress)
        self._cancel, self._lock = ctypes.c_int32(0), threading.Lock()
        self._taken = self._done = self._failed = 0

    def _work(self) -> None:
        with jax.enable_x64(self._x64):  # the setting is local to a thread
            while not self._cancel.value:
                with self._lock:
                    first, self._taken = self._taken, self._taken + self._chunk
                if first >= self._count:
                    return
                rows = slice(first, min(first + self._chunk, self._count))
                inputs = [a.read(rows) if isinstance(a, Rows) else a for a in self._leaves]
                outputs = [output[rows] for output in self._outputs]
                self._backend.solve(inputs, outputs, self._chunk, self._cancel)
                failed = 0 if self._status is None else np.count_nonzero(self._status[rows])
                with self._lock:
                    self._done += rows.stop - first
                    self._failed += int(failed)

    def run(self) -> None:
        """The calling thread only waits, so that Ctrl-C reaches it at once."""
        try:
            pending = {_pool(os.getpid()).submit(self._work) for _ in range(self._threads)}
            while pending:
                ended, pending = futures.wait(pending, _POLL_SECONDS, futures.FIRST_EXCEPTION)
                for worker in ended:
                    worker.result()
                self._progress.update(self._done, self._failed)
        finally:
            self._cancel.value = 1
            self._progress.close()
