"""The ends of a likelihood's searches, judged on its own scale, which is that of its errors.

Toward a bound a model often becomes another, as a negative binomial becomes a Poisson. Its terms
then cancel, and its derivatives lose their digits long before its values do. So a search stays a
little inside its bounds, and values decide what lies beyond.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.outcome import Fields, Outcome
from ...core.problem import Problem
from ...core.status import Status
from ...engine.program import Once
from ...plan.second_passes import ANOTHER_METHOD, KINKS, ONWARD, is_open, without_doubts
from ...plan.stages import Plan, Stage
from ...plan.verdict.ends import continued, reach_of
from .objective import Likelihood

_NO_GAIN = 5e-5  # of a log-likelihood: that of a step of a hundredth of an error
_AT_REST, _LOOK = 1e-3, 0.03  # errors: Newton's step at an end, and how far it is looked around
_LOPSIDED = 0.1  # of the rises to both sides
# Shares of the way from a bound to the start: how far a search stays inside, how near it must
# come to be tried there, and the places that it is then compared with.
_INSIDE, _NEAR = 1e-8, 1e-4
_GIVING_WAY = (0.7, 0.3, 0.03)
_LADDER = tuple(10 ** np.arange(-7, -0.9, 0.5))
# Multiples of the way that a variable has come: back to its start, and onward.
_BACK, _ONWARD = 0.5 ** np.arange(1, 12) - 1, (1.0, 4.0, 16.0)
_ENDED = Status.CONVERGED, Status.STALLED, Status.FLAT, Status.MAX_STEPS
# A gain so near a bound, with no summit to show for it, is a density shrinking to a point.
_SPIKE = 1.0
_UNKNOWN = 10  # an error, in sizes of its parameter


@dataclasses.dataclass(frozen=True)
class _Costs(Once[Array]):
    """At the points that `Problem.aux` holds."""

    objective: Likelihood

    def compute(self, problem: Problem) -> Array:
        costs: Array = lax.map(
            lambda x: self.objective.value(problem.region.clip(x), problem), problem.aux[0]
        )
        return jnp.where(jnp.isnan(costs), np.inf, costs)


def _rises(sets: Any, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Of the cost, for steps of shape (data sets, ..., variables)."""
    points = (
        np.insert(np.nan_to_num(steps).reshape(len(x), -1, x.shape[1]), 0, 0, axis=1) + x[:, None]
    )
    costs = sets.changed(lambda part: part.having(aux=sets.own_rows(part, [points]))).compute(
        _Costs
    )
    return np.reshape(costs[:, 1:] - costs[:, :1], steps.shape[:-1])


def _errors(fields: Fields) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("ckk->ck", fields.covariance)))


def _accept_summits(sets: Any, fields: Fields) -> None:
    """Those of the open ends that are, as far as a fraction of an error can tell."""
    is_over = np.isin(fields.status, (Status.CONVERGED, Status.STALLED))
    if fields.grad is not None:
        is_over &= (
            np.einsum("cj,cjk,ck->c", fields.grad, fields.covariance, fields.grad) <= _AT_REST**2
        )
    if fields.grad is None or not len(rows := np.flatnonzero(is_over & is_open(fields))):
        return
    own = fields.take(rows)
    steps = _LOOK * own.covariance / _errors(own)[..., None]
    rises = _rises(sets.take(rows), own.x, np.stack([steps, -steps], axis=2))
    is_even = np.abs(rises[..., 0] - rises[..., 1]) < _LOPSIDED * rises.sum(axis=2)
    is_even &= (rises.min(axis=2) > _NO_GAIN) & (rises.max(axis=2) < np.inf)
    # Neither a bound nor a flat direction may hide a way on.
    is_held = (_errors(own) == 0) & ~own.at_bound
    is_pressed = own.at_bound & (np.where(own.x <= sets.sides()[0][rows], 1, -1) * own.grad > 0)
    accepted = rows[np.all(is_even | is_held | is_pressed, axis=1)]
    fields.status[accepted] = fields.doubt[accepted] = 0


def _mark_limits(sets: Any, fields: Fields, first: np.ndarray) -> None:
    """Where a likelihood is as near its limit as rounding allows, no derivative shows that."""
    lower, upper = sets.sides()
    ways = fields.x - np.clip(first, lower, upper)
    runs_off = ~(_errors(fields) < _UNKNOWN * reach_of(np, fields.x, first, lower, upper))
    runs_off &= np.isinf(np.where(ways > 0, upper, lower)) & np.isin(fields.status, _ENDED)[:, None]
    if len(rows := np.flatnonzero(runs_off.any(axis=1))):
        steps = np.array([-1, *_BACK, *_ONWARD])[:, None] * (ways * runs_off)[rows, None]
        rises = _rises(sets.take(rows), fields.x[rows], steps)
        is_limit = (rises[:, 0] > _NO_GAIN) & np.all(rises >= -_NO_GAIN, axis=1)
        is_limit &= np.all(rises[:, -len(_ONWARD) :] <= _NO_GAIN, axis=1)
        fields.status[rows[is_limit]] = Status.RUNS_OFF


@dataclasses.dataclass(frozen=True)
class Ends(Stage[Any]):
    """What it cannot settle goes through the whole plan, and gets the usual verdict."""

    in_lanes = "skipped"

    def solve(self, sets: Any, inner: Plan[Any]) -> Outcome:
        if not sets.count or sets.objective.cost_only:
            return inner.solve(sets)
        passes = tuple(p for p in inner.passes if p not in (ANOTHER_METHOD, ONWARD, KINKS))
        quick, (lower, upper) = Plan[Any](passes, verdict=False), sets.sides()
        first = np.clip(sets.gathered(lambda problem: problem.extra.first), lower, upper)
        with np.errstate(all="ignore"):
            ways = np.nan_to_num([first - lower, first - upper], posinf=0, neginf=0)
            outcome = quick.solve(_inset(sets, sets.given_starts(), ways, _INSIDE))
            fields, sets = outcome.fields, sets.quiet()
            is_first = np.all(np.clip(sets.given_starts(), lower, upper) == first, axis=1)
            if len(rows := np.flatnonzero(is_first & _inward(sets, fields.x, ways).any(axis=1))):
                own = _gradually(sets.take(rows), quick, fields.take(rows), ways[:, rows])
                fields.put(rows, own)
            inward = _inward(sets, fields.x, ways)
            is_near = np.any(inward != 0, axis=1) & np.isfinite(fields.cost)
            if len(rows := np.flatnonzero(is_near)):
                fields.put(
                    rows, _on_bounds(sets.take(rows), quick, fields.take(rows), inward[rows])
                )
            if len(rows := np.flatnonzero(is_open(fields) & ~is_near)):
                _accept_summits(sets.take(rows), own := fields.take(rows))
                fields.put(rows, own)
            _mark_limits(sets, fields, first)
            is_left = (
                is_open(fields) & np.isfinite(fields.cost) & (fields.status != Status.RUNS_OFF)
            )
            outcome = without_doubts(outcome)
            if len(rows := np.flatnonzero(is_left)):
                own = inner.solve(sets.take(rows)).fields
                _mark_limits(sets.take(rows), own, first[rows])
                is_spike = (_inward(sets.take(rows), own.x, ways[:, rows]) != 0) & ~own.at_bound
                is_spike = np.any(is_spike & ~(_errors(own) < np.inf), axis=1)
                own.status[is_spike & (own.cost < fields.cost[rows] - _SPIKE)] = Status.UNBOUNDED
                outcome.fields.put(rows, own)
        return outcome


def _inset(sets: Any, x: np.ndarray, ways: np.ndarray, share: float) -> Any:
    """`ways` lead from the lower and the upper bounds to the start."""
    if not sets.problem.region.bounded:
        return sets
    lower, upper = sets.sides()
    return sets.starting(x, (lower + share * ways[0], upper + share * ways[1]))


def _inward(sets: Any, x: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """The way of each variable that is near a bound, and 0 for the others."""
    is_near = (x - np.array(sets.sides())) / ways <= _NEAR
    return np.where(is_near[0] & (ways[0] > 0), ways[0], np.where(is_near[1], ways[1], 0))


def _gradually(sets: Any, plan: Plan[Any], fields: Fields, ways: np.ndarray) -> Fields:
    """A long first step may land on a lesser maximum, where a part of the model is switched off.

    So the search is made again within bounds that give way by degrees, and the higher end stands.
    """
    found, x = fields, sets.given_starts()
    for share in (*_GIVING_WAY, _INSIDE):
        found = continued(found, plan.solve(_inset(sets, x, ways, share)).fields)
        x = found.x
    is_better = found.cost < fields.cost - _NO_GAIN
    fields.put(is_better, found.take(is_better))
    return fields._replace(nit=found.nit, nfev=found.nfev)


def _on_bounds(sets: Any, plan: Plan[Any], fields: Fields, inward: np.ndarray) -> Fields:
    """The others are fitted with some variables held. `inward` leads from their bounds."""
    (lower, upper), is_held = sets.sides(), inward != 0
    # A row for each variable that is held, and zeros where a data set has fewer than another.
    places = np.argsort(~is_held, axis=1, kind="stable")[:, : is_held.sum(axis=1).max()]
    each = (places[..., None] == np.arange(inward.shape[1])) & is_held[:, None]
    bounds = np.where(inward > 0, lower, upper)
    x = np.where(is_held, bounds + _INSIDE * inward, fields.x)
    # A variable stays inside where the likelihood has no value on its bound.
    last_steps = _rises(sets, x, each * np.where(is_held, bounds - x, 0)[:, None])
    is_inside = ~(np.abs(last_steps) < np.inf)
    x = np.where(np.any(each & ~is_inside[..., None], axis=1), bounds, x)
    held = sets.starting(x, (np.where(is_held, x, lower), np.where(is_held, x, upper)))
    found = continued(fields, plan.solve(held).fields)
    _accept_summits(held, found)
    ladder = np.array(_LADDER)[:, None] * (each * inward[:, None])[:, :, None]
    rises = _rises(sets, found.x, ladder)
    stands = ~is_open(found) & (found.cost <= fields.cost + _NO_GAIN)
    stands &= np.all(rises >= -_NO_GAIN, axis=(1, 2)) & np.all(
        rises.max(axis=2) > _NO_GAIN, axis=1, where=each.any(axis=2)
    )
    stands &= np.all(rises[..., 0] <= _NO_GAIN, axis=1, where=is_inside)
    count = is_held.sum(axis=1, dtype=np.int32)
    counts = {"estimated": found.estimated + count, "dof": np.maximum(found.dof - count, 0)}
    found = found._replace(at_bound=found.at_bound | is_held, **counts)
    # An end that is only near a bound stands as it is, if it needs no verdict.
    is_on_inset = np.any(is_held & fields.at_bound, axis=1)
    fields.status[is_on_inset & (fields.status == 0)] = Status.STALLED
    is_better = stands & (is_open(fields) | (found.cost < fields.cost))
    fields.put(is_better, found.take(is_better))
    return fields
