"""Minimising a sum of squares, alone or in a batch."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax import Array

from ..batches.execution import Execution
from ..batches.identity import common_settings
from ..batches.portions import run_batch
from ..core.aliases import Backend, BoundsLike, Derivatives, InAxes, Loss, MethodLike, PyTree
from ..core.losses import ROBUST, checked_loss
from ..core.problem import Problem
from ..core.squares import SquaresObjective
from ..core.stop import Stop, resolve_stop
from ..engine.program import Once, Rows, take_rows
from ..host.files import PathLike
from ..intake.arguments import Call, Piece
from ..intake.bounds import as_box, make_region
from ..intake.method_names import FITTERS, find_method
from ..intake.scipy_calls import NO_EXTRAS, ScipyExtras, in_scipys_order
from ..intake.scipy_options import read_derivatives, read_options
from ..plan.fallbacks import call_with_fallbacks
from ..results.result import Result
from ..tracing.outputs import vector_output
from .auxiliary import First, with_aux
from .drivers import check_differentiable, make_driver, prepare_call
from .local_search import LocalSearch
from .own_loss import prepare_loss
from .scalarised import WITHOUT_METHOD, Lasso
from .scipy_extras import listener_for, take_extras, with_extras, with_steps
from .scipy_fields import kept, result_of


@dataclasses.dataclass(frozen=True)
class _Linearisation(Once[Any]):
    objective: SquaresObjective
    name: str

    def compute(self, problem: Problem) -> Array:
        residuals, rows, _ = self.objective.linearised(problem.x0, problem)
        return residuals if self.name == "fun" else rows.T


@dataclasses.dataclass(frozen=True, eq=False)
class _LateResiduals:
    """The residuals and Jacobians of a batch, which are large, computed when asked for."""

    _objective: SquaresObjective
    _problem: Problem
    _call: Call
    _execution: Execution
    _rows: np.ndarray
    _origin: Any  # so that the result can be pickled

    @staticmethod
    def of(search: LocalSearch) -> _LateResiduals:
        task, execution = search.task, search.task.execution
        return _LateResiduals(
            task.objective.patched(),
            jax.tree.map(kept, task.problem._replace(x0=None)),
            search.call,
            Execution(execution.backend, progress=False, fallback=execution.fallback),
            np.arange(task.count),
            search.prepared.origin,
        )

    def at(self, index: Any) -> _LateResiduals:
        return dataclasses.replace(self, _rows=self._rows[index])

    def __call__(self, name: str, x: Any) -> Any:
        call, batch = self._call, np.shape(self._rows)
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(x)]
        if leaves[0].shape != batch + call.layout.shapes[0]:
            raise ValueError(
                f"'{name}' needs to know which problems these are: use result.at(index)."
            )
        points = call.layout.ravel(np, leaves, batch).reshape(-1, call.layout.size)
        problem = take_rows(self._problem, np.ravel(self._rows))
        problem = problem._replace(x0=Rows(points, points.dtype))
        with call.precision.scope():
            program = _Linearisation(self._objective, name)
            values = run_batch(program, problem, len(points), self._execution).fields
        return call.precision.output(values.reshape(batch + values.shape[1:]))


def _fit(residual: Callable[..., Any], call: Call, execution: Execution, **options: Any) -> Result:
    if not callable(residual):
        raise TypeError(f"residual must be a function; got {residual!r}.")
    extras = take_extras(options, ("x_scale", "diff_step", "verbose", "kwargs"), call)
    options["jac"] = extras.with_keywords(options.get("jac"))
    starts, seed = options.pop("starts", 1), options.pop("seed", 0)
    has_aux = options.pop("has_aux")
    if (l1 := options.pop("l1")) is not None and (options["method"] or extras.has_scale):
        raise ValueError(WITHOUT_METHOD.format("l1="))

    def attempt(call: Call, execution: Execution) -> Result:
        own = extras.with_keywords(residual)
        output = First(vector_output) if has_aux else vector_output
        search = prepare_squares(own, call, execution, extras=extras, output=output, **options)
        search = search.with_l1(l1, Lasso())
        outcome = search.with_starts(starts, seed).solve()
        is_late = not search.task.objective.with_residuals
        result = result_of(
            search, outcome, **{"residuals": _LateResiduals.of(search)} if is_late else {}
        )
        return with_aux(result, own, search, outcome.fields.x) if has_aux else result

    result: Result = extras.report(call_with_fallbacks(call, execution, attempt))
    return result


def prepare_squares(
    residual: Callable[..., Any],
    call: Call,
    execution: Execution,
    *,
    method: Any,
    bounds: Any,
    stop: Stop | None,
    derivatives: str,
    loss: Any = "linear",
    f_scale: float = 1.0,
    history: bool = False,
    extras: ScipyExtras = NO_EXTRAS,
    output: Callable[[Any, Any], Any] = vector_output,
    **scipy: Any,
) -> LocalSearch:
    dtype, late = call.precision.dtype, call.count is not None and not call.precision.traced
    stop, jac = read_options(stop, scipy, "squares"), scipy.get("jac")
    derivatives, jac = read_derivatives(derivatives, jac)
    settings = common_settings(method, stop, derivatives, jac, history)
    settings |= {"job": "least_squares", "loss": loss, "f_scale": f_scale} | extras.settings()
    listener = listener_for(extras, execution, call.layout, "cost")
    scale = checked_loss("huber" if callable(loss) else loss, f_scale, ("linear", *ROBUST), dtype)
    method = find_method(method, FITTERS, "lm")
    region = make_region(as_box(bounds, pairs=False), call.layout, call.count, dtype)
    prepared = prepare_call(call, [Piece(residual, output, jac)], region, derivatives, execution)
    function, derivatives = prepared.function, prepared.derivatives
    steps = method.default_steps(call.layout.size)
    limits = resolve_stop(stop, dtype, steps=steps, squares=True, derivatives=derivatives)
    check_differentiable(function, method, derivatives)
    prepared.weigh(method.needs, call.layout.size, call.count or 1, execution)
    objective = SquaresObjective(
        function, derivatives, function.prefers_reverse(False), with_residuals=not late
    )
    if callable(loss):
        rho, constants, settings["loss"] = prepare_loss(loss, math.prod(prepared.shapes[0]), dtype)
        objective = dataclasses.replace(objective, loss="function", rho=rho)
        scale = scale, constants
    else:
        objective = dataclasses.replace(objective, loss=loss)
    limits = with_extras(prepared.with_noise(limits), extras, method, call.layout.size)
    operands = with_steps(prepared, limits).all_operands
    problem = Problem(call.x0, region, limits._replace(listener=listener), operands, scale)
    driver = make_driver(objective, method, limits, call, history)
    return LocalSearch.of(call, execution, driver, problem, prepared, settings)


@in_scipys_order(
    "jac bounds method ftol xtol gtol x_scale loss f_scale diff_step tr_solver tr_options "
    "jac_sparsity max_nfev verbose args kwargs callback workers",
    fun="residual",
)
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    *,
    args: object = (),
    method: MethodLike | None = None,
    bounds: BoundsLike | None = None,
    loss: Loss | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    l1: PyTree | None = None,
    has_aux: bool = False,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    history: bool = False,
    backend: Backend = "auto",
    **scipy: Any,
) -> Result:
    """Find a local minimum of the sum of squares of `residual(x, *args)`.

    Args:
        residual: returns an array, or a pytree of arrays.
        x0, args, has_aux, stop, derivatives, history, backend: as in `minimize`.
        method: "lm" (the default), "dogleg", "gauss-newton", or the object of one of them.
        bounds: `Box(lower, upper)`, SciPy's `Bounds`, or the pair `(lower, upper)`.
        loss: "linear" or, against outliers, "huber", "soft_l1", "cauchy" or "arctan", or a function
            that gives rho(z) and its two derivatives, all as in SciPy.
        f_scale: the residual at which a robust loss sets in.
        l1: adds `sum(l1 * abs(x))` to `cost`, as in `minimize`.
        **scipy: SciPy's `jac`, `xtol`, `ftol`, `gtol`, `max_nfev`, `x_scale`, `diff_step`,
            `verbose`, `kwargs` and `callback`.

    Returns:
        A `Result` with the residuals in `fun`, their Jacobian in `jac`, and `cost` and `sse`. A
        solve that fails does not raise, so check its `success`.

    Raises:
        ValueError, TypeError: as in `minimize`.

    Example:
        >>> r = lambda x: [x[0] * x[1] - 6, x[0] - 2]
        >>> print(jl.least_squares(r, [1, 1]).x.round(3))
        [2. 3.]
    """
    return _fit(
        residual,
        Call(x0, args),
        Execution(backend),
        method=method,
        bounds=bounds,
        loss=loss,
        f_scale=f_scale,
        l1=l1,
        has_aux=has_aux,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )


def least_squares_batch(
    residual: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    *,
    in_axes: InAxes = 0,
    method: MethodLike | None = None,
    bounds: BoundsLike | None = None,
    loss: Loss | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    l1: PyTree | None = None,
    has_aux: bool = False,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    history: bool = False,
    starts: int = 1,
    seed: int = 0,
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **scipy: Any,
) -> Result:
    """`least_squares` for many problems at once.

    Args:
        residual, x0, args, method, bounds, loss, f_scale, l1, has_aux: as in `least_squares`.
        in_axes, stop, derivatives, history, starts, seed: as in `minimize_batch`.
        backend, threads, executor, checkpoint, progress: as in `minimize_batch`.
        **scipy: as in `least_squares`, without `callback`.

    Returns:
        A `Result` with the batch axis in front of each field. Its `fun` and `jac` are computed
        when they are asked for.

    Raises:
        ValueError, TypeError, OSError: as in `minimize_batch`.

    Example:
        >>> r = lambda x, a: x**2 - a
        >>> print(jl.least_squares_batch(r, 1.0, [4.0, 9.0], in_axes=(None, 0)).x.round(3))
        [2. 3.]
    """
    execution = Execution(backend, threads, progress, executor, checkpoint)
    return _fit(
        residual,
        Call(x0, args, in_axes),
        execution,
        starts=starts,
        seed=seed,
        method=method,
        bounds=bounds,
        loss=loss,
        f_scale=f_scale,
        l1=l1,
        has_aux=has_aux,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )
