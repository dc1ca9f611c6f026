"""Seeds, points of the unit cube, and starts made of those."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import namespace

_DECADES = 3  # to either side of a start, where the box is open
SAMPLERS = ("sobol", "latin-hypercube", "uniform", "log-uniform")


def checked_seed(seed: Any) -> np.random.Generator:
    whole = isinstance(seed, int | np.integer) and seed >= 0
    if not (whole or seed is None or isinstance(seed, np.random.Generator)):
        raise ValueError(f"seed must be a whole number, at least 0; got {seed!r}.")
    return np.random.default_rng(seed)


def fixed_seed(seed: Any) -> int:
    """A number that gives every chunk the same draws, whatever kind of seed the user gave."""
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed)
    return int(checked_seed(seed).integers(2**63))


def unit_points(sampler: str, size: int, seed: Any) -> Callable[[int], np.ndarray]:
    """A function that draws the next so many points of the unit cube."""
    random = checked_seed(seed)
    if sampler == "uniform":
        return lambda count: random.random((count, size))
    from scipy.stats import qmc

    if sampler == "latin-hypercube":
        return qmc.LatinHypercube(size, rng=random).random  # type: ignore[no-any-return]
    sobol = qmc.Sobol(size, rng=random)
    # SciPy warns if the very first draw is not a power of two, and any prefix suits us.
    return lambda count: np.concatenate([sobol.random(1), sobol.random(count - 1)])


def evenly(count: Any, size: int, dtype: Any) -> Any:
    """Point `count` of a sequence that fills the unit cube wherever it stops, within a program."""
    return count.astype(dtype) * (np.sqrt(np.arange(size) + np.pi - 0.5) % 1).astype(dtype) % 1


def spread(unit: Any, p0: Any, lower: Any, upper: Any) -> Any:
    """Starts from points of the unit cube: the first n coordinates, and n more to pick a scheme."""
    xp = namespace(unit, p0, lower, upper)
    place, pick = namespace(unit).split(unit, 2, axis=-1)
    closed = xp.isfinite(lower) & xp.isfinite(upper)
    low, high = xp.where(closed, lower, 0), xp.where(closed, upper, 1)
    # A box of positive values may span decades, so half of its starts are even in the logarithm.
    positive = (low >= 0) & (high > 0)
    top = xp.where(positive, high, 1)
    bottom = xp.where(positive & (low > 0), low, top * 10.0 ** (-2 * _DECADES))
    inside = xp.where(
        positive & (pick < 0.5), bottom * (top / bottom) ** place, low + place * (high - low)
    )
    # Elsewhere they crowd near p0 and thin out; a few change its sign.
    centred = 2 * place - 1
    around = xp.where(p0 == 0, 1, p0) * 10.0 ** (_DECADES * centred * abs(centred))
    around = xp.where(pick < xp.where(p0 == 0, 0.5, 0.15), -around, around)
    around = xp.where(around < lower, 2 * lower - around, around)
    around = xp.where(around > upper, 2 * upper - around, around)
    return xp.where(closed, inside, around)
