"""Minimising a function of one variable, alone or in a batch."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..batches.identity import common_settings
from ..core.aliases import ArrayLike, Backend, BoundsLike, Derivatives, InAxes, MethodLike
from ..core.problem import Problem, ScalarObjective
from ..core.stop import Stop, resolve_stop
from ..engine.program import Rows
from ..host.files import PathLike
from ..host.jax_version import is_tracer
from ..intake.arguments import SINGLE, Call, Piece
from ..intake.arrays import as_array, as_type, flatten, namespace
from ..intake.bounds import as_box, make_region, side_array
from ..intake.method_names import find_method
from ..intake.scipy_calls import ScipyExtras, in_scipys_order
from ..intake.scipy_options import read_derivatives, read_options
from ..methods.scalar import SCALAR_METHODS
from ..plan.fallbacks import call_with_fallbacks
from ..plan.second_passes import FINITE_START
from ..results.result import Result
from ..tracing.outputs import scalar_output
from .drivers import check_differentiable, make_driver, prepare_call
from .local_search import LocalSearch
from .scipy_fields import result_of


def _start(x0: Any, bracket: Any, lower: Any, upper: Any, share: float) -> tuple[Any, list[Any]]:
    """The first point, and the bracket: the first stride, then any further points to try."""
    if bracket is not None:
        if x0 is not None or not hasattr(bracket, "__len__") or len(bracket) not in (2, 3):
            raise ValueError(
                f"bracket must be two or three points, and replaces x0; got {bracket!r}."
            )
        points = [as_array(point, "bracket") * 1.0 for point in bracket]
        if not any(map(is_tracer, points)):
            gaps = np.diff(np.broadcast_arrays(*points), axis=0)
            if not np.all(gaps[0] * gaps[-1] > 0):
                raise ValueError(f"bracket must be distinct points in order; got {bracket!r}.")
        stride = points[1] - points[0]
        return (
            (points[0], [stride])
            if len(points) == 2
            else (points[1], [stride, points[0], points[2]])
        )
    xp = namespace(x0, lower, upper)
    closed = xp.isfinite(lower) & xp.isfinite(upper) & (x0 is None)
    low, high = xp.where(closed, lower, 0), xp.where(closed, upper, 0)
    start = xp.where(
        closed, low + share * (high - low), xp.clip(0 if x0 is None else x0, lower, upper)
    )
    if x0 is None:  # a single bound is often the edge of the function's domain
        margin = xp.maximum(xp.abs(start), 1)
        start = xp.where(
            closed, start, start + margin * (start == lower) - margin * (start == upper)
        )
    return start, [
        xp.where(closed, 0, xp.where(start == 0, 1 if x0 is None else 0.1, 0.1 * xp.abs(start)))
    ]


def _minimize(
    fun: Callable[..., Any],
    args: Any,
    in_axes: Any,
    execution: Execution,
    *,
    x0: Any,
    bracket: Any,
    bounds: Any,
    method: Any,
    stop: Stop | None,
    derivatives: str,
    history: bool,
    **scipy: Any,
) -> Result:
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {fun!r}.")
    args, box = args if type(args) is tuple else (args,), as_box(bounds, pairs=False)
    chosen: Any = find_method(method, SCALAR_METHODS, "brent")
    extras = ScipyExtras.take(scipy, ("disp",))
    stop = read_options(stop, scipy, "scalar")
    if scipy.get("jac") is not None:
        raise TypeError("The option 'jac' is not available in minimize_scalar. Use derivatives=.")
    derivatives, _ = read_derivatives(derivatives, None)
    lower, upper = [
        side_array(side, far) for side, far in zip(box or (None, None), (-np.inf, np.inf))
    ]
    start, strides = _start(
        None if x0 is None else as_array(x0, "x0"), bracket, lower, upper, chosen.first_share
    )
    xp = namespace(start, *strides)
    start, *strides = xp.broadcast_arrays(start, *strides)
    if start.ndim > (in_axes is not SINGLE):
        raise ValueError(
            f"x0, bracket and bounds hold one number for each problem, but have shape "
            f"{start.shape}."
        )
    if in_axes is not SINGLE:
        in_axes = (
            0 if start.ndim else None,
            *(in_axes if isinstance(in_axes, tuple | list) else [in_axes] * len(args)),
        )
    call = Call(start, args, in_axes, deciding=flatten([x0, bracket, ()])[0])
    stacked = xp.stack(strides, axis=-1)
    settings = common_settings(method, stop, derivatives, history=history) | {"job": "scalar"}

    def attempt(call: Call, execution: Execution) -> Result:
        dtype = call.precision.dtype
        region = make_region(box, call.layout, call.count, dtype)
        prepared = prepare_call(call, [Piece(fun, scalar_output)], region, derivatives, execution)
        function, kind = prepared.function, prepared.derivatives
        limits = resolve_stop(stop, dtype, steps=chosen.default_steps(1), derivatives=kind)
        check_differentiable(function, chosen, kind)
        prepared.weigh(chosen.needs, 1, call.count or 1, execution)
        objective = ScalarObjective(function, kind, function.prefers_reverse(False))
        given = Rows(stacked, dtype) if start.ndim else as_type(stacked, dtype)
        problem = Problem(
            call.x0, region, prepared.with_noise(limits), prepared.all_operands, aux=given
        )
        driver = make_driver(objective, chosen, limits, call, history)
        if stop is not None and stop.fatol is not None:
            raise ValueError("A bracket has no use for fatol. Give xatol alone.")
        search = LocalSearch.of(call, execution, driver, problem, prepared, settings)
        if x0 is None and bracket is None:
            search = search.with_passes(FINITE_START)
        return result_of(search, search.solve())

    result: Result = extras.report(call_with_fallbacks(call, execution, attempt))
    return result


@in_scipys_order("method tol options")
def minimize_scalar(
    fun: Callable[..., Any],
    bracket: ArrayLike | None = None,
    bounds: BoundsLike | None = None,
    args: object = (),
    *,
    x0: ArrayLike | None = None,
    method: MethodLike | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    history: bool = False,
    backend: Backend = "auto",
    **scipy: Any,
) -> Result:
    """Find a local minimum of `fun(x, *args)` for a scalar x.

    Args:
        fun, args, stop, derivatives, history, backend: as in `minimize`.
        bracket: two points from which to search downhill with doubling strides, or three of which
            the middle one is lowest.
        bounds: `(lower, upper)`. The answer may lie on either. With finite bounds and no start,
            they are the first interval.
        x0: one point from which to search downhill; by default 0, or a point inside the bounds.
        method: the name or the object of a method for one variable; "brent" by default.
        **scipy: SciPy's `tol` and `options`.

    Returns:
        A `Result`. A solve that fails does not raise, so check its `success`.

    Raises:
        ValueError, TypeError: as in `minimize`; also if `bracket` is out of order, or comes
            with `x0`.

    Example:
        >>> print(jl.minimize_scalar(lambda x: np.exp(x) - 2 * x).x.round(3))
        0.693
    """
    return _minimize(
        fun,
        args,
        SINGLE,
        Execution(backend),
        x0=x0,
        bracket=bracket,
        bounds=bounds,
        method=method,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )


def minimize_scalar_batch(
    fun: Callable[..., Any],
    args: object = (),
    *,
    x0: ArrayLike | None = None,
    bracket: ArrayLike | None = None,
    bounds: BoundsLike | None = None,
    in_axes: InAxes = 0,
    method: MethodLike | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    history: bool = False,
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **scipy: Any,
) -> Result:
    """`minimize_scalar` for many problems at once.

    Args:
        fun, args, method, stop, derivatives, history, backend, **scipy: as in `minimize_scalar`.
        x0, bracket, bounds: as there. Each point or side is a number, or has one for each problem.
        in_axes: as in `jax.vmap`, over `args`: the batch axis of each, or None if shared.
        threads, executor, checkpoint, progress: as in `minimize_batch`.

    Returns:
        A `Result` with an entry for each problem in each field.

    Raises:
        ValueError, TypeError, OSError: as in `minimize_scalar` and `minimize_batch`.

    Example:
        >>> print(jl.minimize_scalar_batch(lambda x, a: np.exp(x) - a * x, [2.0, 3.0]).x.round(3))
        [0.693 1.099]
    """
    execution = Execution(backend, threads, progress, executor, checkpoint)
    return _minimize(
        fun,
        args,
        in_axes,
        execution,
        x0=x0,
        bracket=bracket,
        bounds=bounds,
        method=method,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )
