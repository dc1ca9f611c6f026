"""Our global methods in a comparison. They are counted by the records of their rounds."""

import dataclasses
from typing import Any

import numpy as np

from ..batches.execution import Execution, Tally
from ..intake.names import check_names
from ..intake.scipy_options import read_derivatives
from ..search.box import Boxed
from ..search.budget import checked_seconds, checked_target
from ..search.global_minimize import brief_of, method_name, searched
from .contest import NO_FLAG, Contest, Runs, Solver, in_turn, with_options

GLOBAL_NAMES = {"global": "auto"} | {
    name: name for name in ("cma-es", "differential-evolution", "basin-hopping")
}


def global_search(method: str = "auto", **options: Any) -> Solver:
    """`jl.global_minimize`, with a whole search from each start, of its own seed.

    Args:
        method: as there. Without options, give its name to `compare`, or "global" for "auto".
        **options: its `max_time`, `target`, `local_method`, `derivatives` and `backend`. Without
            `max_time` it is given the comparison's budget, and uses it up.

    Returns:
        A solver for `compare`.

    Raises:
        ValueError: there is no such method or option, or a value is wrong.

    Example:
        >>> jl.benchmark.global_search("cma-es", max_time=1)
        <solver cma-es(max_time=1)>
    """
    known = "max_time target local_method derivatives backend".split()
    check_names(options, known, "The call", "the options")
    read_derivatives(options.get("derivatives", "autodiff"), None)
    Execution(options.get("backend", "auto"))
    checked_seconds(options.get("max_time"))
    checked_target(options.get("target"), 1)
    name = {"auto": "global", "multistart": "global multistart"}.get(method := method_name(method))
    return Solver(with_options(name or method, options), _by_rounds, {"name": method, **options})


def _by_rounds(
    contest: Contest,
    tally: Tally,
    *,
    name: str,
    max_time: float | None = None,
    target: float | None = None,
    local_method: Any = None,
    derivatives: str = "autodiff",
    backend: str = "auto",
) -> Runs:
    problem, budget = contest.problem, contest.max_evals if max_time is None else None
    local = {"method": local_method, "constraints": problem.constraints, "derivatives": derivatives}

    def run(runs: Runs, row: int) -> None:
        boxed = Boxed.read(problem.fun, problem.bounds, (), contest.starts[row], None)
        brief = brief_of(boxed, name, budget, checked_target(target, 1), contest.seed_of(row))
        brief = dataclasses.replace(brief, max_time=max_time, is_batch=False)
        execution = Execution(backend, contest.threads, False)
        found, search = searched(boxed, brief, 1, execution, local, None)
        nfev, values = found.records
        firsts = np.searchsorted(-values, -contest.targets[row])
        reached = np.append(nfev, 0)[firsts]
        runs.reached[row] = np.where(reached <= contest.max_evals, reached, 0)
        slopes = int(search.descended[0]) * (search.terrain.evaluation_cost == 1)
        runs.calls[row, :2] = found.nfev, slopes
        runs.derivatives[row, 0] = slopes * runs.reached[row, -1] // found.nfev
        is_cut_short = not found.success and found.stopped in ("max_evals", "max_time")
        runs.x[row], runs.flag[row] = found.x, NO_FLAG if is_cut_short else found.success

    return in_turn(contest, tally, run)
