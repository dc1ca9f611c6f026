"""Likelihoods with their errors, on one core, beside a SciPy loop and each field's own tool.

Each job runs in a process of its own. A twin in JAX is compared with the loop over its NumPy form.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import jaxopt_lite as jl

from .likelihood_jobs import JOBS
from .likelihood_peers import Answer, Flat, by_scipy, tool_for
from .timing import figure, timed

_COUNT, _PROCESSES = 2000, 400  # data sets, and those of a Gaussian process
_QUICK, _PROFILED = 5e-4, 100  # seconds of a fit times its parameters; beyond them, fewer profiles
_PEER_SECONDS, _LEAST_FITS, _MOST_FITS = 2, 10, 300
_AS_HIGH, _SAME_POINT, _SAME_ERROR = 1e-4, 0.01, 0.01  # of log L, of an error, and a share of one


def _looped(solve: Callable[[Flat], Answer], costs: list[Flat]) -> tuple[float, list[Answer]]:
    solve(costs[0])
    warnings.simplefilter("ignore")  # statsmodels turns its own on when it is imported
    answers, began = [], time.perf_counter()
    for cost in costs:
        answers.append(solve(cost))
        if time.perf_counter() - began > _PEER_SECONDS and len(answers) >= _LEAST_FITS:
            break
    return (time.perf_counter() - began) / len(answers), answers


def _as_high(fit: jl.Fit, costs: list[Flat], answers: list[Answer]) -> list[bool]:
    """Both are judged by the function in Python. Where there is no maximum, none is higher."""
    rows = (k for k, answer in enumerate(answers) if answer.x is not None)
    rows = (k for k in rows if fit.status[k] != jl.Status.RUNS_OFF)
    return [not costs[k](fit.x[k]) > costs[k](answers[k].x) + _AS_HIGH for k in rows]


def _errors_agree(fit: jl.Fit, costs: list[Flat], answers: list[Answer]) -> list[bool]:
    """With the tool's, if it has them at the same point. Else with differences in Python."""
    found, every = [], np.sqrt(np.einsum("ckk->ck", fit.covariance))
    for cost, (x, theirs), ours, errors, is_fitted in zip(
        costs, answers, fit.x, every, fit.success
    ):
        if is_fitted:
            is_known = errors < np.inf
            if (
                theirs is None
                or not np.all(np.abs(x - ours) < _SAME_POINT * errors)
                or not is_known.all()
            ):
                theirs = cost.errors(ours, np.where(is_known, 0.003 * errors, 0))
            found.append(bool(np.all(np.abs(errors / theirs - 1)[is_known] < _SAME_ERROR)))
    return found


def _coverage(fit: jl.Fit, truth: dict[str, Any], method: str, most: int) -> str:
    intervals = (
        fit.at(fit.success & (np.arange(len(fit.x)) < most)).intervals(method=method).items()
    )
    shares = [
        np.mean((low <= truth[n]) & (truth[n] <= high), axis=0) for n, (low, high) in intervals
    ]
    return f"{100 * min(map(np.min, shares)):.1f} to {100 * max(map(np.max, shares)):.1f}"


def _row(name: str) -> tuple[float, str]:
    warnings.simplefilter("ignore")
    job, count = JOBS[name], _PROCESSES if name.startswith("gp") else _COUNT
    (y, inputs), plain = (data := job.data(count)), JOBS[job.twin_of or name]
    first, best, fit = timed(lambda: job.fit(data, threads=1), 2)
    costs = [Flat(plain, y[k], {n: a[k] for n, a in inputs.items()}) for k in range(_MOST_FITS)]
    tool, solve = tool_for(name)
    (loop, found), (theirs, answers) = _looped(by_scipy, costs), _looped(solve, costs)
    as_high = _as_high(fit, costs, found) + _as_high(fit, costs, answers)
    agree = _errors_agree(fit, costs, answers[: 3 * _LEAST_FITS])
    profiled = count if best / count * len(fit.names) < _QUICK else _PROFILED
    cells = [
        name + f" ({fit.backend})" * (fit.backend != "native"),
        figure(best / count * 1e6),
        f"{first - best:.1f}",
        figure(loop * count / best),
        f"{figure(theirs * count / best)} ({tool})",
        f"{100 * fit.success.mean():.1f}",
        f"{sum(as_high)} of {len(as_high)}",
        f"{sum(agree)} of {len(agree)}",
        _coverage(fit, job.truth, "t", count),
        "" if job.twin_of else _coverage(fit, job.truth, "profile", profiled),
    ]
    return loop * count / best, f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    names = parser.parse_args().jobs or sorted(JOBS)
    os.environ.update(JAXOPT_LITE_CACHE="off", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print("| job | µs a fit | compiling, s | times the loop | times the tool | % converged "
          "| as high | errors agree | % covered, t | profile |\n" + "|---" * 10 + "|")  # fmt: skip
    ratios = []
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for ratio, row in pool.map(_row, names):
            ratios.append(ratio)
            print(row, flush=True)
    print(f"\nTimes the loop: at least {figure(min(ratios))}, median {figure(np.median(ratios))}.")


if __name__ == "__main__":
    main()
