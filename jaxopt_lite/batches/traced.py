"""A program without iterations, as part of the caller's own JAX program."""

from typing import Any

import jax
import jax.numpy as jnp

from ..core.outcome import Computed, T
from ..engine.backends import compiled
from ..engine.program import Program, Rows, Signature
from ..engine.xla.backend import inline
from .execution import Execution


def as_arrays(leaves: list[Any]) -> list[Any]:
    return [
        jnp.asarray(a.array, a.dtype) if isinstance(a, Rows) else jnp.asarray(a) for a in leaves
    ]


def run_traced(program: Program[T], data: Any, count: int, execution: Execution) -> Computed[T]:
    leaves, structure = jax.tree.flatten(data)
    stages = compiled(Signature.of(program, structure, leaves)).stages
    if count == 0:
        outputs = [jnp.zeros((0, *shape), dtype) for shape, dtype in stages.results.leaves]
    else:
        outputs = inline(stages, as_arrays(leaves), count, is_remote=False)
    fields = stages.outputs.unflatten(outputs)
    return Computed(fields, "xla", "the call is traced by a JAX transformation")
