"""How the benchmarks time a call."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    first: float  # seconds, compilation included
    best: float  # of the later calls
    answer: Any


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        answer = call()
        seconds.append(time.perf_counter() - began)
    return Timing(seconds[0], min(seconds[1:] or seconds), answer)
