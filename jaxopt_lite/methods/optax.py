"""Any Optax optimizer as a method: x+ = x + update(g), clipped to the bounds.

Choose one to train many small networks at once, and polish its answers with another method.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.layout import Layout
from ..core.method import Context, Needs
from ..core.own_method import Iterate
from .adapter import Adapter


def is_optax(method: Any) -> bool:
    return isinstance(method, tuple) and all(
        callable(getattr(method, name, None)) for name in ("init", "update")
    )


@dataclasses.dataclass(frozen=True)
class OptaxMethod(Adapter):
    """The optimizer sees the user's own pytree, so masks and per-layer rules work."""

    optimizer: Any
    layout: Layout

    needs = Needs.GRADIENT

    def _flat(self, tree: Any) -> Array:
        flat: Array = self.layout.ravel(jnp, jax.tree.leaves(tree), ())
        return flat

    def begin(self, x: Array) -> Any:
        return self.optimizer.init(self.layout.unravel(x))

    def _begin(self, at: Iterate) -> Any:
        return self.begin(at.x)

    def _advance(self, inner: Any, at: Iterate, context: Context) -> tuple[Any, Array]:
        return self.update(inner, at, context.function, context.limits.hyperparams)

    def update(self, inner: Any, at: Iterate, function: Any, hyperparams: Any) -> tuple[Any, Array]:
        import optax

        if hyperparams:
            inner = inner._replace(hyperparams={**inner.hyperparams, **hyperparams})
        slopes = self.layout.unravel(at.gradient)
        updates, after = optax.with_extra_args_support(self.optimizer).update(
            slopes,
            inner,
            self.layout.unravel(at.x),
            value=at.value,
            grad=slopes,
            value_fn=lambda tree: function(self._flat(tree)),
        )
        return after, at.x + self._flat(updates).astype(at.x.dtype)

    def _own_calls(self, inner: Any) -> Array | None:
        """The last trial of a line search is the one that the driver evaluates next."""
        import optax

        found = optax.tree_utils.tree_get_all_with_path(inner, "num_linesearch_steps")
        calls: Any = sum(jnp.maximum(steps - 1, 0).astype(jnp.int32) for _, steps in found)
        return calls if found else None
