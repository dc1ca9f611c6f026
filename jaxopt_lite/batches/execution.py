"""How the user asked for the work to be run, and what the threads of one call share."""

import ctypes
import dataclasses
import functools
import numbers
import os
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

from ..core.metering import Meter
from ..host.devices import Home, cuda_devices
from ..host.resources import usable_cores
from .watch import Watch

POLL_SECONDS = 0.1


@dataclasses.dataclass
class Tally:
    """How far one chunk has come."""

    done: int = 0
    failed: int = 0

    def reopen(self, count: int) -> None:
        """A second pass takes up problems that were counted as done, most of them as failed."""
        self.done, self.failed = max(self.done - count, 0), max(self.failed - count, 0)


class Crew:
    """The threads of one call: so many may compute at once, and one flag stops them all."""

    def __init__(
        self, threads: int, on_poll: Callable[[], None] = lambda: None, *, borrows: bool = False
    ) -> None:
        """If it `borrows` its arrays from XLA, no thread may outlast the call."""
        self.borrows = borrows
        self.seats, self.cancel = threading.Semaphore(threads), ctypes.c_int32(0)
        self._on_poll, self._caller = on_poll, threading.get_ident()

    def poll(self) -> None:
        if threading.get_ident() == self._caller:
            self._on_poll()


class Fallback(NamedTuple):
    """How far a call has had to depart from tracing its function in the precision of its data."""

    python: str | None = None  # why it runs in Python
    wide: bool = False  # float32 data are solved in float64
    settled: bool = False  # by a checkpoint, whose chunks the rest must match


@dataclasses.dataclass(frozen=True)
class Execution:
    backend: str = "auto"
    threads: int | None = None
    progress: bool | None = None
    executor: futures.Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    crew: Crew | None = None  # set within a chunk
    tally: Tally | None = None
    fallback: Fallback = Fallback()  # noqa: RUF009
    watch: Watch = dataclasses.field(default_factory=Watch)
    home: Home = dataclasses.field(default_factory=Home)
    size_factor: int = 1  # with large native code
    meter: Meter | None = None
    is_on_host: bool = False

    def __post_init__(self) -> None:
        if self.backend not in ("auto", "native", "xla", "cuda", "python"):
            raise ValueError(
                "backend must be 'auto', 'native', 'xla', 'cuda' or 'python'; "
                f"got {self.backend!r}."
            )
        if self.backend == "cuda" and self.executor is None:
            cuda_devices()
        threads = self.threads
        if threads is not None and not (isinstance(threads, numbers.Integral) and threads >= 1):
            raise ValueError(f"threads must be at least 1, or None for all cores; got {threads!r}.")
        if self.progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None; got {self.progress!r}.")
        if not isinstance(self.executor, futures.Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as Dask's "
                f"client.get_executor(); got {self.executor!r}."
            )
        if not isinstance(self.checkpoint, str | os.PathLike | None) or self.checkpoint == "":
            raise TypeError(f"checkpoint must be the path of a folder; got {self.checkpoint!r}.")

    @property
    def thread_count(self) -> int:
        return usable_cores() if self.threads is None else int(self.threads)

    @property
    def python_reason(self) -> str | None:
        """None unless the function is called in Python."""
        return (
            "backend='python' was asked for" if self.backend == "python" else self.fallback.python
        )

    @property
    def is_plain(self) -> bool:
        """Whether nothing is sent, saved, shown or called in Python."""
        return not (self.executor or self.checkpoint or self.progress or self.python_reason)

    def at(self, home: Home) -> "Execution":
        return self if home == self.home else dataclasses.replace(self, home=home)

    def on_host(self) -> "Execution":
        """For the few problems that need more work, which would not repay a GPU's compiling."""
        return dataclasses.replace(self, is_on_host=True)

    def local(self) -> "Execution":
        """For follow-up work, which is neither sent away nor saved."""
        return dataclasses.replace(self, executor=None, checkpoint=None)

    def quiet(self) -> "Execution":
        """For the many short runs of an outer loop, each of which must not print a bar."""
        return dataclasses.replace(self.local(), progress=self.progress and None, tally=None)

    def refuse_chunking(self, obstacle: str) -> None:
        for name in ("executor", "checkpoint"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= cannot be used {obstacle}.")


def in_thread(function: Callable[..., Any], *args: Any) -> "futures.Future[Any]":
    return _pool(os.getpid()).submit(function, *args)


@functools.cache
def _pool(process: int) -> futures.ThreadPoolExecutor:
    """Threads start when none is idle, and stay; those of a parent do not survive a fork."""
    return futures.ThreadPoolExecutor(1 << 12, "jaxopt-lite")
