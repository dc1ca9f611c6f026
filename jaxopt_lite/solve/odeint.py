"""Initial value problems, for functions that are written in JAX."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..host.jax_version import has_tracer, is_tracer
from ..intake.arrays import Precision, as_array, flatten
from ..science.ode.integration import (
    METHODS,
    MOST_STEPS,
    TOLERANCE,
    InitialValues,
    Integration,
    first_time,
)
from ..science.sensitivities import differentiably
from ..tracing.errors import needs_numpy
from ..tracing.traced import Traced, trace


@dataclasses.dataclass(frozen=True)
class _Rates:
    function: Traced

    def __call__(self, t: Array, y: Array, *constants: Array) -> Array:
        rates: Array = self.function(t, (*constants, y))
        return rates


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    args: tuple[Any, ...] = (),
    *,
    tfirst: bool = False,
    rtol: Any = TOLERANCE,
    atol: Any = TOLERANCE,
    method: str = "auto",
    max_step: Any = np.inf,
    max_steps: int = MOST_STEPS,
) -> Any:
    """Solve y' = `func(y, t, *args)` from `y0` at `t[0]`, and give y at each time of `t`.

    It works under `jit`, `vmap` and `grad`, and natively inside a model. The states are NaN from
    where the integration fails. Derivatives go forward with the state, so their cost grows with
    the count of differentiated numbers in `y0`, `t`, `args` and what `func` closes over.

    Args:
        func: the rates, written with `jax.numpy`, in the form of `y0`.
        y0: an array or a pytree of real numbers. Each leaf of the result has the times in front.
        t: rising or falling times, which may repeat.
        args: further arguments of `func`.
        tfirst: whether it is called as `func(t, y, *args)`.
        rtol: the relative error of a step, in the state and in its derivatives.
        atol: the absolute error; a number, or one for each entry of the flattened state.
        method: "explicit", "implicit" for stiff systems, or "auto", which changes between them.
        max_step: the longest step.
        max_steps: how many steps the whole integration may try.

    Returns:
        The states, in the form of `y0` with an axis for the times in front.

    Raises:
        ValueError: an option has a wrong value, or `func` returns other than a rate for each state.
        TypeError: `args` is no tuple.

    Example:
        >>> print(jl.odeint(lambda y, t, k: -k * y, 1.0, [0, 1, 2], (0.5,)).round(3))
        [1.    0.607 0.368]
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {method!r}.")
    if not isinstance(max_steps, numbers.Integral) or not 0 < max_steps < 2**31:
        raise ValueError(
            f"max_steps must be a whole number from 1 to 2**31 - 1; got {max_steps!r}."
        )
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, such as (k,); got {type(args).__name__}.")
    leaves, structure = flatten(y0)
    if type(y0) is list and not any(map(np.ndim, leaves)):
        leaves, structure = [y0], jax.tree.structure(0)
    precision = Precision.of([*leaves, t, *flatten(args)[0]])
    with precision.scope():
        times, *parts = (
            jnp.asarray(as_array(a, n), precision.dtype)
            for n, a in [("t", t), *(("y0", a) for a in leaves)]
        )
        state, unravel = ravel_pytree(structure.unflatten(parts))
        _check(t if isinstance(t, np.ndarray | list) else times, state.size, rtol, atol, max_step)

        def rates(t: Array, y: Array) -> Array:
            found = func(t, unravel(y), *args) if tfirst else func(unravel(y), t, *args)
            flat = ravel_pytree(found)[0]
            if flat.size != y.size or flat.dtype.kind == "c":
                raise ValueError(
                    f"func must return {y.size} real rates, but gave {flat.size} of {flat.dtype}."
                )
            return flat.astype(y.dtype)

        function, constants = _traced(rates, state)
        limits = (jnp.asarray(a, state.dtype) for a in (rtol, atol, max_step, ()))
        given = InitialValues(state, first_time(times), times, *limits)
        loop = Integration(_Rates(function), method, int(max_steps))
        states = jax.vmap(unravel)(differentiably(*given, *constants, loop=loop))
        return states if has_tracer(states) else jax.tree.map(precision.output, states)


def _check(t: Any, size: int, rtol: Any, atol: Any, max_step: Any) -> None:
    if np.ndim(t) != 1 or not len(t) or not size:
        raise ValueError(
            f"t must be a vector of times and y0 not empty; got shape {np.shape(t)} and {size} "
            "states."
        )
    if not has_tracer(t):
        steps = np.diff(np.asarray(t, float))
        if not (np.all(steps >= 0) or np.all(steps <= 0)):
            raise ValueError("t must rise or fall, without NaN. Sort it, and the data with it.")
    for name, value in {"rtol": rtol, "atol": atol, "max_step": max_step}.items():
        if np.shape(value) not in ((), (size,) if name != "max_step" else ()):
            raise ValueError(f"{name} has shape {np.shape(value)}, but there are {size} states.")
        if not is_tracer(value) and not np.all(
            np.greater(value, 0) | np.equal(value, 0) & (name != "max_step")
        ):
            raise ValueError(f"{name} must be positive; got {value!r}.")


def _traced(rates: Callable[..., Array], state: Array) -> tuple[Traced, list[Any]]:
    try:
        return trace(
            rates, *(jax.ShapeDtypeStruct(shape, state.dtype) for shape in ((), state.shape))
        )
    except Exception as error:
        if not needs_numpy(error):
            raise
        raise TypeError(
            "func must be written with jax.numpy. For one in NumPy call SciPy's odeint or "
            "solve_ivp, which are compiled too when they are inside a model."
        ) from error
