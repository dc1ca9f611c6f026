"""A multistart search: the stable shapes of seven atoms in a plane, under Lennard-Jones forces."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

ATOMS = 7
first, second = np.triu_indices(ATOMS, 1)


def energy(free: Any) -> Any:
    """One atom sits at the origin and another on the x axis, so a shape cannot slide or turn."""
    atoms = jnp.concatenate([jnp.zeros(3), free]).reshape(ATOMS, 2)
    closeness = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(closeness**2 - closeness)


found = jl.multistart(energy, jl.Box(-4, np.full(2 * ATOMS - 3, 4.0)), n_starts=20_000)
print(f"{len(found):,} minima from {found.n_starts:,} starts; many are one shape, renumbered.")
levels, shapes = np.unique(found.fun.round(5), return_inverse=True)
for level, hits in zip(levels[:4], np.bincount(shapes, found.hits)):
    print(f"energy {level:.5f}: reached from {hits / found.n_starts:.1%} of the starts")
