"""A likelihood's values at given points: for a checkpoint, and to check its trace."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...batches.identity import probe_sums
from ...core.outcome import Fields
from ...core.problem import Problem
from ...core.status import Status
from ...engine.program import Once
from ...functions.check import Check
from ...functions.reference import row_of
from .objective import Likelihood


@dataclasses.dataclass(frozen=True)
class LogLikelihood(Once[Array]):
    objective: Likelihood

    def compute(self, problem: Problem) -> Array:
        objective, observed = self.objective, problem.extra
        outputs = objective.outputs(problem.region.clip(problem.x0), problem)
        return jnp.sum(objective.terms.weighted(jnp, outputs, observed.y, observed.weights))


@dataclasses.dataclass(frozen=True)
class Sums(Once[Array]):
    """As `Probed.sums`, over the terms and the constraints."""

    objective: Likelihood

    def compute(self, problem: Problem) -> Array:
        return probe_sums(self.objective.outputs(problem.region.clip(problem.x0), problem))


class LikelihoodCheck(Check):
    """It compares the log-likelihood, which has no priors and no penalty in it."""

    def _seen(self, fields: Fields, place: int, row: int) -> np.ndarray | None:
        if fields.status[place] in (Status.TOO_FEW_POINTS, Status.MASKED):
            return None
        return super()._seen(fields._replace(fun=fields.log_likelihood), place, row)

    def _penalty(self, row: int, x: np.ndarray) -> float:
        return 0.0

    def _measured(self, row: int, values: np.ndarray, length: int) -> tuple[np.ndarray, float]:
        objective: Any = self.driver.objective
        y, weights = self.problem.extra.y, self.problem.extra.weights
        weights = None if weights is None else row_of(weights, row)
        terms = objective.terms.weighted(np, values, row_of(y, row), weights)
        found = np.append(terms.sum(), values[objective.terms.size :])[:length]
        return found, float(np.abs(np.where(np.isfinite(terms), terms, 0)).sum())
