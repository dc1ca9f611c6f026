"""Solves under `jit`, `vmap` and `grad`: `python -m benchmarks.transformed [TABLE ...]`.

Times are microseconds a problem in float64, compilation excluded.
"""

import argparse
import functools
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

from .timing import figure, timed, without_kept_kernels
from .workloads import WORKLOADS, Curves, Starts

_PROBLEMS, _FITS, _TURNS = 8192, 100_000, 2000


def _rows(work: Curves | Starts) -> tuple[np.ndarray, ...]:
    return (work.x0,) if isinstance(work, Starts) else (work.y, work.p0)


def _solver(work: Curves | Starts, **options: Any) -> Callable[..., Any]:
    """Of one problem or of a batch."""
    if isinstance(work, Curves):
        model = functools.partial(work.model, jnp)
        return lambda y, p0: tuple(jl.curve_fit(model, work.x, y, p0, **options))

    options.setdefault("method", "bfgs")

    def search(x0: Any) -> Any:
        minimize = jl.minimize if x0.ndim == 1 else jl.minimize_batch
        return (minimize(functools.partial(work.fun, jnp), x0, **options).x,)

    return search


def _seconds(function: Callable[..., Any], *arguments: Any, repeats: int = 9) -> float:
    return timed(lambda: jax.block_until_ready(function(*arguments)), repeats).best


def _first_call(name: str) -> float:
    command = [sys.executable, "-m", "benchmarks.transformed", "--first-call", name]
    return float(subprocess.check_output(command, env=without_kept_kernels()))


def mapped() -> None:
    from .peers import optimistix_solver

    print("| workload | plain | `jit` | `jit(vmap)` | Optimistix | over ours | first call |")
    print("|---" * 7 + "|")
    for name, make in WORKLOADS.items():
        work = make(_PROBLEMS)
        solve, rows = _solver(work), _rows(work)
        held = jax.device_put(rows)
        ours = [
            _seconds(solve, *rows),
            *(_seconds(jax.jit(f), *held) for f in (solve, jax.vmap(solve))),
        ]
        peer = _seconds(jax.jit(jax.vmap(optimistix_solver(work))), *held[::-1], repeats=1)
        cells = [figure(1e6 * seconds / _PROBLEMS) for seconds in (*ours, peer)]
        cells += [f"{peer / max(ours[1:]):.0f}", f"{_first_call(name):.1f} s"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def gradients() -> None:
    print("| workload | the fits | `grad` of a loss by the data | ratio |\n|---|---|---|---|")
    for name in ("gauss", "kinetics", "power"):
        work = WORKLOADS[name](_FITS)
        solve, rows = _solver(work), jax.device_put(_rows(work))
        loss = jax.jit(lambda *rows, solve=solve: jnp.sum(solve(*rows)[0] ** 2))
        fits, slopes = (_seconds(f, *rows) for f in (loss, jax.jit(jax.grad(loss))))
        cells = [figure(1e6 * seconds / _FITS) for seconds in (fits, slopes)]
        print(f"| {name} | {' | '.join(cells)} | {slopes / fits:.1f} |", flush=True)


def scanned() -> None:
    """One small solve in each turn of a `scan`."""
    print("| workload | native | XLA's loop | a callback |\n|---|---|---|---|")
    for name, method in ("kinetics", None), ("rosen2", None), ("rosen2", "bfgs"):
        work = WORKLOADS[name](_TURNS)
        plain, rows = _solver(work, method=method), _rows(work)
        shapes = jax.eval_shape(plain, *(a[0] for a in rows))

        def on_host(*row: Any, plain: Any = plain) -> Any:
            with jax.enable_x64():
                return plain(*map(np.asarray, row))

        ways = (
            plain,
            _solver(work, method=method, backend="xla"),
            functools.partial(jax.pure_callback, on_host, shapes),
        )
        scans = [jax.jit(lambda r, way=way: jax.lax.map(lambda row: way(*row), r)) for way in ways]
        cells = [figure(1e6 * _seconds(scan, rows, repeats=1) / _TURNS) for scan in scans]
        print(f"| {name}, {method or 'default'} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (mapped, gradients, scanned)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=f"of {', '.join(tables)}")
    parser.add_argument("--first-call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.first_call:
        work = WORKLOADS[options.first_call](256)
        print(_seconds(jax.jit(jax.vmap(_solver(work))), *_rows(work), repeats=0))
        return
    for name in options.tables:
        tables[name]()
        print()


if __name__ == "__main__":
    main()
