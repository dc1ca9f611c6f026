"""The checks of a fit's traces against what Python computes, before its solve and after."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batches.execution import Execution
from ..batches.identity import probe_rows, probe_waves
from ..core.outcome import Fields
from ..core.problem import Problem
from ..engine.program import Once
from ..functions.check import Check, check_values
from ..functions.extremes import extreme_rows
from ..functions.prepare import Prepared
from ..functions.reference import row_of
from ..plan.in_place import on_host
from ..plan.task import with_objective
from .curves import CurvePart, Curves
from .model import present_points
from .nlp.solver import NlpValues, without_nlp
from .objective import CurveObjective
from .orthogonal import with_slopes
from .setup import PreparedPart

_NUDGE, _COUPLED = 0.05, 1e-2


def check_at_starts(prepared: Sequence[PreparedPart], execution: Execution) -> None:
    """It saves a batch from being solved in vain. The answers are checked anyway."""
    for part, model, _ in prepared:
        if not model.is_recalled or part.count > 1:
            _check_of(part, model, execution).at_starts(part.count)


def check_at_answers(
    prepared: Sequence[PreparedPart], curves: Curves, fields: Fields, free: list[int]
) -> None:
    """`curves` have the weights of these answers."""

    def answers(part: CurvePart, rows: list[int]) -> Fields:
        own = rows if part.members is None else part.members[rows].tolist()
        seen = on_host(Fields(x=fields.x, status=fields.status, sse=fields.sse), own)
        # A likelihood that is not finite says nothing of the model, and has a check of its own.
        status = seen.status * (not part.objective.has_likelihood)
        return seen._replace(x=seen.x[:, free], status=status)

    def extremes(part: CurvePart) -> list[int]:
        return extreme_rows(part.own(fields.x), part.own(fields.status))

    for part, (_, model, nlp) in zip(curves.parts, prepared):
        check = _check_of(part, model, curves.execution)
        of_part = functools.cache(functools.partial(extremes, part))
        if not part.objective.is_orthogonal:
            check.at_answers(part.count, functools.partial(answers, part), of_part)
        elif check.reference is not None and part.count:
            rows = [*check.reference.starts, *of_part()]
            check.at_points(rows, answers(part, rows).x, part.count)
        if nlp is not None and nlp.reference is not None and part.count:
            x = answers(part, rows := [*nlp.reference.starts, *of_part()]).x
            probed = Curves([part.take(np.array(rows))], curves.precision, curves.execution.local())
            found = probed.starting(x).compute(NlpValues)
            check_values(nlp.reference, dict(zip(rows, found)), dict(zip(rows, x)))


def _check_of(part: CurvePart, prepared: Prepared, execution: Execution) -> Check:
    part = without_nlp(part)
    part = dataclasses.replace(part, driver=with_objective(part.driver, is_orthogonal=False))
    observed, predictors = part.problem.extra, part.problem.operands.predictors

    @functools.cache
    def observations(row: int) -> tuple[np.ndarray, Any, np.ndarray]:
        y = row_of(observed.y, row)
        sigma = 1 if observed.sigma is None else row_of(observed.sigma, row)
        return (
            y,
            sigma,
            present_points(y, [row_of(x, row) for x in predictors], 1 + part.objective.is_complex)
            & (sigma < np.inf),
        )

    def residuals(row: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, sigma, present = observations(row)
        both = np.where(present, np.array([values - y, y]) / sigma, 0)
        errors, data = both if observed.whitening is None else both @ observed.whitening.T
        return errors, data

    return Check(prepared.reference, part.driver, part.problem, execution, residuals)


@dataclasses.dataclass(frozen=True)
class _Coupling(Once[Array]):
    """The share of the residuals' change that their own predictors do not explain."""

    curve: CurveObjective

    def compute(self, problem: Problem) -> Array:
        x = problem.region.clip(problem.x0 * (1 + _NUDGE) + _NUDGE * (problem.x0 == 0))
        residuals, shape = self.curve.shifted(x, problem)
        zeros, waves = jnp.zeros(shape, x.dtype), probe_waves(shape[0] + 1, shape[1])[1:]
        own, moved = (
            with_slopes(function, zeros, is_exact=False)[1]
            for function in (residuals, lambda shifts: residuals(shifts * waves))
        )
        return jnp.max(jnp.abs(moved - own * waves)) / jnp.max(jnp.abs(own))


def check_pointwise(curves: Curves) -> None:
    if curves.objective.is_orthogonal and curves.count and not curves.precision.traced:
        shares = curves.quiet().take(probe_rows(curves.count)[::8]).compute(_Coupling)
        if np.any(shares > _COUPLED):
            raise ValueError(
                "sigma_x needs a model whose value at a point depends on that point's predictors "
                "alone, but this one mixes the points, as a sum or a convolution along x does."
            )
