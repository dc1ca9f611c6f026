"""The time that this process spends compiling, which says nothing of how fast it solves."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator


class _Clock:
    def __init__(self) -> None:
        self._lock, self._open = threading.Lock(), 0
        self._since = self._total = 0.0
        self.listeners: list[Callable[[bool], None]] = []  # told whenever it starts or stops

    @property
    def is_running(self) -> bool:
        return self._open > 0

    @property
    def seconds(self) -> float:
        with self._lock:
            return self._total + (time.monotonic() - self._since) * self.is_running

    def _change(self, by: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._total += (now - self._since) * self.is_running
            self._since, self._open = now, self._open + by
            has_changed = self._open == max(by, 0)
        for listener in self.listeners[:] if has_changed else ():
            listener(by > 0)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._change(1)
        try:
            yield
        finally:
            self._change(-1)


COMPILING = _Clock()
