"""Calls of every kind. Each takes a back end, and gives a result with a row for each problem."""

import functools
import tempfile
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxopt_lite as jl
from jaxopt_lite.intake.method_names import CONSTRAINED, FITTERS
from jaxopt_lite.methods.named import MINIMIZERS
from jaxopt_lite.methods.scalar import SCALAR_METHODS

from .. import workloads

COUNT = 2000
TIMES = np.linspace(0.1, 6, 30)
Case = Callable[[str], Any]


def peak(t: Any, height: Any, centre: Any, width: Any, base: Any) -> Any:
    return base + height * np.exp(-((t - centre) ** 2) / (2 * width**2))


def cooling(t: Any, start: Any, rate: Any) -> Any:
    return integrate.odeint(lambda y, t: -rate * y**1.5, start, t)[:, 0]


def edge(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * special.erf((t - centre) / width) + np.arcsinh(width * np.sin(t))


def _curves(model: Any, *truth: float, count: int = COUNT) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    values = np.array(truth) * random.uniform(0.85, 1.15, (count, len(truth)))
    y = np.array([model(TIMES, *row) for row in values])
    return y + random.normal(0, 0.02, y.shape), np.array(truth)


def _fit(model: Any, *truth: float, change: Any = np.asarray, **options: Any) -> Case:
    def fit(backend: str) -> Any:
        y, p0 = _curves(model, *truth)
        given = {"p0": p0} | options
        return jl.curve_fit(model, TIMES, change(y), backend=backend, progress=False, **given)

    return fit


def _spoilt(y: np.ndarray) -> np.ndarray:
    """Gaps, and curves of nothing, of noise and of huge numbers."""
    y[::7, 3], y[5::100], y[6::100], y[8::100] = np.nan, np.nan, 0, y[8::100] * 1e150
    y[9::100] = np.random.default_rng(1).normal(size=y[9::100].shape)
    return y


def _starts(size: int = 3) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.1, 1.5, (COUNT, size))


def bowl(x: Any) -> Any:
    return jnp.sum(jnp.cosh(x - 1)) + (x[0] - x[1] * x[2]) ** 2


def _search(change: Any = np.asarray, **options: Any) -> Case:
    return lambda backend: jl.minimize_batch(
        bowl, change(_starts()), backend=backend, progress=False, **options
    )


def workload(work: workloads.Curves | workloads.Starts, backend: str) -> Any:
    if isinstance(work, workloads.Starts):
        fun = functools.partial(work.fun, jnp)
        return jl.minimize_batch(fun, work.x0, method="bfgs", backend=backend, progress=False)
    model = functools.partial(work.model, jnp)
    return jl.curve_fit(model, work.x, work.y, work.p0, backend=backend, progress=False)


def _transformed(transform: Any, change: Any = np.asarray, **options: Any) -> Case:
    def fit(backend: str) -> Any:
        y, p0 = _curves(peak, *PEAK)
        place = jax.devices("cpu")[0] if backend == "native" else None
        solve = transform(lambda y: jl.curve_fit(peak, TIMES, y, p0, backend=backend, **options))
        return solve(jax.device_put(change(y), place))

    return fit


def _with_gradient(solve: Any) -> Any:
    """The sensitivity of the centres to the data takes the place of the value."""

    def both(y: Any) -> Any:
        slopes, fit = jax.grad(lambda y: ((f := solve(y)).x[:, 1].sum(), f), has_aux=True)(y)
        return SimpleNamespace(status=fit.status, fun=jnp.sum(slopes**2, 1), backend=fit.backend)

    return both


def _inflection_in_a_scan(backend: str) -> Any:
    """From the left the search stops at 0, and only the verdict sends it on."""

    def solve(starts: Any) -> Any:
        found = jl.minimize_batch(lambda x: x**3 * (x - 4), starts, method="bfgs", backend=backend)
        return found.status, found.fun, found.backend == "cuda"

    place = jax.devices("cpu")[0] if backend == "native" else None
    starts = jax.device_put(np.linspace(-2, 5, COUNT).reshape(4, -1), place)
    status, fun, is_cuda = jax.lax.map(solve, starts)
    ran_on = "cuda" if is_cuda.all() else "xla"
    return SimpleNamespace(status=status.ravel(), fun=fun.ravel(), backend=ran_on)


def _resumed(backend: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        return [_fit(peak, *PEAK, checkpoint=folder)(backend) for _ in range(2)][1]


def _multistart(backend: str) -> Any:
    fun = functools.partial(workloads.hartmann, jnp)
    return jl.multistart(fun, [(0, 1)] * 6, n_starts=COUNT, backend=backend, progress=False).best


def _global(backend: str) -> Any:
    def fun(x: Any, shift: Any) -> Any:
        return workloads.rastrigin(jnp, x - shift) + 1

    return jl.global_minimize_batch(
        fun, [(-5, 5)] * 3, (_starts()[:200],), backend=backend, progress=False
    )


PEAK = 3, 3, 0.8, 0.5
CASES: dict[str, Case] = {
    "global search": _global,
    "no start": _fit(peak, *PEAK, p0=None),
    "several starts": _fit(peak, *PEAK, starts=4),
    "shared": _fit(peak, *PEAK, shared=["base"], change=jnp.asarray),
    "a function that fades": lambda backend: jl.minimize_batch(
        lambda x: jnp.exp(-x[0]) + x[1] ** 2, _starts(2)[:50], backend=backend
    ),
    "a minimum at 0, by the library": lambda backend: jl.minimize_batch(
        lambda x: jnp.sum(jnp.arcsinh(x) ** 2), _starts(2), backend=backend
    ),
    "roots": lambda backend: jl.root_scalar_batch(
        lambda x, a: jnp.cos(x) - a * x, _starts(1)[:, 0], bracket=(0, 2), backend=backend
    ),
    "multistart": _multistart,
    "ODE": _fit(cooling, 3, 0.5),
    **{
        name: lambda backend, make=make: workload(make(COUNT), backend)
        for name, make in workloads.WORKLOADS.items()
    },
    "spoilt curves": _fit(peak, *PEAK, change=_spoilt),
    "spoilt, on the card": _fit(peak, *PEAK, change=lambda y: jnp.asarray(_spoilt(y))),
    "spoilt, under jit": _transformed(jax.jit, _spoilt),
    "inflection, in a scan": _inflection_in_a_scan,
    "several starts, under jit": _transformed(jax.jit, starts=4),
    "vmap": _transformed(jax.vmap),
    "grad": _transformed(_with_gradient),
    "float32": _fit(peak, *PEAK, change=np.float32),
    "one curve": _fit(peak, *PEAK, change=lambda y: y[0]),
    "bounds": _fit(peak, *PEAK, bounds={"width": (0.75, 0.85)}),
    "robust": _fit(peak, *PEAK, loss="cauchy", f_scale=0.05),
    "special functions": _fit(edge, 2, 3, 1),
    "checkpoint": _resumed,
    "starts on the card": _search(jnp.asarray, method="bfgs"),
    "history": _search(method="bfgs", history=True, stop=jl.Stop(max_steps=40)),
    **{name: _search(method=name, constraints=jl.Constraint(jnp.sum, 4)) for name in CONSTRAINED},
    **{name: _search(method=name, bounds=jl.Box(0)) for name in MINIMIZERS},
    **{f"fit by {name}": _fit(peak, *PEAK, method=name) for name in FITTERS},
    **{
        f"scalar by {name}": lambda backend, name=name: jl.minimize_scalar_batch(
            lambda x: jnp.cosh(x - 1), x0=_starts(1)[:, 0], method=name, backend=backend
        )
        for name in SCALAR_METHODS
    },
}
