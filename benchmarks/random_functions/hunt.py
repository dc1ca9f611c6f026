"""Compare the compiled form of random functions with Python, without the check that guards a call.

The exit status is 1 if any differs. `--show SEED` prints one function.
"""

import argparse
import collections
import dataclasses
import functools
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxopt_lite.batches.execution import Execution
from jaxopt_lite.batches.portions import run_batch
from jaxopt_lite.core.bounds import Region
from jaxopt_lite.core.problem import Problem
from jaxopt_lite.engine.program import Once
from jaxopt_lite.intake.arguments import Call, Piece
from jaxopt_lite.solve.drivers import prepare_call
from jaxopt_lite.tracing.errors import UntraceableError
from jaxopt_lite.tracing.outputs import vector_output

from .source import LENGTH, VARIABLES, function, function_text

_POINTS = 12
SAME, DIFFERS, NO_VALUE = "compiled, and the same", "DIFFERS", "has a bug, or raises at most points"


@dataclasses.dataclass(frozen=True)
class _Values(Once[Any]):
    function: Any

    def compute(self, problem: Problem) -> Any:
        return self.function(problem.x0, problem.operands)


def _in_python(f: Any, x: np.ndarray, t: np.ndarray, *shared: Any) -> np.ndarray:
    try:
        return np.array(f(x.copy(), t.copy(), *shared), float)
    except (ArithmeticError, ValueError):
        return np.full(LENGTH, np.nan)


def verdict(seed: int) -> str:
    """One of the three constants, or why the function goes to Python."""
    random, f = np.random.default_rng([seed, 1]), function(seed)
    x, t = random.normal(size=(_POINTS, VARIABLES)), random.uniform(-1, 1, (_POINTS, LENGTH))
    own_t = bool(seed % 2)
    t = t if own_t else np.tile(t[0], (_POINTS, 1))
    shared = 2, np.array([3, -7, 0, 12, 5, 1]), pd.Series([1.0, 0.2, -0.5], index=[1, 2, 3])
    try:
        with np.errstate(all="ignore"):
            expected = np.array([_in_python(f, *row, *shared) for row in zip(x, t)])
            nearby = np.array([_in_python(f, *row, *shared) for row in zip(x * (1 + 1e-13), t)])
    except TypeError:  # such as floats added in place to integers
        return NO_VALUE
    call = Call(x, (t if own_t else t[0], *shared), (0, 0 if own_t else None, None, None, None))
    try:
        with jax.enable_x64():
            region, execution = Region(None, None), Execution(threads=1)
            prepared = prepare_call(call, [Piece(f, vector_output)], region, "autodiff", execution)
            problem = Problem(call.x0, region, None, prepared.all_operands)
            found = run_batch(_Values(prepared.function), problem, _POINTS, execution).fields
    except UntraceableError as error:
        return "Python: " + re.sub(r", at .*", "", str(error))
    except ValueError:
        return NO_VALUE if np.isnan(expected).all(axis=1).mean() > 0.6 else DIFFERS
    with np.errstate(all="ignore"):
        size = 1 + np.abs(np.nan_to_num(expected)).max(axis=1, keepdims=True)
        close = np.abs(found - expected) <= 1e-9 * size + 100 * np.abs(nearby - expected)
    # One value that is not finite spoils a point as all do.
    refused = [~np.isfinite(values).all(axis=1) for values in (found, expected)]
    return SAME if np.all(close.all(axis=1) | refused[0] & refused[1]) else DIFFERS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--show", type=int, metavar="SEED")
    options = parser.parse_args()
    if options.show is not None:
        return print(function_text(options.show))
    seeds, counts = range(options.seed, options.seed + options.count), collections.Counter[str]()
    fresh = functools.partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn"))
    with fresh() as pool:
        for seed, found in zip(seeds, pool.map(verdict, seeds, chunksize=20)):
            counts[found] += 1
            if found == DIFFERS:
                print(f"seed {seed} differs", flush=True)
    for found, count in counts.most_common():
        print(f"{count:7,}  {found}")
    sys.exit(DIFFERS in counts)
