"""The intake of bounds in each of the forms that users know."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..core.bounds import Box, Region
from ..core.layout import Layout
from ..engine.program import Rows
from ..host.jax_version import flatten_tree, is_tracer
from .arrays import as_array, as_type, is_array_like, namespace


def as_box(bounds: Any, *, pairs: bool) -> Box | None:
    """A bare sequence holds a (low, high) for each variable if `pairs`, else (lower, upper)."""
    if bounds is None or isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy turns a scalar side into a vector of one.
        return Box(
            *(s[0] if np.shape(s) == (1,) and not pairs else s for s in (bounds.lb, bounds.ub))
        )
    form = "a (low, high) pair for each variable" if pairs else "a pair (lower, upper)"
    try:
        if isinstance(bounds, dict | str):
            raise TypeError
        if pairs:
            lower, upper = zip(*((low, high) for low, high in bounds))
            return Box(_Each(lower), _Each(upper))
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be jl.Box(lower, upper) or {form}; got {bounds!r}."
        ) from None
    return Box(lower, upper)


class _Each(list[Any]):
    """A side with one entry for each of the flattened variables."""


def _filled(side: Any, missing: float) -> Any:
    if isinstance(side, list | tuple):
        return [_filled(entry, missing) for entry in side]
    return missing if side is None else side


def _is_array_side(side: Any) -> bool:
    return (
        side is None
        or isinstance(side, _Each)
        or (type(side) in (list, tuple) and all(map(_is_array_side, side)))
        or is_array_like(side)
    )


def side_array(side: Any, missing: float) -> Any:
    return as_array(_filled(side, missing), "bounds")


def flat_side(side: Any, missing: float, layout: Layout, count: int | None) -> Any:
    """One side with shape (n,), or (count, n) if it differs by problem."""
    if isinstance(side, _Each):
        array = side_array(side, missing)
        if array.shape != (layout.size,):
            raise ValueError(
                f"bounds has {len(side)} (low, high) pairs for {layout.size} variables. Give one "
                "pair of numbers for each, or use jl.Box(lower, upper)."
            )
        return array
    if layout.is_array and not _is_array_side(side):
        raise ValueError(f"x0 is an array, so each side of bounds must be one too; got {side!r}.")
    parts = [side] if layout.is_array else _spread(side, layout)
    leaves = [side_array(part, missing) for part in parts]
    own = any(a.ndim > len(s) and len(a) != 1 for a, s in zip(leaves, layout.shapes))
    batch = () if count is None else (count if own else 1,)
    for leaf, shape in zip(leaves, layout.shapes):
        if not fits(leaf.shape, batch + shape):
            whole = "" if count is None else f" or the batch's {(count, *shape)}"
            raise ValueError(
                f"bounds of shape {leaf.shape} do not broadcast against x's shape {shape}{whole}."
            )
    flat = layout.ravel(namespace(*leaves), leaves, batch)
    return flat[0] if batch and not own else flat


def _spread(side: Any, layout: Layout) -> list[Any]:
    """A side's entry for each leaf of the variables; one entry may stand for a whole subtree."""

    def visit(entry: Any, structure: Any) -> list[Any]:
        children = structure.children()
        if not children or entry is None or (is_array_like(entry) and np.ndim(entry) == 0):
            return [entry] * structure.num_leaves
        entries, top = flatten_tree(entry, lambda v: v is not entry)
        if top.node_data() != structure.node_data() or len(entries) != len(children):
            raise ValueError(
                f"Each side of bounds must be a number or a pytree like x0, {layout.structure}; "
                f"got {side!r}."
            )
        return [leaf for pair in zip(entries, children) for leaf in visit(*pair)]

    return visit(side, layout.structure)


def fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1]))


def make_region(box: Box | None, layout: Layout, count: int | None, dtype: np.dtype[Any]) -> Region:
    if box is None:
        return Region(None, None)
    lower = flat_side(box.lower, -np.inf, layout, count)
    upper = flat_side(box.upper, np.inf, layout, count)
    return checked_region(lower, upper, dtype)


def checked_region(
    lower: Any, upper: Any, dtype: np.dtype[Any], names: Sequence[str] = ()
) -> Region:
    """From flat sides, each with or without a batch axis."""
    if not is_tracer(lower) and not is_tracer(upper):
        lower, upper = np.asarray(lower), np.asarray(upper)
        wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0].tolist())
            low, high = (np.broadcast_to(side, wrong.shape)[place] for side in (lower, upper))
            which = names[place[-1]] if names else f"variable {place[-1]}"
            which += f" of problem {place[0]}" if len(place) > 1 else ""
            raise ValueError(
                f"bounds leave no room for {which}: lower is {low} and upper is {high}. Lower "
                "must not be above upper; use None or inf for no bound."
            )
        lower, upper = _rounded_inward(lower, upper, dtype)
    else:  # a trace cannot raise, so the solve fails instead
        upper = jax.numpy.where(lower <= upper, upper, np.nan)
    return Region(*(Rows(s, dtype) if s.ndim == 2 else as_type(s, dtype) for s in (lower, upper)))


def _rounded_inward(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """The nearest float32 may lie outside the user's box."""
    if dtype == np.float64:
        return lower, upper
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    empty = inner_low > inner_high
    if empty.any():
        return np.where(empty, low, inner_low), np.where(empty, high, inner_high)
    return inner_low, inner_high


def example_from(box: Box) -> Any:
    """Zeros shaped like the variables that a box is meant for."""
    trees = [
        side_array(side, 0)
        if _is_array_side(side)
        else jax.tree.map(lambda v: side_array(v, 0), side, is_leaf=_is_array_side)
        for side in box
    ]
    fuller = max(
        trees,
        key=lambda tree: (
            flatten_tree(tree)[1].num_nodes,
            sum(a.size + a.ndim for a in jax.tree.leaves(tree)),
        ),
    )
    if flatten_tree(trees[0])[1] == flatten_tree(trees[1])[1]:
        fuller = jax.tree.map(lambda a, b: a if a.size + a.ndim >= b.size + b.ndim else b, *trees)
    return jax.tree.map(lambda a: np.zeros(a.shape), fuller)
