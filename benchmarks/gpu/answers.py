"""Each case on the card, against native code on the CPU."""

import time
import traceback
import warnings
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxopt_lite.host.resources import usable_cores

from .cases import CASES

_SAME = 1e-6  # of a value; float32 gets 1e-3
_ENOUGH = 0.97  # the rest may go to another minimum, or end at a limit, by rounding alone


def _values(result: Any) -> np.ndarray:
    return np.atleast_1d(result.sse if hasattr(result, "sse") else result.fun)


def compare(name: str, backend: str) -> tuple[bool, str]:
    with jax.enable_x64(name != "float32"), warnings.catch_warnings(action="ignore"):
        return _compare(name, backend)


def _compare(name: str, backend: str) -> tuple[bool, str]:
    try:
        began = time.perf_counter()
        found = CASES[name](backend)
        ours, seconds = _values(found), time.perf_counter() - began
        expected = CASES[name]("native")
    except Exception:
        return False, f"| {name} | {backend} | failed |\n{traceback.format_exc()[-1500:]}"
    theirs, status = _values(expected), np.atleast_1d(found.status)
    tolerance = 1e-3 if ours.dtype == np.float32 else _SAME
    same_status = status == np.asarray(expected.status)
    same_value = np.isclose(ours, theirs, tolerance, 1e-9, equal_nan=True)
    both = (status == 0) & same_status
    if hasattr(found, "stderr"):
        a, b = (np.stack([*map(np.atleast_1d, f.stderr.values())], -1) for f in (found, expected))
        same_value &= np.isclose(a, b, 100 * tolerance).all(-1)
    shares = same_status.mean(), same_value[both].mean() if both.any() else 1
    cells = name, found.backend, *(f"{share:.2%}" for share in shares), f"{seconds:.1f}"
    return min(shares) >= _ENOUGH, f"| {' | '.join(cells)} |"


def report(context: Any, names: list[str], backends: list[str]) -> bool:
    """The cases share the machine, so their seconds only say how long compiling takes."""
    print("| case | ran on | same status | same value and error bars | first call, s |")
    print("|---" * 5 + "|")
    failed = 0
    with futures.ProcessPoolExecutor(max(min(usable_cores() - 2, 14), 1), context) as pool:
        calls = [pool.submit(compare, name, b) for b in backends for name in names or CASES]
        for call in futures.as_completed(calls):
            is_right, line = call.result()
            failed += not is_right
            print(line + " DIFFERS" * (not is_right), flush=True)
    print(f"\n{len(calls) - failed} of {len(calls)} agree with the CPU.\n")
    return not failed
