"""From nodes to JAX's operations."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..errors import TooFewDigitsError
from ..widened import loses_digits
from .nodes import CONSTANT, INPUT, JOIN, PICK, Shape, Term, is_in_order, needed, origin
from .tape import Tape

_FEW_RUNS = 8


def solve_type(dtype: Any, tape: Tape) -> Any:
    """All floats take the precision of the solve."""
    if dtype is None or tape.is_exact:
        return dtype
    if dtype.kind in "fc":
        return tape.dtype if dtype.kind == "f" else np.result_type(tape.dtype, np.complex64)
    return jax.dtypes.canonicalize_dtype(dtype)


def converted(value: Any, dtype: Any) -> Any:
    if dtype is None or (value.dtype == dtype and not getattr(value, "weak_type", False)):
        return value
    return lax.convert_element_type(value, dtype)


def _constant(node: Term, tape: Tape) -> Any:
    dtype = solve_type(node.dtype, tape)
    if dtype.itemsize < node.dtype.itemsize and not tape.loose and node.dtype.kind != "c":
        narrow = node.value.astype(dtype)
        is_lost = (
            np.any(narrow != node.value)
            if dtype.kind != "f"
            else node.shape and loses_digits(node.value)
        )
        if is_lost:
            raise TooFewDigitsError("a constant needs more digits than 32 bits hold")
    # A copy, since JAX ties an array that it has converted to one precision.
    return np.array(node.value, dtype)[()]


def replayed(roots: Sequence[Term], tape: Tape) -> list[Any]:
    known = tape.known

    def value_of(node: Term) -> Any:
        if node not in known and node.op is PICK:
            source, positions = origin(node)
            assert positions is not None
            known[node] = picked(known[source], positions)
        return known[node]

    for node in needed(roots, known):
        if node.op is CONSTANT:
            known[node] = _constant(node, tape)
        elif node.op is INPUT:
            known[node] = converted(node.value, solve_type(node.dtype, tape))
        elif node.op is JOIN:
            known[node] = _joined(node.args, known)
        elif node.op is not PICK:
            found = node.op.function(*map(value_of, node.args), **dict(node.op.params))
            known[node] = converted(found, solve_type(node.dtype, tape))
    return [jnp.asarray(value_of(root)) for root in roots]


def _joined(parts: Sequence[Term], known: dict[Term, Any]) -> Any:
    """Neighbours that come from one node, as the turns of a rolled loop do, are taken at once."""
    pieces = []
    for source, group in itertools.groupby(map(origin, parts), lambda found: found[0]):
        each = [np.arange(source.size) if p is None else np.ravel(p) for _, p in group]
        pieces.append(picked(known[source], np.concatenate(each)))
    return jnp.concatenate(pieces)


def picked(array: Any, positions: Any) -> Any:
    """`array.ravel()[positions]`, by slices where they can say it, since those cost nothing."""
    array, positions = jnp.asarray(array), np.asarray(positions)
    if positions.size == array.size and is_in_order(positions):
        return array.reshape(positions.shape)
    views = [array.shape, (array.size,)] + [positions.shape[::-1]] * (positions.size == array.size)
    for shape in dict.fromkeys(views):
        if (found := _sliced(array, shape, positions)) is not None:
            return found
    flat = positions.reshape(-1)
    runs = np.split(flat, np.flatnonzero(np.diff(flat) != 1)[:_FEW_RUNS] + 1)
    if len(runs) <= _FEW_RUNS:
        parts = [array.reshape(-1)[run[0] : run[-1] + 1] for run in runs]
        return jnp.concatenate(parts).reshape(positions.shape)
    return array.reshape(-1).at[positions.astype(np.int32)].get(mode="promise_in_bounds")


def _sliced(array: Any, shape: Shape, positions: np.ndarray) -> Any:
    """None unless each axis of the result steps evenly along one axis of `shape`, or repeats."""
    first = int(positions.flat[0])
    starts, steps, lengths = (
        list(np.unravel_index(first, shape)),
        [1] * len(shape),
        [1] * len(shape),
    )
    expected, sources = np.full((), first), {}
    for axis, length in enumerate(positions.shape):
        if length == 1 or not (stride := int(positions.take(1, axis).flat[0]) - first):
            continue
        change = np.subtract(np.unravel_index(first + stride, shape), starts)
        (along, *others) = np.flatnonzero(change).tolist()
        if (
            others
            or along in sources
            or not 0 <= starts[along] + change[along] * (length - 1) < shape[along]
        ):
            return None
        sources[along], steps[along], lengths[along] = axis, int(change[along]), length
        expected = expected + stride * np.arange(length).reshape(
            -1, *[1] * (positions.ndim - axis - 1)
        )
    if not np.all(expected == positions):
        return None
    ends = [(int(s), int(s) + step * (n - 1)) for s, step, n in zip(starts, steps, lengths)]
    limits = [min(pair) for pair in ends], [max(pair) + 1 for pair in ends]
    part = array.reshape(shape)
    if math.prod(lengths) < array.size:
        part = lax.slice(part, *limits, list(map(abs, steps)) if set(steps) - {1, -1} else None)
    if backward := [along for along, step in enumerate(steps) if step < 0]:
        part = lax.rev(part, backward)
    axes = [sources[along] for along in sorted(sources)]
    part = part.reshape([positions.shape[axis] for axis in axes])
    part = part if axes == sorted(axes) else part.transpose(np.argsort(axes))
    return (
        part
        if len(axes) == positions.ndim
        else lax.broadcast_in_dim(part, positions.shape, sorted(axes))
    )
