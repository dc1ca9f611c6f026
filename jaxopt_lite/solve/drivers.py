"""What the local solvers share, on the way from a call to a driver and from there to a `Result`."""

from collections.abc import Sequence
from typing import Any

import jax

from ..batches.execution import Execution
from ..core.bounds import Region
from ..core.method import Algorithm, Needs, WithConstraints
from ..core.outcome import Outcome
from ..core.problem import Objective
from ..core.stop import Limits
from ..engine.driver import Driver
from ..engine.python.function import PythonFunction
from ..functions.prepare import Prepared, Starts, prepare_function
from ..host.jax_version import is_tracer
from ..host.resources import machine_memory
from ..intake.arguments import Call, Piece
from ..results.result import Result
from ..results.shaping import shaped
from ..tracing.traced import Traced

_CALLBACKS = frozenset({"pure_callback", "io_callback"})


def _refuse_if_too_large(size: float, what: str, instead: str) -> None:
    memory = machine_memory()
    if size > memory / 2:
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory / 1e9:,.1f} GB. {instead}"
        )


def check_differentiable(
    function: Traced | PythonFunction, method: Algorithm, derivatives: str
) -> None:
    bare = function.primitives.isdisjoint({"custom_jvp_call", "custom_vjp_call"})
    if method.needs and derivatives == "autodiff" and bare and function.primitives & _CALLBACKS:
        raise ValueError(
            "Autodiff cannot see through a callback. Use derivatives='central' (in a fit, "
            "jac='3-point'), or a method that needs values only, such as 'nelder-mead'."
        )


def make_driver(
    objective: Objective, method: Algorithm, limits: Limits, call: Call, history: bool
) -> Driver:
    size, entry = call.layout.size, call.precision.dtype.itemsize
    inner = method.without_constraints if isinstance(method, WithConstraints) else None
    if method.needs == Needs.HESSIAN or (inner or method).keeps_matrix:
        _refuse_if_too_large(
            6 * entry * size**2,
            f"Dense matrices in {size:,} variables",
            "Use method='lbfgs' or 'cg'.",
        )
    if not history:
        return Driver(objective, method, is_metered=limits.targets is not None)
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
    outcome: Outcome,
    call: Call,
    execution: Execution,
    shapes: Sequence[tuple[int, ...]] = (),
    **static: Any,
) -> Result:
    return Result(
        jax.tree.map(call.precision.output, shaped(outcome.fields, call.layout, shapes)),
        backend=outcome.backend,
        reason=outcome.reason,
        refusals=execution.watch.note(),
        **static,
        **({} if call.held is None else {"held": call.held}),
    )


def prepare_call(
    call: Call, pieces: Sequence[Piece], region: Region, derivatives: str, execution: Execution
) -> Prepared:
    starts = Starts(call.x0, region, 1 if call.count is None else call.count)
    return prepare_function(call.source(*pieces), starts, derivatives, call.precision, execution)
