"""What `Result` and `Fit` have in common: arrays by name, a status, and being a pytree."""

import abc
import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from ..core.places import place_of
from ..core.status import Status, count_statuses, describe, describe_counts
from ..host.files import PathLike
from ..host.jax_version import is_tracer
from .pickling import arrived, packed
from .saving import save_tree
from .tables import Columns, Tabular


class Solution(Tabular):
    """In a batch every field has the batch axes in front."""

    def __init__(self, fields: dict[str, Any], **static: Any) -> None:
        self._fields, self._static = fields, static

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _sent(self, restore: Callable[..., Any], *more: Any) -> tuple[Any, ...]:
        """For `__reduce__`, where it holds functions and data that may not arrive."""
        stored = (*self._stored(), *more)
        return arrived, (type(self), self._fields, packed(self._static), restore, stored)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """What it remembers of its call never changes, and is shared."""
        twin = self.__copy__()
        twin._fields = copy.deepcopy(self._fields, memo)
        return twin

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        names = sorted(self._fields)
        children = [(jax.tree_util.GetAttrKey(name), self._fields[name]) for name in names]
        return children, (tuple(names), tuple(self._static.items()))

    @classmethod
    def _unflatten(cls, aside: Any, children: Any) -> Self:
        return cls(dict(zip(aside[0], children)), **dict(aside[1]))

    @property
    def x(self) -> Any:
        """The answer; after a failure, the best point seen."""
        return self._fields["x"]

    @property
    def status(self) -> Any:
        """An integer of `Status`: 0 is converged."""
        return self._fields["status"]

    @property
    def success(self) -> Any:
        """True only at a finite, feasible point that passed a convergence test."""
        return self.status == 0

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status."""
        return "\n".join([describe(self.status), *self._remarks()])

    def _remarks(self) -> list[str]:
        return [note] if (note := self._static.get("refusals")) else []

    def _in_python(self) -> list[str]:
        """The line of a summary that says why it was slow."""
        return [f"Ran in Python: {self.backend_reason}"] * (self.backend == "python")

    @property
    def nit(self) -> Any:
        """The number of accepted steps."""
        return self._fields["nit"]

    @property
    def nfev(self) -> Any:
        """The evaluations of the search that gave the answer, finite differences included.

        An exact derivative comes with its evaluation. A second pass adds to the count, unless it
        begins anew with the same method. The trials of `starts`, and of the search for a start, are
        not counted.
        """
        return self._fields["nfev"]

    @property
    def backend(self) -> str:
        """Where it ran: "native", "xla", "cuda" or "python"."""
        return self._place()[0]

    @property
    def backend_reason(self) -> str:
        """Why it ran there."""
        return self._place()[1]

    def _place(self) -> tuple[str, str]:
        """Within a trace, where it is expected to run."""
        codes = self._fields.get("place")
        if isinstance(codes, jax.Array | np.ndarray | np.generic) and not is_tracer(codes):
            codes = np.ravel(jax.device_get(codes))
            if codes.size and codes.dtype == np.int32 and codes[0]:
                return place_of(int(codes[0]))
        return str(self._static["backend"]), str(self._static["reason"])

    def save(self, path: PathLike) -> None:
        """Write it to a file that `jl.load` opens: a NumPy `.npz` archive, without pickle.

        Args:
            path: the file, under exactly this name. An old one stays until the new one is whole.

        Raises:
            OSError: the file cannot be written.
            TypeError: the call is made under a JAX transformation.

        Example:
            >>> jl.minimize(lambda x: (x - 2) ** 2, 0.0).save("result.npz")
            >>> print(jl.load("result.npz").success)
            True
        """
        if not self._is_concrete():
            raise TypeError("save() needs values; call it outside of jax.jit and jax.vmap.")
        save_tree(path, *self._stored())

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The description and the fields that a file holds."""
        described = {"kind": type(self).__name__, "backend": self.backend}
        if note := self._static.get("refusals"):
            described["refusals"] = note
        fields = {name: values for name, values in self._fields.items() if name != "place"}
        return {**described, "backend_reason": self.backend_reason}, fields

    @staticmethod
    def _if_readable(names: Sequence[str], compute: Callable[[str], Any]) -> dict[str, Any]:
        """Fields that read the inputs again. If a file of those is closed, the rest is saved."""
        try:
            return {name: compute(name) for name in names}
        except Exception as error:
            warnings.warn(
                f"Saving without {', '.join(names)}: the inputs cannot be read again ({error}). "
                "To keep them, save while the inputs' file is open.",
                stacklevel=4,
            )
            return {}

    def _fields_at(self, index: Any) -> dict[str, Any]:
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("at() picks from a batch, and this is a single problem.")
        if not isinstance(index, jax.core.Tracer):
            np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range
        fields: dict[str, Any] = jax.tree.map(lambda a: a[index], self._fields)
        return fields

    def _columns(self, rows: np.ndarray | None) -> Columns:
        if not self._is_concrete():
            raise TypeError("A table needs values; make it outside of jax.jit and jax.vmap.")
        shape = np.shape(self.status)
        index = np.unravel_index(np.arange(math.prod(shape)) if rows is None else rows, shape or 1)
        part = self if rows is None or not shape else self.at(index)
        places = [(f"axis_{k}", along) for k, along in enumerate(index) if len(shape) > 1]
        names = np.array([status.name.lower() for status in Status], object)
        own = [(name, np.ravel(values)) for name, values in part._estimates()]
        return [*places, *own, ("status", names[np.ravel(part.status)])]

    @abc.abstractmethod
    def _estimates(self) -> list[tuple[str, Any]]:
        """The columns before the status, each shaped like it."""

    @abc.abstractmethod
    def at(self, index: Any, /) -> "Solution": ...

    def _summary(self) -> tuple[int, str]:
        return int(np.size(self.status)), "\n".join([self.message, *self._in_python()])

    def _is_concrete(self) -> bool:
        status = self.status
        return isinstance(status, np.ndarray | np.generic | jax.Array) and not isinstance(
            status, jax.core.Tracer
        )

    def _batch_heading(self, noun: str) -> str:
        counts = describe_counts(count_statuses(self.status))
        return f"{np.size(self.status):,} {noun} ({self.backend}): {counts}"


def where_it_ran(description: dict[str, Any]) -> dict[str, str]:
    """The part of a stored description that every solution holds."""
    place = {"backend": description["backend"], "reason": description["backend_reason"]}
    return place | {"refusals": description.get("refusals", "")}
