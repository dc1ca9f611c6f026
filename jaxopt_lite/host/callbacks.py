"""A call of Python from within XLA that keeps 64-bit types."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _as_words(a: Array) -> Array:
    parts = jnp.stack([a.real, a.imag], -1) if a.dtype.kind == "c" else a[..., None]
    return lax.bitcast_convert_type(parts, np.uint32).reshape(*a.shape, a.dtype.itemsize // 4)


def _from_words(words: Array, dtype: Any) -> Array:
    real = np.finfo(dtype).dtype if dtype.kind == "c" else dtype
    grouped = words.reshape(*words.shape[:-1], -1, 2) if real.itemsize == 8 else words
    parts = lax.bitcast_convert_type(grouped, real)
    return lax.complex(parts[..., 0], parts[..., 1]) if dtype.kind == "c" else parts[..., 0]


def exact_callback(
    function: Callable[..., Sequence[np.ndarray]], results: Sequence[Any], args: Sequence[Array]
) -> list[Array]:
    """All passes as 32-bit words, since XLA's thread does not know that wider types are on."""

    def carrier(dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.int32) if dtype.itemsize < 4 else dtype

    types, shapes = [a.dtype for a in args], [(r.shape, carrier(r.dtype)) for r in results]

    def callback(*words: Any) -> list[np.ndarray]:
        given = (np.ascontiguousarray(w).view(carrier(t))[..., 0] for w, t in zip(words, types))
        found = function(*(a.astype(t, copy=False) for a, t in zip(given, types)))
        return [a.astype(carrier(a.dtype))[..., None].view(np.uint32) for a in found]

    like = [jax.ShapeDtypeStruct((*s, dtype.itemsize // 4), np.uint32) for s, dtype in shapes]
    found = jax.pure_callback(
        callback, like, *(_as_words(a.astype(carrier(a.dtype))) for a in args)
    )
    return [_from_words(w, carrier(r.dtype)).astype(r.dtype) for w, r in zip(found, results)]
