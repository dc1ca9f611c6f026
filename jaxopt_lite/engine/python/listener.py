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
            self._wants_all = list(inspect.signature(callback).parameters) == [
                "intermediate_result"
            ]
        except ValueError:  # a builtin
            self._wants_all = False

    def stops(self, x: np.ndarray, value: float, steps: int) -> bool:
        from scipy.optimize import OptimizeResult

        x = self._variables(x.copy())
        try:
            if self._wants_all:
                state = {"x": x, self._name: self._sign * float(value), "nit": int(steps)}
                self._callback(intermediate_result=OptimizeResult(state))
            else:
                self._callback(x)
        except StopIteration:
            return True
        return False
