"""Hunt for a wrong status or error bar. At the default size this takes several minutes.

Each finding names its setting and seed. The exit status is 1 if there is a wrong success, if over
0.5% are wrong failures, or if an interval misses its level.
"""

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from . import coverage, fits, hard, minima, units
from .tally import Tally

_ROWS, _HARD_ROWS = 100, 650  # problems with each setting
_SETTINGS = {"fits": 200, "minima": 50, "searches": 45, "units": 40}
_SETTINGS |= {"fits-python": 50, "minima-python": 20, "hard": len(hard.SETTINGS)}
_MOST_WRONG_FAILURES = 0.005


def _hunt(kind: str, seed: int) -> Tally:
    random = np.random.default_rng(seed)
    subject, _, backend = kind.partition("-")
    if subject in ("fits", "minima"):
        hunt = fits if subject == "fits" else minima
        setting = hunt.Setting.drawn(random)._replace(backend=backend or "auto")
        with warnings.catch_warnings(action="ignore"):  # that Python is slow
            return hunt.judge(setting, _ROWS, seed)
    if kind == "hard":
        turn, setting = divmod(seed, len(hard.SETTINGS))
        return hard.judge(*hard.SETTINGS[setting], _HARD_ROWS, turn)
    if kind == "searches":
        return minima.judge_search(list(minima.FUNCTIONS)[seed % len(minima.FUNCTIONS)], seed)
    name = list(units.DIMENSIONS)[seed // 2 % len(units.DIMENSIONS)]
    return units.judge(name, ("f4", "f8")[seed % 2], _ROWS, seed)


def _statuses(pool: ProcessPoolExecutor, kind: str, seeds: range) -> bool:
    total = Tally()
    for tally in pool.map(_hunt, [kind] * len(seeds), seeds):
        total.add(tally)
        for finding in (*tally.wrong_successes, *tally.wrong_failures):
            print(f"  {finding}", flush=True)
    print(f"{kind}: {total}", flush=True)
    few_failures = len(total.wrong_failures) <= _MOST_WRONG_FAILURES * total.judged
    return few_failures and not total.wrong_successes


def _intervals(pool: ProcessPoolExecutor, count: int, seed: int) -> bool:
    cases = [(loss, noise, count, seed) for loss in fits.LOSSES for noise in coverage.NOISES]
    print("| loss | noise |", " | ".join(coverage.KINDS), "|\n" + "|---" * 7 + "|")
    right = True
    for case, found in zip(cases, pool.map(coverage.measure, *zip(*cases))):
        cells = (
            f"{c.held:.1%}"
            + f" ({c.unknown:.0%} unknown)" * bool(c.unknown)
            + " !" * (not c.is_right)
            for c in found.values()
        )
        print(f"| {case[0]} | {case[1]} |", " | ".join(cells), "|", flush=True)
        right &= all(c.is_right for c in found.values())
    return right


def main() -> None:
    hunts = [*_SETTINGS, "coverage"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hunts", nargs="*", default=hunts, help=f"of {', '.join(hunts)}")
    parser.add_argument("--size", type=float, default=1, help="8 takes about an hour")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    options = parser.parse_args()
    if unknown := set(options.hunts) - set(hunts):
        parser.error(f"there is no hunt {', '.join(unknown)}")
    results = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for kind in options.hunts:
            if kind == "coverage":
                results.append(_intervals(pool, round(1000 * options.size), options.seed))
            else:
                last = options.seed + round(_SETTINGS[kind] * options.size)
                results.append(_statuses(pool, kind, range(options.seed, last)))
    sys.exit(not all(results))
