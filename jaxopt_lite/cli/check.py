"""`jaxopt-lite check`: what this machine has, and which back ends give known answers on it."""

import os
import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import numpy as np

from .. import __version__
from ..fitting.curve_fit import curve_fit
from ..host.devices import cuda_devices
from ..host.resources import machine_memory, usable_cores
from ..solve.minimize import minimize_batch
from . import SOME_FAILED

_PACKAGES = "jax jaxlib jax-cuda12-plugin jax-cuda13-plugin llvmlite numpy scipy".split()
_FEW, _TIMED_SECONDS, _MOST_TIMED = 40, 0.05, 1 << 20
_TIMES = np.linspace(0, 5, 20)
# Each makes its data for so many problems, and gives a call that solves them and the true answers.
_Problems = tuple[Callable[[str], Any], np.ndarray]


def _decay(t: Any, height: Any, rate: Any) -> Any:
    return height / (1 + rate * t)


def _valley(x: Any, a: Any) -> Any:
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def _fits(count: int) -> _Problems:
    truth = np.random.default_rng(0).uniform([1, 0.5], [3, 1.5], (count, 2))
    y = _decay(_TIMES, truth[:, :1], truth[:, 1:])
    return lambda way: curve_fit(_decay, _TIMES, y, [2, 1], backend=way, progress=False), truth


def _minima(count: int) -> _Problems:
    a, starts = np.random.default_rng(0).uniform(0.5, 1.5, count), np.zeros((count, 2))

    def solve(way: Any) -> Any:
        return minimize_batch(_valley, starts, (a,), method="bfgs", backend=way, progress=False)

    return solve, np.stack([a, a**2], axis=1)


def _versions() -> str:
    found = [f"jaxopt-lite {__version__}", f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        found += [f"{name} {package.version}" for package in metadata.distributions(name=name)][:1]
    return ", ".join(found)


def _processor() -> str:
    try:
        from ..engine.native.machine import host

        name = f"{host().name} with vectors of {8 * host().vector_bytes} bits"
    except Exception:  # the line of the native back end says why
        name = platform.processor() or "unknown"
    return f"{name}, {usable_cores()} usable cores, {machine_memory() / 1e9:.0f} GB"


def _rate(make: Callable[[int], _Problems], backend: str) -> float:
    """Problems a second, in a batch that is large enough to tell."""
    count = _FEW
    while True:
        solve, _ = make(count := min(16 * count, _MOST_TIMED))
        solve(backend)
        began = time.perf_counter()
        solve(backend)
        if (seconds := time.perf_counter() - began) > _TIMED_SECONDS or count == _MOST_TIMED:
            return count / seconds


def _trial(backend: str, is_timed: bool) -> tuple[bool, str]:
    rates = []
    for name, make in (("fits", _fits), ("minima", _minima)):
        solve, truth = make(_FEW)
        try:
            found = solve(backend)
            if not (found.success.all() and np.allclose(found.x, truth, rtol=1e-4)):
                return False, f"FAILS: the {name} are wrong"
            rates += [f"{_rate(make, backend):,.0f} {name}"] if is_timed else []
        except Exception as error:
            return False, f"FAILS: {type(error).__name__}: {error}"
    return True, "works" + f", {' and '.join(rates)} a second" * is_timed


def check_machine(is_timed: bool) -> int:
    """Print the report, and return the exit code."""
    print(f"versions   {_versions()}\nsystem     {platform.platform()}\nprocessor  {_processor()}")
    print(f"devices    {', '.join(f'{d.platform}: {d.device_kind}' for d in jax.local_devices())}")
    for name in sorted(n for n in os.environ if n.startswith(("JAX", "XLA_", "CUDA_VISIBLE"))):
        print(f"variable   {name}={os.environ[name]!r}")
    backends, all_work = ["native", "xla", "python", "cuda"], True
    try:
        cuda_devices()
    except ValueError as error:
        print(f"{backends.pop():<11}absent: {error}")
    for backend in backends:
        works, text = _trial(backend, is_timed)
        all_work &= works
        print(f"{backend:<11}{text}", flush=True)
    return 0 if all_work else SOME_FAILED
