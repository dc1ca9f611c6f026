"""The result of `curve_fit`."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..results.encoding import decode_labels, encode_label, encode_labels
from ..results.pickling import packed, unpacked
from ..results.solution import where_it_ran
from .answers import report
from .answers.comparing import LikelihoodRatio, likelihood_ratio
from .answers.fitted import Fitted
from .answers.fitted_curves import FittedCurves, Points
from .answers.predicting import Predicting
from .answers.sourced import STATISTICS, Selection
from .arguments.binding import Binding
from .arguments.coordinates import Coordinates
from .arguments.parameters import declared_names
from .arguments.parametrisation import Parameter
from .model import Model
from .uncertainty.derived import check_method, with_defaults

_DESCRIBED = ("axis", "loss", "weighted", "knows_variance")
_MORE = (
    "joint",
    "l1",
    "orthogonal",
    "quantile",
    "per_output",
    "errors",
    "family",
)  # which only some have
_STORABLE = np.ndarray | np.generic | int | float | str


class Fit(Predicting):
    """Estimates and their uncertainty, for one curve or a batch. It unpacks as `(popt, pcov)`.

    `r_squared`, `aic`, `bic`, `misfit`, prediction bands, and profile and bootstrap intervals read
    the fitted data again. Up to 8 MB of those are copied; if more have changed since, they raise.
    """

    _statistics: tuple[str, ...] = STATISTICS  # that are computed for a file

    @property
    def groups(self) -> np.ndarray | None:
        """With `by`, the label of each fit."""
        return self._selection.groups

    @property
    def message(self) -> str:
        """What happened and what to try, with any parameter that is undetermined or on a bound."""
        return "\n".join([super().message, *report.notes(self)])

    def intervals(
        self,
        level: float = 0.95,
        method: str = "t",
        *,
        resamples: int | None = None,
        seed: Any = None,
    ) -> dict[str, tuple[Any, Any]]:
        """A confidence interval `(low, high)` for each parameter.

        Args:
            level: the share of such intervals that should cover the truth.
            method: "t" is the estimate plus or minus a multiple of its error. "profile" follows
                the likelihood, which suits lopsided errors. "bootstrap" refits simulated curves.
            resamples: how many curves the bootstrap simulates for each; 999 by default.
            seed: the bootstrap's seed; 0 by default.

        Returns:
            A dict from each name to two arrays of the batch's shape.

        Raises:
            ValueError: an option has a wrong value, or the method needs data that a loaded fit
                lacks.

        Example:
            >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
            >>> print(np.round(fit.intervals()["b"], 2))
            [1.72 2.2 ]
        """
        check_method(method, ("t", "profile", "bootstrap"), resamples, seed)
        low, high = map(self._by_name, self._ends(level, method, resamples, seed))
        return {name: (low[name], high[name]) for name in low}

    def _ends(
        self, level: float, method: str, resamples: int | None = None, seed: Any = None
    ) -> tuple[Any, Any]:
        low, high = self._t_interval(level)
        if method == "profile" and "quantile" in self._more:
            raise ValueError(
                "A quantile has no likelihood to follow. Use method='t' or 'bootstrap'."
            )

        def compute(source: Fitted, rows: np.ndarray) -> np.ndarray:
            if method == "profile":
                return source.profile(rows, level).swapaxes(0, 1)
            return source.bootstrap(rows, level, *with_defaults(resamples, seed)).swapaxes(0, 1)

        if method != "t":
            ends = np.stack([low, high])
            found = self._of_fitted(f"A {method} interval", compute)
            ends[..., self._model.free_places] = np.moveaxis(found, -2, 0)
            low, high = map(self._like_x, ends)
        return low, high

    def likelihood_ratio(self, nested: "Fit") -> LikelihoodRatio:
        """Wilks's test of whether this model fits better than one that is a special case of it.

        Args:
            nested: the fit of the smaller model to the same data.

        Returns:
            `(statistic, dof, pvalue)`, each with the batch's shape, and NaN where a fit failed or
            the nested one is the higher. With `shared` in either, they are the whole batch's.

        Raises:
            ValueError: the two differ in their batch or their observations, `nested` has no fewer
                parameters, or a fit has no plain likelihood.

        Example:
            >>> line, t, y = lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9]
            >>> flat = jl.curve_fit(line, t, y, fixed={"b": 0})
            >>> print(jl.curve_fit(line, t, y).likelihood_ratio(flat).statistic.round(1))
            25.6
        """
        if not isinstance(nested, Fit):
            raise TypeError(f"nested must be a Fit; got {type(nested).__name__}.")
        return likelihood_ratio(self, nested)

    def to_xarray(self) -> Any:
        """An xarray `Dataset` with a variable for each parameter and error, and for the status.

        It has the coordinates of `ydata`, if that was a `DataArray`.
        """
        if not self._is_concrete():
            raise TypeError("A Dataset needs values; make it outside of jax.jit and jax.vmap.")
        plain = Coordinates.plain(np.ndim(self.status), self.groups)
        columns = self._estimates()[self.groups is not None :]
        return (self._selection.coordinates or plain).dataset(columns, self.status)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        description, fields = super()._stored()
        if self._has_source:
            fields |= self._if_readable(self._statistics, self._statistic)
            if "per_output" in self._more:
                fields |= self._if_readable(["output_sigma"], lambda name: self.output_sigma)
        description |= {name: self._static[name] for name in _DESCRIBED}
        description |= {"names": list(self._model.names), "free": list(self._model.free)}
        description |= {"kind": "Fit", **self._more}
        description |= {"complex": True} if self._model.is_complex else {}
        if self._model.arrays:
            description["shapes"] = {p.name: list(p.shape) for p in self._model.arrays}
        if self._static.get("inputs"):
            description["inputs"] = list(self._static["inputs"])
            shared = (self._selection.inputs or {}).items()
            fields["shared_inputs"] = {n: a for n, a in shared if isinstance(a, _STORABLE)}
        if self._selection.coordinates is not None:
            description["coordinates"] = self._selection.coordinates.encoded()
        return {**description, "groups": encode_labels(self.groups)}, fields

    def __reduce__(self) -> tuple[Any, ...]:
        return self._sent(_with_packed_model, packed(self._model.function), type(self))

    def _position(self, key: Any) -> Any:
        if self.groups is None or isinstance(key, slice | jax.core.Tracer):
            return key
        labels = self.groups.tolist()
        is_label = isinstance(key, tuple) and all(map(np.isscalar, key)) and key in labels
        if not labels or (np.ndim(key) and not is_label):
            return key
        key = key.item() if isinstance(key, np.generic) else key
        for form in (key, encode_label(key)):  # a file keeps a label of a rare type as text
            if form in labels:
                return labels.index(form)
        # Where some integers are labels, the others must not quietly be positions.
        if isinstance(key, int) and (key < 0 or set(labels).isdisjoint(range(len(labels)))):
            return key
        raise KeyError(
            f"{key!r} is not a label of fit.groups. For the i-th fit use fit.at(fit.groups[i])."
        )

    def at(self, key: Any) -> "Fit":
        """One fit of a batch by its label or index, or those of a slice, mask or index array.

        Args:
            key: a label of `by`, or what indexes a NumPy array of the batch's shape.

        Returns:
            A `Fit` of those curves.

        Raises:
            KeyError, IndexError: there is no such label, or no such place.

        Example:
            >>> fit = jl.curve_fit(lambda t, k: k * t, [1, 2, 1, 2], [2, 4, 3, 6], by=list("aabb"))
            >>> print(fit.at("b").x.round(3))
            [3.]
        """
        index, shape = self._position(key), np.shape(self.status)
        fields = self._fields_at(index)
        source, rows, groups, coordinates, *others = self._selection
        if isinstance(index, jax.core.Tracer):
            source = groups = coordinates = None
        if source is not None:
            rows = np.asarray(
                (np.arange(source.count).reshape(shape) if rows is None else rows)[index]
            )
        groups = groups[index] if groups is not None and np.ndim(fields["status"]) else None
        selection = Selection(source, rows, groups, coordinates and coordinates.at(index), *others)
        axis = self._static["axis"]
        if np.ndim(fields["status"]) != len(shape):  # the points stay in front, or go behind
            if isinstance(axis, tuple):
                axis = axis if axis == tuple(range(len(axis))) else tuple(range(-len(axis), 0))
            else:
                axis = 0 if axis == 0 else -1
        return type(self)(fields, **{**self._static, "selection": selection, "axis": axis})

    def _estimates(self) -> list[tuple[str, Any]]:
        errors, values = self._by_entry(self._errors()), self._by_entry(self.x)
        pairs = (((n, value), (f"{n}_stderr", errors[n])) for n, value in values.items())
        labels = [] if self.groups is None else [("group" + "_" * ("group" in errors), self.groups)]
        return [*labels, *itertools.chain(*pairs), *self._measures()]

    def _measures(self) -> list[tuple[str, Any]]:
        return [("sse", self.sse), ("dof", self.dof)]

    def _points(self) -> Points:
        source, (row,) = self._source("A plot")
        if row < 0:
            raise ValueError("This curve is masked, so it has no fit to draw.")
        assert isinstance(source, FittedCurves)
        return source.points(row)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.covariance))

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice) and index not in (0, 1, -1, -2):
            raise IndexError("A Fit indexes as (popt, pcov). For one fit of a batch use fit.at(i).")
        return (self.x, self.covariance)[index]

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Fit({self._fields})"
        if np.ndim(self.status):
            text = report.of_batch(self, self._batch_heading("fits"))
        else:
            text = report.of_curve(self, self._model.variables.labels)
        return "\n".join([text, *self._misfit_notes()])


def described_fit(
    kind: type[Fit],
    description: dict[str, Any],
    fields: dict[str, Any],
    model: Model,
    selection: Selection,
) -> Fit:
    static = {name: description[name] for name in _DESCRIBED} | where_it_ran(description)
    static["inputs"] = tuple(description.get("inputs", ()))
    if not isinstance(static["axis"], int):
        static["axis"] = tuple(static["axis"])
    static["more"] = tuple((name, description[name]) for name in _MORE if name in description)
    return kind(fields, model=model, selection=selection, **static)


def _with_packed_model(
    description: dict[str, Any], fields: dict[str, Any], model: Any, kind: type[Fit] = Fit
) -> Fit:
    return restored_fit(description, fields, unpacked(model), kind)


def restored_fit(
    description: dict[str, Any],
    fields: dict[str, Any],
    function: Callable[..., Any] | None,
    kind: type[Fit] = Fit,
) -> Fit:
    names, inputs = tuple(description["names"]), description.get("inputs", ())
    own_names = [] if function is None else [n for n in declared_names(function) if n not in inputs]
    if any(own != saved and own in names for own, saved in zip(own_names, names)):
        raise ValueError(f"model must take its parameters in the order {', '.join(names)}.")
    model = Model(
        function,
        names,
        tuple(description["free"]),
        is_complex=description.get("complex", False),
        binding=Binding.of_model(function, names, inputs) if inputs and function else None,
        arrays=tuple(Parameter(n, tuple(s)) for n, s in description.get("shapes", {}).items()),
    )
    shared = fields.pop("shared_inputs", {})
    coordinates = description.get("coordinates")
    selection = Selection(
        source=None,
        rows=None,
        groups=decode_labels(description["groups"]),
        coordinates=coordinates and Coordinates.decoded(coordinates),
        inputs={name: a if np.ndim(a) else a.item() for name, a in shared.items()} or None,
    )
    return described_fit(kind, description, fields, model, selection)
