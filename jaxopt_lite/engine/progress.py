"""The progress bar of a long batch."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 1.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Shown on standard error: at once if `wanted`, and if that is None only to a person, late."""

    def __init__(self, total: int, wanted: bool | None) -> None:
        self._total, self._began = total, time.monotonic()
        shown = wanted or (wanted is None and total > 1 and _is_watched())
        self._delay = (0.0 if wanted else _QUIET_SECONDS) if shown else float("inf")
        self._bar: Any = None

    def update(self, done: int, failed: int) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed < self._delay:
            return
        if self._bar is None:
            self._open()
        rate = done / max(elapsed, 1e-9)
        self._bar.update(self._task, completed=done, rate=rate, failed=failed, refresh=True)

    def _open(self) -> None:
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.BarColumn(bar_width=20),
            "{task.completed:,}/{task.total:,}",
            "{task.fields[rate]:,.0f}/s",
            progress.TimeRemainingColumn(),
            "left, {task.fields[failed]:,} failed",
            console=Console(stderr=True),
            auto_refresh=False,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", total=self._total, rate=0, failed=0)
        self._bar.start()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
