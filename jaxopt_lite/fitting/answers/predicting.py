"""The part of a `Fit` that calls functions of its parameters: the model, and the user's own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ...core.outcome import Fields
from ...core.status import Status
from ...host.jax_version import is_tracer
from ...intake.arrays import namespace
from ...intake.names import check_names
from ...tracing.typed import call
from ..arguments.binding import Binding, NamedInputs, checked_inputs
from ..arguments.complex_data import as_complex, halves
from ..arguments.cubes import is_cube
from ..arguments.groups import Groups
from ..model import Model
from ..uncertainty.derived import Derived
from ..uncertainty.prediction import ModelCall, Predicted, axes_of_points, predict
from .fitted import Fitted
from .sourced import Sourced


class Predicting(Sourced):
    @property
    def _model(self) -> Model:
        model: Model = self._static["model"]
        return model

    def _inputs(self, names: tuple[str, ...], given: Any = None) -> NamedInputs:
        """Those among `names`, as they were fitted unless they are given."""
        given, known = checked_inputs(given), self._static.get("inputs", ())
        check_names(given, known, "inputs", "the fit's inputs")
        batch, own = np.shape(self.status), self._fields.get("inputs", {})
        if (coordinates := self._selection.coordinates) is not None:
            cubes = ((name, a) for name, a in given.items() if is_cube(a))
            given |= {
                name: coordinates.in_front(a, batch, f"inputs[{name!r}]") for name, a in cubes
            }
        elif (groups := self._selection.groups) is not None:
            given = {n: Groups(groups).in_order(a, f"inputs[{n!r}]") for n, a in given.items()}
        found = NamedInputs.read(given, batch)
        for name in (name for name in known if name in names and name not in given):
            if name in own:
                (found.own if batch else found.shared)[name] = own[name]
            elif name in (self._selection.inputs or ()):
                value = (self._selection.inputs or {})[name]
                shared = NamedInputs.read({name: value}, ())
                found.shared.update(shared.shared)
                found.constants.update(shared.constants)
            else:
                raise ValueError(
                    f"The input {name!r} is not kept with this fit. Give it in inputs=."
                )
        return found

    def _sides(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The bounds of all parameters. A fixed one is not moved."""
        if not self._has_source:
            return None
        source, rows = self._source("A prediction")
        lower, upper = (np.array(self.x).reshape(len(rows), -1) for _ in range(2))
        places = np.ix_(np.flatnonzero(rows >= 0), np.array(source.free))
        lower[places], upper[places] = source.curves.take(rows[rows >= 0]).sides()
        return lower, upper

    def _evaluated(self, model: Model, xdata: Any, covariance: Any, inputs: Any) -> Predicted:
        fitted = ModelCall(
            in_python=self.backend == "python" and model.takes_x,
            sides=self._sides,
            inputs=self._inputs(model.binding.names if model.binding else (), inputs),
            axis=self._static["axis"] if model.takes_x else -1,
        )
        masked = False if is_tracer(self.status) else np.asarray(self.status) == Status.MASKED
        if not np.any(masked):
            return predict(model, self.x, covariance, xdata, fitted)
        # A function in Python may raise at NaN, so the masked fits borrow an answer.
        x = np.array(self.x)
        x[masked] = 1 if np.all(masked) else x[~masked][0]
        values, error = predict(model, x, covariance, xdata, fitted)
        masked = self._against(values, masked, fitted.axis)
        values = np.where(masked, np.nan, values)[()]
        return Predicted(values, None if error is None else np.where(masked, np.inf, error)[()])

    def _against(self, values: Any, of_fit: Any, axis: Any) -> Any:
        """What has a value for each fit, with the axes that a prediction has besides."""
        axes = axes_of_points(values.ndim, np.ndim(of_fit), axis)
        return namespace(of_fit).expand_dims(of_fit, axes)

    def _predicted(self, xdata: Any, covariance: Any, inputs: Any) -> Predicted:
        if self._model.function is None:
            raise ValueError("A file holds no model. Give it as jl.load(path, model=...).")
        return self._evaluated(self._model, xdata, covariance, inputs)

    def predict(self, xdata: Any, *, inputs: Mapping[str, Any] | None = None) -> Any:
        """The model at `xdata`, which all fits share unless it has the batch's axes too.

        Args:
            xdata: in the form in which it was fitted, with any number of points.
            inputs: replace those of the same names that were fitted.

        Returns:
            The values, with the batch's axes in front.

        Raises:
            ValueError: the fit was loaded without its model, or lacks an input.

        Example:
            >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
            >>> print(fit.predict([10]).round(2))
            [20.66]
        """
        return self._predicted(xdata, None, inputs).values

    def band(
        self,
        xdata: Any,
        level: float = 0.95,
        kind: str = "confidence",
        *,
        sigma: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> tuple[Any, Any]:
        """Pointwise `(low, high)` for the curve ("confidence") or a new point ("prediction").

        With complex data the real parts bound the real part, and the imaginary parts the
        imaginary one.

        Args:
            xdata, inputs: as in `predict`.
            level: the share of such bands that should cover the truth, at each point.
            kind: "confidence" or "prediction".
            sigma: of the new points, for the prediction band of a weighted fit that has no
                function for it.

        Returns:
            Two arrays in the shape of `predict`.

        Raises:
            ValueError: as in `predict`; also if `kind` or `sigma` does not suit this fit.

        Example:
            >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
            >>> print(np.round(fit.band([1.5]), 2).ravel())
            [3.73 4.27]
        """
        if kind not in ("confidence", "prediction"):
            raise ValueError(f"kind must be 'confidence' or 'prediction'; got {kind!r}.")
        if kind == "prediction" and self._static["loss"] in ("function", "absolute", "quantile"):
            raise ValueError(
                "With a function as loss, or a quantile, there is only a confidence band."
            )
        sigma = self._selection.sigma if sigma is None and kind == "prediction" else sigma
        if (sigma is not None) != (kind == "prediction" and self._static["weighted"]):
            raise ValueError(
                "Give sigma for the prediction band of a fit with sigma, and only there."
            )
        values, error = self._predicted(xdata, self._scaled_covariance(), inputs)
        sigma = self._sigma_at(sigma, values, inputs) if callable(sigma) else sigma

        def sides(values: Any, error: Any, sigma: Any) -> tuple[Any, Any]:
            axis = self._static["axis"]
            if kind == "prediction":
                noise = self._against(values, self._noise(), axis)
                noise = noise * (1 if sigma is None else np.abs(sigma))
                noise = values**0.5 if self._static["loss"] == "poisson" else noise
                error = namespace(error, noise).hypot(error, noise)
            reach = self._against(values, self._critical(level), axis) * error
            return values - reach, values + reach

        if not self._model.is_complex:
            return sides(values, error, sigma)
        parts = (values.real, values.imag), (error.real, error.imag), halves(sigma)
        low, high = map(as_complex, *map(sides, *parts))
        return low, high

    def _sigma_at(self, sigma: Any, values: Any, given: Any) -> np.ndarray:
        """The function was written for one curve."""
        binding = Binding.by_name(sigma, self._static.get("inputs", ()), "sigma(model)", 1)
        inputs, batch = self._inputs(binding.names, given), np.shape(self.status)
        axes = axes_of_points(values.ndim, len(batch), self._static["axis"])
        curves = np.moveaxis(np.asarray(values), axes, range(-len(axes), 0))
        found = np.empty_like(curves)
        with np.errstate(all="ignore"), jax.enable_x64():
            for index in np.ndindex(batch):
                named = inputs.values | {name: a[index] for name, a in inputs.own.items()}
                own = call(sigma, (curves[index], *binding.arguments(named)))
                found[index] = as_complex(*halves(own)) if self._model.is_complex else own
        return np.moveaxis(found, range(-len(axes), 0), axes)

    def derive(
        self, function: Callable[..., Any], *, inputs: Mapping[str, Any] | None = None
    ) -> Derived:
        """A function of the parameters for every fit, with its standard error.

        Args:
            function: takes any of the parameters and `inputs` by name, as
                `lambda k: np.log(2) / k` does, and returns a number or an array.
            inputs: replace those of the same names that were fitted.

        Returns:
            A `Derived`, which unpacks as `(value, stderr)`.

        Raises:
            ValueError: the function takes a name that is neither a parameter nor an input.

        Example:
            >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
            >>> print(np.round(fit.derive(lambda a, b: -a / b).value, 3))
            -0.541
        """
        known = (*self._model.names, *self._static.get("inputs", ()))
        binding = Binding.by_name(function, known, "The function")
        model = self._model.of_parameters(function, binding)
        value, stderr = self._evaluated(model, (), self._scaled_covariance(), inputs)

        def bootstrap(level: float, resamples: int, seed: Any) -> Any:
            def compute(source: Fitted, rows: np.ndarray) -> np.ndarray:
                measure = _Measure(
                    model, source, self._by_row(self._inputs(binding.names, inputs), source)
                )
                return source.bootstrap(rows, level, resamples, seed, measure).swapaxes(0, 1)

            ends = np.moveaxis(self._of_fitted("A bootstrap interval", compute), -2, 0)
            return tuple(map(self._like_x, ends.reshape(2, *np.shape(value))))

        return Derived(value, stderr, self._critical, bootstrap)

    def _by_row(self, inputs: NamedInputs, source: Fitted) -> NamedInputs:
        """With a row for each curve of the source."""
        rows, own = self._source("A bootstrap interval")[1], {}
        for name, array in inputs.own.items():
            flat = np.reshape(array, (len(rows), *array.shape[np.ndim(self.status) :]))
            own[name] = np.zeros((source.count, *flat.shape[1:]))
            own[name][rows[rows >= 0]] = flat[rows >= 0]
        return dataclasses.replace(inputs, own=own)


@dataclasses.dataclass(frozen=True)
class _Measure:
    """A derived quantity, of refits that have the free parameters only."""

    model: Model
    source: Fitted
    inputs: NamedInputs

    def __call__(self, fields: Fields, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free, x = self.source.free, self.source.fields.x[rows].astype(fields.x.dtype)
        covariance, unit = np.zeros(x.shape + x.shape[1:], x.dtype), np.ones_like(x)
        x[:, free], unit[:, free] = fields.x, fields.covariance_unit
        covariance[np.ix_(range(len(x)), free, free)] = fields.covariance
        own = {name: array[rows] for name, array in self.inputs.own.items()}
        fitted = ModelCall(False, lambda: None, dataclasses.replace(self.inputs, own=own), -1)
        values, errors = predict(self.model, x, (covariance, unit), (), fitted)
        size = int(np.prod(values.shape[1:]))
        return values.reshape(len(x), size), errors.reshape(len(x), size)
