"""`odeint`, and the integration that `solve_ivp` shares with it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....science.ode.effort import integrated
from ....science.ode.integration import MOST_STEPS, TOLERANCE, Integration, first_time
from ....science.ode.log import Log, WithLog
from ....science.ode.system import Conditions, Events, InitialValues, sharing_operands
from ..nodes import Term
from ..subroutines import argument, as_given, traced_callback
from ..symbols import as_node
from .calls import (
    Missing,
    applied,
    array,
    asked_for,
    float_type,
    floats,
    looped,
    only_if,
    sees_all_calls,
)

# With looser ones the result is too rough for a fit to settle, so they are never used.
_LOOSEST = TOLERANCE
_MOST_UNROLLED = 1000  # operations of the rates
Callback = Callable[[Any, Any], Any]  # of the time and the state


class Options(NamedTuple):
    method: str
    rtol: Any
    atol: Any
    max_step: Any
    max_steps: int = MOST_STEPS
    critical: Any = ()


class Noted(NamedTuple):
    """An event of SciPy's."""

    condition: Callback
    direction: int
    terminal: int


def integrate(
    rates: Callback, y0: Any, start: Any, times: Any, options: Options, events: Sequence[Noted] = ()
) -> tuple[Any, Any]:
    """The states, with a row for each time, and the rows of a `Log` of the events.

    A complex state is integrated as its two parts.
    """
    y0, dtype = array(y0).reshape(-1), float_type(y0)
    size, is_complex = len(y0), dtype.kind == "c"
    asked_for(options.rtol, options.atol)

    def split(y: Any) -> Any:
        return np.concatenate([np.real(y), np.imag(y)]) if is_complex else y

    def joined(y: Any) -> Any:
        return y[..., :size] + 1j * y[..., size : 2 * size] if is_complex else y[..., :size]

    def traced(function: Callback, count: int, *, is_rates: bool = False) -> tuple[Any, list[Term]]:
        def compute() -> Term:
            found = array(function(as_given(t), joined(as_given(y))), dtype if is_rates else float)
            only_if(found.size == count, "an ODE", "with fewer or more rates than states")
            return as_node(split(found.reshape(-1)) if is_rates else found)

        t, y = argument(()), argument((log.size,))
        found = traced_callback(compute, t, y, unrolled=_MOST_UNROLLED)
        return WithLog(found.function, log, is_rates) if events else found.function, found.operands

    log = Log(size * (1 + is_complex), tuple(event.terminal for event in events))
    parts = [traced(rates, size, is_rates=True), *(traced(event.condition, 1) for event in events)]
    (own, *conditions), operands = sharing_operands(parts)
    noted = Events(Conditions(tuple(conditions)), log, tuple(e.direction for e in events))
    length = log.length if events else log.size

    def for_each_state(values: Any, fill: float) -> Any:
        return np.concatenate([values, np.full(length - log.size, fill)]) if events else values

    tighter = np.minimum(_LOOSEST / np.maximum(np.max(options.rtol), _LOOSEST), 1)
    rtol, atol = (
        tighter * (for_each_state(np.tile(a, 1 + is_complex), _LOOSEST) if a.size > 1 else a)
        for a in map(array, (options.rtol, options.atol))
    )
    limits = rtol, atol, options.max_step, options.max_steps, array(options.critical).reshape(-1)
    no_doses = np.zeros(0), np.zeros((0, length))
    given = InitialValues(None, for_each_state(split(y0), 0), start, times, *limits, *no_doses)
    loop = Integration(own, options.method, noted if events else None)
    shape = (len(array(times)) * length,)
    rows = looped(loop, [*map(floats, given[1:]), *operands], shape, integrated).reshape(-1, length)
    return joined(rows), [rows[:, place] for place in log.places]


@sees_all_calls
def odeint(
    func: Any, y0: Any, t: Any, args: Any = (), Dfun: Any = None, col_deriv: Any = 0,
    full_output: Any = 0, ml: Any = None, mu: Any = None, rtol: Any = None, atol: Any = None,
    tcrit: Any = None, h0: Any = 0, hmax: Any = 0, hmin: Any = 0, ixpr: Any = 0, mxstep: Any = 0,
    mxhnil: Any = 0, mxordn: Any = 12, mxords: Any = 5, printmessg: Any = 0, tfirst: Any = False,
) -> Any:  # fmt: skip
    times = array(t, float)
    only_if(times.ndim == 1 and float_type(y0).kind == "f", "odeint", "for these times or states")
    options = Options(
        method="auto",
        rtol=_LOOSEST if rtol is None else rtol,
        atol=_LOOSEST if atol is None else atol,
        max_step=np.where(hmax > 0, hmax, np.inf),
        max_steps=min(max(MOST_STEPS, mxstep * len(times)), 2**30),
        critical=() if tcrit is None else tcrit,
    )

    def rates(t: Any, y: Any) -> Any:
        return func(t, y, *args) if tfirst else func(y, t, *args)

    states, _ = integrate(rates, y0, applied(first_time, [times], ()), times, options)
    return (states, Missing("odeint's full output")) if full_output else states


FUNCTIONS = {"scipy.integrate": {"odeint": odeint}}
