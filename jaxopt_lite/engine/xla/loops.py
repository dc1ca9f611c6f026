"""Running a program in XLA: one problem in a loop, or a batch in lanes that are refilled."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from ...core.control import counter, flag
from ...host.jax_version import split_constants
from ..program import Stages
from .lane_axis import LaneArray, Lanes
from .style import Style


def run_loop(stages: Stages, data: Sequence[Any]) -> list[Array]:
    """Solve one problem. Its steps may be long, so none is wasted."""
    step = jaxpr_as_fun(stages.step)
    first = [*jaxpr_as_fun(stages.start)(*data), flag()]
    *state, _ = lax.while_loop(lambda c: ~c[-1], lambda c: list(step(*c[:-1], *data)), first)
    return list(jaxpr_as_fun(stages.finish)(*state, *data))


def run_lanes(stages: Stages, style: Style, data: Sequence[Any], counts: Any) -> list[Array]:
    """Solve the first `counts[0]` rows. Unlike under `vmap`, no lane waits for another."""
    rows = next(len(a) for a, batched in zip(data, stages.batched) if batched)
    width, count = min(style.lanes, rows), counts[0]
    lanes, everyone = Lanes(width, is_straight=style.is_straight), Lanes(rows)
    # Only what `finish` reads is kept from a lane that is done.
    jaxpr, avals = split_constants(stages.finish)[0], stages.start.out_avals
    read = {id(v) for v in (*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars))}
    kept = [k for k in range(len(avals)) if id(jaxpr.invars[k]) in read]

    def inputs(pick: Callable[[Array], Array]) -> list[LaneArray]:
        return [
            LaneArray(jnp.moveaxis(pick(a), 0, -1) if batched else a, batched)
            for a, batched in zip(data, stages.batched)
        ]

    def advance(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        owners, fresh, taken, state, ends = carried
        picks = jnp.minimum(owners, jnp.maximum(count - 1, 0))
        given = inputs(lambda a: a.at[picks].get(mode="promise_in_bounds"))
        firsts = map(lanes.spread, lanes.run(stages.start, given))
        before = [LaneArray(jnp.where(fresh, new, old), True) for new, old in zip(firsts, state)]
        *state, done = map(lanes.spread, lanes.run(stages.step, before + given))
        ended = done & (owners < count)
        places = jnp.where(ended, owners, rows)
        ends = [
            end.at[places].set(jnp.moveaxis(state[k], -1, 0), mode="drop")
            for k, end in zip(kept, ends)
        ]
        order = jnp.cumsum(ended, dtype=np.int32)
        owners = jnp.where(ended, taken + order - 1, owners)
        return owners, done, taken + order[-1], state, ends

    blank = [jnp.zeros((*a.shape, width), a.dtype) for a in avals]
    ends = [jnp.zeros((rows, *avals[k].shape), avals[k].dtype) for k in kept]
    first = (jnp.arange(width, dtype=np.int32), jnp.ones(width, bool), counter(width), blank, ends)
    ends = lax.while_loop(lambda c: jnp.any(c[0] < count), advance, first)[-1]
    final = [LaneArray(jnp.zeros(a.shape, a.dtype), False) for a in avals]
    for k, end in zip(kept, ends):
        final[k] = LaneArray(jnp.moveaxis(end, 0, -1), True)
    outputs = everyone.run(stages.finish, final + inputs(lambda a: a))
    return [jnp.moveaxis(everyone.spread(value), -1, 0) for value in outputs]


def row_mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


def run_on_devices(
    stages: Stages, run: Callable[..., list[Array]], mesh: Mesh, data: Sequence[Any], counts: Any
) -> list[Array]:
    """`run` on an equal share of the rows for each device, of which it solves its count."""
    rows, shared = PartitionSpec("rows"), PartitionSpec()
    return jax.shard_map(
        run,
        mesh=mesh,
        in_specs=([rows if batched else shared for batched in stages.batched], rows),
        out_specs=rows,
        check_vma=False,  # nothing is exchanged, and each loop ends when it will
    )(list(data), counts)
