"""XLA's compiled loops as a back end."""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ...core.walk import equations, factorised
from ...host.compile_clock import COMPILING
from ...host.fork import refuse_xla_after_fork
from ...host.jax_version import split_constants
from ..program import Stages
from .loops import row_mesh, run_lanes, run_loop, run_on_devices
from .style import Style, power_of_two_above

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # The pipeline otherwise drops the barriers of `lane_axis` before it fuses.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# An accelerator gets launches of three sizes. Padding costs little but its transfer, since no lane
# takes it up.
_TURNS_OF_A_LANE, _SIZE_STEP, _MOST_PADDING = 4, 16, 4
_UNSPLIT_WORK = 1 << 16  # multiplications of a batch of factorisations


class XlaBackend:
    name, is_brief = "xla", False

    def __init__(
        self, stages: Stages, devices: Sequence[Any], run: Callable[..., list[Any]] | None = None
    ) -> None:
        """`run` takes the place of the lanes."""
        self._stages, self._devices = stages, devices
        self.is_remote = bool(devices[0].platform != "cpu")
        self._style = Style.of(stages, self.is_remote)
        self._runs_singly = _runs_singly(stages, self._style, self.is_remote)
        self._largest_launch = _TURNS_OF_A_LANE * self._style.lanes
        options = None if self.is_remote else _CPU_OPTIONS
        self._loop = jax.jit(functools.partial(run_loop, stages))
        lanes = run or functools.partial(run_lanes, stages, self._style)
        if len(devices) > 1:
            lanes = functools.partial(run_on_devices, stages, lanes, row_mesh(devices))
        self._lanes = jax.jit(lanes, compiler_options=options)
        self._portions: set[int] = set()  # that have been compiled

    def portion_size(self, count: int, threads: int) -> int:
        """One of a few sizes, since each is compiled."""
        if count == 1 or self._runs_singly:
            return 1
        devices, lanes = len(self._devices), self._style.lanes
        if self.is_remote:
            sizes = [max(self._largest_launch // _SIZE_STEP**k, 2) for k in (2, 1, 0)]
            full = [size for size in sizes if size * devices <= _MOST_PADDING * count]
            return max(sizes[:1] + full) * devices
        wanted = 32 if count <= 32 else power_of_two_above(count / max(threads, devices))
        return min(max(wanted, min(32, lanes)), 64 * lanes) * devices

    def _sent(self, arrays: Sequence[Any], batched: Sequence[bool]) -> list[Any]:
        """What is there already stays. Views, since JAX ties a converted array to a precision."""
        refuse_xla_after_fork()
        places = [self._devices[0]] * len(arrays)
        if len(self._devices) > 1 and any(batched):
            mesh = row_mesh(self._devices)
            places = [NamedSharding(mesh, PartitionSpec(*["rows"] * own)) for own in batched]
        views = [a.view() if isinstance(a, np.ndarray) else a for a in arrays]
        return list(jax.device_put(views, places))

    def _launch(self, inputs: Sequence[Any], counts: np.ndarray) -> list[Any]:
        *sent, sent_counts = self._sent([*inputs, counts], [*self._stages.batched, True])
        return self._run(sent, sent_counts)

    def _run(self, sent: Sequence[Any], counts: Any) -> list[Any]:
        return list(self._lanes(sent, counts))

    def _solve_one(self, row: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(jax.device_get(self._loop(self._sent(row, [False] * len(row)))))

    def _fetched(self, arrays: Sequence[Any]) -> list[np.ndarray]:
        """Through pinned memory, which is used again. New pages would cost 25 times as long."""
        if self._devices[0].platform == "gpu":
            pinned = [a.sharding.with_memory_kind("pinned_host") for a in arrays]
            arrays = jax.device_put(list(arrays), pinned)
        return list(jax.device_get(arrays))

    def serves_in_place(self, count: int) -> bool:
        return not self._runs_singly and count > 1 and count % len(self._devices) == 0

    def in_place(self, inputs: Sequence[Any], count: int) -> list[Any]:
        """All rows in one launch, with results that stay on the devices."""
        devices = len(self._devices)
        return self._launch(inputs, np.full(devices, count // devices, np.int32))

    def solve(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        portion: int,
        cancel: ctypes.c_int32,
    ) -> None:
        with contextlib.nullcontext() if portion in self._portions else COMPILING.running():
            self._solve(inputs, outputs, portion)
        self._portions.add(portion)

    def _solve(
        self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray], portion: int
    ) -> None:
        count, batched = len(outputs[0]), self._stages.batched

        def each_own(change: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
            return [change(a) if own else a for a, own in zip(inputs, batched)]

        if portion == 1 or not any(batched):
            results = [a[None] for a in self._solve_one(each_own(lambda a: a[0, ...]))]
        else:
            # Rows are dealt to the devices in turn, so that each gets its share of hard ones.
            dealt = np.arange(portion).reshape(-1, len(self._devices)).T
            is_whole = len(dealt) == 1 and count == portion
            padded = each_own(lambda a: a if is_whole else a[np.minimum(dealt.ravel(), count - 1)])
            results = self._fetched(self._launch(padded, (dealt < count).sum(1).astype("i4")))
            if len(dealt) > 1:
                back = np.argsort(dealt.ravel())
                results = [a[back] for a in results]
        for output, result in zip(outputs, results):
            output[...] = result[:count]


def _runs_singly(stages: Stages, style: Style, is_remote: bool) -> bool:
    """A callback may not be batched, and must not be called for idle lanes. And on a CPU jaxlib
    splits a batch of factorisations over its threads and waits, so two at once can deadlock.
    """
    jaxprs = [split_constants(stage)[0] for stage in stages[:3]]
    if any("callback" in eqn.primitive.name for jaxpr in jaxprs for eqn in equations(jaxpr)):
        return True
    works = (math.prod(shape) * max(shape[-2:]) for jaxpr in jaxprs for shape in factorised(jaxpr))
    return not is_remote and max(works, default=0) * style.lanes > _UNSPLIT_WORK


def inline(
    stages: Stages, data: Sequence[Any], count: Any, *, is_remote: bool, shards: int = 1
) -> list[Any]:
    """The outputs, with a row for each problem, as part of the caller's own JAX program."""
    style, own = (
        Style.of(stages, is_remote),
        {k: a for k, a in enumerate(data) if stages.batched[k]},
    )

    def with_rows(rows: dict[int, Any]) -> list[Any]:
        return [rows.get(k, a) for k, a in enumerate(data)]

    def one(row: dict[int, Any]) -> list[Any]:
        return run_loop(stages, with_rows(row))

    if not own or (isinstance(count, int) and count == 1):
        found = one({k: a[0] for k, a in own.items()})
        return [jnp.broadcast_to(a, (count, *a.shape)) for a in found]
    if _runs_singly(stages, style, is_remote):
        return list(jax.lax.map(one, own))
    if not isinstance(count, int):  # exported for any number of problems
        return list(jax.vmap(one)(own))
    if shards == 1 or count % shards:
        return run_lanes(stages, style, data, np.full(1, count, np.int32))
    # Lanes take problems from their own share only, so XLA can leave each share on its device.
    counts = np.full(1, count // shards, np.int32)
    shares = {k: a.reshape(shards, -1, *a.shape[1:]) for k, a in own.items()}
    found = jax.vmap(lambda rows: run_lanes(stages, style, with_rows(rows), counts))(shares)
    return [a.reshape(count, *a.shape[2:]) for a in found]
