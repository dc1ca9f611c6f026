"""The kernels as a back end. XLA moves the arrays, as it does for its own lanes."""

import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...host.compile_clock import COMPILING
from ...host.devices import few_bytes
from ..program import Stages, total_bytes
from ..xla.backend import XlaBackend
from ..xla.style import power_of_two_above
from . import launch, twin
from .kernels import Kernel, run_kernels

_CHECKED_ROWS = 8
# From the host, copying takes longer than solving, and small launches share it among threads.
_LAUNCH_BYTES, _MOST_IN_A_LAUNCH = 1 << 24, 1 << 16
_MOST_IN_PLACE = 1 << 20


class CudaProgram:
    """The kernels of one program, whose first answers are checked."""

    def __init__(self, kernels: Sequence[Kernel], batched: Sequence[bool]) -> None:
        self.kernels, self._batched = kernels, batched
        self.is_checked, self._lock = False, threading.Lock()

    def solve(self, data: Sequence[Any], counts: Any) -> list[Any]:
        """The first `counts[0]` rows, as part of a JAX program."""
        return run_kernels(self.kernels, launch.launch, jnp, data, self._batched, counts[0])

    def sample(self, data: Sequence[Any], found: Sequence[Any]) -> list[Any]:
        """What `check` takes."""
        own = (a[:_CHECKED_ROWS] if rows else a for a, rows in zip(data, self._batched))
        return [*own, *(a[:_CHECKED_ROWS] for a in found)]

    def check(self, sample: Sequence[np.ndarray], count: int = _CHECKED_ROWS) -> None:
        data, found = sample[: len(self._batched)], sample[len(self._batched) :]
        with self._lock:
            if not self.is_checked:
                with COMPILING.running():
                    twin.check(self.kernels, data, self._batched, [a[:count] for a in found])
                self.is_checked = True


class CudaBackend(XlaBackend):
    name = "cuda"

    def __init__(self, stages: Stages, program: CudaProgram, devices: Sequence[Any]) -> None:
        self._program = program
        super().__init__(stages, devices, program.solve)
        self._runs_singly = False
        rows = [a for a, own in zip(stages.start.in_avals, stages.batched) if own]
        fitting = power_of_two_above(_LAUNCH_BYTES / total_bytes([*rows, *stages.finish.out_avals]))
        self._largest_launch = min(fitting, _MOST_IN_A_LAUNCH)

    def _solve_one(self, row: Sequence[np.ndarray]) -> list[Any]:
        cards = len(self._devices)
        rows = [np.stack([a] * cards) if own else a for a, own in zip(row, self._stages.batched)]
        return [a[0] for a in jax.device_get(self._launch(rows, np.ones(cards, np.int32)))]

    def in_place(self, inputs: Sequence[Any], count: int) -> list[Any]:
        """In launches of bounded length, between which Ctrl-C is seen."""
        if count <= _MOST_IN_PLACE or len(self._devices) > 1:
            return super().in_place(inputs, count)
        pieces = []
        for first in range(0, count, _MOST_IN_PLACE):
            rows = slice(first, min(first + _MOST_IN_PLACE, count))
            with few_bytes():
                own = [a[rows] if has else a for a, has in zip(inputs, self._stages.batched)]
            pieces.append(jax.block_until_ready(super().in_place(own, rows.stop - first)))
        return [jnp.concatenate(each) for each in zip(*pieces)]

    def _run(self, sent: Sequence[Any], counts: Any) -> list[Any]:
        found = super()._run(sent, counts)
        if not self._program.is_checked:
            sample = jax.device_get(jax.jit(self._program.sample)(sent, found))
            # Beyond the rows of the first card's share comes padding, which is not solved.
            self._program.check(sample, min(int(jax.device_get(counts)[0]), _CHECKED_ROWS))
        return found
