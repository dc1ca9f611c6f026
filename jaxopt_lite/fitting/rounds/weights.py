"""A fit whose weights follow from its answer is repeated until they agree with it.

A `sigma` that is a function of the model is held fixed in each round, which gives the unbiased
estimate of quasi-likelihood. A prior is weighed against the noise that the last round showed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...batches.identity import Probe
from ...core.outcome import Fields, Outcome
from ...core.status import Status
from ...engine.program import Rows
from ..arguments.complex_data import as_complex, halves
from ..curves import Curves, Part
from ..uncertainty.statistics import Fitted, standard_errors
from .pointwise import Pointwise, lazily

_MOST_ROUNDS, _UNDAMPED = 100, 12
_SETTLED = 0.4  # a power of eps, as a share of each error
_ROUNDINGS = 1e3
_FLOOR = 0.02  # of the largest point. The first weights are those of the data, which may be 0


def _sigma_at(sigma: Pointwise, part: Part, values: np.ndarray) -> np.ndarray:
    """0 where it is no size of an error, which the fit then reports."""
    if part.objective.is_complex:
        found = np.concatenate(halves(sigma(part, as_complex(*np.split(values, 2, axis=1)))), 1)
    else:
        found = sigma(part, values)
    return np.where(np.isfinite(found), np.abs(found), 0)


def _sigma_of_data(sigma: Pointwise, part: Part) -> np.ndarray:
    y = np.nan_to_num(part.problem.extra.y.read(slice(None)), nan=0, posinf=0, neginf=0)
    least = _FLOOR * np.abs(y).max(axis=1, keepdims=True)
    found = _sigma_at(sigma, part, np.where(np.abs(y) < least, least, y))
    largest = found.max(axis=1, keepdims=True)
    return np.where(found > 0, found, np.where(largest > 0, largest, 1))


def _sigma_of_model(sigma: Pointwise, curves: Curves, part: Part) -> np.ndarray:
    return _sigma_at(sigma, part, curves.run(part, Fitted).fields.values)


def with_first_weights(part: Part, sigma: Pointwise) -> Part:
    return part.observing(sigma=lazily(part, functools.partial(_sigma_of_data, sigma)))


def _with_scale(curves: Curves, scale: np.ndarray) -> Curves:
    def change(part: Part) -> dict[str, Any]:
        rows = Rows(part.own(scale), curves.precision.dtype)
        return {"prior": part.problem.extra.prior._replace(scale=rows)}

    return curves.observing(change)


def _spread_of_data(part: Part) -> np.ndarray:
    """More than the noise, so that the priors have their say in the first round."""
    y, sigma = (a.read(slice(None)) if isinstance(a, Rows) else a for a in part.problem.extra[:2])
    y = np.ma.masked_invalid(y)
    with np.errstate(all="ignore"):
        centred = (y - y.mean(axis=1, keepdims=True)) / (1 if sigma is None else sigma)
        return np.asarray(np.ma.filled(np.ma.masked_invalid(centred).std(axis=1), 1))


@dataclasses.dataclass(frozen=True)
class Weights:
    sigma: Pointwise | None
    scales_priors: bool

    def at(self, curves: Curves, x: np.ndarray, scale: np.ndarray | None = None) -> Curves:
        """With the weights of these answers, which are computed when they are read."""
        if self.sigma is not None:
            # The thread that reads holds one of its crew's seats, and would wait for another.
            apart = dataclasses.replace(curves.execution.quiet(), crew=None, threads=1)
            runner = dataclasses.replace(curves, parts=(), execution=apart)
            compute = functools.partial(_sigma_of_model, self.sigma, runner)
            answered = iter(curves.starting(x).observing(lambda part: {"sigma": None}).parts)
            curves = curves.observing(lambda part: {"sigma": lazily(next(answered), compute)})
        return curves if scale is None else _with_scale(curves, np.nan_to_num(scale, posinf=1))

    def fit(
        self, curves: Curves, first: Callable[[Curves], Outcome], again: Callable[[Curves], Outcome]
    ) -> Outcome:
        """`again` solves from the start that it is given."""
        curves, scale = curves.in_memory(), None
        if self.scales_priors:
            scale = curves.joined(list(map(_spread_of_data, curves.parts)))
            curves = _with_scale(curves, scale)
        outcome = first(curves)
        fields, anchor = outcome.fields, outcome.fields.x.copy()
        is_joint = bool(curves.objective.shared)
        rows = np.flatnonzero(np.isfinite(fields.sse) | is_joint)
        for turn in range(_MOST_ROUNDS):
            if not len(rows):
                break
            if scale is not None:
                suggested = fields.prior_scale[rows]
                scale[rows] = np.where(np.isfinite(suggested), suggested, scale[rows])
            own = self.at(
                curves.quiet().take(rows), anchor[rows], None if scale is None else scale[rows]
            )
            found = again(own.in_memory().starting(fields.x[rows])).fields
            found = found._replace(
                nit=found.nit + fields.nit[rows], nfev=found.nfev + fields.nfev[rows]
            )
            fields.put(rows, found)
            moves = _moves(found, anchor[rows], None if scale is None else scale[rows])
            anchor[rows] = found.x if turn < _UNDAMPED else (anchor[rows] + found.x) / 2
            rows = rows[np.full(len(rows), moves.any()) if is_joint else moves]
        fields.status[rows[fields.status[rows] == 0]] = Status.MAX_STEPS
        fields.covariance[rows] = np.where(fields.covariance[rows] == 0, 0, np.inf)
        if self.sigma is not None:
            sse = self.at(curves, fields.x).starting(fields.x).compute(Probe).value
            fields.sse[:] = np.where(np.isnan(fields.sse), np.nan, sse)
        return outcome


def _moves(found: Fields, anchor: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    eps = np.finfo(found.x.dtype).eps
    with np.errstate(all="ignore"):
        change, rounding = np.abs(found.x - anchor), _ROUNDINGS * eps * np.abs(anchor)
        moves = np.any(change > eps**_SETTLED * standard_errors(found) + rounding, axis=1)
        if scale is not None:
            is_off = np.abs(found.prior_scale / scale - 1) > eps**_SETTLED
            moves |= is_off & np.any(change > rounding, axis=1)
    return np.asarray(moves & (found.status == 0))
