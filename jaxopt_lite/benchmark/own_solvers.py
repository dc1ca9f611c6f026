"""Our own solvers in a comparison. Their kernels count for themselves, by a `Meter`."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from ..batches.execution import Execution, Tally
from ..core.bounds import Box
from ..core.metering import FEASIBLE, Meter, Targets, joined
from ..core.method import Algorithm
from ..core.stop import MeteredStop, Stop
from ..engine.driver import Driver
from ..engine.program import Rows
from ..intake.method_names import CONSTRAINED, FITTERS, find_method, is_for_squares
from ..intake.names import check_names
from ..intake.own_method import is_own
from ..intake.scipy_options import read_derivatives
from ..methods.named import MINIMIZERS
from ..methods.optax import is_optax
from ..search.multistart import multistart as search
from ..search.rounds import ROUNDS_OF_A_FEW
from ..solve.least_squares import least_squares_batch
from ..solve.minimize import minimize_batch
from .contest import NO_FLAG, Contest, Runs, Solver, in_turn, with_options
from .functions import BudgetSpent

_SHORTEST_SEARCH = 10  # evaluations, so that a round does not overshoot the budget by far


def local(method: Any = None, **options: Any) -> Solver:
    """One of our local methods, or your own, with options. Without any, give the method itself.

    Args:
        method: as in `minimize_batch`.
        **options: its `stop`, `derivatives` and `backend`. With `squares=True` the solver is
            `least_squares_batch`, as it always is for "lm" and "gauss-newton".

    Returns:
        A solver for `compare`.

    Raises:
        ValueError, TypeError: there is no such method or option, or a value is wrong.

    Example:
        >>> jl.benchmark.local("bfgs", derivatives="central")
        <solver bfgs(derivatives=central)>
    """
    name, own = _checked(method, options, "squares"), {"method": method, **options}
    if is_for_squares(method):
        own["squares"] = True
    return Solver(with_options(name, options), _by_batch, own)


def multistart(**options: Any) -> Solver:
    """`jl.multistart`, with a whole search of its own seed for each start of the comparison.

    Args:
        **options: its `n_starts`, `max_starts`, `method`, `sampler`, `hopping`, `stop`,
            `derivatives` and `backend`. Where the bounds are open, it draws as `Problem.starts`.

    Returns:
        A solver for `compare`.

    Raises:
        ValueError, TypeError: there is no such method or option, or a value is wrong.

    Example:
        >>> jl.benchmark.multistart(hopping=True)
        <solver multistart(hopping=True)>
    """
    _checked(options.get("method"), options, "n_starts max_starts method sampler hopping")
    given = {name: value for name, value in options.items() if value is not None}
    return Solver(with_options("multistart", given), _by_rounds, given)


def _checked(method: Any, options: dict[str, Any], own: str) -> str:
    """The method's name."""
    check_names(options, f"{own} stop derivatives backend".split(), "The call", "the options")
    if not isinstance(options.get("stop"), Stop | None):
        raise TypeError(f"stop must be a jl.Stop; got {options['stop']!r}.")
    read_derivatives(options.get("derivatives", "autodiff"), None)
    Execution(options.get("backend", "auto"))
    if method is None or isinstance(method, str):
        known = FITTERS if options.get("squares") else FITTERS | MINIMIZERS | CONSTRAINED
        find_method(method, known, "lm", "to compare")
        return str(method or "default").lower()
    is_method = is_own(method) or is_optax(method) or isinstance(method, Algorithm)
    if isinstance(method, type) or not is_method:
        raise TypeError(
            "A solver must be a method's name or object (not its class), an Optax optimizer once "
            f"it has been called, or a function (fun, x0, bounds) -> x; got {method!r}."
        )
    return "optax" if is_optax(method) else type(method).__name__


def _metered(stop: Stop | None, targets: Any, budget: Any, hear: Any) -> MeteredStop:
    return MeteredStop(**vars(stop or Stop()), meter=Meter(Targets(targets, budget), hear))


def _orders(driver: Any) -> Any:
    """Whether one of its evaluations brings a gradient, and a Hessian."""
    needs = 1 if driver.objective.squares else driver.method.needs
    return (driver.objective.derivatives in ("autodiff", "patched")) & (needs >= np.array([1, 2]))


def _by_batch(contest: Contest, tally: Tally, **options: Any) -> Runs:
    def alone(runs: Runs, row: int) -> None:
        own = contest._replace(starts=contest.starts[[row]], scales=contest.scales[[row]])
        for target, found in zip(runs[:-1], _together(own, **options)[:-1]):
            target[row] = found[0]

    with contextlib.suppress(Exception):  # the function may raise on the way from a few starts
        return _together(contest, **options)
    return in_turn(contest, tally, alone)


def _together(contest: Contest, squares: bool = False, **options: Any) -> Runs:
    problem, stop, programs = contest.problem, options.get("stop") or Stop(), list[Any]()
    if stop.max_steps is None and options["method"] is not None:  # the default goes on by itself
        stop = dataclasses.replace(stop, max_steps=contest.max_evals)
    targets = Rows(contest.targets, np.dtype(float))
    budgets = Rows(np.full(len(contest.starts), contest.max_evals), np.dtype(np.int32))
    options["stop"] = _metered(stop, targets, budgets, lambda p, _: programs.append(p))
    options["bounds"] = None if problem.bounds is None else Box(*problem.bounds.T)
    options |= {"x0": contest.starts, "threads": contest.threads, "progress": False}
    if not squares:
        found = minimize_batch(problem.fun, constraints=problem.constraints, **options)
    elif problem.residuals is None or "constrained" in problem.tags:
        raise ValueError("Least squares need a problem with residuals and no constraints.")
    else:
        found = least_squares_batch(problem.residuals, **options)
    orders, reached = _orders(programs[0]), found._fields["reached"]
    flag = np.where(found.nfev >= contest.max_evals, NO_FLAG, found.success)
    notes = [f"it ran in Python: {found.backend_reason}"] * (found.backend == "python")
    calls = np.outer(found.nfev, [1, *orders])
    return Runs(found.x, flag, calls, reached, np.outer(reached[:, -1], orders), notes)


def _by_rounds(contest: Contest, tally: Tally, stop: Stop | None = None, **options: Any) -> Runs:
    problem, budget, targets = contest.problem, contest.max_evals, contest.targets
    is_traced = contest.functions.value.has_derivatives
    if "n_starts" not in options:
        shortest = _SHORTEST_SEARCH * (1 if is_traced else problem.size + 1)
        options.setdefault("max_starts", max(budget // shortest, 1))
    if is_open := problem.bounds is None or not np.isfinite(problem.bounds).all():
        if "sampler" in options:
            raise ValueError("A sampler needs finite bounds.")
        options["n_starts"] = options.get("n_starts") or options.pop("max_starts")
    options |= {"constraints": problem.constraints, "threads": contest.threads, "progress": False}

    def run(runs: Runs, row: int) -> None:
        hear = functools.partial(_count_in_turn, runs, row, budget, [np.inf])
        options["stop"] = _metered(stop, targets[row], np.int32(budget), hear)
        options["seed"] = contest.seed_of(row)
        if is_open:
            first = -(-options["n_starts"] // ROUNDS_OF_A_FEW ** bool(options.get("hopping")))
            options["sampler"] = problem.starts(first + 1, options["seed"])[1:]
        with contextlib.suppress(BudgetSpent):
            best = search(problem.fun, problem.bounds, **options).best
            runs.x[row], runs.flag[row] = best.x, best.success

    return in_turn(contest, tally, run)


def _count_in_turn(
    runs: Runs, row: int, budget: int, lowest: list[float], program: Any, found: Any
) -> None:
    """The searches of a batch, as if each began when the one before had ended."""
    if not isinstance(program, Driver):  # it only looks around the ends
        points = found.size if isinstance(found, np.ndarray) else len(found[0])
        runs.calls[row, 0] += np.sum(getattr(found, "calls", points))
        return
    costs = np.outer(found.nfev, [1, *_orders(program)])
    before = runs.calls[row] + np.cumsum(costs, axis=0) - costs
    count = int(np.searchsorted(before[:, 0], budget))
    for k in np.unique(np.argmax(found.reached > 0, axis=0)):  # the first to reach each target
        if not runs.reached[row, -1]:
            runs.derivatives[row] = before[k, 1:] + found.reached[k, -1] * _orders(program)
        runs.reached[row] = joined(runs.reached[[row]], found.reached[[k]], before[[k], 0])
    counts = np.isfinite(found.fun) & (found.violation is None or found.violation <= FEASIBLE)
    values = np.where(counts, found.fun, np.inf)[:count]
    if values.min(initial=np.inf) < lowest[0]:
        runs.x[row], lowest[0] = found.x[values.argmin()], values.min()
    runs.calls[row] += costs[:count].sum(axis=0)
    if runs.calls[row, 0] >= budget:
        raise BudgetSpent
