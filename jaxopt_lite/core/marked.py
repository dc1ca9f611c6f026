"""Work with a name, for which the native back end has better code than its plain translation.

Everywhere else it is the function itself. Differentiating or mapping it drops the name.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..host.jax_version import Closed, with_constants, without_constants

T = TypeVar("T")
MARKED = Primitive("jaxopt_lite_marked")
MARKED.multiple_results = True
# An integration is too much code to repeat for each row of a user's `vmap`, so it keeps its name.
INTEGRATION = "integration"


class Mapping(NamedTuple):
    """The work is done for each row: by `vmap` in XLA, and by a loop in native code."""

    length: int
    has_rows: tuple[bool, ...]  # for each operand
    shared: int  # so many first results are the same for all rows, and have none


def _bound(name: str, closed: Closed, operands: Sequence[Any], over: Mapping | None) -> list[Any]:
    program = with_constants(without_constants(closed), ())
    return list(MARKED.bind(*closed.consts, *operands, name=name, jaxpr=program, over=over))


def marked(name: str, function: Callable[..., T], *operands: Any) -> T:
    """`function(*operands)`. What it closes over comes first among the operands of the equation."""
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*operands)
    found = _bound(name, closed, jax.tree.leaves(operands), None)
    result: T = jax.tree.unflatten(jax.tree.structure(shapes), found)
    return result


def for_each_row(function: Callable[..., Any], *rows: Any) -> Any:
    """`jax.vmap(function, out_axes=(None, 0))(*rows)`."""
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*one)
    leaves = jax.tree.leaves(rows)
    has_rows = (False,) * len(closed.consts) + (True,) * len(leaves)
    over = Mapping(len(leaves[0]), has_rows, len(jax.tree.leaves(shapes[0])))
    return jax.tree.unflatten(jax.tree.structure(shapes), _bound("rows", closed, leaves, over))


def _plain(*operands: Any, name: str, jaxpr: Any, over: Mapping | None) -> list[Any]:
    if over is None:
        return list(jaxpr_as_fun(jaxpr)(*operands))
    given = tuple(0 if has_rows else None for has_rows in over.has_rows)
    found = [None if k < over.shared else 0 for k in range(len(jaxpr.out_avals))]
    return list(jax.vmap(jaxpr_as_fun(jaxpr), given, found)(*operands))


def unmarked(eqn: JaxprEqn) -> Closed:
    """The plain program of such an equation."""
    if eqn.params["over"] is None:
        return eqn.params["jaxpr"]
    return jax.make_jaxpr(functools.partial(_plain, **eqn.params))(*(v.aval for v in eqn.invars))


def _types(*_: Any, name: str, jaxpr: Any, over: Mapping | None) -> Any:
    avals = list(jaxpr.out_avals)
    if over is not None:
        rest = avals[over.shared :]
        avals[over.shared :] = (
            jax.core.ShapedArray((over.length, *a.shape), a.dtype) for a in rest
        )
    return avals, jaxpr.effects


def _with_changes(operands: Sequence[Any], changes: Sequence[Any], **params: Any) -> Any:
    moving = [k for k, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def of_those(*moved: Any) -> list[Any]:
        given = dict(enumerate(operands)) | dict(zip(moving, moved))
        return _plain(*given.values(), **params)

    return jax.jvp(of_those, [operands[k] for k in moving], [changes[k] for k in moving])


def _mapped(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    if params["name"] == INTEGRATION and params["over"] is None:
        rows = [a if k is None else jax.numpy.moveaxis(a, k, 0) for a, k in zip(operands, axes)]
        length = next(len(a) for a, k in zip(rows, axes) if k is not None)
        over = Mapping(length, tuple(k is not None for k in axes), 0)
        found = MARKED.bind(*rows, **{**params, "over": over})
    else:
        found = jax.vmap(lambda *a: _plain(*a, **params), tuple(axes))(*operands)
    return found, [0] * len(found)


MARKED.def_impl(_plain)
MARKED.def_effectful_abstract_eval(_types)
ad.primitive_jvps[MARKED] = _with_changes
batching.primitive_batchers[MARKED] = _mapped
mlir.register_lowering(MARKED, mlir.lower_fun(_plain))
