"""The models of real science, as typed, against a SciPy loop. Each runs in a process of its own.

FOLDER holds the public data: `fields/` with a folder for each source, and `real/Theoph.csv`.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from .field_jobs import JOBS, Job
from .field_references import REFERENCES, solved

_SCIPY_SECONDS, _LEAST_CURVES = 4, 20
_REACHED = 1e-6  # of SciPy's sum of squares


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    found = work()
    return time.perf_counter() - began, found


def _own(job: Job, row: int) -> Any:
    parts = [a[row] if a.shape == job.y.shape else a for a in jax.tree.leaves(job.x)]
    return np.array(parts) if type(job.x) is tuple else parts[0]


def by_scipy(job: Job, seconds: float = _SCIPY_SECONDS) -> tuple[float, np.ndarray]:
    """The time of one fit, and the answers for the first curves."""
    spent, answers, starts = 0.0, [], np.broadcast_to(job.p0, (len(job.y), np.shape(job.p0)[-1]))
    for row, curve in enumerate(job.y):
        x, began = _own(job, row), time.perf_counter()
        try:
            found = optimize.curve_fit(job.model, x, curve, starts[row], bounds=job.bounds)[0]
        except RuntimeError:  # it has run out of evaluations, and gives no answer
            found = starts[row]
        answers.append(found)
        spent += time.perf_counter() - began
        if spent > seconds and len(answers) >= _LEAST_CURVES:
            break
    return spent / len(answers), np.array(answers)


def reached(job: Job, ours: np.ndarray, theirs: np.ndarray) -> float:
    """Both answers are judged by the function in Python."""

    def sse(row: int, p: np.ndarray) -> float:
        return float(np.sum((job.model(_own(job, row), *p) - job.y[row]) ** 2))

    pairs = enumerate(zip(ours, theirs))
    return float(np.mean([sse(k, a) <= sse(k, b) * (1 + _REACHED) for k, (a, b) in pairs]))


def _measured(name: str, folder: Path, count: int) -> tuple[float, list[str]]:
    warnings.simplefilter("ignore")
    job = JOBS[name](folder, count)
    first, fit = _timed(lambda: solved(job))
    ours = min(_timed(lambda: solved(job))[0] for _ in range(2))
    theirs, answers = by_scipy(job)
    met = "{} of {}".format(*REFERENCES[name](folder)) if name in REFERENCES else ""
    times = (f"{1e6 * t:,.0f}" if t > 1e-5 else f"{1e6 * t:.1f}" for t in (ours / count, theirs))
    ratio, share = theirs * count / ours, reached(job, fit.x, answers)
    shares = f"{np.mean(fit.success):.1%}", f"{share:.1%} of {len(answers):,}"
    return ratio, [name, *times, f"{ratio:,.0f}", *shares, met, f"{first - ours:.1f} s"]


def _drug_by_diffrax(folder: Path, count: int = 2048) -> str:
    try:
        import diffrax
        import optimistix
    except ImportError:
        return 'Diffrax with Optimistix is left out: pip install ".[bench]".'
    job = JOBS["drug"](folder, count)
    term = diffrax.ODETerm(lambda t, y, p: jnp.stack([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]]))

    def residuals(p: Any, curve: Any) -> Any:
        t, dose, y = curve
        path = diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), t[0], t[-1], None, jnp.array([dose[0], 0]), p),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(1.49e-8, 1.49e-8),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return path.ys[:, 1] / p[2] - y

    def fit(curve: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
        return optimistix.least_squares(
            residuals, solver, jnp.array(job.p0), curve, throw=False
        ).value

    with jax.enable_x64():
        batch = jax.jit(lambda *data: jax.lax.map(fit, data, batch_size=64))
        runs = [_timed(lambda: np.asarray(batch(*job.x, job.y))) for _ in range(2)]
    share = reached(job, runs[1][1], by_scipy(job)[1])
    each = 1e6 * runs[1][0] / count
    return f"drug by Diffrax with Optimistix: {each:,.0f} microseconds, {share:.1%} as low"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"of {', '.join(JOBS)}")
    parser.add_argument("--count", type=int, default=10_000, help="curves in a batch")
    options, ratios = parser.parse_args(), []
    print("| job | native | SciPy | ratio | converged | as low as SciPy | references | compiling |")
    print("|---" * 8 + "|")
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        for name in options.jobs:
            ratio, cells = pool.submit(_measured, name, options.folder, options.count).result()
            ratios.append(ratio)
            print("|", " | ".join(cells), "|", flush=True)
        print(f"The median ratio is {np.median(ratios):,.0f}.")
        if "drug" in options.jobs:
            print(pool.submit(_drug_by_diffrax, options.folder).result())


if __name__ == "__main__":
    main()
