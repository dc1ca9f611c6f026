"""Millions of problems a second on the six workloads. All compile at once, and are timed in turn.

Our time is that of the whole public call, with statuses and error bars. Optimistix gives points.
"""

import sys
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import lineax
import numpy as np

from jaxopt_lite.host.resources import usable_cores

from ..peers import optimistix_solver
from ..speed import values
from ..timing import figure, timed
from ..workloads import WORKLOADS, Curves, Starts
from .cases import workload

COUNTS = dict.fromkeys(WORKLOADS, 1 << 20) | {"long": 1 << 16, "rosen10": 1 << 18}
# A `vmap` waits for its slowest problem, so the best of these is taken: the share of the batch, and
# whether a fit solves the normal equations in place of QR, which is slow in a large batch.
_PEER_WAYS = (256, False), (64, True), (8, True)


def _with_rows(work: Curves | Starts, rows: Any) -> Curves | Starts:
    return work._replace(**dict(zip(("x0",) if isinstance(work, Starts) else ("p0", "y"), rows)))


def _calls(work: Curves | Starts, backends: list[str]) -> dict[str, tuple[int, Callable[[], Any]]]:
    """Each with its number of problems."""
    rows = jax.device_put((work.x0,) if isinstance(work, Starts) else (work.p0, work.y))
    count = len(rows[0])

    def solve(rows: Any, backend: str) -> Any:
        return workload(work if rows is None else _with_rows(work, rows), backend)

    def waiting(function: Any, *args: Any) -> Callable[[], Any]:
        return lambda: getattr(found := jax.block_until_ready(function(*args)), "x", found)

    calls = {"CPU": (count, waiting(solve, None, "native"))}
    for name in backends:
        calls[f"{name}, from the host"] = count, waiting(solve, None, name)
        calls[name] = count, waiting(solve, rows, name)
        calls[f"{name}, jit"] = count, waiting(jax.jit(solve, static_argnums=1), rows, name)
    for share, is_normal in _PEER_WAYS:
        settings = {"linear_solver": lineax.Normal(lineax.Cholesky())} if is_normal else {}
        peer, size = jax.jit(jax.vmap(optimistix_solver(work, **settings))), count // share
        calls[f"Optimistix {size}"] = size, waiting(peer, *(a[:size] for a in rows))
    return calls


def measure(name: str, backends: list[str], all_ready: Any, turn: Any) -> str:
    jax.config.update("jax_enable_x64", True)
    work = WORKLOADS[name](COUNTS[name])
    try:
        calls = _calls(work, backends)
        firsts = {}
        for label, (_, call) in calls.items():
            firsts[label] = timed(call, 0)
            print(f"first call of {name}, {label}: {firsts[label].first:.1f} s", file=sys.stderr)
    finally:
        all_ready.wait()
    with turn:
        rates = {label: count / timed(call, 3).best / 1e6 for label, (count, call) in calls.items()}
    reached = {label: values(work, np.asarray(first.answer)) for label, first in firsts.items()}
    lowest = np.nanmin(list(reached.values()), axis=0)
    peer = max((label for label in rates if label.startswith("Optimistix")), key=rates.__getitem__)
    cells = []
    for label in (*(label for label in rates if not label.startswith("Optimistix")), peer):
        same = f"{np.mean(reached[label] <= lowest * (1 + 1e-6) + 1e-9):.0%}"
        cells.append(figure(rates[label]) + f" ({same})" * (same != "100%"))
    return f"| {name} | {' | '.join(cells)} |"


def _card() -> str:
    return str(jax.devices()[0].device_kind)


def report(context: Any, names: list[str], backends: list[str]) -> None:
    names = names or list(WORKLOADS)
    ways = [f"{name}{way}" for name in backends for way in (", from the host", "", ", jit")]
    with context.Manager() as manager, futures.ProcessPoolExecutor(len(names), context) as pool:
        print(
            f"{pool.submit(_card).result()}, {usable_cores()} cores. Millions of problems a second"
        )
        print(
            f"| workload | CPU | {' | '.join(ways)} | Optimistix |\n"
            + "|---" * (3 + len(ways))
            + "|"
        )
        shared = manager.Barrier(len(names)), manager.Lock()
        for call in [pool.submit(measure, name, backends, *shared) for name in names]:
            print(call.exception() or call.result(), flush=True)
