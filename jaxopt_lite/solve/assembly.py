"""From a checked call to a driver and its problem, and from their outcome to a `Result`."""

import itertools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.history import History
from ..core.method import Method, Needs
from ..core.problem import Objective, Problem
from ..core.result import Result
from ..core.stop import Limits
from ..engine.chunks import Outcome
from ..engine.driver import Driver
from ..methods.quasi_newton import QuasiNewton
from .arrays import is_tracer
from .call import Call
from .tracing import Traced

_CALLBACKS = frozenset({"pure_callback", "io_callback"})


class Task(NamedTuple):
    driver: Driver
    problem: Problem
    constraint_shapes: Sequence[tuple[int, ...]] = ()


def _refuse_if_too_large(size: float, what: str, instead: str) -> None:
    memory = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if hasattr(os, "sysconf")
        else 1 << 36
    )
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
    dense = method.needs == Needs.HESSIAN or any(
        isinstance(m, QuasiNewton) for m in (method, getattr(method, "inner", None))
    )
    if dense or type(method).__name__ in ("NelderMead", "Spendley", "Powell"):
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


def to_result(
    outcome: Outcome, call: Call, shapes: Sequence[tuple[int, ...]] = (), **static: Any
) -> Result:
    """`shapes` are those of the constraints."""
    fields: dict[str, Any] = dict(outcome.fields)
    for name in fields.keys() & {"x", "grad", "bound_multipliers", "history_x"}:
        fields[name] = call.layout.unravel(fields[name])
    if "multipliers" in fields:
        flat, ends = fields["multipliers"], [0, *itertools.accumulate(map(math.prod, shapes))]
        fields["multipliers"] = [
            flat[..., a:b].reshape(flat.shape[:-1] + s) for a, b, s in zip(ends, ends[1:], shapes)
        ]
    if "history_x" in fields:
        history = History(*(fields.pop(f"history_{name}") for name in History._fields))
        if not call.precision.traced:
            history = jax.tree.map(np.array, history.trimmed(fields["nit"]))
        fields["history"] = history
    return Result(
        jax.tree.map(call.precision.output, fields),
        backend=outcome.backend,
        reason=outcome.reason,
        **static,
    )
