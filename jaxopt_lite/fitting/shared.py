"""Parameters that all curves share.

For given shared values each curve is fitted alone, which makes the total cost a function of those
few values. Its gradient and its Hessian, or Gauss and Newton's matrix, are sums over the curves (a
Schur complement), and the usual driver minimises it. Time and memory are linear in the curves.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.bounds import Region
from ..core.control import counter
from ..core.information import INVOLVED, resolved_inverse
from ..core.method import Algorithm, Evaluation, Needs, Point
from ..core.outcome import Fields, Outcome
from ..core.problem import Differentiable, Problem
from ..core.status import Status
from ..engine.driver import Driver
from ..host.fork import refuse_xla_after_fork
from ..methods.trust_region import TrustRegion
from .fits import Fits
from .noise import Moments
from .objective import with_unknowns


@dataclasses.dataclass(frozen=True)
class _Supplied(Differentiable):
    """An objective whose evaluation is made outside, and arrives as its operands."""

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        return problem.operands, counter(1)

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        return Fields()


@functools.cache
def _outer_solver(method: Algorithm) -> tuple[Callable[..., Any], ...]:
    driver = Driver(_Supplied(print), method)
    return jax.jit(driver.start), jax.jit(driver.next_point), jax.jit(driver.step)


class Joint(NamedTuple):
    outcome: Outcome
    cost: float
    members: np.ndarray  # which curves have data that can be fitted


class _Total:
    """The cost of all curves as a function of the shared values."""

    def __init__(self, curves: Fits[Any]) -> None:
        self.curves, self.shared = curves.quiet(), list(curves.objective.shared)
        self.lower, self.upper = (np.array(side) for side in curves.sides())
        self.region = Region(
            self.lower[:, self.shared].max(axis=0), self.upper[:, self.shared].min(axis=0)
        )
        if np.any(self.region.lower > self.region.upper):
            raise ValueError(
                "The bounds of a shared parameter leave no value that suits all curves."
            )
        self.starts = np.clip(curves.given_starts(), self.lower, self.upper)
        self.best: Joint | None = None

    def __call__(self, values: Any) -> tuple[Evaluation, Joint]:
        starts = self.starts
        if self.best is not None:
            # Each curve's own parameters follow the shared ones, to first order.
            fields = self.best.outcome.fields
            drift = np.einsum("k,ckn->cn", values - fields.x[0, self.shared], fields.shared.drift)
            starts = np.where(fields.status[:, None] == 0, fields.x - drift, starts)
        self.lower[:, self.shared] = self.upper[:, self.shared] = values
        outcome = self.curves.starting(starts, (self.lower, self.upper)).refit()
        fields = outcome.fields
        members = self.best.members if self.best else np.isfinite(fields.cost)
        terms = (fields.cost, fields.shared.gradient, fields.shared.hessian)
        sums = [term[members].sum(axis=0, dtype=float).astype(values.dtype) for term in terms]
        joint = Joint(outcome, float(sums[0]) if members.any() else np.nan, members)
        if self.best is None or joint.cost < self.best.cost:
            self.best = joint
        return Evaluation(values.dtype.type(joint.cost), *sums[1:]), joint


def fit_jointly(curves: Fits[Any]) -> Joint:
    refuse_xla_after_fork()
    total, part = _Total(curves), curves.parts[0]
    given = total.starts[:, total.shared]
    usable = given[np.isfinite(given).all(axis=1)]
    x0 = np.median(usable, axis=0) if len(usable) else given[0]
    problem = Problem(x0, total.region, part.problem.limits, None)
    is_squares = curves.objective.squares
    start, next_point, step = _outer_solver(part.driver.method if is_squares else TrustRegion())
    with curves.precision.scope(), np.errstate(all="ignore"):
        run, done = start(problem), False
        while not done:
            evaluation, joint = total(np.asarray(next_point(run, problem)))
            run, done = step(run, problem._replace(operands=evaluation))
        x = np.asarray(run.best.x)
        if not np.array_equal(joint.outcome.fields.x[0, total.shared], x):
            joint = total(x)[1]
        fields = joint.outcome.fields
        if run.status != Status.CONVERGED:
            fields.status[joint.members] = int(run.status)
        fields.nit[:], fields.nfev[:] = run.steps, run.calls
        fields.at_bound[:, total.shared] = (x <= total.region.lower) != (x >= total.region.upper)
        _add_covariance(joint, total, curves)
    return joint


def _add_covariance(joint: Joint, total: _Total, curves: Fits[Any]) -> None:
    """Replace each curve's own covariance by its block of the joint one."""
    fields, members, shared = joint.outcome.fields, joint.members, total.shared
    moving, objective = total.region.lower < total.region.upper, curves.objective
    varied = total.lower < total.upper
    varied[:, shared] = moving
    if not objective.squares:  # a likelihood's errors are those with the bounds held
        varied &= ~fields.at_bound
        moving = varied[0, shared]
    information = fields.shared.information[members].sum(axis=0, dtype=float)
    squares = fields.shared.squares[members].sum(axis=0, dtype=float)
    unit = np.where(moving & (squares > 0), squares**-0.5, 0)
    inverse, vectors, null = resolved_inverse(
        information * np.outer(unit, unit), curves.precision.dtype
    )
    inverse *= np.outer(unit, unit)

    response = -np.nan_to_num(fields.shared.coupling)
    response[:, :, shared] = np.eye(len(shared))
    own = fields.covariance
    own_variance = np.diagonal(own, axis1=1, axis2=2)
    scaled = response * unit[:, None]
    along_null = np.sum(np.einsum("kj,ckn->cjn", vectors[:, null], scaled) ** 2, axis=1)
    known = np.isfinite(own_variance) & (
        along_null <= INVOLVED * (own_variance + np.sum(scaled**2, axis=1))
    )
    known &= fields.status[:, None] == 0
    known[:, shared] &= unit > 0

    dof = fields.dof[members].sum() - np.sum(~null)
    if dof < 0 and objective.squares:
        fields.status[members], known[:] = Status.TOO_FEW_POINTS, False
    variance = 1
    if objective.squares:
        variance = objective.variance(np, Moments(*fields.shared.moments[members].sum(axis=0)), dof)
    covariance = variance * (own + np.einsum("ckn,ckm->cnm", response, inverse @ response))
    own[...] = with_unknowns(np, covariance, known, varied)
    fields.dof[:] = np.where(members, max(dof, 0), 0)
    if fields.unknown_noise is not None:
        fields.unknown_noise[:] = (fields.status == 0) & (dof > 0) & np.isinf(variance)
