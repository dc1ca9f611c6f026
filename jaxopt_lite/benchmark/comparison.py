"""The door of a comparison."""

import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..batches.progress import Progress
from ..core.stop import UNLIMITED
from ..host.files import PathLike
from ..host.resources import machine_memory
from ..intake.own_method import is_own
from ..intake.sampling import fixed_seed
from ..search.global_minimize import global_minimize
from ..search.multistart import multistart as search
from . import sets
from .contest import Contest, Solver
from .foreign_solvers import one_by_one, scipy
from .functions import Functions
from .global_solvers import GLOBAL_NAMES, global_search
from .judging import quietly
from .own_solvers import local, multistart
from .report import Report, report_of
from .schedule import Schedule
from .sets.problem import Problem, ProblemSet, distinct
from .statistics import LEVELS

_SAMPLED_STARTS = 15  # whose median value gives the range of f
_LEAST_SCALE = 1e-6  # of the best value, whose digits a smaller one would leave behind
_RUN_BYTES = 1000  # with the copies that a report makes


def compare(
    solvers: Iterable[Any] | Mapping[str, Any],
    problems: str | Problem | Iterable[str | Problem],
    *,
    starts: int | Callable[[Problem], Any] = 10,
    max_evals: int | Callable[[int], int] | None = None,
    max_time: float | None = None,
    tolerance: float = 1e-6,
    relative: bool = False,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Report:
    """Run each solver on each problem, from the same starts and with the same budget.

    Args:
        solvers: a list, or a dict from their labels. Each is a method or its name, "default",
            "multistart", "global" or a global method, "scipy:NAME", an Optax optimizer, what
            `local`, `multistart`, `global_search` or `scipy` returns, or
            any function `(fun, x0, bounds) -> x`.
        problems: the name of a set, a `ProblemSet`, a `Problem`, or a list of those.
        starts: how many runs to make on each problem, or a function from a problem to its starts.
        max_evals: the budget of one run, or a function from the number of variables n to that;
            1000 (n + 1) by default.
        max_time: the seconds that a solver has for all its runs on one problem, compiling aside.
        tolerance: a run is solved if it ends feasible, within this many times the problem's
            `scale` of the best value.
        relative: the scale is instead the height of the run's own start above the best value, as
            in the test of More and Wild.
        seed: fixes the starts, and the random numbers of the solvers.
        threads, executor, progress: as in `minimize_batch`. A task is one solver on one problem.
        checkpoint: a folder that keeps each finished task, for this and any later comparison.

    Returns:
        A `Report`. A solver that raises or runs past `max_time` fails there, and gets a note.

    Raises:
        ValueError, TypeError: a solver, a problem or an option is unknown or malformed.
        OSError: `checkpoint` cannot be written.

    Example:
        >>> bowl = jl.benchmark.Problem(lambda x: x @ x, [1, 2], best=0)
        >>> report = jl.benchmark.compare(["bfgs", lambda fun, x0, bounds: x0], bowl)
        >>> print(report.solved.mean(axis=(1, 2)))
        [1. 0.]
    """
    execution = Execution("auto", threads, progress, executor, checkpoint)
    named, listed, seed = _solvers(solvers), _problems(problems), fixed_seed(seed)
    levels = np.r_[LEVELS, _positive("tolerance", tolerance)]
    max_time = None if max_time is None else _positive("max_time", max_time)
    if not callable(starts):
        _check_size(_whole("starts, unless it is a function,", starts), len(named), listed)
    contests, budget = [], _usual_budget if max_evals is None else max_evals
    for problem in listed:
        points, most = _starts(starts, problem, seed), budget
        most = _whole("max_evals", most(problem.size) if callable(most) else most)
        # Where the best value is unknown, a trial finds it. All its ends count as low enough.
        trial = problem, _functions(problem), points, np.inf, np.ones(len(points)), levels
        contests.append(Contest(*trial, most, max_time, seed, threads))
    if len(counts := {len(contest.starts) for contest in contests}) > 1:
        raise ValueError(f"starts must give each problem as many; got {sorted(counts)}.")
    trials = [contest for contest in contests if contest.problem.best is None]
    total, lowest = len(named) * len(contests + trials) * counts.pop(), dict[Problem, float]()
    # Threads that change the filters at once may leave them changed.
    with warnings.catch_warnings(), Progress(total, progress) as bar:
        schedule = Schedule(named, execution, bar)
        for (_, number), score in schedule.scores(trials).items():
            problem = trials[number].problem
            lowest[problem] = min(lowest.get(problem, np.inf), score.value.min())
        contests = [_scaled(c, lowest.get(c.problem, c.problem.best), relative) for c in contests]
        return report_of(list(named), contests, schedule.scores(contests))


def _usual_budget(size: int) -> int:
    return 1000 * (size + 1)


def _solver(given: Any) -> Solver:
    if isinstance(given, Solver):
        return given
    if isinstance(given, str) and given.lower().startswith("scipy:"):
        return scipy(given.partition(":")[2])
    if given is search or given is multistart or (isinstance(given, str) and given == "multistart"):
        return multistart()
    if isinstance(given, str) and (name := given.lower().replace("_", "-")) in GLOBAL_NAMES:
        return global_search(GLOBAL_NAMES[name])
    if given is global_minimize or given is global_search:
        return global_search()
    is_unmade = isinstance(given, type) or "optax." in str(getattr(given, "__module__", ""))
    if callable(given) and not is_own(given) and not is_unmade:
        return Solver(
            getattr(given, "__name__", type(given).__name__), one_by_one, {"method": given}
        )
    return local(None if isinstance(given, str) and given == "default" else given)


def _solvers(given: Any) -> dict[str, Solver]:
    if isinstance(given, Mapping):
        labels, solvers = list(map(str, given)), list(map(_solver, given.values()))
    else:
        is_one = isinstance(given, str) or hasattr(given, "init") or not isinstance(given, Iterable)
        solvers = list(map(_solver, [given] if is_one else given))
        labels = [solver.name for solver in solvers]
    if not solvers:
        raise ValueError("solvers is empty.")
    return dict(zip(distinct(labels), solvers))


def _problems(given: Any) -> ProblemSet:
    def each(given: Any) -> list[Any]:
        if isinstance(given, str):
            return list(sets.problems(given))
        return [p for part in given for p in each(part)] if isinstance(given, Iterable) else [given]

    if not (found := ProblemSet(each(given))):
        raise ValueError("problems is empty.")
    return found


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a finite number above 0; got {value!r}.")
    return float(value)


def _whole(name: str, value: Any) -> int:
    most = UNLIMITED // 2
    if not (isinstance(value, numbers.Real) and 1 <= float(value) <= most and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}; got {value!r}.")
    return int(float(value))


def _check_size(starts: int, solvers: int, problems: ProblemSet) -> None:
    size = starts * sum(solvers * _RUN_BYTES + 32 * problem.size for problem in problems)
    if size > (memory := machine_memory()):
        raise ValueError(
            f"So many runs would need {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory / 1e9:,.1f} GB. Give fewer starts."
        )


def _starts(starts: Any, problem: Problem, seed: int) -> np.ndarray:
    if not callable(starts):
        return problem.starts(int(starts), seed)
    points = np.array(starts(problem), float)
    if points.shape[1:] != (problem.size,) or not len(points) or not np.isfinite(points).all():
        raise ValueError(
            f"starts must give {problem.name} finite rows of {problem.size}; got {points!r}."
        )
    return points if problem.bounds is None else points.clip(*problem.bounds.T)


def _functions(problem: Problem) -> Functions:
    try:
        return Functions(problem)
    except Exception as error:
        error.add_note(f"This is the problem {problem.name!r}, at its x0.")
        raise


def _scaled(contest: Contest, best: Any, relative: bool) -> Contest:
    problem, functions = contest.problem, contest.functions
    if best == np.inf:  # no run has a feasible end
        return contest._replace(best=np.nan)
    with quietly():
        points = contest.starts if relative else problem.starts(_SAMPLED_STARTS)
        heights = np.abs(functions.judged(points, anywhere=True) - best)
    heights, usual = np.maximum(heights, _LEAST_SCALE * abs(best)), max(abs(best), 1)
    scale = problem.scale or min(usual, float(np.median(heights))) or usual
    scales = np.where(heights < np.inf, heights, scale) if relative else scale * contest.scales
    return contest._replace(best=best, scales=scales)
