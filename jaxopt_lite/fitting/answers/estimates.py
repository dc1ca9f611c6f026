"""The part of a `Fit` that needs neither the model nor the data."""

from typing import Any

import numpy as np

from ...host.jax_version import is_tracer
from ...intake.arrays import Precision
from ...results.solution import Solution
from ..uncertainty.statistics import critical_value


class Estimates(Solution):
    """Parameters by name, with their covariance."""

    @property
    def _more(self) -> dict[str, Any]:
        """What only some fits say of themselves."""
        return dict(self._static.get("more", ()))

    @property
    def _holds_bounds(self) -> bool:
        return self._static["loss"] == "likelihood" or "l1" in self._more

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters along the last axis of `x`. An array has entries such as "beta[0]"."""
        return tuple(self._static["model"].parameters.labels)

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(self._static["model"].parameters.by_name(values))

    def _by_entry(self, values: Any) -> dict[str, Any]:
        return {name: values[..., k][()] for k, name in enumerate(self.names)}

    @property
    def params(self) -> dict[str, Any]:
        """The estimates by name."""
        return self._by_name(self.x)

    @property
    def covariance(self) -> Any:
        """Shape (..., n, n): inf for what is not known, and 0 for what is fixed."""
        covariance, unit = self._scaled_covariance()
        if not is_tracer(unit) and np.all(np.asarray(unit) == 1):
            return covariance
        with np.errstate(all="ignore"):
            return covariance * unit[..., None] * unit[..., None, :]

    def _scaled_covariance(self) -> tuple[Any, Any]:
        """That of the parameters divided by their units, and those, which version 1 lacks."""
        covariance, unit = self._fields["covariance"], self._fields.get("covariance_unit")
        return covariance, np.ones(
            covariance.shape[:-1], covariance.dtype
        ) if unit is None else unit

    def _errors(self) -> Any:
        covariance, unit = self._scaled_covariance()
        with np.errstate(over="ignore"):
            return covariance.diagonal(axis1=-2, axis2=-1) ** 0.5 * unit

    def _has_unknown_noise(self) -> Any:
        return self._fields.get("unknown_noise", np.zeros(np.shape(self.status), bool))

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard errors by name; inf if the fit failed or the data cannot tell."""
        return self._by_name(self._errors())

    @property
    def correlation(self) -> Any:
        """The covariance scaled to a unit diagonal; NaN where an error is 0 or inf."""
        covariance, _ = self._scaled_covariance()
        errors = covariance.diagonal(axis1=-2, axis2=-1) ** 0.5
        with np.errstate(all="ignore"):
            return covariance / (errors[..., None] * errors[..., None, :])

    @property
    def sse(self) -> Any:
        """The sum of squared residuals, each divided by its `sigma`."""
        return self._fields["sse"]

    @property
    def dof(self) -> Any:
        """Points less free parameters; with `shared`, those of the whole batch."""
        return self._fields["dof"]

    @property
    def at_bound(self) -> dict[str, Any]:
        """By name, whether the estimate ended on a bound, where its error bar means less."""
        return self._by_name(self._fields.get("at_bound", np.zeros(self.x.shape, bool)))

    @property
    def undetermined(self) -> dict[str, Any]:
        """By name, whether the fit converged but the data cannot determine the parameter."""
        has_scale = ((self.dof > 0) | self._static["knows_variance"]) & ~self._has_unknown_noise()
        is_unknown = self._errors() == np.inf
        is_unknown &= ~self._fields["at_bound"] if self._holds_bounds else True
        return self._by_name(is_unknown & (self.success & has_scale)[..., None])

    def _totals(self) -> str:
        return f"SSE {self.sse:.8g} on {self.dof} degrees of freedom"

    def _like_x(self, values: np.ndarray) -> Any:
        with np.errstate(over="ignore"):
            values = np.asarray(values, self.x.dtype)
        return Precision.of([self.x]).output(values)

    def _critical(self, level: float) -> Any:
        return self._like_x(
            critical_value(level, np.asarray(self.dof), self._static["knows_variance"])
        )

    def _t_interval(self, level: float) -> tuple[Any, Any]:
        reach = self._critical(level)[..., None] * self._errors()
        return self.x - reach, self.x + reach
