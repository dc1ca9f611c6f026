"""SciPy, Optimistix and JAXopt at their best settings. Each solver returns the points it found.

None of them is asked for error bars. The JAX peers run under `jit` and `lax.map` in batches of
256, which measures several times faster than one `vmap` over everything.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

from .workloads import Curves, Starts

MAX_STEPS = 500
Solver = Callable[[], np.ndarray]


def scipy_loop(work: Curves | Starts) -> Solver:
    def fit(p0: np.ndarray, y: np.ndarray) -> np.ndarray:
        return scipy.optimize.leastsq(
            lambda p: work.model(np, work.x, *p) - y, p0, full_output=True
        )[0]

    def search(x0: np.ndarray) -> np.ndarray:
        fun = functools.partial(work.fun, np)
        return scipy.optimize.minimize(fun, x0, jac=scipy.optimize.rosen_der, method="L-BFGS-B").x

    def solve() -> np.ndarray:
        with np.errstate(all="ignore"):
            found = map(fit, work.p0, work.y) if isinstance(work, Curves) else map(search, work.x0)
            return np.array(list(found))

    return solve


def _mapped(one: Callable[..., Any], work: Curves | Starts) -> Solver:
    rows = (work.p0, work.y) if isinstance(work, Curves) else (work.x0,)
    solve = jax.jit(lambda rows: jax.lax.map(lambda row: one(*row), rows, batch_size=256))
    return lambda: np.asarray(solve(rows))


def optimistix_solver(work: Curves | Starts, **settings: Any) -> Callable[..., Any]:
    """Of one problem."""
    options = {"max_steps": MAX_STEPS, "throw": False}

    def fit(p0: Any, y: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-8, **settings)
        return optimistix.least_squares(
            lambda p, y: work.model(jnp, work.x, *p) - y, solver, p0, y, **options
        ).value

    def search(x0: Any) -> Any:
        solver = optimistix.BFGS(rtol=1e-6, atol=1e-8)
        return optimistix.minimise(lambda x, _: work.fun(jnp, x), solver, x0, **options).value

    return fit if isinstance(work, Curves) else search


def optimistix_map(work: Curves | Starts) -> Solver:
    return _mapped(optimistix_solver(work), work)


def jaxopt_map(work: Curves | Starts) -> Solver:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt announces its retirement
        import jaxopt

    def fit(p0: Any, y: Any) -> Any:
        solver = jaxopt.LevenbergMarquardt(
            lambda p, y: work.model(jnp, work.x, *p) - y,
            maxiter=MAX_STEPS,
            tol=1e-6,
            xtol=1e-8,
            gtol=1e-6,
            stop_criterion="madsen-nielsen",
            solver="cholesky",
            materialize_jac=True,
        )
        return solver.run(p0, y).params

    def search(x0: Any) -> Any:
        fun = functools.partial(work.fun, jnp)
        return jaxopt.BFGS(fun, maxiter=MAX_STEPS, tol=1e-6).run(x0).params

    return _mapped(fit if isinstance(work, Curves) else search, work)
