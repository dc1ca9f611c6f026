"""The compiled forms of a program, the choice between them, and their cache."""

import ctypes
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from ..core.collector import collector_paused
from . import xla
from .program import Signature, Stages

_CACHED_PROGRAMS = 64
_PORTION_BYTES = 1 << 23
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The pipeline otherwise drops the barriers of `lane_axis` before it fuses.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def _power_of_two_above(number: float) -> int:
    return 1 << max(math.ceil(number) - 1, 0).bit_length()


def _bytes(avals: Sequence[Any]) -> int:
    return max(1, sum(a.size * a.dtype.itemsize for a in avals))


def _row_bytes(stages: Stages) -> int:
    return _bytes([a for a, batched in zip(stages.start.in_avals, stages.batched) if batched])


def _has_callback(jaxpr: Jaxpr) -> bool:
    return any(
        "callback" in eqn.primitive.name or any(map(_has_callback, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


class Backend(Protocol):
    name: str

    def portion_size(self, count: int, threads: int) -> int: ...

    def solve(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        portion: int,
        cancel: ctypes.c_int32,
    ) -> None:
        """Fill the rows of `outputs`, of which there are at most `portion`."""


class NativeBackend:
    name = "native"

    def __init__(self, stages: Stages) -> None:
        from .native.runner import Kernel  # LLVM takes a while to load

        self._kernel, self._row_bytes = Kernel(stages), _row_bytes(stages)

    def portion_size(self, count: int, threads: int) -> int:
        # Lanes idle at the end of each portion, and threads at the end of the last ones.
        lanes = self._kernel.lanes
        even = max(math.ceil(count / (8 * threads)), min(64 * lanes, math.ceil(count / threads)))
        return max(lanes, min(even, 1 << 15, _PORTION_BYTES // self._row_bytes))

    def solve(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        portion: int,
        cancel: ctypes.c_int32,
    ) -> None:
        self._kernel(inputs, outputs, len(outputs[0]), cancel)


class XlaBackend:
    name = "xla"

    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        # A callback may not be batched, and must not be called for idle lanes.
        self._calls_back = _has_callback(stages.step.jaxpr)
        self._loop = jax.jit(functools.partial(xla.run_loop, stages))
        lanes = functools.partial(xla.run_lanes, stages)
        on_cpu, self._devices = jax.default_backend() == "cpu", jax.local_devices()
        # Only an outermost jit may have options.
        self._inner_lanes = jax.jit(lanes, static_argnums=0)
        options = _CPU_OPTIONS if on_cpu else None
        self._lanes = jax.jit(lanes, static_argnums=0, compiler_options=options)
        spread = functools.partial(xla.run_on_devices, stages, self._devices)
        self._spread = jax.jit(spread, static_argnums=0, compiler_options=options)
        arrays = [
            v for jaxpr in (stages.step, stages.finish) for eqn in jaxpr.eqns for v in eqn.outvars
        ]
        largest = max((_bytes([v.aval]) for v in arrays), default=1)
        if on_cpu:  # a step's arrays should stay in the cache
            self.lanes = min(max(_power_of_two_above((1 << 18) / largest), 1), 512)
        else:
            self.lanes = min(max(_power_of_two_above((1 << 26) / largest), 1), 1 << 16)

    def portion_size(self, count: int, threads: int) -> int:
        """One of a few sizes, since each is compiled."""
        if count == 1 or self._calls_back:
            return 1
        devices = len(self._devices)
        wanted = 32 if count <= 32 else _power_of_two_above(count / max(threads, devices))
        return min(max(wanted, min(32, self.lanes)), 64 * self.lanes) * devices

    def traced(self, data: Sequence[Any], count: int | None) -> list[Any]:
        """The outputs as part of the caller's own JAX program."""
        if count is None:
            return list(self._loop(data))
        if self._calls_back:
            own = {k: a for k, a in enumerate(data) if self._stages.batched[k]}
            return list(
                jax.lax.map(
                    lambda row: self._loop([row.get(k, a) for k, a in enumerate(data)]), own
                )
            )
        return list(self._inner_lanes(min(self.lanes, count), data, np.int32(count)))

    def solve(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        portion: int,
        cancel: ctypes.c_int32,
    ) -> None:
        count, batched = len(outputs[0]), self._stages.batched

        def each_own(change: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
            # Views, since JAX remembers how it converted an array across scopes of precision.
            return [change(a) if own else a.view() for a, own in zip(inputs, batched)]

        if portion == 1 or not any(batched):
            results = [np.asarray(a)[None] for a in self._loop(each_own(lambda a: a[0, ...]))]
        else:
            # Rows are dealt to the devices in turn, so that each gets its share of hard ones.
            devices = len(self._devices)
            dealt = np.arange(portion).reshape(-1, devices).T
            padded = each_own(lambda a: a[np.minimum(dealt.ravel(), count - 1)])
            width, counts = min(self.lanes, dealt.shape[1]), (dealt < count).sum(1).astype("i4")
            if devices == 1:
                results = self._lanes(width, padded, counts[0])
            else:
                back = np.argsort(dealt.ravel())
                results = [np.asarray(a)[back] for a in self._spread(width, padded, counts)]
        for output, result in zip(outputs, results):
            output[...] = np.asarray(result)[:count]


class Compiled:
    """One signature's stages, and its back ends once they are asked for."""

    def __init__(self, signature: Signature) -> None:
        with collector_paused():
            self.stages = Stages.trace(signature)
        self._lock = threading.Lock()
        self._native: NativeBackend | str | None = None

    @functools.cached_property
    def xla(self) -> XlaBackend:
        return XlaBackend(self.stages)

    def _native_or_reason(self) -> NativeBackend | str:
        from .native.graph import UnsupportedError

        with self._lock:
            if self._native is None:
                try:
                    with collector_paused():
                        self._native = NativeBackend(self.stages)
                except UnsupportedError as error:
                    self._native = str(error)
                except (ImportError, OSError) as error:
                    self._native = f"llvmlite cannot be loaded ({error})"
            return self._native

    def choose(self, backend: str) -> tuple[Backend, str]:
        """The back end to use, and why."""
        if backend == "xla":
            return self.xla, "backend='xla' was asked for"
        if backend == "auto" and jax.default_backend() != "cpu":
            return self.xla, f"JAX's default device is a {jax.default_backend()}"
        native = self._native_or_reason()
        if not isinstance(native, str):
            why = "the default on a CPU" if backend == "auto" else "backend='native' was asked for"
            return native, why
        if backend == "native":
            raise ValueError(f"backend='native' cannot run this: {native}. Use backend='auto'.")
        return self.xla, native


_cache: OrderedDict[Signature, Compiled] = OrderedDict()
_cache_lock = threading.RLock()


def compiled(signature: Signature) -> Compiled:
    with _cache_lock:
        found = _cache.get(signature)
        if found is None:
            found = _cache[signature] = Compiled(signature)
            if len(_cache) > _CACHED_PROGRAMS:
                _cache.popitem(last=False)
        else:
            _cache.move_to_end(signature)
        return found
