"""SciPy's `dual_annealing`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.aliases import BoundsLike
from ...methods.populations.annealing import Annealing, Settings, spread_of
from ...solve.minimize import minimize
from ..box import Boxed
from .run import Run, generator, run_in_a_box

_IN_ANNEALING, _IN_A_LOCAL_SEARCH, _FROM_THE_CHAIN = range(3)  # a callback's `context`


def dual_annealing(
    func: Callable[..., Any],
    bounds: BoundsLike,
    args: object = (),
    maxiter: int = 1000,
    minimizer_kwargs: dict[str, Any] | None = None,
    initial_temp: float = 5230.0,
    restart_temp_ratio: float = 2e-05,
    visit: float = 2.62,
    accept: float = -5.0,
    maxfun: float = 1e7,
    rng: Any = None,
    no_local_search: bool = False,
    callback: Callable[..., Any] | None = None,
    x0: Any = None,
    *,
    seed: Any = None,
) -> Any:
    """SciPy's function of this name, with `func` compiled. `global_minimize` finds more.

    Args:
        func, bounds, args, maxiter, initial_temp, restart_temp_ratio, visit, accept: as in SciPy.
        maxfun, no_local_search, callback, x0: as in SciPy.
        minimizer_kwargs: options of `minimize`, for the local searches. They keep to the bounds.
        rng, seed: they fix the result, though not to SciPy's.

    Returns:
        SciPy's `OptimizeResult`. As there, `success` only says that all iterations were made.

    Raises:
        ValueError, TypeError: an option is wrong, `func` is nowhere finite, or as in
            `global_minimize`.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + np.cos(5 * x[0])
        >>> print(jl.dual_annealing(f, [(-4, 4)], rng=0).x.round(3))
        [0.656]
    """
    from scipy.optimize import OptimizeResult

    for name, value, low, high in (
        ("initial_temp", initial_temp, 0, np.inf),
        ("restart_temp_ratio", restart_temp_ratio, 0, 1),
        ("visit", visit, 1.4, 3),  # below that, SciPy's visits are NaN
        ("accept", accept, -np.inf, 1),
        ("maxiter", maxiter, 0, np.inf),
    ):
        if not low < value < high:
            raise ValueError(f"{name} must lie between {low} and {high}; got {value!r}.")
    boxed = Boxed.read(func, bounds, args, x0, None)
    local: dict[str, Any] = {"args": args, "bounds": boxed.box} | (minimizer_kwargs or {})

    def work(run: Run) -> Any:
        chain = run.begin(Annealing())
        chain.value[...] = chain.record[...] = np.inf
        numbers = initial_temp, restart_temp_ratio, visit, accept, spread_of(visit)
        widths, flags = (run.cube.upper - run.cube.lower)[0], (bool(callback), not no_local_search)
        search = _Search(run, lambda x: minimize(func, x, **local), callback)
        message = search.anneal(Settings(widths, *numbers, *flags), int(maxiter), maxfun)
        if not run.state.best.value < np.inf:
            raise ValueError("func is NaN or inf at every point that was tried.")
        counts = {"nit": int(run.state.method.iterations), "njev": search.njev, "nhev": 0}
        return OptimizeResult(
            x=run.state.x,
            fun=run.state.best.value[()],
            nfev=run.nfev,
            success=message is None,
            status=0,
            message=[message or "Maximum number of iteration reached"],
            **counts,
        )

    return run_in_a_box(boxed, (), generator(rng, seed), work)


class _Search:
    def __init__(self, run: Run, descend: Callable[[np.ndarray], Any], callback: Any) -> None:
        self._run, self._descend, self._callback, self.njev = run, descend, callback, 0

    def anneal(self, settings: Settings, maxiter: int, maxfun: float) -> str | None:
        """Return why it has ended early, if it has."""
        run, size, told = self._run, self._run.terrain.size, np.inf
        while (chain := run.state.method).iterations < maxiter:
            if run.nfev >= maxfun:
                return "Maximum number of function call reached during annealing"
            left = 2 * size * (maxiter - int(chain.iterations)) - int(chain.place)
            has_paused = run.go_on(min(left, maxfun - run.nfev), settings)
            chain, contexts = run.state.method, [_IN_ANNEALING]
            if has_paused and settings.searches and not chain.place and run.nfev > 1:
                contexts += [_IN_A_LOCAL_SEARCH if chain.has_gained else _FROM_THE_CHAIN]
            for context in contexts:
                if context != _IN_ANNEALING:
                    self._search_locally(context)
                if self._callback and (best := run.state.best.value[()]) < told:
                    is_start, told = run.nfev == 1, best
                    if not is_start and self._callback(run.state.x.copy(), best, context):
                        return "Callback function requested to stop early by returning True"
        return None

    def _search_locally(self, context: int) -> None:
        run, cube = self._run, self._run.cube
        state, chain = run.state, run.state.method
        start = state.x if context == _IN_A_LOCAL_SEARCH else cube.from_unit(chain.x[None])[0]
        found = self._descend(np.asarray(start))
        run.nfev, self.njev = run.nfev + int(found.nfev), self.njev + int(found.njev)
        chain.has_gained[...], chain.idle[...] = False, 0
        is_inside = np.all((found.x >= cube.lower) & (found.x <= cube.upper))
        if is_inside and found.fun < state.best.value:
            state.x[:], chain.x[:] = found.x, cube.to_unit(np.array([found.x]))[0]
            state.best.value[...] = chain.value[...] = chain.record[...] = found.fun
