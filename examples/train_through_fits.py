"""Train a small network to weigh points, by the error of the fits that use its weights.

The curves have spikes. The network sees each point beside its neighbours, and is never told
which points are spikes: it learns that from the derivatives of 512 fits at each step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_lite as jl

t = np.linspace(0, 5, 24, dtype=np.float32)


def decay(t: Any, height: Any, rate: Any) -> Any:
    return height * jnp.exp(-rate * t)


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    rates = random.uniform(0.4, 1.2, 512)
    y = np.exp(-rates[:, None] * t) + random.normal(0, 0.01, (512, len(t)))
    y += (random.random(y.shape) < 0.1) * random.uniform(0.2, 0.6, y.shape)
    return y.astype(np.float32), rates.astype(np.float32)


def sigma_of(network: Any, curve: Any) -> Any:
    padded = jnp.pad(curve, 1, mode="edge")
    features = 10 * jnp.stack([curve - padded[:-2], curve - padded[2:]], axis=1)
    hidden = jnp.tanh(features @ network["in"] + network["bias"])
    return jnp.exp(hidden @ network["out"])


def error(network: Any, y: Any, rates: Any) -> Any:
    def rate_of(curve: Any) -> Any:
        return jl.curve_fit(decay, t, curve, [1, 1], sigma=sigma_of(network, curve)).x[1]

    return jnp.mean((jax.vmap(rate_of)(y) - rates) ** 2)


@jax.jit
def update(network: Any, state: Any, y: Any, rates: Any) -> tuple[Any, Any, Any]:
    value, slopes = jax.value_and_grad(error)(network, y, rates)
    changes, state = optimizer.update(slopes, state)
    return optax.apply_updates(network, changes), state, value


weights = jax.random.normal(jax.random.key(0), (2, 8))
network = {"in": weights, "bias": jnp.zeros(8), "out": jnp.zeros(8)}
optimizer = optax.apply_if_finite(optax.adam(0.03), 10)  # a failed fit has NaN for derivatives
state, errors = optimizer.init(network), []
for step in range(200):
    network, state, value = update(network, state, *simulate(step))
    errors.append(float(value) ** 0.5)
print(f"error of the rate: {errors[0]:.2f} with equal weights, {errors[-1]:.2f} with learnt ones")
