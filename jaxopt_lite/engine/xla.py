"""Running a program in XLA: one problem in a loop, or a batch in lanes that are refilled."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from ..core.control import counter, flag
from .program import Stages


def run_loop(stages: Stages, data: Sequence[Any]) -> list[Array]:
    """Solve one problem."""
    step = jaxpr_as_fun(stages.step)
    first = [*jaxpr_as_fun(stages.start)(*data), flag()]
    *state, _ = lax.while_loop(lambda c: ~c[-1], lambda c: list(step(*c[:-1], *data)), first)
    return list(jaxpr_as_fun(stages.finish)(*state, *data))


def _rows_where(mask: Array, yes: Array, no: Array) -> Array:
    return jnp.where(lax.expand_dims(mask, range(1, yes.ndim)), yes, no)


def run_lanes(stages: Stages, lanes: int, data: Sequence[Any], count: Any) -> list[Array]:
    """Solve the first `count` rows. Unlike a `vmap` of the loop, no lane waits for the slowest."""
    rows = next(len(a) for a, batched in zip(data, stages.batched) if batched)
    axes = [0 if batched else None for batched in stages.batched]
    state_axes = [0] * len(stages.start.out_avals)
    start = jax.vmap(jaxpr_as_fun(stages.start), axes)
    step = jax.vmap(jaxpr_as_fun(stages.step), state_axes + axes)
    finish = jax.vmap(jaxpr_as_fun(stages.finish), state_axes + axes)
    # Only what `finish` reads is kept from a lane that is done.
    jaxpr = stages.finish.jaxpr
    read = {id(v) for v in (*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars))}
    kept = [k for k in range(len(state_axes)) if id(jaxpr.invars[k]) in read]

    def own(owners: Array) -> list[Any]:
        picks = jnp.minimum(owners, jnp.maximum(count - 1, 0))
        return [
            a.at[picks].get(mode="promise_in_bounds") if batched else a
            for a, batched in zip(data, stages.batched)
        ]

    def advance(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        owners, fresh, taken, state, ends = carried
        inputs = own(owners)
        state = [_rows_where(fresh, new, old) for new, old in zip(start(*inputs), state)]
        *state, done = step(*state, *inputs)
        ended = done & (owners < count)
        places = jnp.where(ended, owners, rows)
        ends = [end.at[places].set(state[k], mode="drop") for k, end in zip(kept, ends)]
        order = jnp.cumsum(ended, dtype=np.int32)
        owners = jnp.where(ended, taken + order - 1, owners)
        return owners, done, taken + order[-1], state, ends

    def blank(length: int) -> list[Array]:
        return [jnp.zeros((length, *a.shape), a.dtype) for a in stages.start.out_avals]

    final = blank(rows)
    owners, fresh = jnp.arange(lanes, dtype=np.int32), jnp.ones(lanes, bool)
    first = (owners, fresh, counter(lanes), blank(lanes), [final[k] for k in kept])
    ends = lax.while_loop(lambda carried: jnp.any(carried[0] < count), advance, first)[-1]
    for k, end in zip(kept, ends):
        final[k] = end
    return list(finish(*final, *data))
