"""From the call of a root finder to its task, and what is tried where Newton's method fails."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..batches.identity import common_settings
from ..core.bounds import Box
from ..core.equations import Equations
from ..core.method import Algorithm
from ..core.outcome import Fields
from ..core.problem import Problem
from ..core.status import Status
from ..core.stop import Stop, resolve_stop
from ..engine.driver import Driver
from ..engine.program import Rows
from ..intake.arguments import Call, Piece
from ..intake.bounds import make_region
from ..intake.scipy_options import read_derivatives, read_options
from ..methods.least_squares import LevenbergMarquardt
from ..methods.roots import DampedNewton
from ..plan.fallbacks import call_with_fallbacks
from ..plan.second_passes import DIFFERENCES, SecondPass, ended, has_default_limits
from ..plan.stages import Plan
from ..results.result import Result
from ..tracing.outputs import vector_output
from .drivers import check_differentiable, make_driver, prepare_call
from .local_search import LocalSearch
from .scipy_fields import result_of

_NUDGE = 0.1  # of each variable, or of 1


_has_failed = ended(Status.NO_ROOT, Status.MAX_STEPS, Status.FLAT)


def _is_by_newton(driver: Driver, problem: Problem) -> bool:
    return driver.method == DampedNewton() and has_default_limits(driver, problem)


def _by(method: Algorithm) -> Callable[[Driver], Driver]:
    def change(driver: Driver) -> Driver:
        objective: Any = driver.objective
        is_lm = method == LevenbergMarquardt()
        objective = dataclasses.replace(objective, by_squares=is_lm, careful=is_lm)
        return dataclasses.replace(driver, objective=objective, method=method)

    return change


def _if_nearer(first: Fields, second: Fields, driver: Driver) -> Fields:
    is_nearer = (second.status == Status.CONVERGED) | (second.sse < first.sse)
    nit, nfev = first.nit + second.nit, first.nfev + second.nfev
    first.put(is_nearer, second.take(is_nearer))
    return first._replace(nit=nit, nfev=nfev)


def _nudged(problem: Problem) -> Problem:
    dtype, rows = problem.x0.dtype, problem.x0.array
    x = problem.aux.read(slice(None)) if isinstance(problem.aux, Rows) else problem.aux
    moved = x + _NUDGE * np.maximum(np.abs(x), 1) * np.cos(1 + 2.4 * np.arange(rows.shape[1]))
    return problem._replace(x0=Rows(np.broadcast_to(moved, rows.shape), dtype))


_PASSES = (
    DIFFERENCES,
    # Least squares stop short of the last digits, and of the small equations among large ones.
    SecondPass(
        when=_has_failed,
        applies=lambda driver, problem: driver.method == LevenbergMarquardt(),
        change=_by(DampedNewton()),
        from_end=True,
        keep=_if_nearer,
    ),
    # A trust region gets past a singular Jacobian.
    SecondPass(
        when=_has_failed, applies=_is_by_newton, change=_by(LevenbergMarquardt()), keep=_if_nearer
    ),
    # Symmetry may hold both at a start where the norm is stationary, as it is for x^2 - 4 at 0.
    SecondPass(
        when=_has_failed, applies=_is_by_newton, from_end=True, data=_nudged, keep=_if_nearer
    ),
)


def _limits(stop: Stop | None, scipy: dict[str, Any]) -> Stop | None:
    """Every solve goes on to rounding, which meets any tolerance."""
    given = scipy | dict(scipy.get("options") or {})
    given.pop("options", None)
    for name in ("tol", "xtol", "rtol"):
        value = given.pop(name, None)
        if value is not None and not (isinstance(value, numbers.Real) and float(value) >= 0):
            raise ValueError(f"{name} must be a number, at least 0; got {value!r}.")
    if isinstance(given.get("maxfev"), numbers.Real) and given["maxfev"] == 0:  # SciPy's default
        del given["maxfev"]
    stop = read_options(stop, given, "scalar")
    limits = vars(stop) if isinstance(stop, Stop) else {}
    if named := [n for n, value in limits.items() if value is not None and "max_" not in n]:
        raise ValueError(
            f"A root is found to rounding, so {named[0]} has no meaning here. Only max_steps and "
            "max_evals limit the search."
        )
    return stop


def find_roots(
    fun: Callable[..., Any],
    call: Call,
    execution: Execution,
    method: Algorithm,
    *,
    box: Box | None = None,
    stop: Stop | None = None,
    derivatives: str = "autodiff",
    tries_again: bool = True,
    is_checked: bool = True,
    **scipy: Any,
) -> Result:
    if not callable(fun):
        raise TypeError(f"fun must be a function; got {fun!r}.")
    derivatives, jac = read_derivatives(derivatives, scipy.get("jac"))
    stop = _limits(stop, scipy)
    settings = common_settings(type(method).__name__, stop, derivatives, jac) | {"job": "root"}

    def attempt(call: Call, execution: Execution) -> Result:
        dtype, size = call.precision.dtype, call.layout.size
        region = make_region(box, call.layout, call.count, dtype)
        pieces = [Piece(fun, vector_output, jac)]
        prepared = prepare_call(call, pieces, region, derivatives, execution)
        function, kind = prepared.function, prepared.derivatives
        if (count := math.prod(prepared.shapes[0])) != size:
            raise ValueError(
                f"fun must return a value for each of the {size} variables, but returned {count}. "
                "For another number of equations use least_squares."
            )
        steps = method.default_steps(size)
        limits = resolve_stop(stop, dtype, steps=steps, squares=True, derivatives=kind)
        check_differentiable(function, DampedNewton(), kind)  # any end is judged by its slopes
        prepared.weigh(method.needs, size, call.count or 1, execution)
        objective = Equations(function, kind, function.prefers_reverse(False))
        problem = Problem(call.x0, region, prepared.with_noise(limits), prepared.all_operands)
        problem = problem._replace(aux=call.x0 if method.needs else None)
        driver = _by(method)(make_driver(objective, method, limits, call, False))
        prepared = prepared if is_checked else prepared._replace(reference=None)
        search = LocalSearch.of(call, execution, driver, problem, prepared, settings)
        search = dataclasses.replace(search, plan=Plan(_PASSES if tries_again else _PASSES[:1]))
        result = result_of(search, search.solve())
        result._inverse_hessian, fields = None, result._fields
        if call.layout.is_array and call.layout.shapes == ((),):
            fields |= {"fun": fields["fun"][..., 0][()], "jac": fields["jac"][..., 0, 0][()]}
        return result

    return call_with_fallbacks(call, execution, attempt)
