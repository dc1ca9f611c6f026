"""A batch whose data lie on devices is solved there, and its answers stay there.

Only the statuses come to the host, and the few problems that need a second pass.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..batches.portions import chosen
from ..core.outcome import Fields, Outcome
from ..engine.program import Rows
from ..engine.xla.backend import XlaBackend
from ..host.devices import default_devices, few_bytes
from ..intake.stacks import DeviceRows, rows_of
from .second_passes import is_open, without_doubts
from .stages import K, Plan
from .verdict.fused import with_first_test


def _input(leaf: Any) -> Any:
    if not isinstance(leaf, Rows):
        return leaf
    if isinstance(leaf.array, DeviceRows):
        return leaf.array.on_device().astype(leaf.dtype)
    return leaf.read(slice(None))


def solve_in_place(task: K, plan: Plan[K]) -> Outcome | None:
    """None if the batch has to go through the host."""
    driver, problem, count, execution = task.driver, task.problem, task.count, task.execution
    if plan.stages or driver.history or task.parts[0].members is not None or not execution.is_plain:
        return None
    leaves = jax.tree.leaves(problem)
    arrays = [leaf.array for leaf in leaves if isinstance(leaf, Rows)]
    if not any(isinstance(a, DeviceRows) for a in arrays):
        return None
    if not all(isinstance(a, DeviceRows | np.ndarray) for a in arrays):
        return None
    platform = (execution.home.devices or default_devices())[0].platform
    if execution.backend == "native" or (execution.backend, platform) == ("auto", "cpu"):
        return None
    code, backend, reason = chosen(with_first_test(driver), problem, execution)
    if not isinstance(backend, XlaBackend) or not backend.serves_in_place(count):
        return None
    fields = code.results.structure.unflatten(backend.in_place(list(map(_input, leaves)), count))
    flags = jax.device_get(Fields(status=fields.status, doubt=fields.doubt))
    fields = without_doubts(Outcome(fields, backend.name, reason)).fields
    if len(rows := np.flatnonzero(is_open(flags))):
        left = dataclasses.replace(task, execution=execution.quiet().on_host())
        again = plan.solve(left.take(rows))
        with few_bytes():
            fields = fields.map(lambda old, new: old.at[rows].set(new), again.fields)
    return Outcome(fields, backend.name, reason)


def on_host(fields: Fields, rows: Sequence[int]) -> Fields:
    """Some rows, wherever they lie."""
    return fields.map(
        lambda a: rows_of(a, np.array(rows)) if isinstance(a, jax.Array) else a.take(rows, 0)
    )
