"""Work with a name, for which the native back end has better code than its plain translation.

Everywhere else it is the function itself. Differentiating or mapping it drops the name.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..host.jax_version import with_constants, without_constants

T = TypeVar("T")
MARKED = Primitive("jaxopt_lite_marked")
MARKED.multiple_results = True


def marked(name: str, function: Callable[..., T], *operands: Any) -> T:
    """`function(*operands)`. What it closes over comes first among the operands of the equation."""
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*operands)
    program = with_constants(without_constants(closed), ())
    found = MARKED.bind(*closed.consts, *operands, name=name, jaxpr=program)
    result: T = jax.tree.unflatten(jax.tree.structure(shapes), found)
    return result


def _plain(*operands: Any, name: str, jaxpr: Any) -> list[Any]:
    return list(jaxpr_as_fun(jaxpr)(*operands))


def _with_changes(operands: Sequence[Any], changes: Sequence[Any], **params: Any) -> Any:
    moving = [k for k, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def of_those(*moved: Any) -> list[Any]:
        given = dict(enumerate(operands)) | dict(zip(moving, moved))
        return _plain(*given.values(), **params)

    return jax.jvp(of_those, [operands[k] for k in moving], [changes[k] for k in moving])


def _mapped(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    found = jax.vmap(lambda *a: _plain(*a, **params), tuple(axes))(*operands)
    return found, [0] * len(found)


MARKED.def_impl(_plain)
MARKED.def_effectful_abstract_eval(lambda *_, name, jaxpr: (jaxpr.out_avals, jaxpr.effects))
ad.primitive_jvps[MARKED] = _with_changes
batching.primitive_batchers[MARKED] = _mapped
mlir.register_lowering(MARKED, mlir.lower_fun(_plain))
