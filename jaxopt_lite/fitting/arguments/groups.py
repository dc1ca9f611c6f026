"""With `by=`: values for each group, given by its label or as a column of the table."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.bounds import Box
from ...host.jax_version import is_tracer
from ...intake.arrays import as_array
from .data import number_labels


class Groups:
    def __init__(self, by: Any) -> None:
        self._by = by

    @functools.cached_property
    def _numbered(self) -> tuple[np.ndarray, np.ndarray]:
        return number_labels(self._by, len(self._by))

    def by_name(self, values: Any, name: str) -> Any:
        """For a dict of parameters' values, or of pairs of them, or a `Box` of such dicts."""
        if isinstance(values, Box):
            return Box(*(self.by_name(side, name) for side in values))
        if not isinstance(values, Mapping):
            return values

        def one(value: Any, name: str) -> Any:
            if isinstance(value, tuple) and len(value) == 2:
                return tuple(self.in_order(part, name) for part in value)
            return self.in_order(value, name)

        return {key: one(value, f"{name}[{key!r}]") for key, value in values.items()}

    def in_order(self, value: Any, name: str) -> Any:
        """With an entry for each group. A column that varies within one stays as it is."""
        is_series = hasattr(value, "iloc") and value.ndim == 1
        is_array = not is_tracer(value) and len(getattr(value, "shape", ())) > 0
        if not isinstance(value, Mapping) and not is_array:
            return value
        labels, codes = self._numbered
        if not isinstance(value, Mapping) and value.shape == codes.shape != labels.shape:
            column = np.asarray(as_array(value, name))
            firsts = column[np.unique(codes, return_index=True)[1]]
            return firsts if np.array_equal(firsts[codes], column, equal_nan=True) else column
        # A series that was never given an index goes by position.
        if is_series and (
            type(value.index).__name__ != "RangeIndex" or value.index.name is not None
        ):
            is_labelled = value.index.is_unique and value.index.isin(labels.tolist()).any()
            value = dict(value.items()) if is_labelled else value
        if not isinstance(value, Mapping) or not any(label in value for label in labels.tolist()):
            return value
        if lacking := [label for label in labels.tolist() if label not in value]:
            raise ValueError(f"{name} has no value for the group {lacking[0]!r}.")
        return np.array([value[label] for label in labels.tolist()])
