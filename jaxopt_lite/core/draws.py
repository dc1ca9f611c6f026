"""Random numbers from a key and a hash, so that a run's bits depend on its seed alone.

Keys are arrays of uint32, NumPy's or JAX's. The numbers of each key follow its own axes.
"""

import math
from typing import Any

import numpy as np

_GOLDEN = np.uint32(0x9E3779B9)
_BYTES = np.uint32(0x00FF00FF)


def mixed(bits: Any) -> Any:
    """MurmurHash3's finaliser."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


def key_of(seed: int, stream: int) -> np.ndarray:
    """With an axis of length 1, since NumPy warns of the overflow of a scalar."""
    return np.random.SeedSequence([seed, stream]).generate_state(1)


def folded(key: Any, number: Any) -> Any:
    """Another key for each number."""
    number = np.uint32(number) if isinstance(number, int) else number.astype(np.uint32)
    return mixed((key ^ number) * _GOLDEN + _GOLDEN)


def _bits(key: Any, shape: tuple[int, ...]) -> Any:
    places = key.__array_namespace__().arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return mixed(key.reshape(key.shape + (1,) * len(shape)) + places * _GOLDEN)


def uniform(key: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """In (0, 1). The top 23 bits are exact in single precision too."""
    return ((_bits(key, shape) >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23


def below(key: Any, shape: tuple[int, ...], end: int) -> Any:
    """Whole numbers from 0."""
    return (_bits(key, shape) % np.uint32(end)).astype(np.int32)


def bell(key: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """Of mean 0 and variance 1: the sum of four bytes, which is as good as normal to a search."""
    bits = _bits(key, shape)
    pairs = (bits & _BYTES) + ((bits >> 8) & _BYTES)
    total = ((pairs + (pairs >> 16)) & np.uint32(0xFFFF)).astype(np.int32)
    return (total - 510).astype(dtype) * math.sqrt(3 / (256**2 - 1))
