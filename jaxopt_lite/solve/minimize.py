"""Minimising and maximising a scalar function, alone or in a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..batches.identity import PROBES, common_settings
from ..core.aliases import (
    Backend,
    BoundsLike,
    ConstraintsLike,
    Derivatives,
    InAxes,
    MethodLike,
    PyTree,
)
from ..core.bounds import Region
from ..core.constraints import ConstrainedObjective, Sides
from ..core.cube import spans_decades
from ..core.method import Needs, WithConstraints
from ..core.problem import Problem, ScalarObjective
from ..core.stop import Stop, resolve_stop
from ..engine.program import Rows
from ..functions.prepare import Starts, prepare_function
from ..host.files import PathLike
from ..host.jax_version import has_tracer, is_tracer
from ..intake.arguments import Call, Piece
from ..intake.bounds import as_box, make_region
from ..intake.constraints import as_constraints, make_sides
from ..intake.method_names import find_minimizer
from ..intake.scipy_calls import NO_EXTRAS, ScipyExtras, in_scipys_order
from ..intake.scipy_options import read_derivatives, read_options
from ..methods.limited_memory import LBFGS
from ..methods.optax import OptaxMethod
from ..methods.trust_region import TrustRegion
from ..plan.fallbacks import call_with_fallbacks
from ..plan.orthants import Orthants
from ..plan.second_passes import (
    ANOTHER_METHOD,
    KINKS,
    ONWARD,
    SecondPass,
    has_default_limits,
)
from ..plan.task import Task
from ..results.result import Result
from ..tracing.outputs import scalar_output
from .auxiliary import First, with_aux
from .drivers import check_differentiable, make_driver
from .local_search import LocalSearch
from .rough import SearchObjective
from .scipy_extras import listener_for, take_extras, with_extras, with_steps
from .scipy_fields import result_of
from .training import optimizer_for, with_hyperparams, with_minibatch

_SCIPY_ORDER = "method jac hess hessp bounds constraints tol callback options"


def prepare(
    fun: Callable[..., Any],
    call: Call,
    sign: int,
    execution: Execution,
    *,
    method: Any,
    bounds: Any,
    constraints: Any,
    stop: Stop | None,
    derivatives: str,
    history: bool = False,
    many_starts: bool = False,
    probes: Callable[[Region], np.ndarray] | None = None,
    solves: int = 1,
    extras: ScipyExtras = NO_EXTRAS,
    output: Callable[[Any, Any], Any] = scalar_output,
    **scipy: Any,
) -> LocalSearch:
    """Check a call and build its problem, inside the scope of its precision.

    Each problem takes so many solves. `probes` gives points that stand for their starts, if the
    call has none yet.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {fun!r}.")
    dtype, listed = call.precision.dtype, as_constraints(constraints)
    derivatives, jac = read_derivatives(derivatives, scipy.get("jac"))
    asked = method, derivatives
    listener = listener_for(extras, execution, call.layout, "fun", sign)
    region = bounds
    if not isinstance(region, Region):
        region = make_region(as_box(bounds, pairs=True), call.layout, call.count, dtype)
    source = call.source(Piece(fun, output, jac, hess=extras.hessian), *(c.piece for c in listed))
    starts = Starts(call.x0, region, 1 if call.count is None else call.count)
    if probes is not None:
        starts = Starts(Rows(probes(region), dtype), region, PROBES, shared=True)
    prepared = prepare_function(source, starts, derivatives, call.precision, execution)
    function, shapes, derivatives = prepared.function, prepared.shapes[1:], prepared.derivatives
    cheap = many_starts or prepared.is_long(Needs.HESSIAN) or function.factorises
    choose = functools.partial(
        find_minimizer, layout=call.layout, dtype=dtype, function=function, many_starts=many_starts
    )
    without_hessian = (cheap or derivatives != "autodiff") and extras.hessian is None
    method = choose(method, constrained=bool(listed), cheap=without_hessian)
    if isinstance(method, WithConstraints) and not listed:
        method = choose(method.without_constraints, constrained=False, cheap=cheap)
    check_differentiable(function, method, derivatives)
    extras.warn_unless_used(method.needs == Needs.HESSIAN)
    problems, is_training = solves * (call.count or 1), isinstance(method, OptaxMethod)
    prepared.weigh(method.needs, call.layout.size, problems, execution)
    if not many_starts:
        prepared = prepared.placed(problems, execution, is_training=is_training)
    kind = "constraints" if listed else "gradient"
    stop = read_options(stop, scipy, kind if method.needs else "values")
    settings = common_settings(asked[0], stop, asked[1], jac, history) | extras.settings()
    settings["job"] = "minimize" if sign > 0 else "maximize"
    limits = resolve_stop(
        stop, dtype, steps=method.default_steps(call.layout.size), derivatives=derivatives
    )
    modes = (
        function,
        derivatives,
        function.prefers_reverse(True),
        "custom_vjp_call" not in function.primitives,
    )
    objective: ScalarObjective = SearchObjective(*modes, sign=sign)
    sides = None
    if listed:
        sides = make_sides(listed, shapes, dtype)
        _check_barrier(method, sides)
        objective = ConstrainedObjective(*modes, sign=sign, count=len(sides.lower))
    if limits.absolute is not None and method.needs:
        raise ValueError(
            "xatol and fatol belong to methods that read values only, such as 'nelder-mead'."
        )
    limits = with_extras(prepared.with_noise(limits), extras, method, call.layout.size)
    if many_starts and isinstance(method, LBFGS):
        limits = limits._replace(x_scale=_sizes_in(region))
    operands = with_steps(prepared, limits).all_operands
    problem = Problem(call.x0, region, limits._replace(listener=listener), operands, sides=sides)
    driver = make_driver(objective, method, limits, call, history)
    return LocalSearch.of(call, execution, driver, problem, prepared, settings)


def _sizes_in(region: Region) -> Any:
    """What a box says of the variables' sizes, if anything.

    Among many, some are near 0 by chance, and L-BFGS is slow to unlearn a size taken from that.
    """
    lower, upper = region
    if not isinstance(lower, np.ndarray) or not isinstance(upper, np.ndarray):
        return None
    half = upper / 2 - lower / 2
    is_telling = np.isfinite(half).all() and not spans_decades(lower, upper).any()
    return np.where(half > 0, half, 1) if is_telling else None


def _check_barrier(method: WithConstraints, sides: Sides) -> None:
    if (
        method.stays_inside
        and not any(map(is_tracer, sides))
        and np.any(np.equal(*map(np.asarray, sides)))
    ):
        raise ValueError(
            "A barrier cannot take an equality constraint. Use 'sqp' or 'augmented-lagrangian'."
        )


def _other_methods(task: Task[Any]) -> tuple[SecondPass, ...]:
    """For a call that leaves the method and the limits to us."""
    if has_tracer(task.problem.limits) or not has_default_limits(task.driver, task.problem):
        return ()
    return (ANOTHER_METHOD, ONWARD, KINKS) if task.driver.method == TrustRegion() else (KINKS,)


def _optimize(
    fun: Callable[..., Any],
    call: Call,
    sign: int,
    execution: Execution,
    starts: int = 1,
    seed: Any = 0,
    l1: Any = None,
    has_aux: bool = False,
    minibatch: Any = None,
    hyperparams: Any = None,
    **options: Any,
) -> Result:
    extras = take_extras(options, ("hess", "hessp", "diff_step", "disp", "verbose"), call)
    output = First(scalar_output) if has_aux else scalar_output
    options["method"] = optimizer_for(options["method"], hyperparams)
    if has_aux and options.get("jac") is True:
        raise ValueError("has_aux cannot be combined with jac=True, which returns a pair too.")

    def attempt(call: Call, execution: Execution) -> Result:
        search = prepare(fun, call, sign, execution, extras=extras, output=output, **options)
        search = with_minibatch(
            with_hyperparams(search, hyperparams), Piece(fun, output), minibatch, seed
        )
        search = search.with_l1(l1, Orthants()).with_starts(starts, seed)
        if options["method"] is None:
            search = search.with_passes(*_other_methods(search.task))
        result = result_of(search, outcome := search.solve())
        return with_aux(result, fun, search, outcome.fields.x) if has_aux else result

    result: Result = extras.report(call_with_fallbacks(call, execution, attempt))
    return result


@in_scipys_order(_SCIPY_ORDER)
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    *,
    method: MethodLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    l1: PyTree | None = None,
    has_aux: bool = False,
    minibatch: int | None = None,
    hyperparams: Mapping[str, Any] | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    history: bool = False,
    seed: int = 0,
    backend: Backend = "auto",
    **scipy: Any,
) -> Result:
    """Find a local minimum of `fun(x, *args)`. It works under `jax.jit`, `vmap` and `grad`.

    Args:
        fun: returns a scalar. It is any Python function; NumPy and `jax.numpy` are compiled.
        x0: the start, an array or a pytree. A start outside the bounds is moved into them.
        args: further arguments of `fun`; anything but a tuple is one argument.
        method: a name, a method object or an Optax optimizer. By default "sqp" with constraints;
            else "trust-region" up to 50 variables (and "bfgs" for what that fails on, or where a
            Hessian is costly), "bfgs" up to 200 and "lbfgs" beyond.
        bounds: `Box(lower, upper)`, SciPy's `Bounds`, or a `(low, high)` pair for each variable.
        constraints: a list of `Constraint`, or of SciPy's constraint objects and dicts.
        l1: adds `sum(l1 * abs(x))` to what is minimised, and gives exact zeros. It is a weight, or
            one for each variable; in a batch it may differ by problem, as a side of `Box` may.
        has_aux: `fun` returns `(value, aux)`, and `Result.aux` is that pytree at the answer.
        minibatch: with an Optax method, each step sees so many random rows of the data, which are
            the arrays of `args` with the longest first axis. `fun` should return their mean.
        hyperparams: a dict of numbers from which `method`, such as `optax.adam`, makes the
            optimizer. In a batch each may have a value for each problem.
        seed: fixes the rows that are drawn.
        stop: tolerances and limits.
        derivatives: "autodiff", or finite differences: "forward" or "central".
        history: keep the accepted points in `Result.history`.
        backend: "auto", "native", "xla", "cuda" or "python".
        **scipy: SciPy's `jac`, `hess`, `hessp`, `tol`, `callback` and `options`.

    Returns:
        A `Result`. A solve that fails does not raise, so check its `success`.

    Raises:
        ValueError: an argument has a wrong value or shape, or two do not go together.
        TypeError: `fun` is no function, or an option is unknown.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> result = jl.minimize(f, [0, 0])
        >>> print(result.success, result.x.round(3))
        True [1. 2.]
    """
    return _optimize(
        fun,
        Call(x0, args),
        1,
        Execution(backend),
        seed=seed,
        method=method,
        bounds=bounds,
        constraints=constraints,
        l1=l1,
        has_aux=has_aux,
        minibatch=minibatch,
        hyperparams=hyperparams,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )


@in_scipys_order(_SCIPY_ORDER)
def maximize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    *,
    method: MethodLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    l1: PyTree | None = None,
    has_aux: bool = False,
    minibatch: int | None = None,
    hyperparams: Mapping[str, Any] | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    history: bool = False,
    seed: int = 0,
    backend: Backend = "auto",
    **scipy: Any,
) -> Result:
    """Find a local maximum of `fun(x, *args)`.

    Args:
        fun, x0, args, method, bounds, constraints, l1: as in `minimize`.
        has_aux, minibatch, hyperparams, seed: as in `minimize`.
        stop, derivatives, history, backend, **scipy: as in `minimize`.

    Returns:
        A `Result`, whose `fun` keeps the function's own sign.

    Raises:
        ValueError, TypeError: as in `minimize`.

    Example:
        >>> result = jl.maximize(lambda x: x * (6 - x), 0.0)
        >>> print(result.x.round(3), result.fun.round(3))
        3.0 9.0
    """
    return _optimize(
        fun,
        Call(x0, args),
        -1,
        Execution(backend),
        seed=seed,
        method=method,
        bounds=bounds,
        constraints=constraints,
        l1=l1,
        has_aux=has_aux,
        minibatch=minibatch,
        hyperparams=hyperparams,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )


def minimize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    *,
    in_axes: InAxes = 0,
    method: MethodLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    l1: PyTree | None = None,
    has_aux: bool = False,
    minibatch: int | None = None,
    hyperparams: Mapping[str, Any] | None = None,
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
    """`minimize` for many problems at once.

    Args:
        fun, x0, args, method, bounds, constraints, l1: as in `minimize`; `fun` sees one problem.
        in_axes: as in `jax.vmap`, over `(x0, *args)`: the batch axis of each, or None if shared.
        has_aux, minibatch, hyperparams, stop, derivatives, history, backend: as in `minimize`.
        starts: how many starts to try on each problem: `x0`, and others in the box, or around
            `x0` where that is open. The best is kept.
        seed: fixes those starts, and the rows that `minibatch` draws, which differ by problem.
        threads: how many to use, here or in each task of an executor; all usable cores if None.
        executor: a `concurrent.futures.Executor` that solves the chunks, such as Dask's.
        checkpoint: a folder that keeps each finished chunk; the same call resumes from it.
        progress: whether to show a bar; by default on a terminal or in a notebook, after a second.
        **scipy: as in `minimize`, without `callback`.

    Returns:
        A `Result` with the batch axis in front of each field, and a status for each problem.

    Raises:
        ValueError, TypeError: as in `minimize`; also if the batch axes differ in length, or
            `checkpoint` holds another call.
        OSError: `checkpoint` cannot be written.

    Example:
        >>> print(jl.minimize_batch(lambda x, a: x * (x - a), 0.0, [2.0, 6.0], in_axes=(None, 0)).x)
        [1. 3.]
    """
    execution = Execution(backend, threads, progress, executor, checkpoint)
    return _optimize(
        fun,
        Call(x0, args, in_axes),
        1,
        execution,
        starts=starts,
        seed=seed,
        method=method,
        bounds=bounds,
        constraints=constraints,
        l1=l1,
        has_aux=has_aux,
        minibatch=minibatch,
        hyperparams=hyperparams,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )


def maximize_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    *,
    in_axes: InAxes = 0,
    method: MethodLike | None = None,
    bounds: BoundsLike | None = None,
    constraints: ConstraintsLike = (),
    l1: PyTree | None = None,
    has_aux: bool = False,
    minibatch: int | None = None,
    hyperparams: Mapping[str, Any] | None = None,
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
    """`maximize` for many problems at once.

    Args:
        fun, x0, args, in_axes, method, bounds, constraints, l1, stop: as in `minimize_batch`.
        derivatives, history, starts, seed, backend, threads: as in `minimize_batch`.
        has_aux, minibatch, hyperparams, executor, checkpoint, progress: as in `minimize_batch`.
        **scipy: as in `minimize_batch`.

    Returns:
        A `Result` with the batch axis in front of each field. `fun` keeps its own sign.

    Raises:
        ValueError, TypeError, OSError: as in `minimize_batch`.

    Example:
        >>> print(jl.maximize_batch(lambda x, a: x * (a - x), 0.0, [2.0, 6.0], in_axes=(None, 0)).x)
        [1. 3.]
    """
    execution = Execution(backend, threads, progress, executor, checkpoint)
    return _optimize(
        fun,
        Call(x0, args, in_axes),
        -1,
        execution,
        starts=starts,
        seed=seed,
        method=method,
        bounds=bounds,
        constraints=constraints,
        l1=l1,
        has_aux=has_aux,
        minibatch=minibatch,
        hyperparams=hyperparams,
        stop=stop,
        derivatives=derivatives,
        history=history,
        **scipy,
    )
