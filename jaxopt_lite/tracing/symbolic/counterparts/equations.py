"""`odeint` and `solve_ivp`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....science.ode.integration import (
    MOST_STEPS,
    TOLERANCE,
    InitialValues,
    Integration,
    first_time,
)
from ..nodes import Term
from ..subroutines import argument, as_given, traced_callback
from ..symbols import Array, as_node, is_traced, real
from ..tape import give_up
from .calls import (
    Missing,
    Record,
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
_METHODS = {
    **dict.fromkeys(("RK23", "RK45", "DOP853"), "explicit"),
    **dict.fromkeys(("Radau", "BDF"), "implicit"),
    "LSODA": "auto",
}
# These help SciPy's own steps along, and say nothing of the solution.
_ADVICE = frozenset("jac jac_sparsity first_step min_step lband uband".split())


def _integrate(
    rates: Callable[[Any, Any], Any], given: InitialValues, method: str, max_steps: int = MOST_STEPS
) -> Any:
    """The states, with a row for each time. A complex one is integrated as its two parts."""
    y0, dtype = array(given.y0).reshape(-1), float_type(given.y0)
    size, is_complex = len(y0), dtype.kind == "c"
    asked_for(given.rtol, given.atol)

    def split(y: Any) -> Any:
        return np.concatenate([np.real(y), np.imag(y)]) if is_complex else y

    def joined(y: Any) -> Any:
        return y[..., :size] + 1j * y[..., size:] if is_complex else y

    def compute() -> Term:
        found = array(rates(as_given(t), joined(as_given(y))), dtype).reshape(-1)
        only_if(len(found) == size, "an ODE", "with fewer or more rates than states")
        return as_node(split(found))

    t, y = argument(()), argument((size * (1 + is_complex),))
    callback = traced_callback(compute, t, y)
    tighter = np.minimum(_LOOSEST / np.maximum(np.max(given.rtol), _LOOSEST), 1)
    rtol, atol = (np.tile(a, 2) if is_complex and np.size(a) > 1 else a for a in given[3:5])
    given = given._replace(y0=split(y0), rtol=array(rtol) * tighter, atol=array(atol) * tighter)
    operands = [*map(floats, given), *callback.operands]
    loop = Integration(callback.function, method, max_steps)
    return joined(looped(loop, operands, (len(array(given.times)), *y.shape)))


@sees_all_calls
def odeint(
    func: Any, y0: Any, t: Any, args: Any = (), Dfun: Any = None, col_deriv: Any = 0,
    full_output: Any = 0, ml: Any = None, mu: Any = None, rtol: Any = None, atol: Any = None,
    tcrit: Any = None, h0: Any = 0, hmax: Any = 0, hmin: Any = 0, ixpr: Any = 0, mxstep: Any = 0,
    mxhnil: Any = 0, mxordn: Any = 12, mxords: Any = 5, printmessg: Any = 0, tfirst: Any = False,
) -> Any:  # fmt: skip
    times = array(t, float)
    only_if(times.ndim == 1 and float_type(y0).kind == "f", "odeint", "for these times or states")
    given = InitialValues(
        y0=y0,
        start=applied(first_time, [times], ()),
        times=times,
        rtol=_LOOSEST if rtol is None else rtol,
        atol=_LOOSEST if atol is None else atol,
        max_step=np.where(hmax > 0, hmax, np.inf),
        critical=array(() if tcrit is None else tcrit).reshape(-1),
    )

    def rates(t: Any, y: Any) -> Any:
        return func(t, y, *args) if tfirst else func(y, t, *args)

    states = _integrate(rates, given, "auto", min(max(MOST_STEPS, mxstep * len(times)), 2**30))
    return (states, Missing("odeint's full output")) if full_output else states


class _LastOnly:
    """What has an entry for each of SciPy's own steps, of which only the last is known."""

    def __init__(self, last: Any, axis: int) -> None:
        self._last, self._axis = last, axis

    @property
    def T(self) -> "_LastOnly":
        return _LastOnly(self._last, np.ndim(self._last) - self._axis)

    def __getitem__(self, index: Any) -> Any:
        parts = list(index) if type(index) is tuple else [index]
        if len(parts) <= self._axis and type(index) is int:
            return _LastOnly(self._last[index], 0)
        if (
            len(parts) <= self._axis
            or type(parts[self._axis]) is not int
            or parts.pop(self._axis) != -1
        ):
            self._refuse()
        return self._last[tuple(parts)] if parts else self._last

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self._last))) if self._axis else self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> Any:
        give_up("solve_ivp's own steps have no counterpart, so give it t_eval")

    __array__ = __len__ = __getattr__ = _refuse


@sees_all_calls
def solve_ivp(
    fun: Any, t_span: Any, y0: Any, method: Any = "RK45", t_eval: Any = None,
    dense_output: Any = False, events: Any = None, vectorized: Any = False, args: Any = None,
    *, rtol: Any = 1e-3, atol: Any = 1e-6, max_step: Any = np.inf, **advice: Any,
) -> Any:  # fmt: skip
    name = getattr(method, "__name__", method)
    is_scipys = isinstance(method, str) or method.__module__.startswith("scipy.")
    only_if(is_scipys and name in _METHODS, "solve_ivp", f"with the method {name}")
    only_if(events is None, "solve_ivp", "with events")
    only_if(_ADVICE.issuperset(advice), "solve_ivp", f"with {', '.join(advice)}")
    start, end = t_span

    def rates(t: Any, y: Any) -> Any:
        return fun(t, y[:, None] if vectorized else y, *(() if args is None else args))

    def at(times: Any) -> Any:
        given = InitialValues(y0, start, times, rtol, atol, max_step, np.zeros(0))
        states = _integrate(rates, given, _METHODS[name])
        # SciPy raises, or goes on along its last step.
        is_outside = (times[-1] - end) * (end - start) > 0
        return (
            np.where(is_outside, np.nan, states).T
            if is_traced(is_outside) or is_outside
            else states.T
        )

    def between(times: Any) -> Any:
        flat = array(times, float).reshape(-1)
        order = np.arange(len(flat))
        if not is_traced((flat, start, end)):
            order = np.argsort(real(flat) * np.sign(real(end - start)), kind="stable")
        states = at(flat[order])[:, np.argsort(order)]
        return states if np.ndim(times) else states[:, 0]

    t: Any
    if t_eval is None:
        last = array([end], float)
        t, y = _LastOnly(last[0], 0), _LastOnly(at(last)[:, 0], 1)
    else:
        t = Array(floats(t_eval))
        y = at(t)
    fields = {"success": True, "status": 0, "sol": between if dense_output else None}
    return Record("solve_ivp", t=t, y=y, **fields)


FUNCTIONS = {"scipy.integrate": {"odeint": odeint, "solve_ivp": solve_ivp}}
