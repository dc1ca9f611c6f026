"""Many small networks at once: trained with Optax, then polished with L-BFGS."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_lite as jl

NETWORKS, HIDDEN = 200, 4
inputs = np.linspace(-2, 2, 40)


def loss(weights: dict[str, Any], targets: Any) -> Any:
    hidden = jnp.tanh(inputs[:, None] * weights["in"] + weights["bias"])
    return jnp.mean((hidden @ weights["out"] - targets) ** 2)


random = np.random.default_rng(0)
targets = np.sin(
    random.uniform(0.5, 2, (NETWORKS, 1)) * inputs + random.uniform(0, 3, (NETWORKS, 1))
)
weights = {name: random.normal(size=(NETWORKS, HIDDEN)) for name in ("in", "bias", "out")}
adam = optax.chain(
    optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.05, 500))
)
trained = jl.minimize_batch(loss, weights, (targets,), method=adam, stop=jl.Stop(max_steps=500))
polished = jl.minimize_batch(
    loss, trained.x, (targets,), method="lbfgs", stop=jl.Stop(max_steps=500)
)
print(
    f"median loss after Adam {np.median(trained.fun):.2e}, after L-BFGS "
    f"{np.median(polished.fun):.2e}"
)
