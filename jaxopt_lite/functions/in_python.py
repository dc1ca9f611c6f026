"""What a function in Python needs beside its operands: its callers, its bounds and its noise."""

import math
import statistics
from typing import Any

import jax
import numpy as np

from ..core.bounds import Region
from ..core.problem import Problem
from ..engine.program import Rows
from ..engine.python.caller import Caller, Operand
from ..engine.python.function import Guide
from ..engine.python.noise import EPSILON, FAR, NEAR, noise_at
from ..tracing.outputs import scalar_output
from .reference import Reference, row_of


def _is_guide(node: Any) -> bool:
    return isinstance(node, Guide)


def _noise(guide: Guide, row: int, x: np.ndarray, values: Any, *, at_end: bool) -> float:
    own = Guide(guide.callers, *(row_of(leaf, row) for leaf in guide[1:]))
    shared = [Operand(value, False) for value in values]
    with jax.enable_x64():
        return noise_at(own, x, shared, FAR if at_end else NEAR, across=at_end)


def guide_for(reference: Reference, x0: Any, region: Region) -> Guide:
    """The noise is that of the probed problems, since measuring each would cost a step's calls."""
    callers = tuple(
        Caller(
            piece,
            math.prod(shape),
            is_objective=piece.output is scalar_output,
            is_constrained=len(reference.shapes) > 1,
        )
        for piece, shape in zip(reference.form.pieces, reference.shapes)
    )
    lower, upper = region if region.bounded else np.outer([-np.inf, np.inf], np.ones(x0.shape))
    guide = Guide(callers, lower, upper, x0, np.array(EPSILON))
    found = [
        _noise(guide, row, x, reference.operands(row), at_end=False)
        for row, (x, _) in reference.starts.items()
    ]
    return guide._replace(noise=np.array(statistics.median_low(found)))


def within(problem: Problem, region: Region) -> dict[str, Any]:
    """The fields that give it these bounds, which finite differences then keep to as well."""
    operands = jax.tree.map(
        lambda node: node._replace(**region._asdict()) if _is_guide(node) else node,
        problem.operands,
        is_leaf=_is_guide,
    )
    return {"region": region, "operands": operands}


def with_own_noise(problem: Problem) -> Problem:
    """With the noise that each problem has about its start, which is where it has stalled."""
    guide, *values = jax.tree.leaves(problem.operands, _is_guide)
    found = [
        _noise(guide, row, row_of(problem.x0, row), [row_of(v, row) for v in values], at_end=True)
        for row in range(len(problem.x0.array))
    ]
    noise = Rows(np.array(found), np.dtype(float))
    operands = jax.tree.map(
        lambda node: guide._replace(noise=noise) if node is guide else node,
        problem.operands,
        is_leaf=_is_guide,
    )
    return problem._replace(operands=operands, limits=problem.limits._replace(noise=noise))
