"""A method of your own: Barzilai and Borwein's step, in one solve, a batch and a search."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_lite as jl

State = tuple[Array, Array]  # the last x, and the gradient there


@dataclasses.dataclass(frozen=True)
class BarzilaiBorwein:
    """Steepest descent, with the length d'y / y'y that the last step d suggests.

    y is the change in the gradient. No step is longer than `longest`.
    """

    longest: float = 0.5
    needs = "gradient"

    def init(self, start: jl.Iterate) -> State:
        return start.x, start.gradient

    def step(self, state: State, at: jl.Iterate) -> tuple[State, Array]:
        d, y = at.x - state[0], at.gradient - state[1]
        most = self.longest / jnp.linalg.norm(at.gradient)
        # There is no curvature to go by at the start, nor where it is negative.
        length = jnp.where(d @ y > 0, jnp.minimum(d @ y / (y @ y), most), most / 10)
        return (at.x, at.gradient), at.x - length * at.gradient


def himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def main() -> None:
    method = BarzilaiBorwein()
    one = jl.minimize(himmelblau, [0, 0], method=method)
    print(f"minimize:       x = {one.x.round(6)} in {one.nit} steps, {one.backend}")

    starts = np.random.default_rng(0).uniform(-5, 5, (10_000, 2))
    many = jl.minimize_batch(himmelblau, starts, method=method)
    print(f"minimize_batch: {many.success.mean():.1%} of 10,000 converge, {many.backend}")

    found = jl.multistart(himmelblau, [(-5, 5)] * 2, method=method)
    print(f"multistart:     {len(found.x)} minima, {found.best.backend}")


if __name__ == "__main__":
    main()
