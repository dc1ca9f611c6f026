"""The kernels as a back end. XLA moves the arrays, as it does for its own lanes."""

import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...host.compile_clock import COMPILING
from ...host.devices import few_bytes
from ..program import Stages
from ..xla.backend import XlaBackend
from . import launch, twin
from .kernels import Kernel, run_kernels

_CHECKED_ROWS = 8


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

    def _solve_one(self, row: Sequence[np.ndarray]) -> list[Any]:
        rows = [np.stack([a] * len(self._devices)) if own else a for a, own in zip(row, self._stages.batched)]  # fmt: skip
        return [a[0] for a in jax.device_get(self._launch(rows, np.ones(len(self._devices), "i4")))]

    def _run(self, sent: Sequence[Any], counts: Any) -> list[Any]:
        found = super()._run(sent, counts)
        if not self._program.is_checked:
            with few_bytes():
                *sample, counts = jax.device_get([*jax.jit(self._program.sample)(sent, found), counts])  # fmt: skip
            self._program.check(sample, int(counts[0]))
        return found
