"""A long jaxpr with its loops rolled, for a function in JAX that loops in Python."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Var

from ...host.jax_version import Closed, is_tracer, split_constants
from ...science.ode.effort import integrated, loop_and_setup
from ...science.sensitivities import unchanged
from ..fingerprint import Fingerprint
from .cells import cells_of, node_of
from .nodes import CONSTANT, INPUT, Op, Term, constant
from .replay import replayed
from .rolling import part_of
from .sharing import condense
from .subroutines import with_setup
from .tape import Tape, recording


def _slice(params: Any, cells: Any) -> Any:
    steps = params["strides"] or [1] * cells.ndim
    return [cells[(*map(slice, params["start_indices"], params["limit_indices"], steps), ...)]]


# What these primitives do to the cells of their operands.
_MOVES: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "concatenate": lambda params, *cells: [np.concatenate(cells, params["dimension"])],
    "stack": lambda params, *cells: [np.stack(cells, params["axis"])],
    "unstack": lambda params, *cells: list(np.moveaxis(cells[0], params["axis"], 0)),
}
_KEEP_THE_ORDER = ("squeeze", "broadcast_in_dim", "reshape")


class _Equation:
    """Does what an equation does. Those that do the same are equal."""

    def __init__(self, eqn: JaxprEqn, key: Any) -> None:
        self._eqn, self._key, self._hash = eqn, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Equation) and self._key == other._key

    def __call__(self, *operands: Any) -> Any:
        primitive = self._eqn.primitive
        return primitive.bind(*operands, **primitive.get_bind_params(self._eqn.params))


def _moved(eqn: Any, args: Sequence[Term], tape: Tape) -> list[Any] | None:
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    if name in _MOVES:
        return _MOVES[name](eqn.params, *(cells_of(arg, tape) for arg in args))  # type: ignore[no-any-return]
    if name in _KEEP_THE_ORDER and args[0].size == np.prod(shape):
        is_transposed = name == "reshape" and eqn.params["dimensions"] is not None
        return None if is_transposed else [cells_of(args[0], tape).reshape(shape)]
    if name == "dynamic_slice" and all(arg.op is CONSTANT for arg in args[1:]):
        starts = np.clip([arg.value for arg in args[1:]], 0, np.subtract(args[0].shape, shape))
        return [cells_of(args[0], tape)[tuple(map(slice, starts, starts + shape))]]
    return None


def _integration(
    loop: Any, setup: Any, inputs: list[Term], aval: Any, describer: Fingerprint, tape: Tape
) -> Term:
    """Many doses, say, that move with one lag should cost the derivatives of one number."""
    # A setup is compared by its operations, which would not show that a rule had changed.
    if setup is unchanged and not describer.has_users_rule:
        setup, inputs = with_setup(inputs)
    op = Op(integrated, (("loop", loop), ("setup", setup)))
    found = tape.add(op, tuple(inputs), aval.shape, aval.dtype)
    found.is_loop = True
    return found


def _nodes(eqn: Any, args: list[Term], describer: Fingerprint, tape: Tape) -> list[Term]:
    if (cells := _moved(eqn, args, tape)) is not None:
        return [node_of(part, args[0].dtype, tape) for part in cells]
    if (call := loop_and_setup(eqn)) is not None:
        return [_integration(*call, args[1:], eqn.outvars[0].aval, describer, tape)]
    op = Op(_Equation(eqn, (eqn.primitive, describer.parameters(eqn))))
    avals = [(v.aval.shape, v.aval.dtype) for v in eqn.outvars]
    if not eqn.primitive.multiple_results:
        return [tape.add(op, tuple(args), *avals[0])]
    several = tape.add(op, tuple(args), (), None)
    return [tape.add(Op(part_of, (("number", k),)), (several,), *a) for k, a in enumerate(avals)]


def can_roll(program: Closed) -> bool:
    jaxpr, _ = split_constants(program)
    variables = (v for eqn in jaxpr.eqns for v in (*eqn.invars, *eqn.outvars))
    plain = all(isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in variables)
    return plain and not jaxpr.effects


def rolled(program: Closed, *inputs: Any) -> list[Any]:
    """What `program` returns for these traced inputs."""
    jaxpr, constants = split_constants(program)
    tape, describer = (
        Tape(None, loose=True, rewritten=False),
        Fingerprint(jaxpr.replace(eqns=[], outvars=[])),
    )
    nodes: dict[Any, Term] = {}

    def read(atom: Any) -> Term:
        return (
            nodes[atom]
            if isinstance(atom, Var)
            else constant(np.asarray(atom.val, atom.aval.dtype))
        )

    for variable, value in zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs)):
        aval: Any = variable.aval
        is_known = not is_tracer(value)
        nodes[variable] = (
            constant(np.asarray(value, aval.dtype))
            if is_known
            else Term(INPUT, (), aval.shape, aval.dtype, value)
        )
    nodes[jaxpr.invars[0]].moves = True
    with recording(tape):
        for eqn in jaxpr.eqns:
            nodes.update(
                zip(eqn.outvars, _nodes(eqn, list(map(read, eqn.invars)), describer, tape))
            )
        roots = list(map(read, jaxpr.outvars))
        condense(roots, tape)
        return replayed(roots, tape)
