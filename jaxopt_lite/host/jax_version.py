"""All that depends on the version of JAX.

Since 0.11 a `Jaxpr` holds its own constants and `ClosedJaxpr` is another name for it, and `scan`
describes its operands by trees in place of counts. Newer versions also keep some functions, such
as `searchsorted`, as one composite equation until they are compiled.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, get_opaque_trace_state, primitives

from .private import is_as_known

# A jaxpr with the values of its constants, as `jax.make_jaxpr` gives it.
Closed = Any
_CLOSED: Any = getattr(core, "ClosedJaxpr", Jaxpr)

PLAIN_CALL = str(getattr(getattr(primitives, "closed_call_p", None), "name", "eval_jaxpr"))
SCAN_PARAMETERS = "jaxpr reverse length unroll num_consts num_carry ft_in ft_out"
COMPOSITE = "call_hi_primitive"


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def has_tracer(tree: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_being_traced() -> bool:
    """Whether the caller is inside `jax.jit`, `jax.vmap`, `jax.grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != get_opaque_trace_state())


def flatten_tree(tree: Any, is_leaf: Any = None) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf)


def is_jaxpr(value: Any) -> bool:
    """With its constants or without."""
    return isinstance(value, (Jaxpr, _CLOSED))


def split_constants(program: Closed | Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """A jaxpr, which may refer to the constants still, and a value for each of its `constvars`."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def without_constants(program: Closed) -> Jaxpr:
    """A jaxpr that takes the constants as its first inputs, and does not keep them alive."""
    jaxpr, _ = split_constants(program)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    opened: Jaxpr = jaxpr.replace(constvars=[], invars=inputs, debug_info=names)
    return opened


def with_constants(jaxpr: Jaxpr, constants: Sequence[Any]) -> Closed:
    """The reverse: the first inputs of `jaxpr` take these values."""
    first, rest = jaxpr.invars[: len(constants)], jaxpr.invars[len(constants) :]
    if _CLOSED is Jaxpr:
        return jaxpr.replace(constvars=first, invars=rest, consts=list(constants))
    return _CLOSED(jaxpr.replace(constvars=first, invars=rest), list(constants))


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many of the next are carried."""
    if "ft_in" not in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def expand_composite(eqn: JaxprEqn) -> Closed:
    """The simpler operations that JAX itself would compile in its place."""
    primitive: Any = eqn.primitive
    if not is_as_known("JAX's to_lojax", lambda: primitive.to_lojax and eqn.params["_prim"]):
        raise NotImplementedError("a composite operation cannot be opened")
    operands = (atom.aval for atom in eqn.invars)
    return jax.make_jaxpr(lambda *a: primitive.to_lojax(*a, **eqn.params))(*operands)


def composite_name(eqn: JaxprEqn) -> str | None:
    """In lower case, as that of the function which made it. None if that is not known."""
    is_known = eqn.primitive.name == COMPOSITE and "_prim" in eqn.params
    return type(eqn.params["_prim"]).__name__.lower() if is_known else None


def varying_axes(value: Any) -> frozenset[Any]:
    """Those of a `shard_map` over which it differs."""
    return frozenset(jax.typeof(value).manual_axis_type.varying)


def like_in_rows(aval: Any, shape: tuple[Any, ...], dtype: Any) -> Any:
    """Another shape on the same mesh, whole on each device, and varying as `aval` does."""
    sharding = aval.sharding.update(spec=jax.sharding.PartitionSpec())
    return aval.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def plain_aval(aval: Any) -> Any:
    return aval.update(manual_axis_type=jax.core.ShapedArray((), float).manual_axis_type)


class LoweringTarget(NamedTuple):
    platforms: tuple[str, ...]
    is_exported: bool
    shards: int  # the devices over which XLA may split an array


def lowering_target(context: Any) -> LoweringTarget:
    module = context.module_context
    return LoweringTarget(
        tuple(module.platforms),
        module.lowering_parameters.for_export,
        getattr(module.axis_context, "num_devices", 1),
    )


def as_pruning_rule(rule: Callable[[list[bool], JaxprEqn], Any]) -> Callable[..., Any]:
    """A newer JAX passes the live inputs between the used outputs and the equation."""
    return lambda used, *others: rule(used, others[-1])


def has_started_xla() -> bool:
    """No public function tells without starting it."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    started = getattr(bridge, "_backends", None)
    return bool(started) if is_as_known("JAX's _backends", lambda: started is not None) else True
