"""Minimising and maximising a scalar function, alone or in a batch."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ..core.problem import Problem, ScalarObjective
from ..core.result import Result
from ..core.stop import Stop, resolve_stop
from ..engine.chunks import Execution, Outcome
from ..engine.driver import Driver
from .boxes import as_box, make_region
from .call import Call, real_output
from .names import MINIMIZERS, find_method
from .run import solve


def _scalar(value: Any) -> Array:
    array = real_output(value, "fun", "a scalar")
    if array.size != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {array.shape}. Sum it, or use "
            "least_squares for a vector of residuals."
        )
    return array.reshape(())


def prepare(
    fun: Callable[..., Any], call: Call, sign: int, method: Any, bounds: Any, stop: Stop | None
) -> tuple[Driver, Problem]:
    """Check a call and build its problem, inside the scope of its precision."""
    dtype, size = call.precision.dtype, call.layout.size
    method = find_method(method, MINIMIZERS, "bfgs")
    region = make_region(as_box(bounds, pairs=True), call.layout, call.count, dtype)
    limits = resolve_stop(stop, dtype, steps=method.default_steps(size))
    function, operands = call.trace(fun, _scalar)
    objective = ScalarObjective(function, sign=sign, reverse=function.prefers_reverse(True))
    return Driver(objective, method), Problem(call.x0, region, limits, operands)


def to_result(outcome: Outcome, call: Call, **static: Any) -> Result:
    fields = dict(outcome.fields)
    for name in ("x", "grad"):
        if name in fields:
            fields[name] = call.layout.unravel(fields[name])
    fields = jax.tree.map(call.precision.output, fields)
    return Result(fields, backend=outcome.backend, reason=outcome.reason, **static)


def _optimize(fun: Callable[..., Any], call: Call, sign: int, execution: Execution, **options: Any) -> Result:
    with call.precision.scope():
        driver, problem = prepare(fun, call, sign, **options)
        outcome = solve(driver, problem, call.count, execution, traced=call.precision.traced)
    return to_result(outcome, call)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    stop: Stop | None = None,
    backend: str = "auto",
) -> Result:
    """Find a local minimum of `fun(x, *args)` from `x0`."""
    options = {"method": method, "bounds": bounds, "stop": stop}
    return _optimize(fun, Call(x0, args), 1, Execution(backend), **options)


def maximize(fun: Callable[..., Any], x0: Any, args: Any = (), *, backend: str = "auto", method: Any = None, bounds: Any = None, stop: Stop | None = None) -> Result:
    """As `minimize`, for a maximum. `Result.fun` keeps the function's own sign."""
    options = {"method": method, "bounds": bounds, "stop": stop}
    return _optimize(fun, Call(x0, args), -1, Execution(backend), **options)


def minimize_batch(fun: Callable[..., Any], x0: Any, args: Any = (), *, in_axes: Any = 0, method: Any = None, bounds: Any = None, stop: Stop | None = None, backend: str = "auto", threads: int | None = None, progress: bool | None = None) -> Result:
    """`minimize` for many problems; `in_axes` is that of `jax.vmap`, over `(x0, *args)`."""
    options = {"method": method, "bounds": bounds, "stop": stop}
    return _optimize(fun, Call(x0, args, in_axes), 1, Execution(backend, threads, progress), **options)


def maximize_batch(fun: Callable[..., Any], x0: Any, args: Any = (), *, in_axes: Any = 0, method: Any = None, bounds: Any = None, stop: Stop | None = None, backend: str = "auto", threads: int | None = None, progress: bool | None = None) -> Result:
    """`maximize` for many problems; `in_axes` is that of `jax.vmap`, over `(x0, *args)`."""
    options = {"method": method, "bounds": bounds, "stop": stop}
    return _optimize(fun, Call(x0, args, in_axes), -1, Execution(backend, threads, progress), **options)
