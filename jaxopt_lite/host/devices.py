"""On which devices the arrays of a call lie, and where its results go."""

import dataclasses
import importlib.util
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .jax_version import is_tracer


def _chosen_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_devices() -> tuple[Any, ...]:
    """That of `jax.default_device`, or else all that are here."""
    return tuple(jax.local_devices()) if (chosen := _chosen_device()) is None else (chosen,)


def has_cpu_device() -> bool:
    """JAX_PLATFORMS may leave it out, and a callback needs it."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def cuda_devices(chosen: Sequence[Any] = ()) -> tuple[Any, ...]:
    """The chosen ones if they are NVIDIA's cards, or else all of those."""
    try:
        cards = jax.local_devices(backend="cuda")
    except RuntimeError:
        has_plugin = any(importlib.util.find_spec(f"jax_cuda{k}_plugin") for k in (12, 13))
        cause = (
            "JAX finds none. See that `nvidia-smi` lists one, and that neither JAX_PLATFORMS nor "
            "CUDA_VISIBLE_DEVICES hides it"
            if has_plugin
            else "JAX's plugin for CUDA is not installed. In jaxopt-lite's source folder, run: "
            'pip install ".[cuda]"'
        )
        raise ValueError(f"backend='cuda' needs a GPU of NVIDIA's, and {cause}.") from None
    return tuple(d for d in chosen or default_devices() if d in cards) or tuple(cards)


def few_bytes() -> Any:
    """A scope for the indices and constants that work on a device needs from the host."""
    return jax.transfer_guard("allow")


@dataclasses.dataclass(frozen=True)
class Home:
    """That of a call's largest JAX array, or `jax.default_device`, which other threads lack."""

    devices: tuple[Any, ...] = ()
    sharding: Any = None  # None for an array that JAX may move
    shape: tuple[int, ...] = ()

    @staticmethod
    def of(values: Iterable[Any]) -> "Home":
        arrays = [v for v in values if isinstance(v, jax.Array) and not is_tracer(v)]
        arrays = [a for a in arrays if a.is_fully_addressable]
        largest = max(arrays, key=lambda a: (a.committed, a.size), default=None)
        if largest is not None and largest.committed:
            mesh = getattr(largest.sharding, "mesh", None)
            devices = largest.devices() if mesh is None else mesh.devices.flat
            return Home(tuple(devices), largest.sharding, largest.shape)
        if (chosen := _chosen_device()) is not None:
            return Home((chosen,))
        return Home(() if largest is None else tuple(largest.devices()))

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has other devices."""
        return Home, ()

    def _like(self, shape: tuple[int, ...]) -> Any:
        """An axis that was split is split again, if the result has one of its length."""
        if not isinstance(self.sharding, NamedSharding):
            return self.devices[0]
        parts: list[Any] = []
        for length, names in zip(self.shape, self.sharding.spec):
            if names is not None and length in shape[len(parts) :]:
                parts += [None] * shape[len(parts) :].index(length) + [names]
        return NamedSharding(self.sharding.mesh, PartitionSpec(*parts))

    def put(self, array: Any) -> Any:
        if self.sharding is not None:
            return jax.device_put(array, self._like(array.shape))
        with jax.default_device(self.devices[0] if self.devices else None):
            return jax.device_put(array)
