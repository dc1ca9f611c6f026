"""The problems of a batch at which a trace is likeliest to differ from its function."""

from typing import Any

import jax
import numpy as np

from ..core.status import Status
from ..host.devices import few_bytes

_MOST_VARIABLES = 16
_FOLD = 256  # rows side by side, since NumPy is slow along a short axis


def _lowest_rows(x: np.ndarray, sign: int) -> np.ndarray:
    """Of `sign * x`, in each column."""
    size, whole = x.shape[1], len(x) // _FOLD * _FOLD
    if whole <= _FOLD:
        return np.asarray(np.argmin(sign * x, axis=0))
    folded = x[:whole].reshape(-1, _FOLD * size)
    lowest = folded.min(axis=0) if sign > 0 else -folded.max(axis=0)
    offsets = lowest.reshape(_FOLD, size).argmin(axis=0)
    rows = (np.r_[offset:whole:_FOLD, whole : len(x)] for offset in offsets)
    return np.array([some[np.argmin(sign * x[some, k])] for k, some in enumerate(rows)])


def extreme_rows(x: Any, status: Any) -> list[int]:
    """The successes with the least and the greatest value of each variable, and the first failure
    at which the function was not finite."""
    if len(x) == 1:
        return []
    if isinstance(x, jax.Array):
        with few_bytes():
            x, status = jax.device_get((x[:, :_MOST_VARIABLES], status))
    rows, failures = None, []
    if status.any():
        failures = np.flatnonzero(status == Status.NONFINITE_VALUE)[:1].tolist()
        x = x.take(rows := np.flatnonzero(status == 0), 0)
    if not len(x):
        return failures
    found = np.concatenate([_lowest_rows(x[:, :_MOST_VARIABLES], sign) for sign in (1, -1)])
    return [*(found if rows is None else rows[found]).tolist(), *failures]
