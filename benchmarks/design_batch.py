"""10,000 variants of a small design problem: `python -m benchmarks.design_batch`.

It is the three-bar truss under a load that differs by problem. The peers solve a sample, and the
JAX ones run under `jit` and `vmap`; their samples are small because a larger one takes minutes.
"Right" is the share within 1e-5 of the closed-form volume.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import slsqp_jax
from septal.jax import sqp as septal
from septal.jax.sqp.solver import sqp_solve_single

import jaxopt_lite as jl

from .timing import timed

ROOT2, START, LOW, HIGH = 2**0.5, np.array([0.5, 0.5]), 0.001, 2.0


def volume(x: Any, load: Any) -> Any:
    return 2 * ROOT2 * x[0] + x[1]


def margins(x: Any, load: Any, xp: Any = jnp) -> Any:
    area = ROOT2 * x[0] ** 2 + 2 * x[0] * x[1]
    return 1 - load * xp.stack(
        [(ROOT2 * x[0] + x[1]) / area, x[1] / area, 1 / (x[0] + ROOT2 * x[1])]
    )


def ours(loads: np.ndarray) -> np.ndarray:
    constraint = jl.Constraint(margins, lower=0)
    return jl.minimize_batch(
        volume, START, loads, in_axes=(None, 0), bounds=jl.Box(LOW, HIGH), constraints=constraint
    ).x


def scipy_loop(loads: np.ndarray) -> np.ndarray:
    def solve(load: float) -> np.ndarray:
        constraint = {"type": "ineq", "fun": margins, "args": (load, np)}
        slope = np.array([2 * ROOT2, 1])
        return scipy.optimize.minimize(
            volume,
            START,
            (load,),
            "SLSQP",
            lambda *_: slope,
            bounds=[(LOW, HIGH)] * 2,
            constraints=constraint,
        ).x

    return np.array([solve(load) for load in loads])


def with_slsqp_jax(load: Any) -> Any:
    solver = slsqp_jax.SLSQP(
        ineq_constraint_fn=margins, n_ineq_constraints=3, bounds=np.array([[LOW, HIGH]] * 2)
    )
    return optimistix.minimise(
        lambda x, load: (volume(x, load), None),
        solver,
        jnp.asarray(START),
        load,
        has_aux=True,
        max_steps=50,
        throw=False,
    ).value


def with_septal(load: Any) -> Any:
    problem = septal.ParametricNLPProblem(
        objective=volume,
        bounds=[jnp.full(2, LOW), jnp.full(2, HIGH)],
        n_decision=2,
        n_params=1,
        constraints=lambda x, p: margins(x, p[0]),
        constraint_lhs=jnp.zeros(3),
        constraint_rhs=jnp.full(3, np.inf),
    )
    return sqp_solve_single(
        problem, jnp.asarray(START), load[None], septal.SQPConfig(max_iter=50)
    ).x


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    loads = np.random.default_rng(0).uniform(0.5, 1.5, 10_000)
    solvers = {
        "jaxopt-lite": (ours, len(loads)),
        "SLSQP loop": (scipy_loop, 200),
        "slsqp-jax": (jax.jit(jax.vmap(with_slsqp_jax)), 4),
        "septal": (jax.jit(jax.vmap(with_septal)), 64),
    }
    print("| solver | microseconds a problem | right |\n|---|---|---|")
    for name, (solve, count) in solvers.items():
        timing = timed(lambda solve=solve, count=count: np.asarray(solve(loads[:count])), 2)
        least = loads[:count] * (ROOT2 + 1.5**0.5)
        right = np.mean(np.abs(volume(timing.answer.T, None) / least - 1) < 1e-5)
        print(f"| {name} | {timing.best / count * 1e6:,.1f} | {right:.1%} |", flush=True)


if __name__ == "__main__":
    main()
