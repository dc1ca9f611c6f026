"""Second passes: which problems are solved again, and with what.

The first pass is the cheapest that suits most problems, and only those that ask for more pay for
it. To add a remedy, add a row to the table at the end.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..core.constraints import ConstrainedObjective
from ..core.convergence import any_relative_test
from ..core.losses import ROBUST
from ..core.metering import joined
from ..core.outcome import Doubt, Fields, Outcome
from ..core.problem import Problem
from ..core.status import Status
from ..core.stop import UNLIMITED
from ..engine.driver import Driver
from ..engine.program import Program, Rows, take_rows
from ..functions.in_python import with_own_noise
from ..methods.constrained.sequential import AugmentedLagrangian
from ..methods.direct.simplex import MOST_FOR_A_SIMPLEX, NelderMead
from ..methods.quasi_newton import BFGS
from .better import keep_better
from .finite_start import FiniteStart
from .float64 import data_in_float64, in_float32, in_float64
from .task import Part, with_masks, with_objective
from .verdict.ends import Doubted, continued, with_rest_of_budget
from .verdict.fused import with_first_test
from .verdict.stage import decide

_SIMPLEX_STEPS = 500  # times the square of their number


def _second_answer(first: Fields, second: Fields, driver: Driver) -> Fields:
    return second


@dataclasses.dataclass(frozen=True, kw_only=True)
class SecondPass:
    """A row of the table. Its own solves go through the rows above it."""

    when: Callable[[Fields], np.ndarray]  # which problems
    applies: Callable[[Driver, Problem], bool] = lambda driver, problem: True
    # With what. The same driver from the same start means that it does not apply.
    change: Callable[[Driver], Driver] = lambda driver: driver
    from_end: bool = False  # it starts where the first pass ended
    from_found: Callable[[Any], Program[Any]] | None = None  # or where this program says
    keep: Callable[[Fields, Fields, Driver], Fields] = _second_answer  # of the two answers
    data: Callable[[Problem], Problem] = lambda problem: problem  # how that changes

    @property
    def moves(self) -> bool:
        return self.from_end or self.from_found is not None

    def restarted(
        self,
        driver: Driver,
        problem: Problem,
        fields: Fields,
        rows: np.ndarray,
        execution: Execution,
    ) -> Problem:
        chosen: Problem = problem if len(rows) == len(fields.status) else take_rows(problem, rows)
        if self.from_end:
            chosen = chosen._replace(x0=Rows(fields.x[rows], fields.x.dtype))
        if self.from_found is not None:
            found = run_batch(
                self.from_found(driver.objective), chosen, len(rows), execution.quiet()
            )
            chosen = chosen._replace(x0=Rows(found.fields, fields.x.dtype))
        return self.data(chosen)


def _solve(
    driver: Driver,
    passes: Sequence[SecondPass],
    problem: Problem,
    count: int,
    execution: Execution,
    into: Sequence[np.ndarray] | None = None,
    *,
    is_tested: bool = False,
) -> Outcome:
    program = with_first_test(driver) if is_tested else driver
    outcome = run_batch(program, problem, count, execution, into)
    if is_open(outcome.fields).any():
        go_through(passes, passes, driver, problem, outcome.fields, execution.on_host())
    return outcome


def go_through(
    table: Sequence[SecondPass],
    passes: Sequence[SecondPass],
    driver: Driver,
    problem: Problem,
    fields: Fields,
    execution: Execution,
) -> None:
    """Mend `fields` in place, by these rows of the table."""
    for remedy in passes:
        rows = np.flatnonzero(remedy.when(fields))
        applies = len(rows) and remedy.applies(driver, problem)
        if applies and ((changed := remedy.change(driver)) != driver or remedy.moves):
            again = remedy.restarted(driver, problem, fields, rows, execution)
            again = with_rest_of_budget(again, spent := fields.nfev[rows])
            with jax.enable_x64(again.x0.dtype == np.float64):
                above = table[: table.index(remedy)]
                second = _solve(changed, above, again, len(rows), execution).fields
            kept = remedy.keep(fields.take(rows), second, driver)
            if fields.reached is not None:  # a comparison counts the try that is not kept too
                reached = joined(fields.reached[rows], second.reached, spent)
                kept = kept._replace(nfev=spent + second.nfev, reached=reached)
            fields.put(rows, kept)


def solve_part(
    part: Part[Any],
    passes: Sequence[SecondPass],
    execution: Execution,
    into: Sequence[np.ndarray] | None = None,
    *,
    verdict: bool = True,
) -> Outcome:
    """The kernel, these second passes and the verdict. Doubts that they do not act on are left."""
    driver, problem, count = part.driver, part.problem, part.count
    is_widened = execution.python_reason is not None and _is_float32(driver, problem)
    if is_widened:
        problem, into = data_in_float64(problem), None
    is_tested = verdict and execution.backend == "cuda" and not execution.is_on_host
    outcome = _solve(driver, passes, problem, count, execution, into, is_tested=is_tested)
    if verdict and outcome.fields.doubt.any():
        give_verdict(Doubted.of(driver, problem, outcome.fields, execution.on_host()), passes)
    return outcome._replace(fields=in_float32(outcome.fields)) if is_widened else outcome


def give_verdict(ends: Doubted, passes: Sequence[SecondPass]) -> None:
    """In place. Its own searches go through these passes."""

    def solve(driver: Driver, problem: Problem, count: int) -> Fields:
        found = solve_part(Part(driver, problem, count), passes, ends.execution, verdict=False)
        return found.fields

    decide(ends, solve)


def is_open(fields: Fields) -> np.ndarray:
    """The problems that any second pass may want."""
    return np.asarray(fields.status | fields.doubt != 0)


def all_in_one(driver: Driver) -> Driver:
    """For XLA under a transformation, where the first pass must serve every problem."""
    return _carefully(with_masks(driver))


def without_doubts(outcome: Outcome) -> Outcome:
    return outcome._replace(fields=outcome.fields._replace(doubt=None, constraints=None))


def ended(*statuses: Status) -> Callable[[Fields], np.ndarray]:
    def has_one(fields: Fields) -> np.ndarray:
        return np.logical_or.reduce([fields.status == int(status) for status in statuses])  # type: ignore[no-any-return]

    return has_one


def _is_doubtful(fields: Fields) -> np.ndarray:
    return np.asarray((fields.doubt == Doubt.DIGITS) | (fields.doubt == Doubt.ALL))


def _lacks_digits(fields: Fields) -> np.ndarray:
    return np.asarray(fields.doubt == Doubt.DIGITS)


def _is_float32(driver: Driver, problem: Problem) -> bool:
    return bool(problem.x0.dtype == np.float32)


def _each(limit: Any) -> Any:
    """`jax.vmap` may give each problem its own."""
    return limit.array if isinstance(limit, Rows) else limit


def has_default_limits(driver: Driver, problem: Problem) -> bool:
    """A try with another method must not outrun a limit of the user's."""
    limits, steps = problem.limits, driver.method.default_steps(problem.x0.shape[0])
    return bool(
        np.all(_each(limits.max_steps) == steps) & np.all(_each(limits.max_evals) == UNLIMITED)
    )


def may_go_on(driver: Driver, problem: Problem) -> bool:
    """A history belongs to one search, from its start to its end."""
    return not driver.history and has_default_limits(driver, problem)


def _may_end_on_a_kink(driver: Driver, problem: Problem) -> bool:
    objective: Any = driver.objective
    is_part = getattr(objective, "shared", False) or getattr(objective, "cost_only", False)
    suits = objective.squares and not is_part and problem.x0.shape[0] <= MOST_FOR_A_SIMPLEX
    suits = suits and may_go_on(driver, problem) and not _is_float32(driver, problem)
    return bool(suits and np.all(any_relative_test(jax.tree.map(_each, problem.limits))))


def _with_steps(problem: Problem, steps: Any) -> Problem:
    steps = np.asarray(steps, np.int32)
    return problem._replace(limits=problem.limits._replace(max_steps=steps))


def _with_steps_for_a_simplex(problem: Problem) -> Problem:
    return _with_steps(problem, _SIMPLEX_STEPS * problem.x0.shape[0] ** 2)


def _by_differences(driver: Driver) -> Driver:
    objective: Any = driver.objective
    return dataclasses.replace(driver, objective=objective.patched())


def _has_missing_values(driver: Driver, problem: Problem) -> bool:
    leaves = jax.tree.leaves((problem.operands, problem.extra))
    floats = (a for a in leaves if isinstance(a, Rows | np.ndarray) and a.dtype.kind == "f")
    return any(np.isnan(np.asarray(_each(a))).any() for a in floats)


def _in_forward_mode(driver: Driver) -> Driver:
    objective: Any = driver.objective
    can_turn = objective.derivatives == "autodiff" and not objective.squares and objective.forward
    return with_objective(driver, reverse=False) if can_turn else driver


def _carefully(driver: Driver) -> Driver:
    patched = _by_differences(driver)
    return with_objective(patched, careful=True) if driver.objective.squares else patched


def _is_robust(driver: Driver, problem: Problem) -> bool:
    return getattr(driver.objective, "loss", None) in (*ROBUST, "function") and may_go_on(
        driver, problem
    )


def _with_true_curvature(driver: Driver) -> Driver:
    return with_objective(driver, least_weight=1e-4)


def _across_a_kink(driver: Driver) -> Driver:
    return with_objective(_by_values(_carefully(driver)), kinked=True)


def _by_bfgs(driver: Driver) -> Driver:
    return dataclasses.replace(driver, method=BFGS())


def _by_values(driver: Driver) -> Driver:
    is_constrained = isinstance(driver.objective, ConstrainedObjective)
    method = AugmentedLagrangian(inner=NelderMead()) if is_constrained else NelderMead()
    return dataclasses.replace(driver, method=method)


def _if_better(first: Fields, second: Fields, driver: Driver) -> Fields:
    sign = getattr(driver.objective, "sign", 1)
    return keep_better(first, second, sign * first.fun, sign * second.fun)


def _going_on(first: Fields, second: Fields, driver: Driver) -> Fields:
    return continued(first, second)


def _if_settled(first: Fields, second: Fields, driver: Driver) -> Fields:
    settled = second.status == Status.CONVERGED
    first.put(settled, _going_on(first, second, driver).take(settled))
    return first


def _if_moved(first: Fields, second: Fields, driver: Driver) -> Fields:
    """An end that has moved, and is no kink, is in doubt again."""
    moved, settled = np.any(second.x != first.x, axis=1), second.status == Status.CONVERGED
    status = np.where(settled, second.status, first.status)
    second = second._replace(status=status, doubt=np.where(moved & ~settled, Doubt.ALL, Doubt.NONE))
    first.put(moved | settled, _going_on(first, second, driver).take(moved | settled))
    return first


# Backwards, the NaN of a missing value reaches the derivative even where a `where` has dropped it.
FORWARD = SecondPass(
    when=ended(Status.NONFINITE_DERIVATIVE), applies=_has_missing_values, change=_in_forward_mode
)
# Autodiff gives NaN at points such as 0 ** h, where the function itself is finite and smooth.
DIFFERENCES = SecondPass(when=ended(Status.NONFINITE_DERIVATIVE), change=_by_differences)
# The normal equations square the condition number. A success goes on from where it is.
BY_QR = SecondPass(
    when=_lacks_digits,
    applies=lambda *task: may_go_on(*task) and not _is_float32(*task),
    change=_carefully,
    from_end=True,
    keep=_going_on,
)
# They square the units too, and cannot tell what a stall or a plateau means.
CAREFUL = SecondPass(
    when=_is_doubtful, applies=lambda *task: not _is_float32(*task), change=_carefully
)
# With noise far above `f_scale`, the safe weights of a robust loss can make the last steps crawl.
SHARP_LOSS = SecondPass(
    when=ended(Status.MAX_STEPS),
    applies=_is_robust,
    change=_with_true_curvature,
    from_end=True,
    keep=_if_settled,
)
# A function in Python may be noisier here than at the probed starts, as an integrator is.
NOISY = SecondPass(
    when=ended(Status.STALLED),
    applies=lambda driver, problem: problem.limits.noise is not None and may_go_on(driver, problem),
    change=_carefully,
    from_end=True,
    keep=_if_settled,
    data=with_own_noise,
)
# A model such as an interpolation has kinks, and its best fit may lie on one.
KINKS_OF_SQUARES = SecondPass(
    when=ended(Status.STALLED),
    applies=_may_end_on_a_kink,
    change=_across_a_kink,
    from_end=True,
    keep=_if_moved,
    data=_with_steps_for_a_simplex,
)
# The simplex may have left the kink for a smooth minimum, which the method itself must confirm.
PAST_A_KINK = SecondPass(
    when=_is_doubtful,
    applies=_may_end_on_a_kink,
    from_end=True,
    keep=_going_on,
)
# What float32 leaves in doubt is mostly plain in float64.
MORE_DIGITS = SecondPass(
    when=_lacks_digits,
    applies=lambda *task: may_go_on(*task) and _is_float32(*task),
    change=in_float64,
    from_end=True,
    keep=lambda first, second, driver: _going_on(first, in_float32(second), driver),
    data=data_in_float64,
)
FLOAT64 = SecondPass(
    when=_is_doubtful,
    applies=_is_float32,
    change=in_float64,
    keep=lambda first, second, driver: in_float32(second),
    data=data_in_float64,
)
# Complete curves never pay for masks: the others fail at once, and come here.
MISSING_POINTS = SecondPass(when=ended(Status.NONFINITE_VALUE), change=with_masks)
# A trust region and a line search fail on different problems.
ANOTHER_METHOD = SecondPass(
    when=ended(Status.MAX_STEPS, Status.STALLED, Status.FLAT),
    change=_by_bfgs,
    keep=_if_better,
)
# A long, curved valley may only need more steps.
ONWARD = SecondPass(
    when=ended(Status.MAX_STEPS),
    applies=may_go_on,
    from_end=True,
    data=lambda problem: _with_steps(problem, 4 * np.max(_each(problem.limits.max_steps))),
    keep=_if_settled,
)
# A gradient cannot vouch for a minimum such as that of |x|, and values alone can.
KINKS = SecondPass(
    when=ended(Status.STALLED),
    applies=lambda driver, problem: (
        problem.x0.shape[0] <= MOST_FOR_A_SIMPLEX and not driver.history
    ),
    change=_by_values,
    from_end=True,
    keep=_if_settled,
    data=lambda problem: _with_steps_for_a_simplex(problem) if problem.sides is None else problem,
)
FINITE_START = SecondPass(when=ended(Status.NONFINITE_VALUE), from_found=FiniteStart)

# The others change the method or the start, so a solver adds them where that was left to us.
ALWAYS = (
    FORWARD,
    DIFFERENCES,
    BY_QR,
    CAREFUL,
    SHARP_LOSS,
    NOISY,
    KINKS_OF_SQUARES,
    PAST_A_KINK,
    MORE_DIGITS,
    FLOAT64,
    MISSING_POINTS,
)
