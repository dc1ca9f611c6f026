"""The lowest point of a box, for one problem or for each of a batch."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.execution import Execution
from ..batches.identity import PROBES, Identity, open_checkpoint, probe_waves
from ..batches.progress import SearchProgress
from ..batches.remote import call_on
from ..core.aliases import (
    Backend,
    BoundsLike,
    ConstraintsLike,
    Derivatives,
    InAxes,
    MethodLike,
    PyTree,
)
from ..core.outcome import Fields
from ..functions.check import discarding
from ..host.files import PathLike
from ..intake.arguments import Call
from ..intake.names import check_names
from ..intake.sampling import fixed_seed
from ..plan.exploration.polish import polished
from ..plan.exploration.schedule import SHARES, Brief
from ..plan.exploration.search import SAMPLE, UNCOUNTED, Search
from ..plan.exploration.stage import Globally
from ..plan.exploration.terrain import Terrain, evaluation_cost
from ..plan.fallbacks import call_with_fallbacks
from ..results.result import Records, Result
from ..solve.local_search import LocalSearch
from ..solve.scipy_fields import result_of
from .box import Boxed
from .budget import checked_count, checked_seconds, checked_target, hearing
from .minima import save_finished
from .watching import Hear, Watcher

_FEWEST_POINTS = SAMPLE + 4  # of `max_evals`: the first look, a short search, and the polish


def global_minimize(
    fun: Callable[..., Any],
    bounds: BoundsLike,
    args: object = (),
    *,
    method: str = "auto",
    x0: PyTree = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    constraints: ConstraintsLike = (),
    integrality: Any = None,
    seed: int = 0,
    maximize: bool = False,
    local_method: MethodLike | None = None,
    derivatives: Derivatives = "autodiff",
    callback: Callable[..., Any] | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Search a box for the lowest value of `fun(x, *args)`. No finite search proves it global.

    With neither `max_evals` nor `max_time`, it ends once it has gone without a gain for as long as
    it took to make the last one, and for a least effort that grows with the number of variables.

    Args:
        fun: returns a scalar. It is never called outside the bounds, and NaN or inf is a bad value.
        bounds: a finite `(low, high)` pair for each variable, SciPy's `Bounds`, or
            `Box(lower, upper)` with at least one side shaped like x.
        args: further arguments of `fun`; anything but a tuple is one argument.
        method: "cma-es", "differential-evolution", "basin-hopping", "multistart", or "auto",
            which shares the work among them by what they gain.
        x0: a point where the first run of each method begins.
        max_evals: the most evaluations of the whole search, its polish included.
        max_time: its seconds, without those of compiling.
        target: a value that ends the search once it is reached. It steers nothing.
        constraints: as in `minimize`.
        integrality: for each variable, whether it must be a whole number.
        seed: fixes the result whatever the number of threads, unless `max_time` is given.
        maximize: look for the highest value instead.
        local_method: of the local searches and the polish, as `method` in `multistart`.
        derivatives: for those: "autodiff", "forward" or "central".
        callback: is given the best `x` and `fun` so far, `nfev` and `nit` in one object after each
            round. It stops the search by returning True or raising `StopIteration`.
        backend, threads, executor, progress: as in `minimize_batch`.
        checkpoint: a folder that keeps the search. The same call resumes from it, with the same
            budget or a larger one.

    Returns:
        The `Result` of a local solve from the best point, so `success` means a local minimum.
        It has `stopped`, `hits` and `records` too, and its `nfev` is that of the whole search.

    Raises:
        ValueError: a bound is not finite, the budget is too small for any search, or as in
            `minimize_batch`.
        TypeError, OSError: as in `minimize_batch`.

    Example:
        >>> f = lambda x: np.sum((x - 1) ** 2 - 10 * np.cos(2 * np.pi * (x - 1)))
        >>> best = jl.global_minimize(f, [(-5, 5)] * 3)
        >>> print(best.x.round(3), best.fun.round(3), best.stopped)
        [1. 1. 1.] -30.0 no_gain
    """
    execution, sign = (
        Execution(backend, threads, progress, executor, checkpoint),
        1 - 2 * bool(maximize),
    )
    boxed = Boxed.read(fun, bounds, args, x0, integrality)
    brief = brief_of(boxed, method, max_evals, checked_target(target, sign), seed)
    options = {"method": local_method, "constraints": constraints, "derivatives": derivatives}
    if boxed.call.precision.traced:
        if max_time is not None or callback is not None:
            raise ValueError("max_time and callback cannot be used under jax.jit or jax.vmap.")
        return _as_a_stage(boxed, brief, sign, execution, options)
    brief = dataclasses.replace(brief, max_time=checked_seconds(max_time), is_batch=False)
    return searched(
        boxed, brief, sign, execution, options, hearing(callback, boxed.call.layout, sign)
    )[0]


def global_minimize_batch(
    fun: Callable[..., Any],
    bounds: BoundsLike,
    args: object = (),
    *,
    in_axes: InAxes = 0,
    method: str = "auto",
    x0: PyTree = None,
    max_evals: int | None = None,
    target: float | None = None,
    constraints: ConstraintsLike = (),
    integrality: Any = None,
    seed: int = 0,
    maximize: bool = False,
    local_method: MethodLike | None = None,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """A global search for each of many problems. It works under `jax.jit`, `vmap` and `grad`.

    Args:
        fun, args, method, constraints, integrality: as in `global_minimize`, for one problem.
        bounds: as there. For bounds by problem, an array of shape (problems, n, 2), or a `Box`
            with sides of shape (problems, n).
        in_axes: the batch axis of all `args`, or of each in a tuple; None for one that is shared.
        x0: a start of shape (n,), or (problems, n).
        max_evals: for each problem. Without it, each stops by the rule of `global_minimize`, but
            with a hundredth of the patience.
        target, seed, maximize, local_method, derivatives: as in `global_minimize`.
        backend, threads, executor, checkpoint, progress: as in `minimize_batch`.

    Returns:
        A `Result` with the batch axis in front of each field, `stopped` and `hits` among them.

    Raises:
        ValueError, TypeError, OSError: as in `global_minimize`.

    Example:
        >>> f = lambda x, a: np.sum((x - a) ** 2 - 10 * np.cos(2 * np.pi * (x - a)))
        >>> print(jl.global_minimize_batch(f, [(-5, 5)], [1.5, -2.0]).x.round(3).tolist())
        [[1.5], [-2.0]]
    """
    execution, sign = (
        Execution(backend, threads, progress, executor, checkpoint),
        1 - 2 * bool(maximize),
    )
    boxed = Boxed.read(fun, bounds, args, x0, integrality, in_axes)
    brief = brief_of(boxed, method, max_evals, checked_target(target, sign), seed)
    options = {"method": local_method, "constraints": constraints, "derivatives": derivatives}
    return _as_a_stage(boxed, brief, sign, execution, options)


def method_name(method: Any) -> str:
    name = method.lower().replace("_", "-") if isinstance(method, str) else method
    check_names([name], ["auto", *SHARES], "method", "the global methods")
    return str(name)


def brief_of(boxed: Boxed, method: Any, max_evals: Any, target: float, seed: Any) -> Brief:
    name, most = method_name(method), checked_count("max_evals", max_evals)
    return Brief(name, fixed_seed(seed), boxed.whole, boxed.has_start, most, target=target)


def _local(
    boxed: Boxed, brief: Brief, call: Call, sign: int, execution: Execution, options: dict[str, Any]
) -> LocalSearch:
    local = boxed.prepared(call, sign, execution, stop=None, **options)
    least = _FEWEST_POINTS * evaluation_cost(local.task.driver, call.layout.size)
    least += UNCOUNTED * (execution.python_reason is not None)
    if brief.max_evals is not None and brief.max_evals < least:
        raise ValueError(
            f"max_evals must be at least {least} for this search; got {brief.max_evals}."
        )
    settings: dict[str, Any] = {
        "job": f"global {local.settings['job']}",
        "global method": brief.method,
    }
    settings |= {"seed": brief.seed, "integrality": brief.whole, "has x0": brief.has_start}
    return dataclasses.replace(local, settings=local.settings | settings)


def _as_a_stage(
    boxed: Boxed, brief: Brief, sign: int, execution: Execution, options: dict[str, Any]
) -> Result:
    def attempt(call: Call, execution: Execution) -> Result:
        local = _local(boxed, brief, call, sign, execution, options)
        local.settings.update({"max_evals": brief.max_evals, "target": brief.target})
        local = dataclasses.replace(local, plan=local.plan.then(Globally(brief)))
        return result_of(local, local.solve())

    return call_with_fallbacks(boxed.call, execution, attempt)


def searched(
    boxed: Boxed,
    brief: Brief,
    sign: int,
    execution: Execution,
    options: dict[str, Any],
    hear: Hear | None,
) -> tuple[Result, Search]:
    """One search, round by round."""

    def attempt(call: Call, execution: Execution) -> tuple[Result, Search]:
        local = _local(boxed, brief, call, sign, execution, options)
        terrain = Terrain(local.task, brief.whole)
        first = np.zeros(1, int)
        check = local.check(terrain.started(local.task, first, local.task.given_starts(), 1))
        check.at_starts(1)
        identity, saved = _checkpoint(local, terrain)
        search = Search(terrain, brief)
        if execution.executor is not None:
            call_on(execution.executor, local.task.problem)
        with SearchProgress(brief.max_evals, brief.max_time, sign, execution.progress) as bar:
            watcher = Watcher(search, bar, hear, saved)
            if identity is not None:
                watcher.resume(identity, sign)
            with watcher.saving():
                search.run(watcher.after_round)
            outcome = polished(search, local.plan)
        with discarding(saved):
            check.at_answers(1, lambda rows: outcome.fields.take(np.zeros(len(rows), int)))
        watcher.note(float(terrain.merits(outcome.fields).if_feasible()[0]))
        record = search.record
        counts = Fields(nfev=record.nfev, hits=record.agreeing, stopped=search.stopped)
        fields = outcome.fields.updated(counts).take((0, ...))
        result = result_of(local, outcome._replace(fields=fields))
        nfev, values = np.reshape(watcher.records, (-1, 2)).T
        result._fields["records"] = Records(nfev.astype(np.int64), sign * values)
        if saved is not None:
            save_finished(result, saved.folder)
        return result, search

    return call_with_fallbacks(boxed.call, execution, attempt)


def _checkpoint(local: LocalSearch, terrain: Terrain) -> tuple[Identity | None, Checkpoint | None]:
    """The budget is no part of the identity, so a search can be given more."""
    if local.task.execution.checkpoint is None:
        return None, None
    rows, unit = np.zeros(PROBES, int), (1 + probe_waves(PROBES, terrain.size)) / 2
    identity = local.identity(rows, terrain.cube(rows, rows > 0).from_unit(unit))
    saved = open_checkpoint(
        local.task.execution, identity, problems=0, chunk_size=1, result={"kind": "Search"}
    )
    return identity, saved
