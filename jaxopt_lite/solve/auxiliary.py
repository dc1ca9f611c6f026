"""`has_aux`: a function that returns more than its value."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batches.portions import run_batch
from ..batches.traced import run_traced
from ..core.problem import Problem
from ..engine.program import Once, Rows
from ..functions.check import check_values
from ..functions.prepare import Starts, prepare_function
from ..intake.arguments import Piece
from ..intake.arrays import namespace
from ..results.result import Result
from .local_search import LocalSearch


def _pair(returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError("With has_aux=True the function must return a pair (value, aux).")
    return returned[0], returned[1]


@dataclasses.dataclass(frozen=True)
class First:
    """The output that reads the value of such a pair."""

    output: Callable[[Any, Any], Any]

    def __call__(self, returned: Any, xp: Any) -> Any:
        return self.output(_pair(returned)[0], xp)


class _Second:
    """Reads the rest as one vector, and remembers how it was laid out."""

    _structure: Any

    def __call__(self, returned: Any, xp: Any) -> Any:
        leaves, self._structure = jax.tree.flatten(_pair(returned)[1])
        try:
            arrays = [xp.asarray(leaf) for leaf in leaves]
            if any(a.dtype.kind not in "biuf" for a in arrays):
                raise TypeError
        except TypeError:
            raise TypeError("aux must be a pytree of real numbers, or of arrays of them.") from None
        self._like = [(a.shape, a.dtype) for a in arrays]
        return xp.concatenate([xp.zeros(1), *(a.ravel() for a in arrays)])

    def unravel(self, flat: Any) -> Any:
        leaves, start = [], 1
        for shape, dtype in self._like:
            own = flat[..., start : (start := start + math.prod(shape))].reshape(
                flat.shape[:-1] + shape
            )
            leaves.append(own if dtype.kind == "f" else own.astype(dtype))
        return self._structure.unflatten(leaves)


@dataclasses.dataclass(frozen=True)
class _Values(Once[Array]):
    function: Any

    def compute(self, problem: Problem) -> Array:
        return jnp.ravel(self.function(problem.x0, problem.operands))


def with_aux(result: Result, function: Callable[..., Any], search: LocalSearch, x: Any) -> Result:
    """From one more evaluation, at the flat answers."""
    call, task, second = search.call, search.task, _Second()
    points = Rows(
        namespace(x).asarray(x).reshape(task.count, call.layout.size), call.precision.dtype
    )
    starts, execution = Starts(points, task.problem.region, task.count), task.execution.quiet()
    prepared = prepare_function(
        call.source(Piece(function, second)), starts, "autodiff", call.precision, execution
    )
    problem = task.problem._replace(x0=points, operands=prepared.all_operands)
    run = run_traced if call.precision.traced else run_batch
    found = run(_Values(prepared.function), problem, task.count, execution).fields
    check_values(prepared.reference, found)
    with np.errstate(invalid="ignore"):
        aux = second.unravel(found[0] if call.count is None else found)
    result._fields["aux"] = jax.tree.map(call.precision.output, aux)
    return result
