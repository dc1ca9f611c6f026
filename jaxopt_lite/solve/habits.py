"""What SciPy's options make of a problem's limits and of its function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..core.layout import Layout
from ..core.stop import Limits
from ..engine.python.function import PythonFunction
from ..engine.python.listener import Listener
from ..intake.arguments import Call
from ..intake.scipy_habits import Habits
from ..methods.trust import TrustMethod
from ..tracing.errors import UntraceableError
from .ladder import Posed


def take_habits(options: dict[str, Any], allowed: Sequence[str], call: Call) -> Habits:
    """Only a single problem has a callback, and a history for `verbose=2` to print."""
    is_single = call.count is None
    habits = Habits.take(options, (*allowed, "callback") if is_single else allowed)
    options["history"] = options["history"] or (habits.verbose == 2 and is_single)
    return habits


def with_steps(posed: Posed, limits: Limits) -> Posed:
    """Differences in Python follow the noise, so they are told of one that gives `diff_step`."""
    if limits.diff_step is None or not isinstance(posed.function, PythonFunction):
        return posed
    power = 3 if posed.function.scheme == "central" else 2
    guide = posed.constants[0]._replace(noise=np.array(float(limits.diff_step.max()) ** power))
    return posed._replace(constants=[guide])


def with_habits(limits: Limits, habits: Habits, method: Any, size: int) -> Limits:
    if habits.has_scale and not isinstance(method, TrustMethod):
        raise ValueError("x_scale shapes a trust region, so it needs method='lm' or 'dogleg'.")
    own = habits.limits(size, limits.ftol.dtype)
    return limits._replace(**own) if own else limits


def listener_for(
    habits: Habits, execution: Execution, layout: Layout, name: str, sign: int = 1
) -> Listener | None:
    if habits.callback is None:
        return None
    listener = Listener(habits.callback, layout.unravel, name, sign)
    if execution.python_reason is None:
        raise UntraceableError("callback is called in Python at each step")
    return listener
