"""The operation and its rules. Each output has a row for each problem.

The last output says where the rows were computed, which is known only once they are lowered.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec

from ...engine.program import ROWS_OPERATION
from ...host.jax_version import as_pruning_rule, like_in_rows, varying_axes
from .lowering import lower_for_any, lower_for_cpu
from .work import Mask, RowFunction, Work, floats, kept, merged

ROWS = Primitive(ROWS_OPERATION)
ROWS.multiple_results = True
# Entries. Beyond them, the gradient by an operand that all rows share is not held for each row.
_MOST_COPIES = 1 << 24


def apply(work: Work, arrays: Sequence[Any], batched: Mask, count: Any) -> list[Any]:
    varying = frozenset().union(*map(varying_axes, arrays))
    arrays = [
        lax.pcast(a, tuple(lacks), to="varying") if (lacks := varying - varying_axes(a)) else a
        for a in arrays
    ]
    shardings = (jax.typeof(a).sharding for a in kept(arrays, batched))
    if (split := next((s for s in shardings if s.spec[0] is not None), None)) is None:
        return list(ROWS.bind(*arrays, work=work, batched=batched, count=count))

    def on_each_device(*arrays: Any) -> list[Any]:
        return apply(work, arrays, batched, len(arrays[batched.index(True)]))

    rows, names = PartitionSpec(split.spec[0]), split.spec[0]
    specs = tuple(rows if own else PartitionSpec() for own in batched)
    arrays = [jax.sharding.reshard(a, split.update(spec=s)) for a, s in zip(arrays, specs)]
    axes = set(names) if isinstance(names, tuple) else {names}
    solve = jax.shard_map(
        on_each_device, mesh=split.mesh, in_specs=specs, out_specs=rows, axis_names=axes
    )
    return list(solve(*arrays))


def _shapes(*avals: Any, work: Work, batched: Mask, count: Any) -> list[Any]:
    outputs = (*work.outputs, ((), np.dtype(np.int32)))
    return [like_in_rows(avals[0], (count, *shape), dtype) for shape, dtype in outputs]


@functools.lru_cache(64)
def _compiled(**params: Any) -> Any:
    return jax.jit(functools.partial(ROWS.bind, **params))


def _at_once(*arrays: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _compiled(**params)(*arrays)


def _in_one_batch(
    arrays: Sequence[Any], axes: Sequence[int | None], *, work: Work, batched: Mask, count: Any
) -> tuple[list[Any], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes) if axis is not None)

    def in_rows(array: Any, axis: int | None, own: bool) -> Any:
        if axis is None and not own:
            return array
        array = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        array = array if own else array[:, None]
        row = array.shape[2:]
        return jnp.broadcast_to(array, (size, count, *row)).reshape(size * count, *row)

    joined = tuple(own or axis is not None for axis, own in zip(axes, batched))
    found = apply(work, list(map(in_rows, arrays, axes, batched)), joined, size * count)
    return [a.reshape(size, count, *a.shape[1:]) for a in found], [0] * len(found)


def _zero_change(value: Any) -> Any:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def _with_changes(
    arrays: Sequence[Any], changes: Sequence[Any], *, work: Work, batched: Mask, count: Any
) -> tuple[list[Any], list[Any]]:
    found = apply(work, arrays, batched, count)
    moving = tuple(not isinstance(change, ad.Zero) for change in changes)
    operands = (*found[:-1], *arrays, *kept(changes, moving))
    rows = (True,) * len(work.outputs) + batched + kept(batched, moving)
    moved, is_float = apply(work.pushed(moving), operands, rows, count)[:-1], floats(work.outputs)
    still = [_zero_change(a) for a, moves in zip(found, is_float) if not moves]
    return found, [*merged(is_float, moved, still), _zero_change(found[-1])]


def _transposed(
    pulls: Sequence[Any], *arrays: Any, work: RowFunction, batched: Mask, count: Any
) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arrays))
    given = tuple(not isinstance(pull, ad.Zero) for pull in pulls[:-1])
    if not any(given):
        return [None] * len(arrays)
    is_known, pulls = [not flag for flag in linear], kept(pulls[:-1], given)
    avals, own = [a.aval for a in kept(arrays, linear)], kept(batched, linear)
    known, shapes = (
        kept(arrays, is_known),
        tuple((a.shape[k:], a.dtype) for a, k in zip(avals, own)),
    )
    shared = sum(math.prod(shape) for (shape, _), k in zip(shapes, own) if not k)
    if isinstance(count, int) and shared * count > _MOST_COPIES:

        def forward(*changes: Any) -> list[Any]:
            return work.only(given).inline(merged(linear, changes, known), batched, count)

        found = list(jax.linear_transpose(forward, *map(ad.zeros_like_aval, avals))(list(pulls)))
    else:
        rows = kept(batched, is_known) + (True,) * len(pulls)
        each = apply(work.pulled(linear, shapes, given), (*known, *pulls), rows, count)
        found = [a if k else a.sum(axis=0) for a, k in zip(each, own)]
    return merged(linear, found, [None] * len(known))


def _without_unused(used: list[bool], eqn: Any) -> tuple[list[bool], Any]:
    """The change of a covariance costs more than all the others, and is seldom wanted."""
    work = eqn.params["work"]
    if not any(used):
        return [False] * len(eqn.invars), None
    if isinstance(work, RowFunction) and any(used[:-1]):
        params = {**eqn.params, "work": work.only(tuple(used[:-1]))}
        eqn = eqn.replace(params=params, outvars=list(kept(eqn.outvars, [*used[:-1], True])))
    return [True] * len(eqn.invars), eqn


ROWS.def_impl(_at_once)
ROWS.def_abstract_eval(_shapes)
batching.primitive_batchers[ROWS] = _in_one_batch
ad.primitive_jvps[ROWS] = _with_changes
ad.primitive_transposes[ROWS] = _transposed
partial_eval.dce_rules[ROWS] = as_pruning_rule(_without_unused)
mlir.register_lowering(ROWS, lower_for_any)
mlir.register_lowering(ROWS, lower_for_cpu, platform="cpu")
