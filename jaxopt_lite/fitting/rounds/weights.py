"""A fit whose weights follow from its answer is repeated until they agree with it.

A `sigma` that is a function of the model is held fixed in each round, which gives the unbiased
estimate of quasi-likelihood. A prior is weighed against the noise that the last round showed.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...batches.identity import Probe
from ...core.outcome import Fields, Outcome
from ...core.problem import Problem
from ...core.status import Status
from ...engine.program import Rows
from ...intake.arrays import namespace
from ...plan.implicit import Stationary
from ...plan.several_starts import SeveralStarts
from ...plan.stages import Plan, Stage
from ..curves import CurvePart, Curves
from ..knots import BeyondKnots
from ..starting.fitting import FoundStarts
from ..uncertainty.statistics import FittedValues, standard_errors
from .outputs import PerOutput
from .pointwise import AtPoints, OfPoints, lazily

_MOST_ROUNDS, _UNDAMPED = 100, 12
_SETTLED = 0.4  # a power of eps, as a share of each error
_ROUNDINGS = 1e3
_FLOOR = 0.02  # of the largest point. The first weights are those of the data, which may be 0


def _as_size(found: Any) -> Any:
    """0 where it is no size of an error, which the fit then reports."""
    xp = namespace(found)
    return xp.where(xp.isfinite(found), abs(found), 0)


def _sigma_of_data(sigma: OfPoints, part: CurvePart) -> np.ndarray:
    y = np.nan_to_num(part.problem.extra.y.read(slice(None)), nan=0, posinf=0, neginf=0)
    least = _FLOOR * np.abs(y).max(axis=1, keepdims=True)
    values = 0 * y if isinstance(sigma, PerOutput) else np.where(np.abs(y) < least, least, y)
    found = _as_size(sigma(part, values))
    largest = found.max(axis=1, keepdims=True)
    return np.where(found > 0, found, np.where(largest > 0, largest, 1))


def _sigma_of_model(sigma: OfPoints, curves: Curves, part: CurvePart) -> np.ndarray:
    return np.asarray(_as_size(sigma(part, curves.run(part, FittedValues).fields.values)))


def with_first_weights(part: CurvePart, sigma: OfPoints) -> CurvePart:
    return part.observing(sigma=lazily(part, functools.partial(_sigma_of_data, sigma)))


def _with_scale(curves: Curves, scale: np.ndarray) -> Curves:
    def change(part: CurvePart) -> dict[str, Any]:
        rows = Rows(part.own(scale), curves.precision.dtype)
        return {"prior": part.problem.extra.prior._replace(scale=rows)}

    return curves.observing(change)


def _spread_of_data(part: CurvePart) -> np.ndarray:
    """More than the noise, so that the priors have their say in the first round."""
    y, sigma = (a.read(slice(None)) if isinstance(a, Rows) else a for a in part.problem.extra[:2])
    y = np.ma.masked_invalid(y)
    with np.errstate(all="ignore"):
        centred = (y - y.mean(axis=1, keepdims=True)) / (1 if sigma is None else sigma)
        return np.asarray(np.ma.filled(np.ma.masked_invalid(centred).std(axis=1), 1))


@dataclasses.dataclass(frozen=True)
class Reweighted(Stage[Curves]):
    sigma: OfPoints | None
    scales_priors: bool

    @property
    def option(self) -> str:  # type: ignore[override]
        return (
            "sigma='per_output'"
            if isinstance(self.sigma, PerOutput)
            else "A function as sigma"
            if self.sigma
            else "A prior without absolute_sigma=True"
        )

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

    def solve(self, curves: Curves, inner: Plan[Curves]) -> Outcome:
        if not curves.count:
            return inner.solve(curves)
        if (sigma := self.sigma) and curves.problem.extra.sigma is None:
            curves = curves.changed(lambda part: with_first_weights(part, sigma))
        curves, scale = curves.in_memory(), None
        if self.scales_priors:
            scale = curves.joined(list(map(_spread_of_data, curves.parts)))
            curves = _with_scale(curves, scale)
        outcome, again = inner.solve(curves), inner.without(SeveralStarts, FoundStarts)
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
            found = again.solve(own.in_memory().starting(fields.x[rows])).fields
            # Later weights differ little, and a fit must not hop to and fro between two minima.
            again = again.without(BeyondKnots)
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

    def equations(
        self, objective: Any, problem: Problem, at: Fields, inner: Plan[Curves]
    ) -> Stationary:
        """The weights follow the answer, though they are constants to its gradient."""
        observed = problem.extra
        if isinstance(self.sigma, PerOutput):
            observed = observed._replace(
                sigma=self.sigma.sizes(observed.y - objective.model(at.x, problem))
            )
        elif self.sigma:
            values = problem._replace(aux=objective.model(at.x, problem))
            observed = observed._replace(
                sigma=_as_size(AtPoints(objective.pointwise).compute(values))
            )

        def scaled(scale: Array | None) -> Stationary:
            prior = observed.prior and observed.prior._replace(scale=scale)
            own = problem._replace(extra=observed._replace(prior=prior))
            return inner.equations(objective, own, at)

        if (scale := at.prior_scale) is None:
            return scaled(None)
        # The scale is a fixed point, and a step of Newton's from there has its derivative.
        suggested, slope = jax.jvp(
            lambda s: scaled(s).concluded(at).prior_scale, (scale,), (jnp.ones_like(scale),)
        )
        return scaled(scale + (suggested - scale) / (1 - slope))


def _moves(found: Fields, anchor: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    eps = np.finfo(found.x.dtype).eps
    with np.errstate(all="ignore"):
        change, rounding = np.abs(found.x - anchor), _ROUNDINGS * eps * np.abs(anchor)
        moves = np.any(change > eps**_SETTLED * standard_errors(found) + rounding, axis=1)
        if scale is not None:
            is_off = np.abs(found.prior_scale / scale - 1) > eps**_SETTLED
            moves |= is_off & np.any(change > rounding, axis=1)
    return np.asarray(moves & (found.status == 0))
