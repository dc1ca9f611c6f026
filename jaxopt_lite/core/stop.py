"""When to stop."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST = 2**31 - 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stop:
    """Tolerances and limits. Any one test suffices, 0 turns it off and None is its default.

    Below, f is the function (half the sum of squares, for least squares), g its gradient over
    the variables that no bound holds, and d the step that the method would take next. A test on d
    counts only if the method's model is exact or the gradient bears it out.

    Attributes:
        gtol: `|g_i| <= gtol * sqrt(2 |f| H_ii)` for all i, for methods that know a Hessian H.
            For others, `|g_i| * max(|x_i|, 1) <= gtol * min(|f|, the range of f seen)`.
            Default 1e-13, or 1e-7 in float32.
        xtol: `|d_i| <= xtol * |x_i|` for all i. A variable on its way to 0 passes once it is
            below the rounding error of its start. Default 1e-10 (1e-12 for least squares), or
            1e-6 in float32.
        ftol: the decrease expected of d is at most `ftol * |f|` or, where f is 0 at the minimum,
            below rounding. Default 1e-15 (1e-13 for least squares), or 1e-7 in float32.
        gatol: the 2-norm of g is at most `gatol`. It depends on units, and is off by default.
        max_steps: the most accepted steps. The default grows with the number of variables.
        max_evals: the most evaluations; the one that reaches it is completed.

    All are data: changing one compiles nothing.
    """

    gtol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    gatol: float | None = None
    max_steps: int | None = None
    max_evals: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or isinstance(value, jax.core.Tracer):
                continue
            whole, least = name.startswith("max_"), int(name == "max_evals")
            number = value.item() if getattr(value, "ndim", None) == 0 else value
            valid = isinstance(number, numbers.Real) and float(number) >= least
            if not valid or (whole and number != np.floor(number)):
                kind = "a whole number" if whole else "a number"
                raise ValueError(f"Stop({name}=...) must be {kind}, at least {least}; got {value!r}.")


class Limits(NamedTuple):
    """A `Stop` with its defaults filled in, as arrays."""

    gtol: Any
    xtol: Any
    ftol: Any
    gatol: Any
    max_steps: Any
    max_evals: Any


def resolve_stop(stop: Stop | None, dtype: Any, *, steps: int, squares: bool = False) -> Limits:
    """`steps` is the method's default for `max_steps`."""
    stop = Stop() if stop is None else stop
    if not isinstance(stop, Stop):
        raise TypeError(f"stop must be a jl.Stop, such as jl.Stop(max_steps=100); got {stop!r}.")
    if dtype == np.float32:
        defaults = (1e-7, 1e-6, 1e-7, 0.0)
    else:
        defaults = (1e-13, 1e-12, 1e-13, 0.0) if squares else (1e-13, 1e-10, 1e-15, 0.0)

    def filled(value: Any, default: float, kind: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value.astype(kind)
        return np.asarray(min(default if value is None else value, _MOST), kind)

    given = (stop.gtol, stop.xtol, stop.ftol, stop.gatol)
    return Limits(
        *(filled(value, default, dtype) for value, default in zip(given, defaults)),
        filled(stop.max_steps, steps, np.int32),
        filled(stop.max_evals, _MOST, np.int32),
    )  # type: ignore[call-arg]
