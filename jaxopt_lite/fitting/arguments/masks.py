"""`mask=`: the other curves are left out before any work, and get their places back at the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.outcome import Fields
from ...core.status import Status
from ...engine.program import Rows
from ...host.jax_version import is_tracer
from ...intake.arrays import as_array, namespace
from ...intake.bounds import fits
from ...intake.stacks import Picked

_LEFT_OUT = {"status": int(Status.MASKED), "covariance": np.inf, "covariance_unit": 1}


class Mask(NamedTuple):
    wanted: Any  # with the shape of the batch

    @staticmethod
    def read(mask: Any, batch: tuple[int, ...], *, has_groups: bool) -> "Mask | None":
        if mask is None:
            return None
        array = as_array(mask, "mask")
        array = array if is_tracer(array) else np.asarray(array)
        if not fits(array.shape, batch):
            each = "group, in the order of their first rows" if has_groups else "curve"
            raise ValueError(
                f"mask must have the batch's shape {batch}, with an entry for each {each}, but has "
                f"shape {array.shape}. To leave out single points, make them NaN in ydata."
            )
        if is_tracer(array):
            return Mask(jnp.broadcast_to(array != 0, batch))
        if array.dtype != bool and not np.isin(array, (0, 1)).all():
            raise ValueError("mask must be true or false for each curve, as `labels > 0` is.")
        return Mask(np.broadcast_to(array != 0, batch).copy())

    @property
    def is_traced(self) -> bool:
        """Then every curve keeps its row, and the kernel ends the others at once."""
        return is_tracer(self.wanted)

    @property
    def places(self) -> np.ndarray:
        """Of each curve among those that are fitted, or -1."""
        return np.where(self.wanted, np.cumsum(self.wanted).reshape(self.wanted.shape) - 1, -1)

    def of_block(self, members: np.ndarray | None, data: Any) -> tuple[np.ndarray | None, Any]:
        """The members and the data of a block's wanted curves. Nothing is read yet."""
        places = self.places.ravel() if members is None else self.places.ravel()[members]
        rows = np.flatnonzero(places >= 0)

        def picked(leaf: Any) -> Any:
            if not isinstance(leaf, Rows):
                return leaf
            array = leaf.array
            return Rows(
                array[rows] if isinstance(array, jax.Array) else Picked(array, rows), leaf.dtype
            )

        return None if members is None else places[rows], jax.tree.map(picked, data)

    def restored(self, fields: Fields) -> Fields:
        """With a row for every curve."""
        wanted = self.wanted.ravel()
        return Fields(
            **{n: with_gaps(a, wanted, _LEFT_OUT.get(n)) for n, a in fields.named().items()}
        )


def with_gaps(rows: Any, wanted: np.ndarray, fill: Any = None) -> Any:
    """By default the other rows are NaN, or 0 in another type."""
    fill = (np.nan if rows.dtype.kind in "fc" else 0) if fill is None else fill
    if is_tracer(wanted):
        return jnp.where(wanted.reshape(-1, *[1] * (rows.ndim - 1)), rows, rows.dtype.type(fill))
    whole = namespace(rows).full((len(wanted), *rows.shape[1:]), fill, rows.dtype)
    if is_tracer(rows):
        return whole.at[np.flatnonzero(wanted)].set(rows)
    whole[wanted] = rows
    return whole
