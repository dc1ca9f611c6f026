"""A batch whose data lie on devices is solved there, and its answers stay there.

Only the statuses come to the host, and the few problems that need a second pass.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..batches.portions import chosen
from ..core.outcome import Fields, Outcome
from ..engine.program import Rows
from ..engine.xla.backend import XlaBackend
from ..host.devices import default_devices, few_bytes
from ..intake.stacks import DeviceRows, repeated_to_few_sizes, rows_of
from .second_passes import without_doubts
from .stages import K, Plan
from .verdict.fused import with_first_test


def _input(leaf: Any) -> Any:
    if not isinstance(leaf, Rows):
        return leaf
    if isinstance(leaf.array, DeviceRows):
        return leaf.array.on_device().astype(leaf.dtype)
    return leaf.read(slice(None))


@jax.jit
def _is_open(status: jax.Array, doubt: jax.Array) -> jax.Array:
    return status | doubt != 0


@functools.partial(jax.jit, donate_argnums=0)
def _with_rows(fields: Fields, rows: jax.Array, new: Fields) -> Fields:
    return fields.map(lambda old, new: old.at[rows].set(new), new)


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
    rows = np.flatnonzero(jax.device_get(_is_open(fields.status, fields.doubt)))
    fields = without_doubts(Outcome(fields, backend.name, reason)).fields
    if len(rows):
        left = dataclasses.replace(task, execution=execution.quiet().on_host())
        again = plan.solve(left.take(rows))
        picks = repeated_to_few_sizes(np.arange(len(rows)))
        with few_bytes():
            fields = _with_rows(fields, rows[picks], again.fields.take(picks))
    return Outcome(fields, backend.name, reason)


def on_host(fields: Fields, rows: Sequence[int]) -> Fields:
    """Some rows, wherever they lie."""
    return fields.map(
        lambda a: rows_of(a, np.array(rows)) if isinstance(a, jax.Array) else a.take(rows, 0)
    )
