"""`scipy.spatial.distance`, by NumPy's functions."""

import math
from typing import Any

import numpy as np

from .calls import array, only_if

_METRICS = {
    "euclidean": lambda gaps: np.sqrt(np.sum(gaps**2, axis=-1)),
    "sqeuclidean": lambda gaps: np.sum(gaps**2, axis=-1),
    "cityblock": lambda gaps: np.sum(np.abs(gaps), axis=-1),
    "chebyshev": lambda gaps: np.max(np.abs(gaps), axis=-1),
}


def _points(call: str, metric: Any, *given: Any) -> list[Any]:
    only_if(isinstance(metric, str) and metric in _METRICS, call, f"with the metric {metric!r}")
    points = [array(each, float) for each in given]
    only_if(all(each.ndim == 2 for each in points), call, "unless the points are rows")
    return points


def pdist(X: Any, metric: Any = "euclidean") -> Any:
    (points,) = _points("pdist", metric, X)
    first, second = np.triu_indices(len(points), 1)
    return _METRICS[metric](points[first] - points[second])


def cdist(XA: Any, XB: Any, metric: Any = "euclidean") -> Any:
    """A point's distance from itself has no slope, where that of a square root is NaN."""
    first, second = _points("cdist", metric, XA, XB)
    only_if(first.shape[1] == second.shape[1], "cdist", "for points of two sizes")
    gaps = first[:, None] - second[None]
    is_apart = np.any(gaps != 0, axis=-1)
    return np.where(is_apart, _METRICS[metric](np.where(is_apart[..., None], gaps, 1.0)), 0.0)


def squareform(X: Any) -> Any:
    distances = array(X)
    count = math.isqrt(2 * distances.size) + 1
    is_condensed = distances.shape == (math.comb(count, 2),)
    only_if(is_condensed and count > 1, "squareform", "but from a vector of distances")
    places = np.zeros((count, count), int)
    places[np.triu_indices(count, 1)] = np.arange(distances.size)
    return np.where(np.eye(count, dtype=bool), 0, distances[places + places.T])


FUNCTIONS = {"scipy.spatial.distance": {f.__name__: f for f in (pdist, cdist, squareform)}}
