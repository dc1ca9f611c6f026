"""A function that was traced in float32, computed in float64.

Its constants keep the digits that they had, so it is the same function, without the rounding and
the narrow range of its steps.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from ..core.marked import MARKED, unmarked
from ..engine.program import Rows
from ..host.jax_version import PLAIN_CALL, Closed, scan_counts, split_constants

_WIDER = {np.dtype("f4"): np.dtype("f8"), np.dtype("c8"): np.dtype("c16")}
NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
_TYPE_PARAMETERS = ("dtype", "new_dtype", "out_dtype", "preferred_element_type")
# What these do depends on the bits of their operands, or is not ours to see.
_STAY_NARROW = (
    "bitcast_convert_type",
    "reduce_precision",
    "nextafter",
    "callback",
    "call_hi",
    "ffi",
)
_BLURRED = 1e-5  # of the range of an array: about 100 roundings of values that are as large as it
_SCATTERS = {"scatter-add": lax.scatter_add, "scatter-mul": lax.scatter_mul}


def _converted(value: Any, types: dict[Any, Any]) -> Any:
    dtype = getattr(value, "dtype", None)
    return jnp.asarray(value, types[dtype]) if dtype in types else value


def widened_data(tree: Any) -> Any:
    """With float64 in place of float32. Rows are converted when they are read."""

    def widened(leaf: Any) -> Any:
        if (dtype := _WIDER.get(leaf.dtype)) is None:
            return leaf
        return Rows(leaf.array, dtype) if isinstance(leaf, Rows) else np.asarray(leaf, dtype)

    return jax.tree.map(widened, tree)


@dataclasses.dataclass(frozen=True)
class Widened:
    narrow: Callable[[Array, Any], Any]

    def __call__(self, x: Array, operands: Sequence[Any]) -> Any:
        return _in_float64(lambda x, *rest: [self.narrow(x, rest)], x, *operands)[0]


def _in_float64(function: Callable[..., Any], *values: Any) -> list[Any]:
    with jax.enable_x64(False):
        narrower = jax.dtypes.canonicalize_dtype
        shapes = [jax.ShapeDtypeStruct(v.shape, narrower(v.dtype)) for v in values]
        program = jax.make_jaxpr(function)(*shapes)
    return _run(program, *values)


def retyped(
    program: Closed,
    inputs: Sequence[Any],
    types: dict[Any, Any],
    equation: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
) -> list[Any]:
    """The program with its constants in other `types`. `equation` evaluates each of its own."""
    jaxpr, constants = split_constants(program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update((v, _converted(c, types)) for v, c in zip(jaxpr.constvars, constants))

    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            dtype = getattr(atom.aval, "dtype", None)
            return _converted(np.asarray(atom.val, dtype), types)
        return values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, equation(eqn, [read(v) for v in eqn.invars])))
    return [jnp.asarray(read(v)) for v in jaxpr.outvars]


def _run(program: Closed, *inputs: Any) -> list[Any]:
    return retyped(program, inputs, _WIDER, _equation)


def bound_in(types: dict[Any, Any], eqn: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    params = eqn.params
    changed = {n: types.get(params[n], params[n]) for n in _TYPE_PARAMETERS if n in params}
    return _bound(eqn, params | changed, *inputs)


def _bound(eqn: JaxprEqn, params: dict[str, Any], *inputs: Any) -> list[Any]:
    outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def _equation(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "remat2", PLAIN_CALL):
        return _run(params["call_jaxpr" if name == PLAIN_CALL else "jaxpr"], *inputs)
    if eqn.primitive is MARKED:
        return _run(unmarked(eqn), *inputs)
    if name in _CONTROL:
        return _CONTROL[name](eqn, inputs)
    if name in _SCATTERS:
        options = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
        return [_SCATTERS[name](*inputs, **{option: params[option] for option in options})]
    if list(jaxprs_in_params(params)) or any(part in name for part in _STAY_NARROW):
        outputs = _bound(eqn, params, *(_converted(v, NARROWER) for v in inputs))
        return [_converted(v, _WIDER) for v in outputs]
    return bound_in(_WIDER, eqn, inputs)


def _custom_jvp(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    @jax.custom_jvp
    def function(*values: Any) -> list[Any]:
        return _run(eqn.params["call_jaxpr"], *values)

    def rule(values: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        given = list(enumerate(tangents))[eqn.params.get("num_consts", 0) :]
        moving = {k: d for k, d in given if not isinstance(d, SymbolicZero) and d.dtype in NARROWER}

        def narrow_tangents(*both: Any) -> list[Any]:
            def of_moving(*moved: Any) -> list[Any]:
                places = dict(zip(moving, moved))
                return _bound(
                    eqn, eqn.params, *(places.get(k, both[k]) for k in range(len(values)))
                )

            changes: list[Any] = jax.jvp(
                of_moving, [both[k] for k in moving], list(both[len(values) :])
            )[1]
            return changes

        return function(*values), _in_float64(narrow_tangents, *values, *moving.values())

    function.defjvp(rule, symbolic_zeros=True)
    return function(*inputs)


def _scan(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    (fixed, count), params = scan_counts(eqn), eqn.params

    def body(carried: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _run(params["jaxpr"], *inputs[:fixed], *carried, *rows)
        return outputs[:count], outputs[count:]

    first, rows = inputs[fixed : fixed + count], inputs[fixed + count :]
    last, stacked = lax.scan(body, first, rows, params["length"], params["reverse"])
    return [*last, *stacked]


def _while(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    params = eqn.params
    tests, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carried: _run(params["cond_jaxpr"], *inputs[:tests], *carried)[0],
        lambda carried: _run(params["body_jaxpr"], *inputs[tests:start], *carried),
        inputs[start:],
    )


def _cond(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    branches = [functools.partial(_run, branch) for branch in eqn.params["branches"]]
    outputs: list[Any] = lax.switch(inputs[0], branches, *inputs[1:])
    return outputs


_CONTROL = {"custom_jvp_call": _custom_jvp, "scan": _scan, "while": _while, "cond": _cond}


def loses_digits(array: np.ndarray) -> bool:
    """Whether rounding to float32 would blur the differences between its entries."""
    values = array[np.abs(array) < np.finfo(np.float32).max].astype(float)
    if not values.size:
        return False
    error, spread = np.abs(values - values.astype(np.float32)).max(), np.ptp(values)
    return bool(error > _BLURRED * spread > 0 or (array.dtype.kind in "iu" and error > 0 == spread))
