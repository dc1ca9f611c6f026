"""The user's variables, an array or a pytree, as one flat vector."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return bool(self.structure.num_nodes == 1)

    def unravel(self, flat: Any) -> Any:
        """The variables from the last axis of `flat`; other axes stay in front."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            piece = flat if len(self.shapes) == 1 else flat[..., start:stop]
            leaves.append(piece.reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def ravel(self, xp: Any, leaves: Sequence[Any], batch: tuple[int, ...]) -> Any:
        """The inverse of `unravel`, for leaves that broadcast against `batch` and their shape."""
        pieces = [
            xp.broadcast_to(leaf, batch + shape).reshape(*batch, math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes)
        ]
        return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=-1)


@dataclasses.dataclass(frozen=True)
class Held:
    """The leaves of a module that are no variables, such as its activation functions."""

    structure: Any
    leaves: tuple[tuple[int, Any], ...]  # with their places

    def around(self, variables: Any) -> Any:
        """The module, from one that has None in their places."""
        own, held = iter(jax.tree.leaves(variables)), dict(self.leaves)
        places = range(self.structure.num_leaves)
        return self.structure.unflatten(held[k] if k in held else next(own) for k in places)
