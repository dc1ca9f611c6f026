"""Clusters, designs, a batch of searches, and roots: `python -m benchmarks.global_tasks`."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.spatial.distance import pdist

import jaxopt_lite as jl

from .timing import figure, timed

SEEDS = range(5)
# Atoms: the least energy, half the side of the box, and the seconds allowed.
CLUSTERS = {38: (-173.928427, 2.5, 10), 55: (-279.248470, 3, 3), 75: (-397.492331, 3.2, 30)}


def lennard_jones(x: Any) -> Any:
    closeness = pdist(x.reshape(-1, 3), "sqeuclidean") ** -3
    return 4 * np.sum(closeness**2 - closeness)


def _until(name: str, best: float, seconds: float, *call: Any, **options: Any) -> None:
    """The seconds until the best value is reached, for each seed."""
    options |= {"target": best + 1e-6 * abs(best), "progress": False}
    jl.global_minimize(*call, max_time=min(seconds, 1), seed=len(SEEDS), **options)
    cells = []
    for seed in SEEDS:
        timing = timed(
            lambda s=seed: jl.global_minimize(*call, max_time=seconds, seed=s, **options), 0
        )
        found = timing.answer
        is_reached = found.success and found.fun <= options["target"]
        cells.append(f"{timing.first:.2f} s" if is_reached else f"missed ({found.fun:.7g})")
    print(f"| {name} | {', '.join(cells)} |", flush=True)


def clusters() -> None:
    for atoms, (best, side, seconds) in CLUSTERS.items():
        box = [(-side, side)] * 3 * atoms
        _until(f"{atoms} atoms", best, seconds, lennard_jones, box, method="basin-hopping")


def vessel_cost(x: Any) -> Any:
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    walls = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return walls + shell**2 * (3.1661 * length + 19.84 * radius)


def vessel_margins(x: Any) -> Any:
    volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
    return np.array([x[0] / 16 - 0.0193 * x[2], x[1] / 16 - 0.00954 * x[2], volume / 1296e3 - 1])


def gear_error(teeth: Any) -> Any:
    return (1 / 6.931 - teeth[0] * teeth[1] / (teeth[2] * teeth[3])) ** 2


def designs() -> None:
    box, safe = [(1, 99)] * 2 + [(10, 200)] * 2, jl.Constraint(vessel_margins, 0)
    whole = [True, True, False, False]
    _until("pressure vessel", 6059.714335, 1, vessel_cost, box, constraints=safe, integrality=whole)
    (beam,) = jl.benchmark.problems("engineering").select(["welded_beam"])
    _until("welded beam", 1.724852, 1, beam.fun, beam.bounds, constraints=beam.constraints)
    _until("gear train", 2.700857e-12, 1, gear_error, [(12, 60)] * 4, integrality=True)


def rastrigin(x: Any, shift: Any) -> Any:
    return np.sum((x - shift) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - shift)))


def ackley(x: Any, shift: Any) -> Any:
    near = np.exp(-0.2 * np.sqrt(np.mean((x - shift) ** 2)))
    return 20 + np.e - 20 * near - np.exp(np.mean(np.cos(2 * np.pi * (x - shift))))


def batch(count: int = 10_000, looped: int = 20) -> None:
    for fun, side in ((rastrigin, 5.12), (ackley, 32.768)):
        shifts = np.random.default_rng(0).uniform(-0.4 * side, 0.4 * side, (count, 5))
        box = [(-side, side)] * 5
        jl.global_minimize_batch(fun, box, shifts[:500], progress=False)
        ours = timed(lambda: jl.global_minimize_batch(fun, box, shifts, progress=False), 0)  # noqa: B023
        began = time.perf_counter()
        theirs = [
            optimize.differential_evolution(fun, box, (s,), rng=0).fun for s in shifts[:looped]
        ]
        ratio = (time.perf_counter() - began) / looped / (ours.first / count)
        shares = (f"{np.mean(np.less(values, 1e-6)):.2%}" for values in (ours.answer.fun, theirs))
        print(f"| {fun.__name__} | {ours.first:.1f} s | {ratio:.0f} | {' | '.join(shares)} |")


def _systems(xp: Any) -> dict[str, tuple[Callable[..., Any], np.ndarray]]:
    def kepler(e: Any, p: Any) -> Any:
        return e - 0.4 * p[0] * xp.sin(e) - p[1]

    def circles(x: Any, p: Any) -> Any:
        return xp.array([x[0] ** 2 + x[1] ** 2 - 4 * p[0], xp.exp(x[0]) + x[1] - 1.5 * p[1]])

    def broyden(x: Any, p: Any) -> Any:
        padded = xp.concatenate([xp.zeros(1), x, xp.zeros(1)])
        return (3 - 2 * p[0] * x) * x - padded[:-2] - 2 * padded[2:] + p[1]

    starts = np.ones(1), np.array([1.0, -1.5]), -np.ones(5)
    return {f.__name__: (f, x0) for f, x0 in zip((kepler, circles, broyden), starts)}


def roots(count: int = 200_000, looped: int = 2000) -> None:
    """Microseconds a system: ours, a loop of fsolve, and Optimistix's Newton at its best."""
    import optimistix

    p = np.random.default_rng(0).uniform(0.8, 1.2, (count, 2))

    def row(name: str, fun: Any, in_jax: Any, x0: np.ndarray) -> None:
        def newton(p: Any) -> Any:
            solver = optimistix.Newton(rtol=1e-10, atol=1e-12)
            return optimistix.root_find(in_jax, solver, x0, p, throw=False).value

        ours = timed(lambda: jl.root_batch(fun, x0, (p,), in_axes=(None, 0), progress=False), 5)
        loop = timed(lambda: [optimize.fsolve(fun, x0, (each,)) for each in p[:looped]], 1)
        ways = [jax.jit(lambda p, k=k: jax.lax.map(newton, p, batch_size=k)) for k in (250, count)]
        peer = min(timed(lambda way=way: np.asarray(way(p))).best for way in ways)
        assert ours.answer.success.all()
        assert np.allclose(ours.answer.x[:looped], loop.answer, rtol=1e-6)
        times = ours.best / count, loop.best / looped, peer / count
        print(f"| {name} | {len(x0)} | {' | '.join(figure(1e6 * t) for t in times)} |", flush=True)

    with jax.enable_x64():
        for (name, (fun, x0)), (in_jax, _) in zip(_systems(np).items(), _systems(jnp).values()):
            row(name, fun, in_jax, x0)


def main() -> None:
    tables = {table.__name__: table for table in (clusters, designs, batch, roots)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=f"of {', '.join(tables)}")
    for name in parser.parse_args().tables:
        tables[name]()


if __name__ == "__main__":
    main()
