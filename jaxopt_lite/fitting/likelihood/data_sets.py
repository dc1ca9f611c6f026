"""A batch of data sets that is ready to be fitted, and its answers in the user's terms."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ...core.method import Needs
from ...core.outcome import Fields
from ...engine.program import Program
from ...host.jax_version import has_tracer
from ...intake.arrays import namespace
from ...methods.trust_region import TrustRegion
from ...plan.orthants import Orthants
from ...plan.second_passes import (
    ANOTHER_METHOD,
    DIFFERENCES,
    FINITE_START,
    FORWARD,
    KINKS,
    ONWARD,
    has_default_limits,
)
from ...plan.stages import Plan
from ..fits import Fits, over_all_parameters
from ..objective import with_unknowns
from .ends import Ends
from .objective import Likelihood

_GIVE = 1e-3  # of its error: how far the spring that holds an entry yields


class DataSets(Fits[Likelihood]):
    @property
    def local_plan(self) -> Plan["DataSets"]:
        driver, problem = self.driver, self.problem
        plan: Plan[DataSets] = Plan((FORWARD, DIFFERENCES))
        if is_ours := not has_tracer(problem.limits) and has_default_limits(driver, problem):
            others = (ANOTHER_METHOD, ONWARD) * (driver.method == TrustRegion())
            plan = plan.with_passes(FINITE_START, *others, KINKS)
        if problem.l1 is not None:
            return plan.then(Orthants())
        return plan.then(Ends() if is_ours and problem.sides is None else None)

    def for_comparison(self) -> Self:
        """A Hessian that the method has anyway costs nothing, and spares another kernel."""
        return self.with_objective(shared=(), cost_only=self.driver.method.needs < Needs.HESSIAN)

    def with_first(self, x: np.ndarray) -> Self:
        return self.observing(lambda part: {"first": self.own_rows(part, [x])[0]})

    def compute(self, program: Callable[[Likelihood], Program[Any]]) -> Any:
        """Run a program without iterations."""
        return self.together(lambda part: self.evaluated(part, program(part.objective))).fields

    def as_estimates(self, x: Any) -> Any:
        return self.objective.variables.entries(x)

    def as_variables(self, estimates: Any) -> Any:
        return self.objective.variables.coordinates(estimates)

    def sides_of_estimates(self) -> tuple[Any, Any]:
        lower, upper = map(self.objective.variables.side_of_entries, self.sides(), (0, 1))
        return lower, upper

    def holding(self, k: int, values: np.ndarray, errors: np.ndarray) -> Self:
        variables = self.objective.variables
        if k in variables.plain_places:
            return super().holding(variables.plain_places[k], values, errors)
        is_it = np.arange(len(variables.labels)) == k
        pin = is_it / (_GIVE * errors[:, None]), is_it * values[:, None]
        return self.observing(lambda part: {"pin": self.own_rows(part, pin)})


def in_users_terms(fields: Fields, sets: DataSets) -> Fields:
    """Over the free entries. One that is on a bound is held there, and so has no variance."""
    variables, z, (lower, upper) = sets.objective.variables, fields.x, sets.sides()
    xp, covariance, at_bound = namespace(z), fields.covariance, fields.at_bound
    varied, is_fitted = lower < upper, fields.status[:, None] == 0
    covariance = with_unknowns(xp, covariance, is_fitted | ~varied, varied)
    if variables.is_mapped:
        x, slopes, is_finite = variables.entries(z), variables.slopes(z), xp.isfinite(covariance)
        is_unknown = ~xp.diagonal(is_finite, axis1=1, axis2=2)
        known = ~xp.any(is_unknown[..., None] & (slopes != 0), axis=1)
        moves = xp.any(varied[..., None] & variables.links, axis=1)
        with np.errstate(all="ignore"):
            covariance = slopes.mT @ xp.where(is_finite, covariance, 0) @ slopes
        covariance = with_unknowns(xp, covariance, known & is_fitted, moves)
        z, at_bound = x, variables.on_edge(at_bound, x)
    return fields._replace(
        x=z, covariance=covariance, covariance_unit=xp.ones_like(z), at_bound=at_bound
    )


def finished(names: tuple[str, ...], fields: Fields, sets: DataSets) -> Fields:
    """The fields of a `Fit`, over the entries of these labels."""
    fields, shared = in_users_terms(fields, sets), np.array(sets.objective.shared, int)
    xp, is_flagged = namespace(fields.x), fields.at_bound
    moves = is_flagged | (xp.diagonal(fields.covariance, axis1=1, axis2=2) != 0)
    is_unknown = (is_flagged[..., None] | is_flagged[:, None]) & moves[..., None] & moves[:, None]
    totals = fields.log_likelihood, fields.observations, fields.estimated
    if len(shared) and sets.count:
        members, (lower, upper) = np.isfinite(fields.log_likelihood), sets.sides()
        sums = [a[members].sum(dtype=a.dtype) for a in totals]
        sums[2] += np.sum(lower[:, shared].max(axis=0) < upper[:, shared].min(axis=0))
        totals = tuple(
            np.where(members, total, a).astype(a.dtype) for total, a in zip(sums, totals)
        )
    own = Fields(
        covariance=xp.where(is_unknown, np.inf, fields.covariance),
        log_likelihood=xp.where(xp.isfinite(totals[0]), totals[0], np.nan),
        observations=totals[1],
        estimated=totals[2],
    )
    kept = ("x", "status", "nit", "nfev", "covariance_unit", "dof", "at_bound", "place")
    own = own._replace(**{name: getattr(fields, name) for name in kept})
    return over_all_parameters(names, sets.objective.variables.labels, own, sets)
