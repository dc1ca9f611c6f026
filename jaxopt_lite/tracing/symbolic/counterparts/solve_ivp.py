"""`solve_ivp`, whose result has as many times as its steps and its events decide."""

import functools
from typing import Any

import numpy as np

from ....science.ode.log import MOST_NOTED
from ..operations import raises_if
from ..selections import MaskedEntries, unknown_length
from ..symbols import Array, as_node, is_traced, real
from ..tape import give_up
from .calls import Record, array, floats, only_if, sees_all_calls
from .equations import Noted, Options, integrate

_METHODS = {
    **dict.fromkeys(("RK23", "RK45", "DOP853"), "explicit"),
    **dict.fromkeys(("Radau", "BDF"), "implicit"),
    "LSODA": "auto",
}
# These help SciPy's own steps along, and say nothing of the solution.
_ADVICE = frozenset("jac jac_sparsity first_step min_step lband uband".split())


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


class _Some:
    """The states at some of the times, which are along `axis`. `times` says which."""

    def __init__(self, states: Any, times: MaskedEntries, axis: int = 1) -> None:
        self._states, self._times, self._axis = states, times, axis

    @property
    def T(self) -> "_Some":
        return _Some(self._states, self._times, 1 - self._axis)

    def __getitem__(self, index: Any) -> Any:
        parts = [*index, slice(None)][:2] if type(index) is tuple else [index, slice(None)]
        state, time = parts if self._axis else parts[::-1]
        if type(time) is int:
            places = self._times.like(array(np.arange(self._times.whole.size)))
            return self._states[state, places[time]]
        is_whole = type(state) is int and type(time) is slice and time == slice(None)
        return self._times.like(self._states[state]) if is_whole else unknown_length()

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __len__(self) -> int:
        return len(self._states if self._axis else self._times)

    __array__ = __getattr__ = unknown_length


class _OnDemand:
    """A list whose entries are made when they are read, since each sets a limit."""

    def __init__(self, make: Any, count: int) -> None:
        self._make, self._count = functools.cache(make), count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        own = range(self._count)[index]
        return list(map(self._make, own)) if isinstance(own, range) else self._make(own)


def _noted(event: Any, args: Any) -> Noted:
    terminal, direction = getattr(event, "terminal", 0) or 0, getattr(event, "direction", 0)
    only_if(terminal in range(MOST_NOTED + 1), "solve_ivp", f"with terminal={terminal}")
    return Noted(lambda t, y: event(t, y, *args), int(np.sign(direction)), int(terminal))


class _Solution:
    def __init__(
        self, rates: Any, t_span: Any, y0: Any, options: Options, events: list[Noted]
    ) -> None:
        (self._start, self.end), self._events = t_span, events
        self._integrate = functools.partial(integrate, rates, y0, self._start, options=options)
        self.has_ended: Any = False
        if events:
            (self._last,), self._logs = self._integrate(array([self.end], float), events=events)
        for event, ((count, *times),) in zip(events, self._logs if events else ()):
            if event.terminal:
                self.end = np.where(is_over := count == event.terminal, times[-1], self.end)[()]
                self.has_ended = is_over | self.has_ended

    @property
    def last(self) -> Any:
        return self._last if self._events else self._integrate(array([self.end], float))[0][0]

    def is_outside(self, times: Any) -> Any:
        low, high = np.minimum(self._start, self.end), np.maximum(self._start, self.end)
        return (times < low) | (times > high)

    def at(self, times: Any) -> Any:
        """A column for each time. Outside the span SciPy would go on along a step, so it is NaN."""
        is_outside = self.is_outside(times)
        if not is_traced(is_outside) and not real(is_outside).any():
            return self._integrate(times)[0].T
        is_early = (times - self._start) * (self.end - self._start) < 0
        inside = np.where(is_outside, np.where(is_early, self._start, self.end), times)
        return np.where(is_outside, np.nan, self._integrate(inside)[0].T)

    def between(self, times: Any) -> Any:
        if type(times) is MaskedEntries:
            return _Some(self.between(times.whole), times)
        flat = array(times, float).reshape(-1)
        order = np.arange(len(flat))
        if not is_traced(flat):
            is_known = not is_traced((self._start, self.end))
            falls = real(self.end < self._start) if is_known else real(flat[-1] < flat[0])
            order = np.argsort(real(flat) * (-1 if falls else 1), kind="stable")
        states = self.at(flat[order])[:, np.argsort(order)]
        return states if np.ndim(times) else states[:, 0]

    def event_times(self, number: int) -> MaskedEntries:
        (row,) = self._logs[number]
        count, times = row[0], row[1:]
        if not self._events[number].terminal:
            raises_if(as_node(count > len(times)))
        has_happened = np.arange(len(times)) < count
        return MaskedEntries(np.where(has_happened, times, self.end), as_node(has_happened))

    def event_states(self, number: int) -> _Some:
        times, is_last = self.event_times(number), self._events[number].terminal == 1
        return _Some(self._last[:, None] if is_last else self.at(times.whole), times, 0)


@sees_all_calls
def solve_ivp(
    fun: Any, t_span: Any, y0: Any, method: Any = "RK45", t_eval: Any = None,
    dense_output: Any = False, events: Any = None, vectorized: Any = False, args: Any = None,
    *, rtol: Any = 1e-3, atol: Any = 1e-6, max_step: Any = np.inf, **advice: Any,
) -> Any:  # fmt: skip
    name, args = getattr(method, "__name__", method), () if args is None else args
    is_scipys = isinstance(method, str) or method.__module__.startswith("scipy.")
    only_if(is_scipys and name in _METHODS, "solve_ivp", f"with the method {name}")
    only_if(_ADVICE.issuperset(advice), "solve_ivp", f"with {', '.join(advice)}")
    noted = [_noted(e, args) for e in ([events] if callable(events) else events or ())]

    def rates(t: Any, y: Any) -> Any:
        return fun(t, y[:, None] if vectorized else y, *args)

    found = _Solution(rates, t_span, y0, Options(_METHODS[name], rtol, atol, max_step), noted)
    t: Any
    y: Any
    if t_eval is None:
        t, y = _LastOnly(array(found.end, float)[()], 0), _LastOnly(found.last, 1)
    else:
        t = t_eval if type(t_eval) is MaskedEntries else Array(floats(t_eval))
        if any(event.terminal for event in noted):
            t = (
                t[t.like(~found.is_outside(t.whole))]
                if type(t) is MaskedEntries
                else MaskedEntries(t, as_node(~found.is_outside(t)))
            )
        y = _Some(found.at(t.whole), t) if type(t) is MaskedEntries else found.at(t)
    each = (
        _OnDemand(make, len(noted)) if events is not None else None
        for make in (found.event_times, found.event_states)
    )
    fields = dict(zip(("t_events", "y_events"), each), success=True, status=found.has_ended * 1)
    return Record("solve_ivp", t=t, y=y, sol=found.between if dense_output else None, **fields)


FUNCTIONS = {"scipy.integrate": {"solve_ivp": solve_ivp}}
