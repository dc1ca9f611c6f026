"""One call of the user's function on symbols, within a trace of JAX's."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array as JaxArray

from ...host.jax_version import flatten_tree
from ..errors import TooFewDigitsError, UntraceableError
from ..typed import call
from . import attributes, indexing  # noqa: F401  (they tell the symbols what to do)
from .nodes import INPUT, Term, needed
from .replay import replayed
from .selections import MaskedEntries, check_order, unknown_length
from .sharing import condense, is_integration
from .stand_ins import Copier
from .symbols import Array, Scalar, as_node, is_traced
from .tape import GivenUp, Tape, give_up, recording
from .ways import Unset, explore
from .windows import narrow

_LONG = 8


def by_symbols(
    function: Any,
    arrange: Callable[[Any, Sequence[Any]], tuple[Any, ...]],
    x: JaxArray,
    values: Sequence[JaxArray],
    like: Sequence[Any],
    *,
    loose: bool,
    tolerances: list[float] | None = None,
    is_alone: bool = True,
) -> Any:
    """What the function returns, in JAX's arrays. It raises `UntraceableError` if it gives up.

    `tolerances` takes that of the loosest solver which the function calls. Unless it `is_alone`,
    its integrations are left as they are, since an objective and its constraints may share them.
    """
    for rewritten in (False, True):
        tape = Tape(x.dtype, loose=loose, rewritten=rewritten)
        try:
            with recording(tape), np.errstate(all="ignore"):
                found = _run(
                    function, arrange, [x, *values], [np.dtype(float), *like], tape, is_alone
                )
            if tolerances is not None:
                tolerances.append(tape.tolerance)
            return found
        except GivenUp:
            pass
        except Exception:
            if tape.failure is None:  # otherwise a bare `except` has swallowed the cause
                raise
        if not tape.has_branched:  # ways that are joined sooner may serve where these did not
            break
    cause, code = str(tape.failure), getattr(function, "__code__", None)
    if code is not None and ", line " not in cause:  # it showed only in what the function returned
        cause += f", in {code.co_name} at {code.co_filename}, line {code.co_firstlineno}"
    raise UntraceableError(cause)


def _run(
    function: Any,
    arrange: Any,
    inputs: Sequence[Any],
    like: Sequence[Any],
    tape: Tape,
    is_alone: bool,
) -> Any:
    nodes = [Term(INPUT, (), a.shape, np.dtype(kind), a) for a, kind in zip(inputs, like)]
    nodes[0].moves = True

    def way() -> Any:
        x, *values = (
            Array(node) if node.shape else Scalar(node, isinstance(kind, type))
            for node, kind in zip(nodes, like)
        )
        copier = Copier()
        tape.outside.clear()
        tape.containers.clear()
        return _gathered(call(copier(function), arrange(x, values), copier))

    returned = explore(way, is_whole=True)
    if tape.catches and tape.may_raise and not tape.loose:
        give_up("it catches errors that only some values of its arguments raise")
    if tape.failure is not None:
        raise GivenUp
    if tape.tolerance and tape.dtype == np.float32 and not tape.loose:
        raise TooFewDigitsError("an integrator or a root finder needs more digits than float32 has")
    leaves, structure = flatten_tree(returned)
    if any(isinstance(leaf, Unset) for leaf in leaves):
        give_up("it returns another kind of value in each way through a branch")
    roots = [as_node(leaf) for leaf in leaves] + ([tape.invalid] if tape.invalid else [])
    if tape.has_unordered:
        check_order(roots[: len(leaves)])
    narrow(roots)
    if is_alone or not any(map(is_integration, needed(roots))):
        condense(roots, tape)
    found = replayed(roots, tape)
    if tape.invalid is not None:
        invalid = found.pop()
        found = [
            value if value.dtype == bool else jnp.where(invalid, np.nan, value) for value in found
        ]
    return structure.unflatten(found)


def _gathered(returned: Any) -> Any:
    """A long list of numbers as one array, which a rolled loop can fill."""
    if type(returned) is MaskedEntries:
        unknown_length()
    if type(returned) not in (list, tuple):
        return returned
    parts = type(returned)(map(_gathered, returned))
    if len(parts) < _LONG or any(type(part) in (list, tuple, dict) for part in parts):
        return parts
    is_even = len({getattr(part, "shape", ()) for part in parts}) == 1
    return Array(as_node(parts)) if is_even and is_traced(parts) else parts
