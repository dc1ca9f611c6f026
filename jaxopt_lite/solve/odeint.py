"""Initial value problems, for functions that are written in JAX."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..host.jax_version import has_tracer, is_tracer
from ..intake.arrays import Precision, as_array, flatten
from ..science.ode.effort import integrated
from ..science.ode.integration import METHODS, MOST_STEPS, TOLERANCE, Integration, first_time
from ..science.ode.system import InitialValues
from .system import Event, traced_system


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
    doses: tuple[Any, Any] | None = None,
    events: Event | Sequence[Event] = (),
    steady: tuple[Any, ...] | None = None,
) -> Any:
    """Solve y' = `func(y, t, *args)` from `y0` at `t[0]`, and give y at each time of `t`.

    It works under `jit`, `vmap` and `grad`, and natively inside a model. The states are NaN from
    where the integration fails. Derivatives go forward with the state, so their cost grows with
    the count of differentiated numbers in `y0`, `t`, `args`, `doses` and what `func` closes over.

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
        doses: `(times, amounts)`. At each of these times, none before `t[0]`, its amount is added
            to the state. The amounts have the form of `y0`, for all doses or with an axis for them
            in front. The state at a dose's time includes it. A time of NaN or inf gives no dose.
        events: an `Event`, or a list of them.
        steady: other `args`. The integration then starts from the steady state that `y0` reaches
            under those, without doses. It is NaN if there is none.

    Returns:
        The states, in the form of `y0` with an axis for the times in front.

    Raises:
        ValueError: an option has a wrong value, or `func` returns other than a rate for each state.
        TypeError: `args` or `steady` is no tuple, or a function is not written with `jax.numpy`.

    Example:
        >>> print(jl.odeint(lambda y, t, k: -k * y, 1.0, [0, 1, 2], (0.5,)).round(3))
        [1.    0.607 0.368]
    """
    events = [events] if isinstance(events, Event) else events
    _check_options(
        method, max_steps, {"args": args, "steady": () if steady is None else steady}, events
    )
    if doses is not None and not (isinstance(doses, tuple | list) and len(doses) == 2):
        raise ValueError("doses must be a pair (times, amounts).")
    leaves, structure = _as_a_state(y0)
    amounts = [] if doses is None else _as_a_state(doses[1])[0]
    precision = Precision.of([*leaves, t, *flatten((args, steady))[0], *amounts])
    with precision.scope():

        def floats(value: Any, name: str) -> Array:
            return jnp.asarray(as_array(value, name), precision.dtype)

        times, parts = floats(t, "t"), [floats(leaf, "y0") for leaf in leaves]
        state, unravel = ravel_pytree(structure.unflatten(parts))
        _check(t if isinstance(t, np.ndarray | list) else times, state.size, rtol, atol, max_step)
        limits = [jnp.asarray(a, state.dtype) for a in (rtol, atol, max_step, max_steps, ())]
        no_doses = np.zeros(0, state.dtype), np.zeros((0, state.size), state.dtype)

        def solved(
            y: Array, start: Array, times: Array, doses: Any, args: Any, *, rests: bool = False
        ) -> Array:
            rates, own, constants = traced_system(func, events, args, unravel, y, tfirst=tfirst)
            given = InitialValues(None, y, start, times, *limits, *doses)
            found = integrated(*given[1:], *constants, loop=Integration(rates, method, own, rests))
            return found.reshape(len(times), -1)

        start = first_time(times)
        if steady is not None:
            forever = jnp.full(1, np.inf, state.dtype)
            (state,) = solved(state, start, forever, no_doses, steady, rests=True)
        given = no_doses if doses is None else _doses(doses, t, structure, parts, floats)
        states = jax.vmap(unravel)(solved(state, start, times, given, args))
        return states if has_tracer(states) else jax.tree.map(precision.output, states)


def _as_a_state(y: Any) -> tuple[list[Any], Any]:
    """A plain list of numbers is one array."""
    leaves, structure = flatten(y)
    is_array = type(y) is list and not any(map(np.ndim, leaves))
    return ([y], jax.tree.structure(0)) if is_array else (leaves, structure)


def _doses(
    doses: Any, t: Any, structure: Any, parts: list[Array], floats: Any
) -> tuple[Array, Array]:
    """Their times, and a row for each with what it adds to the flat state."""
    times = jnp.atleast_1d(floats(doses[0], "The times of doses"))
    if times.ndim > 1:
        raise ValueError(f"The times of doses must be a vector; got shape {times.shape}.")
    if not has_tracer((doses[0], t)) and (np.any(np.less(doses[0], t[0])) or t[-1] < t[0]):
        raise ValueError("doses need rising times t, and none may come before t[0].")
    try:
        amounts = structure.flatten_up_to(doses[1])
    except (ValueError, TypeError) as error:
        raise ValueError(f"The amounts of doses must have the form of y0. {error}") from None
    rows = []
    for amount, part in zip(amounts, parts):
        amount, shape = floats(amount, "The amounts of doses"), (len(times), *part.shape)
        if amount.shape not in (part.shape, shape):
            raise ValueError(
                f"The amounts of doses must have shape {part.shape} or {shape}; got {amount.shape}."
            )
        rows.append(jnp.broadcast_to(amount, shape).reshape(len(times), part.size))
    return times, jnp.concatenate(rows, axis=1)


def _check_options(method: Any, max_steps: Any, tuples: dict[str, Any], events: Any) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {method!r}.")
    if not isinstance(max_steps, numbers.Integral) or not 0 < int(max_steps) < 2**31:
        raise ValueError(
            f"max_steps must be a whole number from 1 to 2**31 - 1; got {max_steps!r}."
        )
    for name, value in tuples.items():
        if not isinstance(value, tuple):
            raise TypeError(f"{name} must be a tuple, such as (k,); got {type(value).__name__}.")
    if not isinstance(events, list | tuple) or not all(isinstance(e, Event) for e in events):
        raise TypeError("events must be a jl.Event(condition, change), or a list of them.")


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
