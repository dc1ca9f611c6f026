"""A batch whose function is called in Python goes through in portions, on the calling thread."""

import contextlib
import time
from typing import Any

import jax
import numpy as np

from ..core.outcome import Computed, T
from ..engine.backends import compiled
from ..engine.program import Program, Rows, Signature
from ..engine.python.caller import Caller
from ..engine.python.listener import Listener
from ..tracing.widened import widened_data
from .execution import Crew, Execution, Tally

# Portions grow while they are quick, so that progress shows however slow the function is.
_FIRST_PORTION, _GROWTH, _QUICK_SECONDS = 16, 8, 0.5


def run_in_python(program: Program[T], data: Any, count: int, execution: Execution) -> Computed[T]:
    """Always in float64, which differences need."""
    dtype = data.x0.dtype
    with jax.enable_x64():
        leaves, structure = jax.tree.flatten(widened_data(data))
        code = compiled(Signature.of(program, structure, leaves))
        outputs = [np.empty((count, *a.shape), a.dtype) for a in code.stages.finish.out_avals]
        status = getattr(code.stages.outputs.unflatten(outputs), "status", np.zeros(count))
        crew, tally = execution.crew or Crew(1), execution.tally or Tally()
        tally.reopen(count)
        turn = next((a.turn for a in leaves if isinstance(a, Caller)), contextlib.nullcontext())
        first, size = 0, _FIRST_PORTION
        while first < count:
            rows = slice(first, min(first + min(size, code.python.largest_portion), count))
            inputs = [a.read(rows) if isinstance(a, Rows) else _as_shared(a) for a in leaves]
            began, own = time.monotonic(), [output[rows] for output in outputs]
            with turn:
                code.python.solve(inputs, own, execution.watch.refusals, crew.poll)
            quickness = _QUICK_SECONDS / max(time.monotonic() - began, 1e-9)
            tally.done += rows.stop - first
            tally.failed += int(np.count_nonzero(status[rows]))
            first, size = rows.stop, int((rows.stop - first) * np.clip(quickness, 1, _GROWTH))
            crew.poll()
    with np.errstate(over="ignore"):
        outputs = [a.astype(dtype, copy=False) if a.dtype.kind == "f" else a for a in outputs]
    return Computed(code.stages.outputs.unflatten(outputs), "python", str(execution.python_reason))


def _as_shared(leaf: Any) -> Any:
    return leaf if isinstance(leaf, Caller | Listener) else np.asarray(leaf)
