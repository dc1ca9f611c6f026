"""New curves around the fitted ones, for the bootstrap."""

from typing import Any

import jax
import numpy as np

from ...engine.program import Rows
from ..curves import CurvePart, Curves
from ..objective import CurveObjective
from .bootstrap import Scheme, drawn_counts, with_drawn_priors
from .statistics import FittedValues


def _resamples(objective: CurveObjective) -> bool:
    """These fits do not say how new data would scatter."""
    return objective.has_likelihood or objective.is_quantile or objective.is_orthogonal


def _with_drawn_points(part: CurvePart, counts: np.ndarray) -> CurvePart:
    """Each point counts as often as it is drawn."""
    observed, factors = part.problem.extra, counts ** (-1.0 if part.objective.is_quantile else -0.5)

    def scaled(sigma: Any) -> Rows:
        rows = sigma.read(slice(None)) if isinstance(sigma, Rows) else np.asarray(sigma)
        own = factors[:, None] if rows.ndim > 2 else factors
        return Rows(np.where(own < np.inf, rows * own, np.inf), observed.y.dtype)

    sigma = scaled(1 if observed.sigma is None else observed.sigma)
    return part.observing(sigma=sigma, sigma_x=jax.tree.map(scaled, observed.sigma_x))


def _simulated(curves: Curves, inflation: np.ndarray, random: np.random.Generator) -> Curves:
    """New data around each curve's start: by the known distribution, or by its own residuals."""

    def simulate(part: CurvePart) -> CurvePart:
        fitted, observed = curves.run(part, FittedValues).fields, part.problem.extra
        values, present = fitted.values, fitted.present
        if part.objective.priors:
            part = with_drawn_priors(part, part.problem.x0.read(slice(None)), random)
        if _resamples(part.objective):
            return _with_drawn_points(part, drawn_counts(present, random))
        if part.objective.loss == "poisson":
            y = random.poisson(np.clip(np.nan_to_num(values), 0, 1e18))
        else:
            if part.objective.absolute_sigma:
                noise = random.standard_normal(values.shape)
            else:
                counts = np.maximum(present.sum(axis=1, keepdims=True), 1)
                pool = np.take_along_axis(fitted.errors, np.argsort(~present, 1, kind="stable"), 1)
                noise = np.take_along_axis(pool, random.integers(0, counts, values.shape), 1)
                noise = noise * random.choice([-1, 1], values.shape) * part.own(inflation)[:, None]
            if observed.whitening is not None:
                noise = np.linalg.solve(observed.whitening, noise.T).T
            if observed.sigma is not None:
                noise = noise * getattr(observed.sigma, "array", observed.sigma)
            y = values + noise
        return part.observing(y=Rows(np.where(present, y, np.nan), observed.y.dtype))

    return curves.changed(simulate)


def of_curves(objective: CurveObjective, inflation: np.ndarray, dof: np.ndarray) -> Scheme:
    """`inflation` undoes the residuals' shrinkage."""
    return Scheme(
        lambda curves, rows, random: _simulated(curves, inflation[rows], random),
        # On a constraint an error may be 0, and a pivot then has no meaning.
        by_percentiles=objective.loss == "poisson"
        or objective.nlp is not None
        or _resamples(objective),
        dof=dof if _resamples(objective) else None,
    )
