"""When to stop."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from .metering import Meter

UNLIMITED = 2**31 - 1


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
            below the rounding error of its start, except in a fit. Default 1e-10 (1e-12 for least
            squares, 1e-8 with finite differences), or 1e-6 in float32. At 1e-8 and below, `d_i`
            must also be rounding or 1e-4 of the way from the start, since x may be a date.
        ftol: the decrease expected of d is at most `ftol * |f|` or, where f is 0 at the minimum,
            below rounding. Default 1e-15 (1e-13 for least squares), or 1e-7 in float32.
        gatol: the 2-norm of g is at most `gatol`. It depends on units, and is off by default.
        ctol: with constraints, success also needs each violation to be at most `ctol` times the
            size of the constraint's terms, `|c| + sum |x_i dc/dx_i|`. Default 1e-8, or 1e-5 in
            float32.
        max_steps: the most accepted steps. The default grows with the number of variables.
        max_evals: the most evaluations; the one that reaches it is completed.
        three_part: `(e1, e2, e3)` for the rule of Edgar, Himmelblau and Lasdon, which wants all
            of `|f+ - f| < e1 (1 + |f|)`, `|x+ - x| < e2 (1 + |x|)` and, where there is a gradient,
            `|g| < e3`. The other tolerances are then off unless they are given.
        xatol: with `fatol`, for methods that read values only. A simplex or a bracket has settled
            once it is within `xatol` in each variable and, if that is given, `fatol` in f.
            They are absolute, and take the place of `xtol` and `ftol`.
        fatol: see `xatol`.

    All are data: changing one compiles nothing, except that `max_steps` sizes a history.
    """

    gtol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    gatol: float | None = None
    ctol: float | None = None
    max_steps: int | None = None
    max_evals: int | None = None
    three_part: tuple[float, float, float] | None = None
    xatol: float | None = None
    fatol: float | None = None

    def __post_init__(self) -> None:
        parts = self.three_part
        if parts is not None and np.shape(parts) != (3,):
            raise ValueError(f"Stop(three_part=...) must be three numbers; got {parts!r}.")
        single = [(n, value) for n, value in vars(self).items() if n not in ("three_part", "meter")]
        for name, value in single + [
            ("three_part", part) for part in (() if parts is None else parts)
        ]:
            if value is None or isinstance(value, jax.core.Tracer):
                continue
            whole, least = name.startswith("max_"), int(name == "max_evals")
            number = value.item() if getattr(value, "ndim", None) == 0 else value
            valid = isinstance(number, numbers.Real) and float(number) >= least
            if not valid or (whole and number != np.floor(number)):
                kind = "a whole number" if whole else "a number"
                raise ValueError(
                    f"Stop({name}=...) must be {kind}, at least {least}; got {value!r}."
                )


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeteredStop(Stop):
    """The way by which a comparison gets its meter through a public function."""

    meter: Meter


class Limits(NamedTuple):
    """A `Stop` with its defaults filled in, as arrays."""

    gtol: jax.Array
    xtol: jax.Array
    ftol: jax.Array
    gatol: jax.Array
    ctol: jax.Array
    max_steps: jax.Array
    max_evals: jax.Array
    three_part: Any
    noise: Any = None  # of a function in Python, relative to its terms; else it is rounding
    absolute: Any = None  # `xatol` and `fatol`
    x_scale: Any = None  # the size of each variable, which shapes the steps, if it is known
    diff_step: Any = None  # of finite differences, relative to each variable
    listener: Any = None  # it hears of each step, on the Python back end
    hyperparams: Any = None  # of an Optax method, by name
    targets: Any = None  # of a `Meter`


def resolve_stop(
    stop: Stop | None,
    dtype: Any,
    *,
    steps: int,
    squares: bool = False,
    derivatives: str = "autodiff",
) -> Limits:
    """`steps` is the method's default for `max_steps`."""
    stop = Stop() if stop is None else stop
    if not isinstance(stop, Stop):
        raise TypeError(f"stop must be a jl.Stop, such as jl.Stop(max_steps=100); got {stop!r}.")
    if stop.three_part is not None:
        defaults = (0.0, 0.0, 0.0, 0.0)
    elif dtype == np.float32:
        defaults = (1e-7, 1e-6, 1e-7, 0.0)
    else:
        defaults = (1e-13, 1e-12, 1e-13, 0.0) if squares else (1e-13, 1e-10, 1e-15, 0.0)
        if derivatives != "autodiff":
            defaults = (defaults[0], 1e-8, *defaults[2:])
        if derivatives == "python":  # where each call counts
            defaults = (*defaults[:2], 1e-10 if squares else 1e-13, 0.0)

    def filled(value: Any, default: float, kind: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value.astype(kind)
        return np.asarray(min(default if value is None else value, UNLIMITED), kind)

    given = (stop.gtol, stop.xtol, stop.ftol, stop.gatol)
    gtol, xtol, ftol, gatol = (
        filled(value, default, dtype) for value, default in zip(given, defaults)
    )
    limits = Limits(
        gtol,
        xtol,
        ftol,
        gatol,
        filled(stop.ctol, 1e-5 if dtype == np.float32 else 1e-8, dtype),
        filled(stop.max_steps, steps, np.int32),
        filled(stop.max_evals, UNLIMITED, np.int32),
        None if stop.three_part is None else np.asarray(stop.three_part, dtype),
        targets=stop.meter.targets if isinstance(stop, MeteredStop) else None,
    )
    if stop.xatol is None and stop.fatol is None:
        return limits
    if squares:
        raise ValueError(
            "xatol and fatol belong to methods that read values only. Use xtol or ftol."
        )
    pair = (np.inf if value is None else value for value in (stop.xatol, stop.fatol))
    return limits._replace(absolute=tuple(filled(value, 0, dtype) for value in pair))
