"""Global search by very many local ones."""

from __future__ import annotations

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.chunks import portable_size
from ..batches.execution import Execution
from ..batches.identity import PROBES, open_checkpoint, saved_result
from ..batches.progress import Progress
from ..core.aliases import (
    Backend,
    BoundsLike,
    ConstraintsLike,
    Derivatives,
    MethodLike,
    PyTree,
)
from ..core.bounds import Box
from ..core.cube import Cube
from ..core.status import Status
from ..core.stop import Stop
from ..functions.check import discarding
from ..host.files import PathLike
from ..host.jax_version import is_being_traced
from ..intake.arguments import Call
from ..intake.arrays import flatten
from ..intake.bounds import as_box, example_from
from ..intake.constraints import as_constraints
from ..intake.method_names import is_for_squares
from ..intake.sampling import SAMPLERS, checked_seed, unit_points
from ..plan.fallbacks import call_with_fallbacks
from ..plan.second_passes import KINKS
from ..plan.stages import Plan
from ..solve.drivers import to_result
from ..solve.least_squares import prepare_squares
from ..solve.local_search import LocalSearch
from ..solve.minimize import prepare
from ..tracing.outputs import scalar_output, squares_output
from .budget import checked_seconds, checked_target, hearing
from .catalogue import MOST_OPTIMA, Catalogue
from .ends import Ends, Kind
from .landscape import Landscape
from .minima import Minima, save_finished
from .race import FIRST_HEAT, PILOTS, Race, suits_a_race
from .rounds import FIRST_ROUND, LARGEST_ROUND, Endings, Rounds, round_of_hops
from .same import Sameness
from .space import drawing, probes_in, space_of, with_decades
from .standings import FINISHED, Standings

MOST_STARTS, STARTS_OF_A_RACE = 1 << 17, 1 << 10


def multistart(
    fun: Callable[..., Any],
    bounds: BoundsLike | None,
    n_starts: int | None = None,
    args: object = (),
    *,
    maximize: bool = False,
    method: MethodLike | None = None,
    constraints: ConstraintsLike = (),
    sampler: PyTree = "sobol",
    seed: int = 0,
    hopping: bool = False,
    max_starts: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    callback: Callable[..., Any] | None = None,
    same: str | Callable[..., Any] | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Minima:
    """Find the local minima of `fun(x, *args)` in a box, by a local search from many starts.

    Args:
        fun: returns a scalar or, for the method "lm" or "gauss-newton", residuals. The values are
            then their sums of squares.
        bounds: `Box(lower, upper)` with at least one side shaped like x, or a `(low, high)` pair
            for each variable. It must be finite unless `sampler` gives the starts.
        n_starts: how many starts to make. With None, rounds go on until the share of the box that
            leads to an unseen optimum is estimated to be under 0.001.
        args: further arguments of `fun`, the same for all starts.
        maximize: look for maxima instead.
        method: the local method, as in `minimize`; by default "bfgs", "lbfgs" above 100
            variables or "sqp" with constraints, and up to 20 "nelder-mead" from where that stalls.
            A function that integrates ODEs gets a trust region on Gauss-Newton's matrix, on a
            logarithmic scale where positive bounds span two decades. Its starts are stopped early
            if they cannot catch up with the best, and it makes 1,024 unless `max_time` is given.
        constraints: as in `minimize`. Only feasible points are listed.
        sampler: "sobol", "latin-hypercube", "uniform", "log-uniform" (for the variables whose
            lower bound is positive), or an array with a start in each row.
        seed: fixes the result, whatever the number of threads.
        hopping: after the first round, start near the best points so far, for landscapes with
            too many minima for blind starts. With `n_starts=None` it ends after ten rounds
            without a gain.
        max_starts: the cap on starts when `n_starts` is None; 131,072 by default.
        max_time, target, callback: as in `global_minimize`. They end the search after a round.
        same: what counts as one optimum, where symmetry repeats them: "value" for those of one
            value, or a function of x for those at which it gives the same.
        stop: tolerances and limits of each local search.
        derivatives: "autodiff", "forward" or "central".
        backend: "auto", "native", "xla", "cuda" or "python".
        threads: how many to use, here or in each task of an executor; all usable cores if None.
        executor: a `concurrent.futures.Executor` that solves the chunks, such as Dask's.
        checkpoint: a folder that keeps each finished chunk; the same call resumes from it.
        progress: whether to show a bar; by default on a terminal or in a notebook, after a second.

    Returns:
        `Minima`: the distinct optima, best first. It is empty if every start failed.

    Raises:
        ValueError: the box is not finite and `sampler` holds no starts, the call is made under a
            JAX transformation, or as in `minimize_batch`.
        TypeError, OSError: as in `minimize_batch`.

    Example:
        >>> found = jl.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2, [(-2, 2)])
        >>> print(found.x[:, 0].round(3), found.fun.round(3))
        [-1.057  0.93 ] [-0.515  0.483]
    """
    if is_being_traced():
        raise ValueError(
            "multistart cannot run under jax.jit or jax.vmap; use minimize_batch there."
        )
    execution = Execution(backend, threads, progress, executor, checkpoint)
    box = as_box(bounds, pairs=True)
    checked_seed(seed)
    for name, value in (("n_starts", n_starts), ("max_starts", max_starts)):
        if value is not None and not (isinstance(value, numbers.Integral) and value >= 1):
            raise ValueError(f"{name} must be a whole number, at least 1, or None; got {value!r}.")
    if n_starts is not None and max_starts is not None:
        raise ValueError("max_starts caps a search with n_starts=None; give only one of the two.")
    call, given = _call(box, sampler, args)
    if given is not None and not hopping:
        if n_starts not in (None, len(given)) or max_starts is not None:
            raise ValueError(
                f"sampler holds {len(given)} starts, so leave out n_starts and max_starts."
            )
        n_starts = len(given)
    sign, sameness = -1 if maximize else 1, Sameness(same, call.layout.unravel)
    budget = checked_seconds(max_time), checked_target(target, sign)
    endings = Endings(n_starts is None, *budget, hearing(callback, call.layout, sign))
    if (is_squares := is_for_squares(method)) and (maximize or as_constraints(constraints)):
        raise ValueError("Least squares take neither maximize nor constraints.")
    settings = {"n_starts": n_starts, "max_starts": max_starts, "seed": seed}
    settings |= {"hopping": bool(hopping), "sampler": sampler if given is None else None}

    def sizes(is_race: bool) -> tuple[int, int]:
        """The most starts, and those of the first round."""
        is_open = max_time is not None or not is_race
        cap = int(n_starts or max_starts or (MOST_STARTS if is_open else STARTS_OF_A_RACE))
        if hopping:
            return cap, round_of_hops(cap) if given is None else len(given)
        most = FIRST_ROUND if endings.are_watched else LARGEST_ROUND
        return cap, min(cap, FIRST_HEAT) if is_race else min(n_starts or FIRST_ROUND, most)

    def attempt(call: Call, execution: Execution) -> tuple[Any, ...]:
        local = prepare(
            fun,
            call,
            sign,
            execution,
            method=None if is_squares else method,
            output=squares_output if is_squares else scalar_output,
            bounds=box or Box(),
            constraints=constraints,
            stop=stop,
            derivatives=derivatives,
            many_starts=True,
            solves=sizes(False)[1],
            probes=lambda region: probes_in(space_of(*region, given, sampler), given),
        )
        probes = probes_in(space := space_of(*local.task.problem.region, given, sampler), given)
        fits = None
        if is_squares:
            options: dict[str, Any] = {
                "bounds": box or Box(),
                "stop": stop,
                "derivatives": derivatives,
            }
            fits = prepare_squares(fun, call, execution, method=method, **options).task
            fits, local.settings["method"] = fits.with_objective(with_residuals=False), method
        race = _race(local, space, given, checkpoint) if method is None else None
        landscape, saved = race or Landscape(local.task, _plan(local), space, fits), None
        (cap, first), space = sizes(race is not None), landscape.space
        if hopping and first >= cap:
            warnings.warn(f"All {cap} starts go to the first round, so none hops.", stacklevel=4)
        check = local.check(landscape.task_from(probes))
        if race is None:  # far from a fit, SciPy's own integrator may fail without raising
            check.at_starts(first)
        if checkpoint is not None:
            local.settings.update(settings)
            saved = _checkpoint(local, landscape, given, max(first, min(cap, 8 * first)))
        own = checked_seed(seed)
        draw = drawing(given, sampler, space, own)
        with Progress(cap, progress, is_cap=n_starts is None or endings.are_watched) as bar:
            catalogue = Catalogue(landscape) if race is None else Standings(race)
            search = Rounds(landscape, catalogue, cap, sameness, saved, bar)
            stopped = search.run(draw, first, own if hopping else None, endings)
        with discarding(saved):
            optima = search.catalogue.optima
            ends = optima if len(optima.x) else search.catalogue.least_bad
            count = len(ends.x) if race is None else 1
            check.at_answers(first, lambda rows: ends.fields.take(np.arange(len(rows)) % count))
        return search, call, execution, local.constraint_shapes, stopped, saved

    search, call, execution, shapes, stopped, saved = call_with_fallbacks(call, execution, attempt)
    minima = _minima(search, call, execution, shapes, stopped, "maximum" if maximize else "minimum")
    if unlisted := search.catalogue.unlisted:
        warnings.warn(
            f"Only the best {MOST_OPTIMA:,} optima are listed. "
            f"{unlisted:,} starts ended at others.",
            stacklevel=2,
        )
    if saved is not None:
        save_finished(minima, saved.folder)
    return minima


def _race(
    local: LocalSearch, space: Cube, given: np.ndarray | None, checkpoint: PathLike | None
) -> Race | None:
    """Where that suits the function. A search that was begun otherwise goes on as it was."""
    begun = saved_result(checkpoint)
    if not suits_a_race(local.task) or (begun and not begun.get("is_race")):
        return None
    stop = local.settings["stop"]
    race = Race(local.task, with_decades(space), keeps_max_steps=stop.max_steps is not None)
    pilots = race.space.from_unit(unit_points("sobol", len(space.lower), 0)(PILOTS))
    return race if race.can_begin(pilots if given is None else probes_in(space, given)) else None


def _plan(local: LocalSearch) -> Plan[Any]:
    """The verdict waits until equal ends have been merged."""
    plan = local.plan.with_passes(KINKS) if local.settings["method"] is None else local.plan
    return dataclasses.replace(plan, verdict=False)


def _checkpoint(
    local: LocalSearch, landscape: Landscape, given: np.ndarray | None, typical_round: int
) -> Checkpoint:
    """Drawn starts are no part of the identity: the ends of any others would serve as well."""
    points = probes_in(landscape.space, None)
    identity = local.identity(np.arange(PROBES), points)
    inputs, is_race = {**identity.inputs, "x0": None, "sampler": given}, isinstance(landscape, Race)
    return open_checkpoint(
        local.task.execution,
        identity._replace(inputs=inputs, first_answer=FINISHED * is_race),
        problems=0,
        chunk_size=portable_size(typical_round, landscape.job(points).row_bytes),
        result={"kind": "Minima", **({"is_race": True} if is_race else {})},
    )


def _call(box: Box | None, sampler: Any, args: Any) -> tuple[Call, np.ndarray | None]:
    """The call for one local search, and the user's own starts if there are any."""
    if isinstance(sampler, str):
        if sampler not in SAMPLERS:
            raise ValueError(
                f"sampler must be an array of starts or one of {', '.join(SAMPLERS)}; got "
                f"{sampler!r}."
            )
        if box is None:
            raise ValueError("multistart needs bounds, or the starts as sampler=.")
        return Call(example_from(box), args, deciding=[]), None
    starts = Call(sampler, (), 0, name="sampler")
    if not starts.count:
        raise ValueError("sampler holds no starts.")
    call = Call(starts.layout.unravel(starts.x0.array[0]), args, deciding=flatten(sampler)[0])
    return call, starts.x0.array


def _minima(
    search: Rounds, call: Call, execution: Execution, shapes: Any, stopped: str, word: str
) -> Minima:
    catalogue, latest, output = search.catalogue, search.landscape.latest, call.precision.output
    optima, saddles = search.optima, catalogue.saddles
    best = search.best.fields._replace(kinked=None, doubt=None, constraints=None)
    if not len(optima.x) and best.status == 0:
        best = best._replace(status=np.array(Status.SADDLE, np.int32))

    def points(ends: Ends) -> Any:
        return jax.tree.map(output, call.layout.unravel(ends.x))

    return Minima(
        x=points(optima),
        fun=output(optima.fields.fun),
        hits=output(optima.hits),
        kind=np.where(optima.kind == Kind.FLAT, "flat", word),
        best=to_result(latest._replace(fields=best), call, execution, shapes),
        saddles=points(saddles),
        saddle_fun=output(saddles.fields.fun),
        n_starts=search.made,
        failures=dict(sorted(catalogue.failures.items())),
        unfinished=output(search.landscape.objective.sign * np.sort(catalogue.unfinished)),
        unseen=search.unseen,
        stopped=stopped,
    )
