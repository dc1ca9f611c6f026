"""Solving equations, alone or in a batch."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from ..batches.execution import Execution
from ..core.aliases import ArrayLike, Backend, BoundsLike, Derivatives, InAxes, PyTree
from ..core.bounds import Box
from ..core.method import Algorithm
from ..core.status import Status
from ..core.stop import Stop
from ..host.files import PathLike
from ..host.jax_version import is_tracer
from ..intake.arguments import SINGLE, Call
from ..intake.arrays import as_array, flatten, namespace
from ..intake.bounds import as_box
from ..intake.names import check_names
from ..methods.least_squares import LevenbergMarquardt
from ..methods.roots import Chandrupatla, DampedNewton
from ..results.result import Result
from .equations import find_roots

# As with any name of SciPy's, our nearest method stands in.
_FOR_SYSTEMS = "newton hybr lm broyden1 broyden2 anderson linearmixing diagbroyden excitingmixing"
_FOR_SYSTEMS += " krylov df-sane"
_IN_A_BRACKET, _FROM_A_START = "brentq brenth bisect ridder toms748", "newton secant halley"


def _name(method: Any, known: str) -> Any:
    name = method.lower() if isinstance(method, str) else method
    check_names([] if name is None else [name], known.split(), "method", "the methods")
    return name


def _for_a_system(method: Any) -> Algorithm:
    return LevenbergMarquardt() if _name(method, _FOR_SYSTEMS) == "lm" else DampedNewton()


def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | None = None,
    tol: float | None = None,
    callback: None = None,
    options: dict[str, Any] | None = None,
    *,
    bounds: BoundsLike | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
) -> Result:
    """Find an x at which `fun(x, *args)` is zero to rounding. A mere minimum of its norm fails.

    Args:
        fun: returns an array, or a pytree of arrays, with as many entries as x has.
        x0, args, derivatives, backend: as in `minimize`.
        method: by default "newton", which is damped, and then "lm" where that fails; or "lm"
            first. The default stands in for SciPy's other names.
        jac: SciPy's: a function for the Jacobian, or True if `fun` returns that too.
        tol: it is always met, since the search goes on to rounding.
        callback: SciPy's place for one, which is refused.
        options: SciPy's `maxfev`, `maxiter` and `xtol`.
        bounds: `Box(lower, upper)`, or a `(low, high)` pair for each variable.
        stop: its `max_steps` and `max_evals`.

    Returns:
        A `Result` with the residuals in `fun` and their Jacobian in `jac`. A solve that fails does
        not raise, so check its `success`.

    Raises:
        ValueError, TypeError: as in `minimize`; also if there are not as many equations as
            variables.

    Example:
        >>> print(jl.root(lambda x: [x[0] * x[1] - 6, x[0] - x[1] + 1], [1, 1]).x.round(3))
        [2. 3.]
    """
    return find_roots(
        fun,
        Call(x0, args),
        Execution(backend),
        _for_a_system(method),
        box=as_box(bounds, pairs=True),
        stop=stop,
        derivatives=derivatives,
        jac=jac,
        tol=tol,
        callback=callback,
        options=options,
    )


def root_batch(
    fun: Callable[..., Any],
    x0: PyTree,
    args: object = (),
    *,
    in_axes: InAxes = 0,
    method: str | None = None,
    jac: Callable[..., Any] | bool | None = None,
    bounds: BoundsLike | None = None,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """`root` for many systems at once.

    Args:
        fun, x0, args, method, jac, bounds, stop, derivatives: as in `root`; `fun` sees one system.
        in_axes, backend, threads, executor, checkpoint, progress: as in `minimize_batch`.

    Returns:
        A `Result` with the batch axis in front of each field, and a status for each system.

    Raises:
        ValueError, TypeError, OSError: as in `root` and `minimize_batch`.

    Example:
        >>> print(jl.root_batch(lambda x, a: x**3 - a, 1.0, [8.0, 27.0], in_axes=(None, 0)).x)
        [2. 3.]
    """
    return find_roots(
        fun,
        Call(x0, args, in_axes),
        Execution(backend, threads, progress, executor, checkpoint),
        _for_a_system(method),
        box=as_box(bounds, pairs=True),
        stop=stop,
        derivatives=derivatives,
        jac=jac,
    )


def _scalar(
    f: Callable[..., Any],
    args: Any,
    in_axes: Any,
    execution: Execution,
    method: Any,
    bracket: Any,
    x0: Any,
    **options: Any,
) -> Result:
    name, box = _name(method, f"{_IN_A_BRACKET} {_FROM_A_START}"), None
    if is_bracketed := name in _IN_A_BRACKET.split() or (name is None and bracket is not None):
        if not hasattr(bracket, "__len__") or len(bracket) != 2:
            raise ValueError(f"bracket must be a pair (a, b); got {bracket!r}.")
        ends = [as_array(end, "bracket") * 1.0 for end in bracket]
        xp = namespace(*ends)
        if not any(map(is_tracer, ends)) and not all(xp.isfinite(end).all() for end in ends):
            raise ValueError(f"bracket must be finite; got {bracket!r}. Or give x0 in its place.")
        box = Box(start := xp.minimum(*ends), xp.maximum(*ends))
    elif x0 is None:
        raise ValueError(f"Give {'x0' if name else 'a bracket, or x0'}.")
    else:
        start = as_array(x0, "x0")
    if start.ndim > (in_axes is not SINGLE):
        raise ValueError(
            f"x0 and the ends of bracket hold one number for each problem, but have shape "
            f"{start.shape}."
        )
    args = args if type(args) is tuple else (args,)
    if in_axes is not SINGLE:
        own = in_axes if isinstance(in_axes, tuple | list) else [in_axes] * len(args)
        in_axes = (0 if start.ndim else None, *own)
    call = Call(start, args, in_axes, deciding=flatten([bracket if is_bracketed else x0])[0])
    chosen = Chandrupatla() if is_bracketed else DampedNewton()
    return find_roots(f, call, execution, chosen, box=box, **options)


def root_scalar(
    f: Callable[..., Any],
    args: object = (),
    method: str | None = None,
    bracket: ArrayLike | None = None,
    fprime: Callable[..., Any] | bool | None = None,
    fprime2: Callable[..., Any] | bool | None = None,
    x0: ArrayLike | None = None,
    x1: ArrayLike | None = None,
    xtol: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    options: dict[str, Any] | None = None,
    *,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
) -> Result:
    """Find a number x at which `f(x, *args)` is zero to rounding. A pole or a jump is no root.

    Args:
        f, args, derivatives, backend: as in `minimize_scalar`.
        method: one of SciPy's names. Chandrupatla's method stands in for those that take a
            bracket, and the damped Newton's method of `root` for the others.
        bracket: two points at which f differs in sign.
        fprime: a function for the slope, or True if `f` returns that too.
        fprime2: SciPy's place for the second derivative, which is refused.
        x0: a start, if there is no bracket.
        x1: a second start, as for a secant. It is tried if the first fails.
        xtol, rtol: they are always met, since the search goes on to rounding.
        maxiter: the most steps.
        options: those three by name.

    Returns:
        A `Result`. It also has SciPy's `root`, `converged`, `iterations`, `function_calls` and
        `flag`.

    Raises:
        ValueError, TypeError: as in `minimize`; also if f has one sign at both ends of `bracket`.

    Example:
        >>> print(jl.root_scalar(lambda x: np.cos(x) - x, bracket=(0, 1)).root.round(4))
        0.7391
    """
    if fprime2 is not None and fprime2 is not False:
        raise TypeError("The option 'fprime2' is not available: no method here has a use for it.")
    given = {"xtol": xtol, "rtol": rtol, "maxiter": maxiter, "options": options, "jac": fprime}

    def solve(start: Any) -> Result:
        how = Execution(backend)
        return _scalar(
            f, args, SINGLE, how, method, bracket, start, derivatives=derivatives, **given
        )

    found = solve(x0)
    if is_tracer(found.status):
        return found
    if found.status == Status.NO_SIGN_CHANGE:
        raise ValueError(f"f(a) and f(b) must have different signs; got the bracket {bracket!r}.")
    return solve(x1) if x1 is not None and bracket is None and not found.success else found


def root_scalar_batch(
    f: Callable[..., Any],
    args: object = (),
    *,
    bracket: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    in_axes: InAxes = 0,
    stop: Stop | None = None,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """`root_scalar` for many equations at once.

    Args:
        f, args, derivatives, backend: as in `root_scalar`.
        bracket, x0: one of the two. Each end or start is a number, or has one for each problem.
        in_axes: as in `jax.vmap`, over `args`: the batch axis of each, or None if shared.
        stop: its `max_steps` and `max_evals`.
        threads, executor, checkpoint, progress: as in `minimize_batch`.

    Returns:
        A `Result` with an entry for each problem. One whose bracket holds no change of sign has
        the status `NO_SIGN_CHANGE`.

    Raises:
        ValueError, TypeError, OSError: as in `minimize_batch`.

    Example:
        >>> f = lambda x, a: x**2 - a
        >>> print(jl.root_scalar_batch(f, [4.0, 9.0], bracket=(0, 5)).x.round(3))
        [2. 3.]
    """
    if bracket is not None and x0 is not None:
        raise ValueError("Give either bracket or x0, not both.")
    execution = Execution(backend, threads, progress, executor, checkpoint)
    return _scalar(
        f, args, in_axes, execution, None, bracket, x0, stop=stop, derivatives=derivatives
    )
