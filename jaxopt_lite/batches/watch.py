"""What a call keeps an eye on for its user: the trials that were refused, and the time."""

import dataclasses
import math
import time
import warnings

from ..engine.python.caller import Refusals
from ..tracing.errors import UntraceableError, user_stack_level
from ..tracing.size import LONG_COMPILE_SECONDS

_LONG_SECONDS = 10
_SAMPLE_SECONDS = 0.5  # of work, from which the rest is foretold
FORECAST = "This batch will take"


@dataclasses.dataclass
class Watch:
    refusals: Refusals = dataclasses.field(default_factory=Refusals)
    has_warned: bool = False
    # What a traced call would take in Python, for as long as it can still be redone there.
    python_seconds: float = math.inf
    is_for_xla: bool = False  # by the work that its function does
    began: float = dataclasses.field(default_factory=time.monotonic)

    def fresh(self) -> "Watch":
        """For a chunk, which counts its own refusals."""
        return Watch(python_seconds=self.python_seconds, is_for_xla=self.is_for_xla)

    def weigh(self, compiling: float) -> None:
        """Raise if compiling would take long, and longer than Python."""
        if compiling > max(LONG_COMPILE_SECONDS, self.python_seconds):
            raise UntraceableError(
                "it has so many operations, outside of any regular loop, that compiling it would "
                "take longer than solving it in Python"
            )

    def note(self) -> str:
        """For the message of the result."""
        count, first = self.refusals.count, self.refusals.first
        trials = "1 trial was" if count == 1 else f"{count:,} trials were"
        return f"{trials} refused since the function raised; first {first}" if count else ""


class Forecast:
    """Warns once if a job in Python is going to take long."""

    def __init__(self, watch: Watch, reason: str, problems: int) -> None:
        self._watch, self._reason, self._problems = watch, reason, problems
        self._first: tuple[float, int] | None = None  # the first problems include the compiler

    def update(self, done: int) -> None:
        now, watch = time.monotonic(), self._watch
        if watch.has_warned or self._problems < 2:
            return
        if self._first is None and done:
            self._first = now, done
        seconds = now - watch.began
        if self._first and done > self._first[1] and now - self._first[0] > _SAMPLE_SECONDS:
            seconds += (self._problems - done) * (now - self._first[0]) / (done - self._first[1])
        if seconds > _LONG_SECONDS:
            watch.has_warned = True
            warnings.warn(
                f"{FORECAST} {seconds:,.0f} seconds or more, since it runs in Python: "
                f"{self._reason}",
                stacklevel=user_stack_level(),
            )
