"""BBOB beside pycma, SciPy and fcmaes: `python -m benchmarks.global_search`.

A function is solved if a run comes within 1e-8 of its minimum. Each run has one core, and ends
there or when its budget is spent.
"""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jaxopt_lite import benchmark

TOLERANCE, NO_BUDGET = 1e-8, 10**9
EVALUATIONS = 3000  # for each variable
Peer = Callable[[Callable[[Any], float], np.ndarray, np.ndarray, int], Any]


def pycma(fun: Any, x0: np.ndarray, box: np.ndarray, seed: int) -> None:
    import cma

    random = np.random.default_rng(seed)
    options = {"bounds": [*box.T], "seed": seed, "verbose": -9}
    cma.fmin2(fun, lambda: random.uniform(*0.8 * box.T), 2, options, restarts=9, bipop=True)


def fcmaes(fun: Any, x0: np.ndarray, box: np.ndarray, seed: int) -> None:
    """Its CMA-ES in C++, with populations that double."""
    from fcmaes import cmaescpp

    random, size = np.random.default_rng(seed), 4 + int(3 * np.log(len(x0)))
    while not fun.is_over:  # it lets no exception through
        options = {"popsize": size, "rg": random, "max_evaluations": 500 * size * len(x0)}
        cmaescpp.minimize(fun, optimize.Bounds(*box.T), **options)
        size *= 2


def differential_evolution(fun: Any, x0: np.ndarray, box: np.ndarray, seed: int) -> None:
    optimize.differential_evolution(fun, box, x0=x0, rng=seed, tol=0, maxiter=NO_BUDGET)


def dual_annealing(fun: Any, x0: np.ndarray, box: np.ndarray, seed: int) -> None:
    optimize.dual_annealing(fun, box, x0=x0, rng=seed, maxiter=NO_BUDGET)


PEERS: tuple[Peer, ...] = pycma, fcmaes, differential_evolution, dual_annealing


class _OverError(Exception):
    pass


class _Watched:
    """A function that ends its run."""

    def __init__(self, fun: Any, target: float, seconds: float) -> None:
        self._fun, self._target, self._end = fun, target, time.perf_counter() + seconds
        self._left, self.lowest, self.x, self.is_over = fun.max_evals - 1, np.inf, None, False

    def __call__(self, x: Any) -> float:
        if self.is_over:
            raise _OverError
        value, self._left = float(self._fun(x := np.array(x))), self._left - 1
        if value < self.lowest:
            self.lowest, self.x = value, x
        is_late = time.perf_counter() > self._end
        self.is_over = self.lowest <= self._target or is_late or not self._left
        return value


def _run(peer: Peer, target: float, seconds: float, fun: Any, x0: Any, bounds: Any) -> Any:
    watched = _Watched(fun, target, seconds)
    with contextlib.suppress(_OverError):
        peer(watched, x0, np.array(bounds), fun.seed)
    return watched.x


def compare(
    size: int, instances: list[int], ours: list[str], peers: Any, seconds: float | None
) -> dict[str, Any]:
    """For each solver, instance and function: the evaluations until it was solved, or inf."""
    found: dict[str, list[float]] = {}
    sets = [benchmark.problems("bbob", dimension=size, instance=k) for k in instances]
    for alike in zip(*sets):  # which share their kernels, where those are kept
        for instance, problem in zip(instances, alike):
            target = problem.best + TOLERANCE
            timed = {"max_time": seconds} if seconds else {}
            solvers = {m: benchmark.global_search(m, target=target, **timed) for m in ours}
            for peer in peers:
                solvers[peer.__name__] = functools.partial(_run, peer, target, seconds or np.inf)
            report = benchmark.compare(
                solvers,
                [problem],
                starts=1,
                max_evals=NO_BUDGET if seconds else EVALUATIONS * size,
                tolerance=TOLERANCE,
                seed=instance,
                threads=1,
                progress=False,
            )
            for note in report.notes:
                print(note)
            costs = report.reached[..., -1].ravel()
            for name, is_solved, count in zip(solvers, report.solved.ravel(), costs):
                found.setdefault(name, []).append(count if is_solved else np.inf)
    return {name: np.reshape(counts, (-1, len(instances))).T for name, counts in found.items()}


def _solved(found: dict[str, Any]) -> str:
    solved = {name: np.isfinite(counts).sum(axis=1) for name, counts in found.items()}
    return ", ".join(
        f"{name} {n.mean():.1f} ({n.min()} to {n.max()})" for name, n in solved.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--seconds", type=float, default=1, help="0 for a budget of evaluations")
    parser.add_argument("--alone", action="store_true", help="without the peers")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for size in options.dimensions:
        ours = ["auto"] if options.seconds else ["auto", "cma-es"]
        found = compare(
            size, options.instances, ours, () if options.alone else PEERS, options.seconds or None
        )
        budget = f"{options.seconds} s" if options.seconds else f"{EVALUATIONS * size} evaluations"
        print(f"{size} variables, {budget}: {_solved(found)}", flush=True)
        missed = np.isinf(found["auto"]).sum(axis=0)
        print("  auto missed", {f"f{k + 1}": int(n) for k, n in enumerate(missed) if n})
        if not options.seconds and not options.alone:
            own, theirs = (np.median(found[name], axis=0) for name in ("cma-es", "pycma"))
            both = np.flatnonzero(np.isfinite(own + theirs))
            ratios = {f"f{k + 1}": round(float(own[k] / theirs[k]), 2) for k in both}
            mean = np.exp(np.mean(np.log([*ratios.values()])))
            print(f"  cma-es over pycma, by median evaluations: {mean:.2f} of {ratios}", flush=True)


if __name__ == "__main__":
    main()
