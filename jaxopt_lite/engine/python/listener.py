"""SciPy's `callback`, which hears of each step."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np


class Listener:
    """A leaf of a problem's data, as a `Caller` is."""

    shape, dtype = (), np.dtype(np.int32)

    def __init__(
        self, callback: Callable[..., Any], variables: Callable[[Any], Any], name: str, sign: int
    ) -> None:
        """`variables` makes the user's x of a flat one, and `name` is that of the value."""
        if not callable(callback):
            raise TypeError(f"callback must be a function; got {callback!r}.")
        self._callback, self._variables, self._name, self._sign = callback, variables, name, sign
        try:
            declared = inspect.signature(callback).parameters.values()
        except ValueError:  # a builtin
            declared = {}.values()
        self._wants_all = [p.name for p in declared] == ["intermediate_result"]
        plain = (p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in declared)
        self._wants_both = sum(plain) == 2  # as for trust-constr, where True stops

    def stops(self, x: np.ndarray, value: float, steps: int) -> bool:
        from scipy.optimize import OptimizeResult

        x = self._variables(x.copy())
        state = OptimizeResult({"x": x, self._name: self._sign * float(value), "nit": int(steps)})
        try:
            if self._wants_both:
                return bool(self._callback(x, state))
            if self._wants_all:
                self._callback(intermediate_result=state)
            else:
                self._callback(x)
        except StopIteration:
            return True
        return False
