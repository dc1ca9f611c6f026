"""What a `Fit` remembers of its call, for what is computed only when asked for."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.units import is_extreme
from ...engine.program import Rows
from ..abscissae import abscissae, varies
from ..curves import Curves
from ..rounds.likelihood import likeliest_values
from ..rounds.outputs import PerOutput
from ..rounds.pointwise import OfPoints
from ..rounds.quantiles import Quantile
from ..uncertainty.bootstrap import Measure, bootstrap_intervals
from ..uncertainty.profile import Centres, profile_intervals
from ..uncertainty.simulation import of_curves
from ..uncertainty.statistics import (
    FittedValues,
    Summary,
    critical_value,
    has_extreme_units,
    standard_errors,
    summarise,
)
from .fitted import CHANGED, Fitted
from .misfit import misfit

_CHANGED_SSE = 0.01  # a share of the SSE


class Points(NamedTuple):
    """The points of one curve that are not missing."""

    structure: Any  # of xdata
    predictors: list[np.ndarray]
    y: np.ndarray
    sigma: np.ndarray | None
    values: np.ndarray  # of the model
    errors: np.ndarray  # y less those, in units of sigma
    outputs: np.ndarray | None = None  # to which each belongs, if the model has several

    def _varies(self, x: np.ndarray) -> bool:
        return bool(x.ndim > 1 or (x.size and np.any(x != x.flat[0])))

    @property
    def abscissa(self) -> np.ndarray | None:
        """The one predictor that varies along the curve, if there is just one."""
        varying = list(filter(self._varies, self.predictors))
        return varying[0] if [x.shape for x in varying] == [self.y.shape] else None

    def xdata_at(self, places: np.ndarray) -> Any:
        """With these values of the abscissa, and the other predictors as they are."""
        return self.structure.unflatten(
            places if self._varies(x) else np.full(places.shape, x[0]) if x.ndim else x
            for x in self.predictors
        )


def _outputs(predictors: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray | None:
    """The index along the axes on which the one predictor is constant."""
    if len(predictors) != 1:
        return None
    x = predictors[0].reshape(shape)
    own = [n if np.all(x == x.take([0], axis)) else 1 for axis, n in enumerate(shape)]
    return np.broadcast_to(np.arange(np.prod(own)).reshape(own), shape).ravel()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FittedCurves(Fitted):
    """`x` has the free parameters only."""

    curves: Curves
    structure: Any  # of xdata
    loss: OfPoints | None = None
    outputs: PerOutput | None = None
    quantile: Quantile | None = None

    @functools.cached_property
    def _in_range(self) -> Curves:
        """The curves in a type that can hold their sums of squares, if there is one."""
        is_narrow = self.curves.precision.dtype == np.float32
        needs_more = is_narrow and has_extreme_units(self.curves, self.fields.x[:, self.free])
        return self.curves.widened() if needs_more else self.curves

    @functools.cached_property
    def x(self) -> np.ndarray:
        return np.asarray(self.fields.x[:, self.free], self._in_range.precision.dtype)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        unit = self.fields.covariance_unit[:, self.free].astype(self.x.dtype)
        with np.errstate(all="ignore"):
            scaled = self.fields.covariance[:, self.free][:, :, self.free]
            covariance = scaled * unit[:, None] * unit[:, :, None]
        # A variance that underflows is unknown, and must not pass for that of a fixed parameter.
        return np.where((covariance == 0) & (scaled != 0), np.inf, covariance)

    @functools.cached_property
    def summary(self) -> Summary:
        summary = summarise(self._in_range, self.x, self.dof)
        self._check_unchanged(np.arange(self.count), summary)
        return summary

    def output_sigma(self, rows: np.ndarray) -> np.ndarray:
        assert self.outputs is not None
        sigma = self.curves.take(rows).in_memory().gathered(lambda problem: problem.extra.sigma)
        return self.outputs.by_output(sigma * self.summary.noise[rows, None])

    def misfit(self, rows: np.ndarray) -> np.ndarray:
        """Each curve is judged once. A quantile's residuals are lopsided by design."""
        if self.quantile is not None and self.quantile.share != 0.5:
            return np.zeros(len(rows), bool)
        is_new = np.zeros(self.count, bool)
        is_new[rows] = self._misfit[rows] < 0
        if len(new := np.flatnonzero(is_new)):
            self._check_unchanged(new)
            self._misfit[new] = misfit(self._in_range.take(new), self.x[new], self.loss)
        return np.asarray(self._misfit[rows] > 0)

    @functools.cached_property
    def _misfit(self) -> np.ndarray:
        return np.full(self.count, -1, np.int8)

    def points(self, row: int) -> Points:
        self._check_unchanged(np.array([row]))
        curve = self.curves.take(np.array([row])).starting(self.fields.x[row, self.free][None])
        found = jax.tree.map(lambda values: values[0], curve.compute(FittedValues))
        problem, present = curve.parts[0].problem, found.present
        predictors, (y, sigma, *_) = jax.tree.map(
            lambda a: a.read(slice(1))[0] if isinstance(a, Rows) else a,
            (problem.operands.predictors, problem.extra),
        )
        if self.loss is not None:  # counts, say, are drawn as the shares that the model gives
            y = likeliest_values(self.loss, curve.parts[0])[0]
            found = found._replace(errors=y - found.values)
        shape, outputs = curve.objective.shape, None
        if curve.objective.is_complex:  # the two parts are drawn one after the other
            predictors = []
        elif shape is not None:
            predictors = [x[0] for x in abscissae(curve.parts[0]) if varies(x)]
            outputs = _outputs(predictors, shape)
        return Points(
            self.structure,
            [x[..., present] if x.shape[-1:] == present.shape else x for x in predictors],
            y[present],
            None
            if sigma is None or problem.extra.whitening is not None
            else np.abs(sigma[present]),
            found.values[present],
            found.errors[present],
            None if outputs is None else outputs[present],
        )

    def _check_unchanged(self, rows: np.ndarray, summary: Summary | None = None) -> None:
        if not len(rows) or not self.may_have_changed:
            return
        is_all = np.array_equal(rows, np.arange(self.count))
        curves = self._in_range if is_all else self._in_range.take(rows)
        now = summary or summarise(curves, self.x[rows], self.dof[rows])
        before, is_fitted = self.fields.sse[rows], self.fields.status[rows] == 0
        with np.errstate(all="ignore"):
            allowed = _CHANGED_SSE * before + np.finfo(before.dtype).eps * now.data_squares
            if np.any(is_fitted & ~is_extreme(before) & ~(np.abs(now.sse - before) <= allowed)):
                raise ValueError(CHANGED)

    def profile(self, rows: np.ndarray, level: float) -> np.ndarray:
        self._check_unchanged(rows)
        critical = critical_value(level, self.dof, self.curves.objective.knows_variance)
        rise = self.summary.dispersion * critical**2 / 2
        centres = Centres(self.x, self.covariance, self.summary.cost, critical, rise)
        return profile_intervals(self._in_range, centres, rows)

    def bootstrap(
        self,
        rows: np.ndarray,
        level: float,
        resamples: int,
        seed: Any,
        measure: Measure | None = None,
    ) -> np.ndarray:
        self._check_unchanged(rows)
        own = measure or (lambda fields, rows: (fields.x, standard_errors(fields)))
        fields, free = self.fields.take(rows), self.free
        fields = fields._replace(
            x=self.x[rows],
            covariance=fields.covariance[:, free][:, :, free],
            covariance_unit=fields.covariance_unit[:, free],
        )
        inflation = np.sqrt(self.summary.points / np.maximum(self.dof, 1))
        fitted = self._in_range.quiet().starting(self.x)
        scheme = of_curves(fitted.objective, inflation, self.dof)._replace(stage=self.quantile)
        ends = bootstrap_intervals(
            fitted, scheme, own, own(fields, rows), rows, level, resamples, seed
        )
        return ends if measure else np.clip(ends, *fitted.take(rows).sides())
