"""Profile-likelihood intervals: how far a parameter can be pinned before the refit is too poor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.outcome import Fields
from ..curves import Curves
from ..shared import fit_jointly
from .statistics import Summary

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


def _refit_alone(curves: Curves, x: np.ndarray, slope: np.ndarray, k: int, others: Any) -> Refit:
    """`slope` is how the other parameters follow parameter k, to first order."""
    lower, upper = curves.sides()
    curves, latest = curves.quiet().for_comparison(), x.copy()

    def solve(rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> Fields:
        low, high = lower[rows], upper[rows]
        low[:, k] = high[:, k] = values
        own = curves.take(rows).starting(starts, (low, high))
        own = own if others is None else own.beside_others([a[rows] for a in others])
        return own.refit().fields

    def refit(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        # The tangent is best near the answer, and the last refit where the profile bends.
        tangent = x[rows] + slope[rows] * (values - x[rows, k])[:, None]
        both = solve(np.tile(rows, 2), np.concatenate([tangent, latest[rows]]), np.tile(values, 2))
        costs = np.where(np.isnan(both.cost), np.inf, both.cost).reshape(2, -1)
        winners = np.argmin(costs, axis=0) * len(rows) + np.arange(len(rows))
        latest[rows] = both.x[winners]
        return np.asarray(costs.min(axis=0))

    return refit


def _refit_jointly(curves: Curves, x: np.ndarray, k: int) -> Refit:
    lower, upper = (np.array(side) for side in curves.sides())

    def refit(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        lower[:, k] = upper[:, k] = values[0]
        return np.array([fit_jointly(curves.starting(x, (lower, upper))).cost])

    return refit


def _other_curves(curves: Curves, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each curve, the cost of all the others as a quadratic in the shared parameters."""
    joint, shared = fit_jointly(curves.starting(x)), np.array(curves.objective.shared)
    gradient, hessian = np.zeros(x.shape), np.zeros((*x.shape, x.shape[1]))
    slopes, bends = joint.outcome.fields.shared.gradient, joint.outcome.fields.shared.hessian
    gradient[:, shared] = slopes[joint.members].sum(axis=0) - slopes
    hessian[:, shared[:, None], shared] = bends[joint.members].sum(axis=0) - bends
    return x, gradient, hessian


def profile_intervals(
    curves: Curves,
    x: np.ndarray,
    covariance: np.ndarray,
    critical: np.ndarray,
    summary: Summary,
    chosen: np.ndarray,
) -> np.ndarray:
    """The ends, (2, chosen curves, free parameters); infinite where the error bar is."""
    shared, sides = curves.objective.shared, curves.sides()
    ends = np.stack([np.full(x[chosen].shape, -np.inf), np.full(x[chosen].shape, np.inf)])
    others = _other_curves(curves, x) if shared else None
    rise = summary.dispersion * critical**2 / 2
    for k in range(x.shape[1]):
        variance = covariance[:, k, k]
        exact = variance[chosen] == 0
        ends[:, exact, k] = x[chosen[exact], k]
        usable = np.isfinite(variance[chosen]) & np.isfinite(rise[chosen]) & ~exact
        rows = chosen[usable][: 1 if k in shared else None]
        if not len(rows):
            continue
        for side, sign in enumerate((-1, 1)):
            if k in shared:
                refit, cost = _refit_jointly(curves, x, k), np.array([np.nansum(summary.cost)])
            else:
                slope = np.nan_to_num(covariance[rows, k] / variance[rows, None], posinf=0)
                theirs = None if others is None else tuple(a[rows] for a in others)
                refit = _refit_alone(curves.take(rows), x[rows], slope, k, theirs)
                cost = summary.cost[rows]
            reach = sign * critical[rows] * np.sqrt(variance[rows])
            with np.errstate(all="ignore"):
                ends[side, usable, k] = _end(
                    refit, x[rows, k], reach, sides[side][rows, k], cost, rise[rows]
                )
    return ends
