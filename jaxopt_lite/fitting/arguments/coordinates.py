"""The names and coordinates of a batch's axes, and results on them as an xarray `Dataset`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.status import Status
from ...host.extras import optional
from ...results.encoding import decode_array, encode_array, encode_label


class _Coordinate(NamedTuple):
    dims: tuple[Any, ...]
    values: np.ndarray
    attrs: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    dims: tuple[Any, ...]
    named: dict[Any, _Coordinate]

    @staticmethod
    def of(dims: tuple[Any, ...], coordinates: Iterable[Any]) -> "Coordinates":
        named = {c.name: _Coordinate(c.dims, c.values, dict(c.attrs)) for c in coordinates}
        return Coordinates(dims, named)

    @staticmethod
    def plain(rank: int, groups: np.ndarray | None) -> "Coordinates":
        if groups is None:
            return Coordinates(tuple(f"axis_{k}" for k in range(rank)), {})
        return Coordinates(("group",), {"group": _Coordinate(("group",), groups, {})})

    def at(self, index: Any) -> "Coordinates | None":
        """None unless the index picks along each axis apart."""
        parts = index if isinstance(index, tuple) else (index,)
        is_basic = all(isinstance(part, slice | int | np.integer) for part in parts)
        if not is_basic and not (len(parts) == 1 == np.ndim(parts[0])):
            return None
        picks = dict.fromkeys(self.dims, slice(None)) | dict(zip(self.dims, parts))

        def left(dims: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(dim for dim in dims if not isinstance(picks[dim], int | np.integer))

        def picked(c: _Coordinate) -> _Coordinate:
            values = c.values[(*(picks[dim] for dim in c.dims), ...)]
            return c._replace(dims=left(c.dims), values=values)

        return Coordinates(left(self.dims), {name: picked(c) for name, c in self.named.items()})

    def in_front(self, value: Any, batch: tuple[int, ...], name: str) -> Any:
        """The values of a `DataArray`, with the batch's axes in front if it has any of them."""
        for dim in set(value.dims) & self.named.keys() & value.coords.keys():
            if not np.array_equal(value[dim], self.named[dim].values):
                raise ValueError(f"{name} and the fit differ in their coordinate {dim!r}.")
        if set(value.dims).isdisjoint(self.dims):
            return value.values
        sizes = {**dict(zip(self.dims, batch)), **value.sizes}
        return value.variable.set_dims(sizes).transpose(*self.dims, ...).values

    def encoded(self) -> dict[str, Any]:
        def one(c: _Coordinate) -> list[Any]:
            attrs = {str(key): encode_label(value) for key, value in c.attrs.items()}
            return [list(map(str, c.dims)), encode_array(c.values), attrs]

        named = {str(name): one(c) for name, c in self.named.items()}
        return {"dims": list(map(str, self.dims)), "coordinates": named}

    @staticmethod
    def decoded(encoded: Mapping[str, Any]) -> "Coordinates":
        named = {
            name: _Coordinate(tuple(dims), decode_array(values), attrs)
            for name, (dims, values, attrs) in encoded["coordinates"].items()
        }
        return Coordinates(tuple(encoded["dims"]), named)

    def dataset(self, columns: Iterable[tuple[str, Any]], status: Any) -> Any:
        """A column whose name is taken gets a trailing underscore."""
        flags = {  # as the CF conventions describe codes
            "flag_values": np.array(list(Status), np.int32),
            "flag_meanings": " ".join(code.name.lower() for code in Status),
        }
        variables: dict[str, Any] = {}
        for name, values, attrs in (*((*c, {}) for c in columns), ("status", status, flags)):
            while name in variables or name in self.named or name in self.dims:
                name += "_"
            variables[name] = self.dims, np.asarray(values), attrs
        coords = {name: tuple(c) for name, c in self.named.items()}
        return optional("xarray", "xarray").Dataset(variables, coords)
