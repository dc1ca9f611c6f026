"""From a checked call to a driver and its problem, and from their outcome to a `Result`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.encoding import decode_tree, encode_tree
from ..core.history import History
from ..core.layout import Layout
from ..core.method import Method, Needs
from ..core.problem import Objective, Problem
from ..core.result import Result
from ..core.stop import Limits
from ..engine.driver import Driver
from ..engine.execution import Outcome, machine_memory
from .arrays import flatten_tree, is_tracer
from .call import Call
from .tracing import Traced

_CALLBACKS = frozenset({"pure_callback", "io_callback"})


class Task(NamedTuple):
    driver: Driver
    problem: Problem
    settings: dict[str, Any]  # as the user gave them, for a checkpoint
    constraint_shapes: Sequence[tuple[int, ...]] = ()
    fallback: Driver | None = None  # for what the driver fails on


def _refuse_if_too_large(size: float, what: str, instead: str) -> None:
    memory = machine_memory()
    if size > memory / 2:
        raise ValueError(
            f"{what} would need {size / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory / 1e9:.0f} GB. {instead}"
        )


def check_differentiable(function: Traced, method: Method, derivatives: str) -> None:
    bare = function.primitives.isdisjoint({"custom_jvp_call", "custom_vjp_call"})
    if method.needs and derivatives == "autodiff" and bare and function.primitives & _CALLBACKS:
        raise ValueError(
            "Autodiff cannot see through a callback. Use derivatives='central' (in a fit, "
            "jac='3-point'), or a method that needs values only, such as 'nelder-mead'."
        )


def make_driver(
    objective: Objective, method: Method, limits: Limits, call: Call, history: bool
) -> Driver:
    size, entry = call.layout.size, call.precision.dtype.itemsize
    if method.needs == Needs.HESSIAN or any(
        getattr(m, "keeps_matrix", False) for m in (method, getattr(method, "inner", None))
    ):
        _refuse_if_too_large(
            6 * entry * size**2,
            f"Dense matrices in {size:,} variables",
            "Use method='lbfgs' or 'cg'.",
        )
    if not history:
        return Driver(objective, method)
    if is_tracer(limits.max_steps):
        raise ValueError("max_steps sets the size of a history, so it cannot be traced by JAX.")
    rows = int(limits.max_steps) + 1
    _refuse_if_too_large(
        entry * rows * (size + 3) * ((call.count or 1) + 4),
        f"A history of {rows:,} rows for each problem",
        "Lower Stop(max_steps=...), or keep the history of a few problems only.",
    )
    return Driver(objective, method, rows)


def _shaped(flat: dict[str, Any], layout: Layout, shapes: Sequence[Any]) -> dict[str, Any]:
    """The fields in the forms that the user gave; `shapes` are those of the constraints."""
    fields = dict(flat)
    for name in fields.keys() & {"x", "grad", "bound_multipliers", "history_x"}:
        fields[name] = layout.unravel(fields[name])
    if "multipliers" in fields:
        joined, ends = fields["multipliers"], [0, *itertools.accumulate(map(math.prod, shapes))]
        fields["multipliers"] = [
            joined[..., a:b].reshape((*joined.shape[:-1], *s))
            for a, b, s in zip(ends, ends[1:], shapes)
        ]
    if "history_x" in fields:
        history = History(*(fields.pop(f"history_{name}") for name in History._fields))
        if isinstance(history.fun, np.ndarray):
            history = history.trimmed(fields["nit"])
            # A copy lets go of the rows that were trimmed off.
            if not isinstance(history.fun, np.memmap):
                history = jax.tree.map(np.array, history)
        fields["history"] = history
    return fields


def to_result(
    outcome: Outcome, call: Call, shapes: Sequence[tuple[int, ...]] = (), **static: Any
) -> Result:
    return Result(
        jax.tree.map(call.precision.output, _shaped(outcome.fields, call.layout, shapes)),
        backend=outcome.backend,
        reason=outcome.reason,
        **static,
    )


def describe_fields(layout: Layout, shapes: Sequence[tuple[int, ...]]) -> dict[str, Any]:
    """What a checkpoint must say for `described_fields` to shape its flat fields."""
    variables = encode_tree(layout.unravel(np.empty(layout.size, bool)), lambda a: list(a.shape))
    return {"kind": "Result", "variables": variables, "constraints": list(map(list, shapes))}


def described_fields(flat: dict[str, Any], description: dict[str, Any]) -> dict[str, Any]:
    leaves, structure = flatten_tree(decode_tree(description["variables"], np.empty))
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    return _shaped(flat, layout, description["constraints"])
