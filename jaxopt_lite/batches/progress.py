"""The progress of a long call, on standard error."""

import datetime
import math
import sys
import threading
import time
from typing import Any, ClassVar, Self

import numpy as np

from ..host.compile_clock import COMPILING
from .deadline import Stopwatch
from .execution import POLL_SECONDS, Tally

_QUIET_SECONDS = 1.0
_NOTICE = "compiling..."
_STEPS_OF_A_BAR = 1000
_ENOUGH_TO_TELL = 0.5  # seconds of solving, after which a rate means something


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class CompileNotice:
    """Within it a person is told of compiling that lasts over a second, unless a bar says so."""

    def __init__(self, wanted: bool | None) -> None:
        self._is_wanted = wanted is not False and (_in_notebook() or _on_terminal())
        self._before, self._lock, self._is_shown = 0.0, threading.Lock(), False
        self._timer: threading.Timer | None = None

    def __enter__(self) -> None:
        if self._is_wanted:
            self._before = COMPILING.seconds
            COMPILING.listeners.append(self._changed)

    def __exit__(self, *_: object) -> None:
        if self._is_wanted:
            COMPILING.listeners.remove(self._changed)
            self._changed(False)

    def _changed(self, is_running: bool) -> None:
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
            if self._is_shown:
                print(f"\r{' ' * len(_NOTICE)}\r", end="", file=sys.stderr, flush=True)
            self._timer, self._is_shown = None, False
            if is_running:
                self._timer = threading.Timer(
                    _QUIET_SECONDS - (COMPILING.seconds - self._before), self._show
                )
                self._timer.start()

    def _show(self) -> None:
        with self._lock:
            if self._timer is threading.current_thread() and not Progress.drawn:
                self._is_shown = True
                print(f"\r{_NOTICE}", end="", file=sys.stderr, flush=True)


class Progress:
    """Shown at once if `wanted`; if that is None, only to a person and only after a while."""

    drawn: ClassVar[set["Progress"]] = set()  # those that are on the screen now

    def __init__(self, total: int, wanted: bool | None, *, is_cap: bool = False) -> None:
        self._total, self._watch = total, Stopwatch()
        self._is_cap = is_cap  # the work may end sooner
        shown = wanted or (wanted is None and total > 1 and (_in_notebook() or _on_terminal()))
        self._due = time.monotonic() + (0 if wanted else _QUIET_SECONDS) if shown else math.inf
        self._finished, self._earlier = Tally(), 0
        self._running: dict[int, Tally] = {}
        self._lock = threading.Lock()
        self._live: Any = None
        self._width = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # a search may end before its cap
            self._total = self._finished.done
        if self._width or time.monotonic() >= self._due:
            self._draw(self._finished, last=True)
        Progress.drawn.discard(self)

    def begin(self, chunk: int) -> Tally:
        with self._lock:
            return self._running.setdefault(chunk, Tally())

    def end(self, chunk: int, status: np.ndarray, *, earlier: bool = False) -> None:
        """What an `earlier` run finished says nothing about the rate."""
        with self._lock:
            self._running.pop(chunk, None)
            self._finished.done += len(status)
            self._finished.failed += int(np.count_nonzero(status))
            self._earlier += len(status) * earlier

    def show(self) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + POLL_SECONDS
            self._draw(self._tally())

    @property
    def solved(self) -> int:
        """The problems of this run so far."""
        return self._tally().done - self._earlier

    def _tally(self) -> Tally:
        with self._lock:
            tallies = [self._finished, *self._running.values()]
            return Tally(sum(t.done for t in tallies), sum(t.failed for t in tallies))

    def _line(self, tally: Tally) -> str:
        remaining, spent = self._total - tally.done, self._watch.read()[0]
        done, failed = f"{tally.done:,}/{self._total:,}", f"{tally.failed:,} failed"
        if remaining and (COMPILING.is_running or spent < _ENOUGH_TO_TELL):
            return f"{done}, {'compiling' if COMPILING.is_running else 'starting'}, {failed}"
        rate = (tally.done - self._earlier) / max(spent, 1e-9)
        seconds = remaining / rate if rate else None if remaining else 0
        left = "?" if seconds is None else datetime.timedelta(seconds=round(seconds))
        speed = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
        return (
            f"{done}, {speed}/s, {'at most ' * bool(self._is_cap and seconds)}{left} left, {failed}"
        )

    def _draw(self, tally: Tally, *, last: bool = False) -> None:
        line = self._line(tally)
        Progress.drawn.add(self)
        self._width = max(self._width, len(line))
        if _in_notebook():  # where a bar would need widgets
            print(f"\r{line:{self._width}}", end="\n" * last, file=sys.stderr, flush=True)
        elif _on_terminal():
            self._draw_bar(tally.done, line, last)
        elif last:  # a log gets the final count, and no drawing
            print(line, file=sys.stderr)

    def _draw_bar(self, done: int, line: str, last: bool) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        row = Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(self._total, done, width=20), line)
        if self._live is None:
            console = Console(stderr=True)
            self._live = Live(console=console, auto_refresh=False, redirect_stdout=False)
            self._live.start()
        self._live.update(row, refresh=True)
        if last:
            self._live.stop()


class SearchProgress(Progress):
    """Of a global search, whose bar is the share of its budget that is spent."""

    def __init__(
        self, max_evals: int | None, max_time: float | None, sign: int, wanted: bool | None
    ) -> None:
        super().__init__(_STEPS_OF_A_BAR, wanted)
        self._budget, self._sign = (max_evals or math.inf, max_time or math.inf), sign
        self._text = "starting"

    def update(self, evaluations: int, seconds: float, best: float) -> None:
        share = min(max(evaluations / self._budget[0], seconds / self._budget[1]), 1)
        self._finished.done = int(share * _STEPS_OF_A_BAR)
        self._text = (
            f"{evaluations:,} evaluations in {seconds:.1f} s, best {self._sign * best:.10g}"
        )
        self.show()

    def _line(self, tally: Tally) -> str:
        return self._text
