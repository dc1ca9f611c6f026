"""Each method beside SciPy's on the More-Garbow-Hillstrom problems: `python -m benchmarks.mgh`.

Starts are 1, 10 and 100 times the standard one. A run is solved if it ends at a published minimum.
A success is false if it is not solved and SciPy's least squares then still lowers f by 0.1% while
moving no variable by more than a tenth. SciPy gets exact derivatives, default tolerances and a high
limit on iterations. An evaluation is a call of the function, with whatever derivatives go with it.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxopt_lite as jl

from .mgh_problems import PROBLEMS, Problem

COUNTERPARTS = {
    "default": None, "trust-region": "trust-exact", "newton": "Newton-CG", "dogleg": "dogleg",
    "marquardt": None, "bfgs": "BFGS", "lbfgs": "L-BFGS-B", "sr1": None, "dfp": None,
    "one-step-bfgs": None, "cg": "CG", "steepest-descent": None, "nelder-mead": "Nelder-Mead",
    "powell": "Powell", "spendley": None, "coordinate": None, "random-search": None, "grid": None,
    "lsq lm": "lsq lm", "lsq dogleg": "lsq dogbox", "lsq gauss-newton": None,
}  # fmt: skip
_SECOND_ORDER, _VALUES_ONLY = ("trust-exact", "Newton-CG", "dogleg"), ("Nelder-Mead", "Powell")


class Run(NamedTuple):
    name: str
    solved: bool
    false_success: bool
    evaluations: int


class Trial:
    """One problem, with compiled derivatives for SciPy."""

    def __init__(self, name: str, problem: Problem) -> None:
        self.name, self.problem = name, problem
        base = problem.start
        self.starts = np.array([base, *(k * (base if base.any() else 1 + base) for k in (10, 100))])
        functions = (
            self.fun,
            jax.grad(self.fun),
            jax.hessian(self.fun),
            problem.residuals,
            jax.jacfwd(problem.residuals),
        )
        self.value, self.gradient, self.hessian, self.residuals, self.jacobian = map(
            for_numpy, functions
        )

    def fun(self, x: Any) -> Any:
        residuals = self.problem.residuals(x)
        return residuals @ residuals

    def judged(self, k: int, x: np.ndarray, success: bool, evaluations: int) -> Run:
        value = float(self.value(x))
        solved = any(
            abs(value - least) <= 2e-5 * least + 1e-9 * (least < 1e-9)
            for least in self.problem.minima
        )
        false = bool(success) and not solved and not self._polished(x) > 0.999 * value
        return Run(f"{self.name} x{10**k}", solved, false, int(evaluations))

    def _polished(self, x: np.ndarray) -> float:
        reach = 0.1 * np.abs(x) + 1e-3
        try:
            found = scipy.optimize.least_squares(
                self.residuals,
                x,
                self.jacobian,
                (x - reach, x + reach),
                x_scale=reach,
                gtol=None,
                max_nfev=200,
            )
        except (ValueError, np.linalg.LinAlgError):
            return np.nan
        return 2 * found.cost

    def ours(self, method: str) -> Iterator[Run]:
        if method == "grid" and self.starts.shape[1] > 6:  # 3^n points a step
            yield from (Run(f"{self.name} x{10**k}", False, False, 0) for k in range(3))
            return
        if method.startswith("lsq"):
            found = jl.least_squares_batch(self.problem.residuals, self.starts, method=method[4:])
        else:
            found = jl.minimize_batch(
                self.fun, self.starts, method=None if method == "default" else method
            )
        yield from map(self.judged, range(3), found.x, found.success, found.nfev)

    def theirs(self, method: str) -> Iterator[Run]:
        for k, start in enumerate(self.starts):
            try:
                found = self._scipy(method, start)
                yield self.judged(k, found.x, found.success, found.nfev)
            except (ValueError, ArithmeticError, UnboundLocalError, np.linalg.LinAlgError):
                yield self.judged(k, start, False, 0)

    def _scipy(self, method: str, start: np.ndarray) -> Any:
        if method.startswith("lsq"):
            return scipy.optimize.least_squares(
                self.residuals, start, self.jacobian, method=method[4:], max_nfev=5000
            )
        return scipy.optimize.minimize(
            self.value,
            start,
            method=method,
            jac=None if method in _VALUES_ONLY else self.gradient,
            hess=self.hessian if method in _SECOND_ORDER else None,
            options={"maxfev": 50_000} if method in _VALUES_ONLY else {"maxiter": 3000},
        )


def for_numpy(function: Callable[[Any], Any]) -> Callable[[np.ndarray], Any]:
    compiled = jax.jit(function)
    return lambda x: np.array(compiled(x))[()]


def draw_profile(runs: dict[str, list[Run]], path: Path) -> None:
    """Dolan and More's profile: the share solved within a factor of the fewest evaluations."""
    import matplotlib.pyplot as plt

    families = (
        ("trust-region", "newton", "dogleg"),
        ("bfgs", "lbfgs", "cg"),
        ("nelder-mead", "powell"),
        ("lsq lm", "lsq dogleg"),
    )
    figure, panels = plt.subplots(2, 2, figsize=(9, 6.5), sharey=True, layout="constrained")
    factors = np.geomspace(1, 300, 200)
    for panel, family in zip(panels.flat, families):
        names = [
            name
            for method in family
            if method in runs
            for name in (method, f"SciPy {COUNTERPARTS[method]}")
        ]
        costs = np.array(
            [[run.evaluations if run.solved else np.inf for run in runs[name]] for name in names]
        )
        for k, name in enumerate(names):
            share = np.mean(costs[k] / costs.min(axis=0) <= factors[:, None], axis=1)
            panel.semilogx(factors, share, "--" if k % 2 else "-", color=f"C{k // 2}", label=name)
        panel.set(xlabel="evaluations over the fewest", ylabel="share of runs solved", ylim=(0, 1))
        panel.legend(loc="lower right")
    figure.savefig(path, dpi=90)


def _summary(runs: list[Run]) -> str:
    median = np.median([run.evaluations for run in runs if run.solved])
    solved, false = sum(run.solved for run in runs), sum(run.false_success for run in runs)
    return f"{solved} | {false} | {median:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(COUNTERPARTS))
    parser.add_argument("--plot", type=Path, help="where to write the performance profile")
    parser.add_argument("--no-scipy", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs: dict[str, list[Run]] = defaultdict(list)
    for name, problem in PROBLEMS.items():
        trial = Trial(name, problem)
        for method in options.methods:
            runs[method] += trial.ours(method)
            if (other := COUNTERPARTS[method]) and not options.no_scipy:
                runs[f"SciPy {other}"] += trial.theirs(other)
    print(
        "| method | solved | false | median evaluations | SciPy's | solved | false | median "
        "evaluations |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for method in options.methods:
        other = runs.get(f"SciPy {COUNTERPARTS[method]}")
        print(
            f"| {method} | {_summary(runs[method])} |",
            f"{COUNTERPARTS[method]} | {_summary(other)} |" if other else "| | | |",
        )
    for method in options.methods:
        missed = [
            run.name + " (false)" * run.false_success for run in runs[method] if not run.solved
        ]
        print(f"\n{method} missed: {', '.join(missed)}")
    if options.plot:
        draw_profile(runs, options.plot)


if __name__ == "__main__":
    main()
