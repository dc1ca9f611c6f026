"""The options that end a search, checked."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.layout import Layout
from .watching import Hear


def checked_count(name: str, value: Any) -> int | None:
    """1e6 will do for a million."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 1 <= value < math.inf and value == int(value)):
        raise ValueError(f"{name} must be a whole number, at least 1, or None; got {value!r}.")
    return None if value is None else int(value)


def checked_seconds(max_time: Any) -> float | None:
    is_number = isinstance(max_time, numbers.Real) and not isinstance(max_time, bool)
    if max_time is not None and not (is_number and 0 < float(max_time) < math.inf):
        raise ValueError(
            f"max_time must be a positive number of seconds, or None; got {max_time!r}."
        )
    return None if max_time is None else float(max_time)


def checked_target(target: Any, sign: int) -> float:
    """For the function that is minimised."""
    if target is None:
        return -math.inf
    number = target.item() if getattr(target, "shape", None) == () else target
    if not (isinstance(number, numbers.Real) and math.isfinite(number)):
        raise ValueError(f"target must be one finite number, or None; got {target!r}.")
    return sign * float(number)


def hearing(callback: Callable[..., Any] | None, layout: Layout, sign: int) -> Hear | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function; got {callback!r}.")
    from scipy.optimize import OptimizeResult

    def hear(x: np.ndarray, value: float, nfev: int, rounds: int) -> bool:
        best = OptimizeResult(x=layout.unravel(x.copy()), fun=sign * value, nfev=nfev, nit=rounds)
        try:
            answer = callback(best)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return hear
