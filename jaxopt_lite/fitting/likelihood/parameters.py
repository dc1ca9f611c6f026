"""The intake of a likelihood's parameters, which may be arrays and may have a domain."""

import types
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ...core.bounds import Region
from ...engine.program import Rows
from ...intake.arrays import as_array, namespace
from ...intake.bounds import checked_region
from ...intake.names import check_names
from ...intake.penalty import checked_weights
from ..arguments.parameters import Parameters, declared, declared_names
from ..arguments.parametrisation import DOMAINS, MAPPED, Parameter, Parametrisation


def by_name(function: Callable[..., Any], p0: Any, taken: Collection[str]) -> Any:
    """An array is the start of a function's only parameter, such as that of `loglike(y, theta)`."""
    if p0 is None or isinstance(p0, Mapping) or not callable(function):
        return p0
    names = [name for name in declared_names(function) if name not in taken]
    if names in (["y"], ["data"]):  # as in a cost for SciPy's minimize
        raise TypeError(f"loglike must take the data first, as in loglike({names[0]}, theta).")
    is_open = any(p.kind is p.VAR_POSITIONAL for p in declared(function))
    is_vector = np.shape(p0)[-1:] not in ((), (1,)) and not hasattr(p0, "iloc")
    return {names[0]: p0} if len(names) == 1 and is_vector and not is_open else p0


class ArrayParameters(Parameters):
    """The solver sees the coordinates of `variables`. Call `shape` before all else."""

    natural_sides: Mapping[str, tuple[float, float]] = types.MappingProxyType({})  # by a family

    def _given_values(self) -> dict[str, Any]:
        starts = self._p0 if isinstance(self._p0, Mapping) else {}
        return {n: as_array(v, "p0") for n, v in starts.items() if v is not None} | self._fixed

    def ambiguous(self, batch: tuple[int, ...]) -> list[str]:
        """Those whose value may be one for each data set, or one array for all."""
        values = self._given_values().items()
        return [name for name, a in values if batch and a.shape[: len(batch)] == batch]

    def shape(self, batch: tuple[int, ...], domains: Any, *, as_arrays: bool) -> None:
        """A value with the batch's axes in front belongs to each data set, unless `as_arrays`."""
        if domains is not None and not isinstance(domains, Mapping):
            raise TypeError(f"domains must be a dict of name to domain; got {domains!r}.")
        self.domains = dict(domains or {})
        check_names(self.domains, self.names, "domains")
        for name, domain in self.domains.items():
            if not isinstance(domain, str) or domain not in DOMAINS:
                listed = ", ".join(map(repr, DOMAINS))
                raise ValueError(f"domains[{name!r}] must be one of {listed}; got {domain!r}.")
        values, own = self._given_values(), [] if as_arrays else self.ambiguous(batch)
        for name, array in values.items():
            rank = MAPPED[domain].rank if (domain := self.domains.get(name)) in MAPPED else 0
            is_own = name in own and array.ndim >= len(batch) + rank
            if shape := array.shape[len(batch) * is_own :]:
                self.shapes[name] = shape
        bounded = {n for side in self._box or () if isinstance(side, Mapping) for n in side}
        for parameter in map(self._parameter, self.free):
            parameter.check_start(values.get(parameter.name))
            if parameter.domain and parameter.name in bounded:
                raise ValueError(
                    f"{parameter.name!r} has the domain {parameter.domain!r}, so it cannot have "
                    "bounds too. Give them as constraints."
                )

    def _parameter(self, name: str) -> Parameter:
        domain = self.domains.get(name) if name in self.free else None
        return Parameter(name, self.shapes.get(name, ()), domain if domain in MAPPED else None)

    @property
    def arrays(self) -> tuple[Parameter, ...]:
        return tuple(self._parameter(name) for name in self.names if name in self.shapes)

    @property
    def variables(self) -> Parametrisation:
        return Parametrisation(tuple(map(self._parameter, self.free)))

    @property
    def shared(self) -> tuple[int, ...]:
        return self.variables.places(self.shared_names)

    def starts(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Rows:
        entries = super().starts(batch, dtype)
        if not self.variables.is_mapped:
            return entries
        return Rows(self.variables.coordinates(entries.array[:].astype(dtype)), dtype)

    def l1(self, l1: Any, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        if l1 is None or not (variables := self.variables).is_mapped:
            return super().l1(l1, batch, dtype)
        if not isinstance(l1, Mapping) or any(
            p.domain and p.name in l1 for p in variables.parameters
        ):
            raise ValueError("With domains, give l1 as a dict by name, for the other parameters.")
        weights = super().l1(l1, batch, dtype)
        own = variables.side(getattr(weights, "array", weights), 0) * 1.0
        is_plain = np.isin(np.arange(own.shape[-1]), list(variables.plain_places.values()))
        return checked_weights(namespace(own).where(is_plain, own, 0), dtype)

    def region(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Region:
        if self._box is None and not self.domains and not self.natural_sides:
            return Region(None, None)
        (lower, upper), variables = self._sides(batch), self.variables
        natural = {n: (0.0, np.inf) for n, domain in self.domains.items() if domain == "positive"}
        natural |= self.natural_sides
        floors, ceilings = ({name: pair[k] for name, pair in natural.items()} for k in (0, 1))
        lower = namespace(lower).maximum(lower, self.of_free(floors, -np.inf, batch, "domains"))
        upper = namespace(upper).minimum(upper, self.of_free(ceilings, np.inf, batch, "domains"))
        checked_region(lower, upper, dtype, variables.labels)
        is_mapped = ~np.isin(np.arange(lower.shape[-1]), list(variables.plain_places))
        if any(
            isinstance(a, np.ndarray) and np.isfinite(a[..., is_mapped]).any()
            for a in (lower, upper)
        ):
            raise ValueError(
                "With domains, give bounds as a dict by name, for the other parameters."
            )
        return checked_region(variables.side(lower, 0), variables.side(upper, 1), dtype)
