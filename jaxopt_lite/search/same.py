"""Optima that the user counts as one: those of one value, or of one key."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .ends import Ends, pick
from .landscape import Landscape

_SAME_KEY = 0.3  # a power of eps, as a share of the largest entry: the ends in a valley scatter so


class Sameness:
    def __init__(self, same: Any, unravel: Callable[[np.ndarray], Any]) -> None:
        if not (same is None or callable(same) or (isinstance(same, str) and same == "value")):
            raise ValueError(f"same must be 'value', a function of x, or None; got {same!r}.")
        self._same, self._unravel, self._keys = same, unravel, dict[bytes, Any]()

    def merged(self, optima: Ends, landscape: Landscape) -> Ends:
        """They come best first, and the best of each group gets all its hits."""
        if self._same is None or len(optima.x) < 2:
            return optima
        if callable(self._same):
            hosts = _first_alike([self._key(x) for x in optima.x], landscape.eps**_SAME_KEY)
        else:
            is_new = np.r_[True, ~landscape.are_level(optima.value[:-1], optima.value[1:])]
            hosts = np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
        kept, groups = np.unique(hosts, return_inverse=True)
        return pick(optima, kept)._replace(hits=np.bincount(groups, optima.hits).astype(np.int64))

    def _key(self, x: np.ndarray) -> np.ndarray:
        if (name := x.tobytes()) not in self._keys:
            self._keys[name] = np.ravel(self._same(self._unravel(x.copy())))
        return np.asarray(self._keys[name])


def _first_alike(keys: list[np.ndarray], tolerance: float) -> np.ndarray:
    """For each, the first that agrees with it: floats to the tolerance, and all else exactly."""
    from scipy.spatial import KDTree

    if any(key.dtype.kind != "f" for key in keys):
        firsts: dict[tuple[Any, ...], int] = {}
        return np.array([firsts.setdefault(tuple(key.tolist()), k) for k, key in enumerate(keys)])
    if len({key.shape for key in keys}) > 1 or not np.isfinite(keys).all():
        raise ValueError("same must return finite numbers, and equally many for each x.")
    points, hosts = np.array(keys), np.full(len(keys), -1)
    tree, reach = KDTree(points), tolerance * np.abs(points).max()
    for k, point in enumerate(points):
        if hosts[k] < 0:
            near = np.array(tree.query_ball_point(point, reach, np.inf))
            hosts[near[hosts[near] < 0]] = k
    return hosts
