"""A design study: the cheapest oxygen plant for each of 10,000 patterns of demand, in one call.

Demand is low for the first 60% of a cycle and high for the rest. A tank, filled at a pressure of up
to 800, covers the peak, so the plant only has to make the mean.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl


def cost(design: dict[str, Any], low: Any, high: Any) -> Any:
    shortfall = high - design["rate"]
    volume = 2000 * shortfall / (design["pressure"] - 200)
    power = shortfall * jnp.log(design["pressure"] / 200) / 1.5
    return 60 + 6 * design["rate"] + 0.4 * volume**0.75 + 0.3 * power**0.85 + 0.1 * power


def surplus(design: dict[str, Any], low: Any, high: Any) -> Any:
    return design["rate"] - 0.6 * low - 0.4 * high


low, high = (
    grid.ravel() for grid in np.meshgrid(np.linspace(0, 9.9, 100), np.linspace(20, 69.5, 100))
)
plants = jl.minimize_batch(
    cost,
    {"rate": 0.7 * high, "pressure": np.full(len(high), 500.0)},
    args=(low, high),
    bounds=jl.Box({"rate": 0, "pressure": 201}, {"rate": high - 0.01, "pressure": 800}),
    constraints=[jl.Constraint(surplus, lower=0)],
)
print(plants)
for k in (25, 4025, 9925):
    plant = plants.at(k)
    print(
        f"demand {low[k]:.1f} and {high[k]:.1f}: rate {plant.x['rate']:.2f}, cost {plant.fun:.4f}; "
        f"a unit more of mean output costs {-plant.multipliers[0]:.4f}, and a unit more of "
        f"pressure would save {plant.bound_multipliers['pressure']:.6f}"
    )
