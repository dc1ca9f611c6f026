"""How the benchmarks time a call."""

import os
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


def figure(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.10g}"


def without_kept_kernels() -> dict[str, str]:
    """The environment of a process that has to compile."""
    return {**os.environ, "JAXOPT_LITE_CACHE": "off"}
