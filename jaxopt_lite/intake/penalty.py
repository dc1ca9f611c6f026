"""The intake of `l1=`."""

from typing import Any

import numpy as np

from ..core.layout import Layout
from ..engine.program import Rows
from ..host.jax_version import is_tracer
from .arrays import as_array, as_type, is_array_like
from .bounds import flat_side


def by_problem(l1: Any, batch: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """An array of the batch's shape has a weight for each problem, unless that is x's too."""
    if not is_array_like(l1):
        return l1
    array = as_array(l1, "l1")
    return array.reshape(batch + (1,) * len(shape)) if array.shape == batch != shape else array


def checked_weights(weights: Any, dtype: np.dtype[Any]) -> Any:
    """From shape (n,) or (count, n)."""
    if not is_tracer(weights) and not np.all((weights >= 0) & (weights < np.inf)):
        raise ValueError("l1 must hold finite weights that are not negative; 0 is no penalty.")
    return Rows(weights, dtype) if weights.ndim == 2 else as_type(weights, dtype)


def read_l1(l1: Any, layout: Layout, count: int | None, dtype: np.dtype[Any]) -> Any:
    if l1 is None:
        return None
    if count is not None and layout.is_array:
        l1 = by_problem(l1, (count,), layout.shapes[0])
    try:
        return checked_weights(flat_side(l1, 0.0, layout, count), dtype)
    except ValueError as error:
        raise ValueError(
            str(error).replace("bounds", "l1").replace("ach side of ", "ach entry of ")
        ) from None
