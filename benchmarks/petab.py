"""Best fits per second on published PEtab problems, beside pyPESTO with AMICI and fides.

FOLDER has a folder for each problem, whose nominal values are the published fit. Each solver runs
in a process of its own, on one core, with its default settings. AMICI needs a C++ compiler.
"""

import argparse
import logging
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxopt_lite as jl

from .timing import figure, timed

_REACHED = 0.1  # above the published negative log-likelihood, at most


class Run(NamedTuple):
    compiling: float
    seconds: float
    starts: int
    hits: int
    best: float

    def cells(self) -> list[str]:
        counts = f"{self.hits:,} of {self.starts:,}", figure(self.hits / self.seconds)
        return [*counts, f"{self.best:.2f}", f"{self.compiling:.0f} s"]


def alone(function: Callable[..., Any], *args: Any) -> Any:
    """In a new process, which has to compile."""
    os.environ |= {"JAXOPT_LITE_CACHE": "off", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _published(path: Path) -> float:
    return float((problem := jl.petab.load(path)).objective(problem.nominal))


def _ours(path: Path, seconds: float, published: float) -> Run:
    began, problem = time.perf_counter(), jl.petab.load(path)
    problem.multistart(1, stop=jl.Stop(max_evals=1), threads=1)
    compiling = time.perf_counter() - began
    spent, _, found = timed(lambda: problem.multistart(max_time=seconds, threads=1), 0)
    hits = int(found.hits[found.fun <= published + _REACHED].sum())
    return Run(compiling, spent, found.n_starts, hits, float(found.best.fun))


def _theirs(path: Path, seconds: float, published: float) -> Run:
    import petab.v1 as petab
    import pypesto.optimize
    import pypesto.petab

    logging.disable()
    np.random.seed(0)
    began, tables = time.perf_counter(), petab.Problem.from_yaml(path)
    for name in tables.condition_df:  # AMICI would let it override the condition
        if tables.sbml_model.getParameter(name):
            tables.sbml_model.removeInitialAssignment(name)
    with tempfile.TemporaryDirectory() as folder, open(os.devnull, "w") as nowhere:
        for stream in (1, 2):  # of its compiler
            os.dup2(nowhere.fileno(), stream)
        importer = pypesto.petab.PetabImporter(
            tables, f"{folder}/model", "model", validate_petab=False
        )
        problem, values = importer.create_problem(), []
        compiling, began = time.perf_counter() - began, time.perf_counter()
        assert abs(problem.objective(np.array(tables.x_nominal_free_scaled)) - published) < 0.01
        fides = pypesto.optimize.FidesOptimizer(options={"maxtime": seconds})
        while (spent := time.perf_counter() - began) < seconds:
            found = pypesto.optimize.minimize(problem, fides, 1, progress_bar=False)
            values.append(found.optimize_result.list[0].fval)
    hits = int(np.sum(np.array(values, float) <= published + _REACHED))
    return Run(compiling, spent, len(values), hits, float(np.nanmin(np.array(values, float))))


def _by_default(path: Path) -> tuple[float, float]:
    seconds, _, found = timed(lambda: jl.petab.load(path).multistart(), 0)
    return seconds, float(found.best.fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=[""], help="the beginnings of their names")
    parser.add_argument("--seconds", type=float, default=60, help="for each solver and model")
    parser.add_argument("--defaults", action="store_true", help="time our plain call, on all cores")
    options, ratios = parser.parse_intermixed_args(), []
    for path in sorted(
        p for name in options.models for p in options.folder.glob(f"{name}*/*.yaml")
    ):
        name, published = path.parent.name.partition("_")[0], alone(_published, path)
        if options.defaults:
            seconds, best = alone(_by_default, path)
            print(f"| {name} | {published:.2f} | {seconds:.0f} s | {best:.2f} |")
            continue
        ours, theirs = (
            alone(solver, path, options.seconds, published) for solver in (_ours, _theirs)
        )
        # Where they find none, they are given one.
        ratio = ours.hits / ours.seconds / (max(theirs.hits, 1) / theirs.seconds)
        ratios += [ratio] * bool(ours.hits or theirs.hits)
        cells = name, f"{published:.2f}", *ours.cells(), *theirs.cells()
        print(
            "|", " | ".join(cells), f"| {'over ' * (not theirs.hits)}{figure(ratio)} |", flush=True
        )
    if ratios:
        with np.errstate(divide="ignore"):
            print(f"The geometric mean of the ratios is {figure(np.exp(np.mean(np.log(ratios))))}.")


if __name__ == "__main__":
    main()
