"""Tune a ridge weight by differentiating the error on held-out points through a fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

random = np.random.default_rng(0)
x = random.uniform(-1, 1, 60)
y = np.sin(3 * x) + random.normal(0, 0.3, len(x))
train, held_out = slice(15), slice(15, None)


def held_out_error(log_weight: Any) -> Any:
    def residuals(coefficients: Any) -> Any:
        return jnp.polyval(coefficients, x[train]) - y[train], jnp.exp(
            log_weight / 2
        ) * coefficients

    fit = jl.least_squares(residuals, np.zeros(8))
    return jnp.mean((jnp.polyval(fit.x, x[held_out]) - y[held_out]) ** 2)


tuned = jl.minimize(held_out_error, -2.0, method="bfgs", bounds=jl.Box(-12, 3), history=True)
print(tuned.history)
print(f"weight {np.exp(tuned.x):.3g}: error {tuned.fun:.4f}, from {tuned.history.fun[0]:.4f}")
