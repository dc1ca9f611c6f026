"""Profile-likelihood intervals: how far a parameter can be pinned before the refit is too poor."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from ..fits import Fits
from ..shared import fit_jointly

_MAX_ROUNDS = 60
# (which of the searches, their pinned values) -> the cost of each refit
Refit = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _end(refit: Refit, centre: Any, reach: Any, bound: Any, cost: Any, rise: Any) -> np.ndarray:
    """Where the refit costs `rise` more than `cost`, on the side to which `reach` points.

    The square root of the rise is nearly linear in the distance, so secants on it settle quickly.
    An end that is never reached is the bound, which may be infinite.
    """
    tolerance = np.finfo(centre.dtype).eps ** 0.4
    limit = (bound - centre) / reach
    inner, inner_root = np.zeros(len(centre)), np.zeros(len(centre))
    outer, outer_root = np.full(len(centre), np.inf), np.full(len(centre), np.inf)
    trial, ends = np.minimum(1.0, limit), np.array(bound)
    rows = np.flatnonzero(limit > 0)
    for turn in range(_MAX_ROUNDS):
        if not len(rows):
            break
        at = trial[rows]
        values = np.where(at < limit[rows], centre[rows] + at * reach[rows], bound[rows])
        root = np.sqrt(np.maximum(refit(rows, values) - cost[rows], 0) / rise[rows])
        root = np.where(np.isnan(root), np.inf, root)
        short = root < 1
        inner[rows[short]], inner_root[rows[short]] = at[short], root[short]
        outer[rows[~short]], outer_root[rows[~short]] = at[~short], root[~short]
        low, high = inner[rows], outer[rows]
        share = (1 - inner_root[rows]) / (outer_root[rows] - inner_root[rows])
        share = np.where((share > 0) & ((turn < 6) | (turn % 2 == 0)), share, 0.5)
        further = np.minimum(at * np.clip(1 / root**2, 1.5**turn - 0.5, 10), limit[rows])
        trial[rows] = np.where(high < np.inf, low + share * (high - low), further)
        found = (np.abs(root - 1) < tolerance) | (high - low < tolerance * at)
        ends[rows[high < np.inf]] = (centre[rows] + high * reach[rows])[high < np.inf]
        ends[rows[found]] = values[found]
        rows = rows[~found & (low < np.minimum(limit[rows], 1e12))]
    return ends


class Centres(NamedTuple):
    """A row for each fit, over the free entries."""

    x: np.ndarray
    covariance: np.ndarray
    cost: np.ndarray
    critical: np.ndarray  # about how many errors an end is away
    rise: np.ndarray  # of the cost there


def _refit_alone(fits: Fits[Any], x: np.ndarray, covariance: np.ndarray, k: int) -> Refit:
    fits, latest, variance = fits.quiet().for_comparison(), x.copy(), covariance[:, k, k]
    # How the other parameters follow this one, to first order.
    slope = np.nan_to_num(covariance[:, k] / variance[:, None], posinf=0)

    def refit(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        # The tangent is best near the answer, and the last refit where the profile bends.
        tangent, twice = x[rows] + slope[rows] * (values - x[rows, k])[:, None], np.tile(rows, 2)
        own = fits.take(twice).starting(fits.as_variables(np.concatenate([tangent, latest[rows]])))
        both = own.holding(k, np.tile(values, 2), np.sqrt(variance[twice])).refit().fields
        costs = np.where(np.isnan(both.cost), np.inf, both.cost).reshape(2, -1)
        winners = np.argmin(costs, axis=0) * len(rows) + np.arange(len(rows))
        latest[rows] = fits.as_estimates(both.x[winners])
        return np.asarray(costs.min(axis=0))

    return refit


def _refit_jointly(fits: Fits[Any], k: int, error: float) -> Refit:
    def refit(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        held = fits.holding(k, np.full(fits.count, values[0]), np.full(fits.count, error))
        return np.array([fit_jointly(held).cost])

    return refit


def _other_fits(fits: Fits[Any]) -> tuple[np.ndarray, ...]:
    """For each fit, the cost of all the others as a quadratic in the shared parameters."""
    joint, shared, x = fit_jointly(fits), np.array(fits.objective.shared), fits.given_starts()
    gradient, hessian = np.zeros(x.shape), np.zeros((*x.shape, x.shape[1]))
    slopes, bends = joint.outcome.fields.shared.gradient, joint.outcome.fields.shared.hessian
    gradient[:, shared] = slopes[joint.members].sum(axis=0) - slopes
    hessian[:, shared[:, None], shared] = bends[joint.members].sum(axis=0) - bends
    return x, gradient, hessian


def profile_intervals(
    fits: Fits[Any], centres: Centres, chosen: np.ndarray, shared: Collection[int] | None = None
) -> np.ndarray:
    """The ends, (2, chosen fits, free entries); infinite where the error bar is.

    `shared` are the places of the entries that are, unless they are those of the variables.
    """
    x, covariance, costs, critical, rise = centres
    shared, sides = fits.objective.shared if shared is None else shared, fits.sides_of_estimates()
    ends = np.stack([np.full(x[chosen].shape, -np.inf), np.full(x[chosen].shape, np.inf)])
    fits = fits.starting(fits.as_variables(x))
    alone = fits.beside_others(_other_fits(fits)) if shared else fits
    for k in range(x.shape[1]):
        variance = covariance[:, k, k]
        exact = variance[chosen] == 0
        ends[:, exact, k] = x[chosen[exact], k]
        usable = np.isfinite(variance[chosen]) & np.isfinite(rise[chosen]) & ~exact
        rows = chosen[usable][: 1 if k in shared else None]
        if not len(rows):
            continue
        errors = np.sqrt(variance[rows])
        for side, sign in enumerate((-1, 1)):
            if k in shared:
                refit, cost = _refit_jointly(fits, k, errors[0]), np.array([np.nansum(costs)])
            else:
                refit, cost = (
                    _refit_alone(alone.take(rows), x[rows], covariance[rows], k),
                    costs[rows],
                )
            reach = sign * critical[rows] * errors
            with np.errstate(all="ignore"):
                ends[side, usable, k] = _end(
                    refit, x[rows, k], reach, sides[side][rows, k], cost, rise[rows]
                )
    return ends
