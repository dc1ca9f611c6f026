"""What SciPy's options make of a problem's limits and of its function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..core.layout import Layout
from ..core.stop import Limits
from ..engine.python.function import PythonFunction
from ..engine.python.listener import Listener
from ..functions.prepare import Prepared
from ..intake.arguments import Call
from ..intake.scipy_calls import ScipyExtras
from ..methods.trust import TrustMethod
from ..tracing.errors import UntraceableError


def take_extras(options: dict[str, Any], allowed: Sequence[str], call: Call) -> ScipyExtras:
    """Only a single problem has a callback, and a history for `verbose=2` to print."""
    is_single = call.count is None
    extras = ScipyExtras.take(options, (*allowed, "callback") if is_single else allowed)
    options["history"] = options["history"] or (extras.verbose == 2 and is_single)
    return extras


def with_steps(prepared: Prepared, limits: Limits) -> Prepared:
    """Differences in Python follow the noise, so they are told of one that gives `diff_step`."""
    if limits.diff_step is None or not isinstance(prepared.function, PythonFunction):
        return prepared
    power = 3 if prepared.function.scheme == "central" else 2
    guide = prepared.constants[0]._replace(noise=np.array(float(limits.diff_step.max()) ** power))
    return prepared._replace(constants=[guide])


def with_extras(limits: Limits, extras: ScipyExtras, method: Any, size: int) -> Limits:
    if extras.has_scale and not isinstance(method, TrustMethod):
        raise ValueError("x_scale shapes a trust region, so it needs method='lm' or 'dogleg'.")
    own = extras.limits(size, limits.ftol.dtype)
    return limits._replace(**own) if own else limits


def listener_for(
    extras: ScipyExtras, execution: Execution, layout: Layout, name: str, sign: int = 1
) -> Listener | None:
    if extras.callback is None:
        return None
    listener = Listener(extras.callback, layout.unravel, name, sign)
    if execution.python_reason is None:
        raise UntraceableError("callback is called in Python at each step")
    return listener
