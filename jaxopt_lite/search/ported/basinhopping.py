"""SciPy's `basinhopping`. Its hops call the user's objects, so they stay SciPy's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...solve.minimize import minimize


def basinhopping(
    func: Callable[..., Any],
    x0: Any,
    niter: int = 100,
    T: float = 1.0,
    stepsize: float = 0.5,
    minimizer_kwargs: dict[str, Any] | None = None,
    *more: Any,
    **options: Any,
) -> Any:
    """SciPy's function of this name, with each local search made by `minimize`, compiled.

    It is one walker. `global_minimize(method="basin-hopping")` has many, in a box.

    Args:
        func, x0, niter, T, stepsize: as in SciPy.
        minimizer_kwargs: options of `minimize`. A function as their `method` is called as in SciPy.
        *more, **options: SciPy's others, from `take_step` to `rng`.

    Returns:
        SciPy's `OptimizeResult`, with `lowest_optimization_result` and `minimization_failures`.

    Raises:
        ValueError, TypeError: as in SciPy's, and as in `minimize`.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + np.cos(5 * x[0])
        >>> print(jl.basinhopping(f, [3.0], stepsize=2, rng=0).x.round(3))
        [0.656]
    """
    from scipy import optimize

    local = dict(minimizer_kwargs or {})

    def compiled(_: Any, x0: Any, **passed_on: Any) -> Any:
        found = minimize(func, x0, **local)
        names = (name for name in found if name != "history")
        return optimize.OptimizeResult({name: found[name] for name in names})

    own = local if callable(local.get("method")) else {"method": compiled}
    return optimize.basinhopping(func, x0, niter, T, stepsize, own, *more, **options)
