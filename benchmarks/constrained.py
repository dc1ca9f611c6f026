"""Constrained problems beside SciPy's solvers: `python -m benchmarks.constrained`.

A run is solved if it is feasible and ends at the published value. A success is false if its point
is not feasible, or no multipliers of the right signs balance the gradient there. SciPy gets exact
first derivatives and tight tolerances.
"""

import argparse
import warnings
from collections import defaultdict
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxopt_lite as jl

from .constrained_problems import PROBLEMS, Problem
from .mgh import for_numpy
from .quasi_newton_sqp import QuasiNewtonSQP

SCIPY_OPTIONS = {"SLSQP": {"ftol": 1e-10, "maxiter": 1000}, "trust-constr": {"maxiter": 1000}}


class Judge:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.upper = problem, problem.upper_sides
        functions = (
            problem.fun,
            jax.grad(problem.fun),
            problem.constraints,
            jax.jacfwd(problem.constraints),
        )
        self.value, self.gradient, self.constraints, self.jacobian = map(for_numpy, functions)

    def __call__(self, x: np.ndarray, success: bool) -> tuple[bool, bool]:
        """Whether the run is solved, and whether it is a false success."""
        problem, size = self.problem, np.maximum(np.abs(x), 1)
        if not np.isfinite(self.value(x)):
            return False, bool(success)
        rows = np.vstack([self.jacobian(x), np.eye(len(x))]) * size
        values, scales = np.r_[self.constraints(x), x], np.abs(rows).sum(axis=1) + 1e-3
        above_lower = (values - np.r_[np.zeros(len(self.upper)), problem.lower]) / scales
        below_upper = (np.r_[self.upper, problem.upper] - values) / scales
        feasible = min(above_lower.min(), below_upper.min()) > -1e-6
        solved = feasible and abs(self.value(x) - problem.least) <= 1e-5 * abs(problem.least) + 1e-7
        pushes = np.vstack([rows[above_lower < 1e-5], -rows[below_upper < 1e-5], np.zeros(len(x))])
        gradient = self.gradient(x) * size
        balanced = (
            scipy.optimize.nnls(pushes.T, gradient)[1] <= 1e-3 * np.linalg.norm(gradient) + 1e-6
        )
        return solved, bool(success) and not solved and not (feasible and balanced)

    def solve(self, method: str, start: np.ndarray) -> Any:
        problem = self.problem
        if method not in SCIPY_OPTIONS:
            constraint = jl.Constraint(problem.constraints, 0, self.upper)
            return jl.minimize(
                problem.fun,
                start,
                method=QuasiNewtonSQP() if method == "sqp-bfgs" else method,
                bounds=jl.Box(problem.lower, problem.upper),
                constraints=constraint,
            )
        constraint = scipy.optimize.NonlinearConstraint(
            self.constraints, 0, self.upper, self.jacobian
        )
        bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
        return scipy.optimize.minimize(
            self.value,
            start,
            method=method,
            jac=self.gradient,
            bounds=bounds,
            constraints=constraint,
            options=SCIPY_OPTIONS[method],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "methods",
        nargs="*",
        default=["sqp", "sqp-bfgs", "augmented-lagrangian", "penalty", *SCIPY_OPTIONS],
    )
    methods = parser.parse_args().methods
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    runs = defaultdict(dict)
    for name, problem in PROBLEMS.items():
        judge = Judge(problem)
        for method in methods:
            try:
                found = judge.solve(method, problem.start)
            except ValueError:
                if method not in SCIPY_OPTIONS:
                    raise
                found = scipy.optimize.OptimizeResult(x=problem.start, success=False, nfev=0)
            runs[method][name] = (
                *judge(np.asarray(found.x), found.success),
                found.nfev,
                found.success,
            )
    print(
        f"| method | solved of {len(PROBLEMS)} | false successes | median evaluations | missed "
        f"(* at another local minimum) |\n|---|---|---|---|---|"
    )
    for method, results in runs.items():
        solved, false, evaluations, _ = np.array(list(results.values())).T
        missed = [
            name + "*" * bool(run[3] and not run[1]) for name, run in results.items() if not run[0]
        ]
        print(
            f"| {method} | {solved.sum()} | {false.sum()} | {np.median(evaluations):.0f} | "
            f"{', '.join(missed)} |"
        )


if __name__ == "__main__":
    main()
