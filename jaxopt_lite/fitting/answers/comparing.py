"""The likelihood-ratio test of two nested fits."""

from typing import Any, NamedTuple

import numpy as np

from ...core.status import Status
from .sourced import Sourced

_COMPARED = 3  # data sets
_ROUNDING = 1e-6  # of a log-likelihood: by so much a nested fit may be the higher, and still equal


class LikelihoodRatio(NamedTuple):
    statistic: Any  # twice the gain in log-likelihood
    dof: Any
    pvalue: Any


def _totals(fit: Sourced, *, is_pooled: bool) -> np.ndarray:
    """The log-likelihood, the number of parameters and that of the observations."""
    value, aic, bic = (np.asarray(a, float) for a in (fit.log_likelihood, fit.aic, fit.bic))
    if (
        fit._more.get("errors") == "sandwich"
        or "l1" in fit._more
        or np.any(np.isnan(value) & fit.success)
    ):
        raise ValueError(
            "The test takes both likelihoods at their word, so it cannot be made with a robust "
            "loss, with l1 or with errors='sandwich'."
        )
    count = np.round(aic / 2 + value)
    with np.errstate(all="ignore"):
        found = np.stack([value, count, np.exp((bic + 2 * value) / count)])
    found = np.where(fit.success, found, np.nan)
    if not is_pooled or "joint" in fit._more:
        return found
    left_out = np.isin(fit.status, (Status.MASKED, Status.TOO_FEW_POINTS))
    sums = np.where(left_out, 0, found).reshape(3, -1).sum(axis=1)
    return np.where(left_out, np.nan, sums.reshape(3, *[1] * left_out.ndim))


def _ranges(fit: Sourced, rows: np.ndarray) -> Any:
    """The least and the largest y, which no padding changes. None if the data are not kept."""
    try:
        source, places = fit._source("The test")
    except ValueError:
        return None
    parts = (source.curves.take(places[[row]]).parts[0] for row in rows)
    data = (np.asarray(part.problem.extra.y.read(slice(None)), float) for part in parts)
    return [(np.nanmin(y), np.nanmax(y)) for y in data]


def likelihood_ratio(full: Sourced, nested: Sourced) -> LikelihoodRatio:
    from scipy import special

    shapes = np.shape(full.status), np.shape(nested.status)
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"The fits must be of one batch, but have the shapes {shapes[0]} and {shapes[1]}."
        )
    is_pooled = "joint" in full._more | nested._more
    own, other = (_totals(fit, is_pooled=is_pooled) for fit in (full, nested))
    gain, dof, extra = own - other
    rows = np.flatnonzero(np.isfinite(gain))[:_COMPARED]
    ours, theirs = _ranges(full, rows), _ranges(nested, rows)
    is_other = ours and theirs and not np.allclose(ours, theirs, 1e-6, 0)
    if is_other or np.any(np.abs(extra) > 0.01 * own[2].clip(max=50)):
        raise ValueError("The fits must be of the same data, but differ in their observations.")
    if np.any(dof <= 0):
        raise ValueError("nested must have fewer parameters. Call full.likelihood_ratio(nested).")
    is_lower = gain < -_ROUNDING * np.maximum(np.abs(own[0]), 1)
    statistic = np.where(is_lower, np.nan, 2 * np.maximum(gain, 0))
    return LikelihoodRatio(statistic[()], dof[()], special.chdtrc(dof, statistic)[()])
