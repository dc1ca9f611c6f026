"""`vmap` with the lanes on the last axis of every array.

`jax.vmap` keeps moving its axis to the front, where the innermost loop of each XLA kernel is over
a handful of variables. With the lanes last that loop is long, and fills the vector unit or warp.
"""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from ...core.marked import MARKED, unmarked
from ...host.jax_version import PLAIN_CALL, Closed, scan_counts, split_constants
from .primitives import BY_AXIS, ELEMENTWISE, is_known


class LaneArray(NamedTuple):
    array: Any
    own: bool  # it has the extra last axis


_SHORT_SUM, _SMALL_PRODUCT = 32, 256
_MOST_REPEATED_WORK, _FEWEST_BYTES = 6, 256
_FEW_TERMS = 12
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _bind(eqn: Any, *arrays: Any, **changes: Any) -> list[Any]:
    result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params({**eqn.params, **changes}))
    return list(result) if eqn.primitive.multiple_results else [result]


def _kept_apart(arrays: Any) -> Any:
    """XLA makes one kernel of a loop over a few bytes, and fails on a barrier in it."""
    size = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(arrays))
    return lax.optimization_barrier(arrays) if size >= _FEWEST_BYTES else arrays


def _may_not_end(eqn: Any) -> bool:
    return eqn.primitive.name == "while" or any(
        _may_not_end(inner) for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns
    )


def _few_terms(eqn: Any, x: LaneArray) -> list[Array]:
    """Those of a short reduction, which as such would end a fusion."""
    axes = sorted(eqn.params["axes"], reverse=True)
    if not 0 < math.prod(x.array.shape[axis] for axis in axes) <= _FEW_TERMS:
        return []
    terms = [x.array]
    for axis in axes:
        places = range(x.array.shape[axis])
        terms = [lax.index_in_dim(term, k, axis, False) for term in terms for k in places]
    return terms


def _is_one_cheap_turn(test: Closed, body: Closed) -> bool:
    """The loop of `lazy_cond`, unless it holds a long loop or calls the function many times."""
    test, body = (split_constants(program)[0] for program in (test, body))
    ends = body.outvars[0]
    if test.eqns or not isinstance(ends, Literal) or ends.val:
        return False
    return test.outvars[0] is test.invars[-len(body.outvars)] and _is_cheap(body)


def _is_cheap(jaxpr: Jaxpr) -> bool:
    def is_long(eqn: Any) -> bool:
        return bool(
            eqn.primitive.name == "scan" and 0 < eqn.params["unroll"] < eqn.params["length"]
        )

    return all(
        not is_long(eqn) and all(map(_is_cheap, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns
    )


class Lanes:
    """Evaluates jaxprs on `count` problems at once."""

    def __init__(self, count: int, active: Any = True, *, is_straight: bool = False) -> None:
        """A loop does not wait for lanes that are not `active`, where it might never end."""
        self.count, self.active, self._is_straight = count, active, is_straight

    def _only(self, mask: Array) -> "Lanes":
        return Lanes(self.count, self.active & mask, is_straight=self._is_straight)

    def spread(self, value: LaneArray, shape: Sequence[int] | None = None) -> Array:
        """The value with the axis of the lanes, broadcast to `shape` in front of it."""
        rank = np.ndim(value.array) - value.own
        target = (*(np.shape(value.array)[:rank] if shape is None else shape), self.count)
        if value.own and value.array.shape == target:
            return value.array  # type: ignore[no-any-return]
        return lax.broadcast_in_dim(
            value.array, target, (*range(rank), *[len(target) - 1] * value.own)
        )

    def run(self, program: Closed, inputs: Sequence[LaneArray]) -> list[LaneArray]:
        jaxpr, constants = split_constants(program)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values.update((v, LaneArray(c, False)) for v, c in zip(jaxpr.constvars, constants))

        def read(atom: Any) -> LaneArray:
            return LaneArray(atom.val, False) if isinstance(atom, Literal) else values[atom]

        uses = Counter(v for eqn in jaxpr.eqns for v in eqn.invars if not isinstance(v, Literal))
        costs: dict[Any, int] = {}
        for eqn in jaxpr.eqns:
            name, results = eqn.primitive.name, self._equation(eqn, [read(v) for v in eqn.invars])
            cost = sum(costs.get(v, 0) for v in eqn.invars if not isinstance(v, Literal))
            cost = (
                0
                if name in ("while", "dot_general")
                else cost + (name in ELEMENTWISE or name == "jit")
            )
            for variable, result in zip(eqn.outvars, results):
                values[variable], costs[variable] = result, cost
                # XLA would fuse a chain of cheap operations into every one of its readers.
                is_repeated = cost * (uses[variable] - 1) > _MOST_REPEATED_WORK
                if result.own and is_repeated and not self._is_straight:
                    values[variable] = LaneArray(_kept_apart(result.array), True)
                    costs[variable] = 0
        return [read(v) for v in jaxpr.outvars]

    def _equation(self, eqn: Any, inputs: list[LaneArray]) -> list[LaneArray]:
        if not any(value.own for value in inputs):
            return [LaneArray(a, False) for a in self._once(eqn, [value.array for value in inputs])]
        if is_known(eqn):
            # A newer JAX may change what a known parameter holds.
            with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError):
                if (results := self._with_lanes_last(eqn, inputs)) is not None:
                    return results
        return [LaneArray(a, True) for a in self._by_jax(eqn, inputs)]

    def _with_lanes_last(self, eqn: Any, inputs: list[LaneArray]) -> list[LaneArray] | None:
        name, params = eqn.primitive.name, eqn.params
        if name == MARKED.name:
            return self.run(unmarked(eqn), inputs)
        # `vmap` would run a loop inside the last three for the idle lanes too.
        if name in ("jit", "custom_jvp_call") or (
            name in ("remat2", PLAIN_CALL, "custom_vjp_call") and _may_not_end(eqn)
        ):
            return self.run(params["jaxpr" if name in ("jit", "remat2") else "call_jaxpr"], inputs)
        arrays: Sequence[Any] | None = None
        if name in ELEMENTWISE:
            arrays = _bind(eqn, *(self.spread(v, eqn.outvars[0].aval.shape) for v in inputs))
        elif name in _COMBINATIONS:
            arrays = self._reduction(eqn, *inputs)
        elif name in BY_AXIS:
            arrays = _bind(eqn, *map(self.spread, inputs))
        elif rule := getattr(self, f"_{name}", None):
            arrays = rule(eqn, *inputs)
        return None if arrays is None else [LaneArray(a, True) for a in arrays]

    def _by_jax(self, eqn: Any, inputs: list[LaneArray]) -> list[Any]:
        """By `jax.vmap` or, for a primitive that has no rule for that, one lane after another."""
        axes = [-1 if value.own else None for value in inputs]
        with contextlib.suppress(NotImplementedError):
            return jax.vmap(lambda *a: _bind(eqn, *a), axes, -1)(*(v.array for v in inputs))

        def one(lane: Array) -> list[Any]:
            return _bind(eqn, *(v.array[..., lane] if v.own else v.array for v in inputs))

        return [jnp.moveaxis(a, 0, -1) for a in lax.map(one, lax.iota(np.int32, self.count))]

    def _once(self, eqn: Any, arrays: Sequence[Any]) -> list[Any]:
        """Work that all lanes share. A loop is skipped if no lane has reached it."""
        if self.active is True or not _may_not_end(eqn):
            return _bind(eqn, *arrays)
        results: list[Any] = lax.cond(
            jnp.any(self.active),
            lambda: _bind(eqn, *arrays),
            lambda: [jnp.zeros(v.aval.shape, v.aval.dtype) for v in eqn.outvars],
        )
        return results

    def _reduction(self, eqn: Any, x: LaneArray) -> list[Any]:
        """On a CPU, XLA's library is quick only at the sum of one vector for each lane."""
        name = eqn.primitive.name
        is_quick = not self._is_straight and name == "reduce_sum" and x.array.ndim <= 2
        if is_quick or not (terms := _few_terms(eqn, x)):
            return _bind(eqn, x.array)
        total = functools.reduce(_COMBINATIONS[name], terms)
        return [total if self._is_straight else _kept_apart(total)]

    def _broadcast_in_dim(self, eqn: Any, x: LaneArray) -> list[Any]:
        shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
        return [lax.broadcast_in_dim(x.array, (*shape, self.count), (*axes, len(shape)))]

    def _reshape(self, eqn: Any, x: LaneArray) -> list[Any] | None:
        plain = eqn.params["dimensions"] is None
        return [lax.reshape(x.array, (*eqn.params["new_sizes"], self.count))] if plain else None

    def _transpose(self, eqn: Any, x: LaneArray) -> list[Any]:
        return [lax.transpose(x.array, (*eqn.params["permutation"], x.array.ndim - 1))]

    def _slice(self, eqn: Any, x: LaneArray) -> list[Any]:
        starts, limits, strides = (
            eqn.params[k] for k in ("start_indices", "limit_indices", "strides")
        )
        return [lax.slice(x.array, (*starts, 0), (*limits, self.count), strides and (*strides, 1))]

    def _dynamic_slice(self, eqn: Any, x: LaneArray, *starts: LaneArray) -> list[Any] | None:
        if not starts or any(start.own for start in starts):
            return None
        corner = [start.array for start in starts]
        sizes = (*eqn.params["slice_sizes"], self.count)
        zero = np.zeros((), eqn.invars[1].aval.dtype)
        return [lax.dynamic_slice(x.array, (*corner, zero), sizes, allow_negative_indices=False)]

    def _pad(self, eqn: Any, x: LaneArray, fill: LaneArray) -> list[Any] | None:
        config = (*eqn.params["padding_config"], (0, 0, 0))
        return None if fill.own else [lax.pad(x.array, fill.array, config)]

    def _dot_general(self, eqn: Any, a: LaneArray, b: LaneArray) -> list[Any] | None:
        """A small product as a sum of outer products, which is one kernel over all lanes."""
        (summed_a, summed_b), (batch, _) = eqn.params["dimension_numbers"]
        result = eqn.outvars[0].aval
        plain = a.own and b.own and not batch and len(summed_a) == 1 and result.dtype.kind == "f"
        if (
            not plain
            or not isinstance(eqn.params["precision"], tuple | None)  # a named algorithm
            or (a.array.dtype == b.array.dtype and not np.can_cast(a.array.dtype, result.dtype))
            or result.size > _SMALL_PRODUCT
            or not 0 < a.array.shape[summed_a[0]] <= _SHORT_SUM
        ):
            return None
        x, y = _kept_apart((a.array.astype(result.dtype), b.array.astype(result.dtype)))
        rows, columns = x.ndim - 2, y.ndim - 2
        x = lax.expand_dims(jnp.moveaxis(x, summed_a[0], 0), range(1 + rows, 1 + rows + columns))
        y = lax.expand_dims(jnp.moveaxis(y, summed_b[0], 0), range(1, 1 + rows))
        return [
            sum(
                lax.index_in_dim(x, k, 0, False) * lax.index_in_dim(y, k, 0, False)
                for k in range(len(x))
            )
        ]

    def _cond(self, eqn: Any, which: LaneArray, *inputs: LaneArray) -> list[Any] | None:
        branches = eqn.params["branches"]
        if not which.own:
            # Another platform's branch may not compile here, which only JAX's own rule knows.
            if eqn.params.get("branches_platforms") or not _may_not_end(eqn):
                return None
            ways = [lambda b=b: [self.spread(v) for v in self.run(b, inputs)] for b in branches]
            return list(lax.switch(which.array, ways))
        number = jnp.clip(which.array, 0, len(branches) - 1)
        results = [
            map(self.spread, self._only(number == k).run(branch, inputs))
            for k, branch in enumerate(branches)
        ]
        return [
            lax.select_n(jnp.broadcast_to(number, cases[0].shape), *cases)
            for cases in zip(*results)
        ]

    def _while(self, eqn: Any, *inputs: LaneArray) -> list[Any] | None:
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        split = eqn.params["cond_nconsts"]
        start = eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        if test.out_avals[0].shape:
            return None

        def going(carried: Sequence[Array]) -> Array:
            return self.spread(
                self.run(test, [*inputs[:split], *(LaneArray(c, True) for c in carried)])[0]
            )

        def turn(carried: Sequence[Array]) -> list[Array]:
            mask = going(carried)
            inside = self._only(mask)
            after = inside.run(body, [*inputs[split:start], *(LaneArray(c, True) for c in carried)])
            return [jnp.where(mask, self.spread(new), old) for new, old in zip(after, carried)]

        first = [self.spread(v) for v in inputs[start:]]
        if self._is_straight and _is_one_cheap_turn(test, body):
            return turn(first)
        return lax.while_loop(lambda c: jnp.any(going(c) & self.active), turn, first)

    def _scan(self, eqn: Any, *inputs: LaneArray) -> list[Any]:
        params = eqn.params
        fixed, count = scan_counts(eqn)
        rows = inputs[fixed + count :]

        def turn(carried: Sequence[Array], row: Sequence[Array]) -> tuple[list[Array], list[Array]]:
            values = [*inputs[:fixed], *(LaneArray(c, True) for c in carried)]
            values += [LaneArray(a, whole.own) for a, whole in zip(row, rows)]
            after = [self.spread(v) for v in self.run(params["jaxpr"], values)]
            return after[:count], after[count:]

        first = [self.spread(v) for v in inputs[fixed : fixed + count]]
        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        last, stacks = lax.scan(turn, first, [v.array for v in rows], **options)
        return [*last, *stacks]
