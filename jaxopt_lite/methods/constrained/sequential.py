"""Sequential unconstrained minimisation: minimise f + P by an inner method, raise r, and repeat.

Choose it over SQP where iterates must stay feasible, or with an inner method that needs no
derivatives. One step is one whole inner solve.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import convergence
from ...core.constraints import Sides, is_feasible, lagrangian_gradient, violation
from ...core.control import choose, counter, epsilon, first_status, flag, where
from ...core.linalg import dot
from ...core.method import Algorithm, Context, Evaluation, Needs, Point, Report, WithConstraints
from ...core.status import RUNNING, Status
from ..named import MINIMIZERS
from .optimality import optimality

# Too weak a penalty may leave the subproblem unbounded. An infeasible iterate this many times
# further out than the round began shows it, well before the driver would end the whole solve.
_DIVERGED = 1e10
_FIRST_WEIGHT = 10  # in scaled units, so that the constraints outweigh f from the start
# The largest r, as a power of eps. Past it the violation, about 1/r, or the inverse barrier's
# slack, about 1/sqrt(r), is below rounding.
_PENALTY_LIMIT_POWER, _BARRIER_LIMIT_POWER = -1.2, -2.5
# If a round divides the violation by this, the multipliers are converging and r may stay.
_ENOUGH_PROGRESS = 4


class PenaltyTerms(NamedTuple):
    """P for each constraint, with its first two derivatives by the constraint's value."""

    value: Array
    slope: Array
    curvature: Array


class Round(NamedTuple):
    """One subproblem, in units in which f changes by `size` and the constraints by `scales`."""

    weight: Array  # r
    estimates: Array  # of the multipliers, for the augmented Lagrangian
    size: Array
    scales: Array


class SequenceState(NamedTuple):
    """`point` changes only between rounds; within one, the iterate is that of `inner`."""

    trial: Array
    point: Point
    multipliers: Array
    inner: Any
    round: Round
    between: Array  # the trial is where the inner method ended
    inner_status: Array
    steps: Array  # of the inner method in this round
    origin: Array  # the inner method's first value
    span: Array  # as in `Context`, for f + P


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sequential(WithConstraints):
    inner: Any = "trust-region"
    weight: float | None = None
    growth: float = 10.0

    def __post_init__(self) -> None:
        inner = MINIMIZERS.get(self.inner.lower()) if isinstance(self.inner, str) else self.inner
        if not isinstance(inner, Algorithm) or isinstance(inner, WithConstraints):
            raise ValueError(
                f"inner must be a method object or one of {', '.join(MINIMIZERS)}; got "
                f"{self.inner!r}."
            )
        object.__setattr__(self, "inner", inner)
        if not (self.weight is None or self.weight > 0) or not self.growth >= 1:
            raise ValueError(f"weight must be positive or None, and growth at least 1; got {self}.")

    @property
    def needs(self) -> Needs:
        needs: Needs = self.inner.needs
        return needs

    @property
    def without_constraints(self) -> Algorithm:
        inner: Algorithm = self.inner
        return inner

    def default_steps(self, size: int) -> int:
        return 200

    @abc.abstractmethod
    def _terms(
        self, values: Array, sides: Sides, weight: Array, estimates: Array
    ) -> PenaltyTerms: ...

    def _must_grow(self, before: Array, now: Array) -> Array:
        """Whether r is raised, given the violation after the last two rounds."""
        return flag(True)

    def _scaled_terms(self, round: Round, values: Array, context: Context) -> PenaltyTerms:
        scales, size = round.scales, round.size
        sides = Sides(context.sides.lower / scales, context.sides.upper / scales)
        terms = self._terms(values / scales, sides, round.weight, round.estimates * scales / size)
        return PenaltyTerms(
            value=size * terms.value,
            slope=size * terms.slope / scales,
            curvature=size * terms.curvature / scales**2,
        )

    def weigh(self, state: SequenceState, constraints: Array, context: Context) -> Array:
        slope = self._scaled_terms(state.round, constraints, context).slope
        return where(jnp.isfinite(slope) & ~context.first, slope, 0)

    def _merit(self, round: Round, evaluation: Evaluation, context: Context) -> Evaluation:
        terms = self._scaled_terms(round, evaluation.constraints, context)
        jacobian = evaluation.jacobian
        value, gradient, hessian = evaluation.value + jnp.sum(terms.value), None, None
        finite = jnp.isfinite(value + jnp.sum(terms.slope + terms.curvature))
        if jacobian is not None:
            gradient = where(finite, lagrangian_gradient(evaluation, terms.slope), 0)
        if evaluation.hessian is not None:
            hessian = where(
                finite,
                evaluation.hessian + dot((jacobian.T * terms.curvature)[:, None], jacobian.T),
                0,
            )
        return Evaluation(value=where(finite, value, np.inf), gradient=gradient, hessian=hessian)

    def init(self, start: Point, context: Context) -> SequenceState:
        zeros, zero = start.evaluation.constraints, jnp.zeros_like(start.value)
        inner = self.inner.init(Point(start.x, Evaluation(*start.evaluation[:3])), context)
        round = Round(
            weight=zero + (self.weight or 1), estimates=zeros, size=zero + 1, scales=zeros + 1
        )
        return SequenceState(
            trial=start.x,
            point=start,
            multipliers=zeros,
            inner=inner,
            round=round,
            between=flag(True),
            inner_status=counter(),
            steps=counter(),
            origin=zero,
            span=zero,
        )

    def step(
        self, state: SequenceState, evaluation: Evaluation, context: Context
    ) -> tuple[SequenceState, Report]:
        begins, tried = state.between, Point(state.trial, evaluation)
        point = choose(begins & (context.first | (evaluation.value < np.inf)), tried, state.point)
        reach = convergence.reach(point.x, context)
        estimates = self._scaled_terms(state.round, point.evaluation.constraints, context).slope
        round = self._current_round(state, point, estimates, reach, context)
        merit = self._merit(round, evaluation, context)

        after, report = self._inner_step(state._replace(point=point, round=round), merit, context)
        after = self._end_round_if_over(after, report, tried, reach, context)

        fitted, solved = optimality(point, estimates, state.inner_status, reach, context)
        finished = begins & ~context.first
        multipliers = where(finished, where(solved, fitted, estimates), state.multipliers)
        status = self._status(after, begins, finished & solved, merit, context)
        return after._replace(multipliers=multipliers), Report(accepted=begins, status=status)

    def _current_round(
        self, state: SequenceState, point: Point, estimates: Array, reach: Array, context: Context
    ) -> Round:
        """The subproblem to which this evaluation belongs."""
        before, now = (
            violation(p.evaluation.constraints, context.sides) for p in (state.point, point)
        )
        grows = self._must_grow(before, now) | (state.inner_status == Status.UNBOUNDED)
        raised = state.round._replace(
            weight=state.round.weight * where(grows, self.growth, jnp.ones_like(now)),
            estimates=estimates,
        )
        first = self._first_round(state.round, point, reach, context)
        return choose(context.first, first, choose(state.between, raised, state.round))

    def _inner_step(
        self, state: SequenceState, merit: Evaluation, context: Context
    ) -> tuple[SequenceState, Report]:
        """One step on f + P. Between rounds the inner method starts afresh."""
        begins = state.between
        origin = where(begins, merit.value, state.origin)
        span = jnp.maximum(
            state.span, where(merit.value < np.inf, jnp.abs(merit.value - origin), 0)
        )
        own = context._replace(first=begins, span=span)
        blank = merit._replace(value=jnp.full_like(origin, np.inf))
        fresh = self.inner.init(Point(state.trial, blank), own)
        inner, report = self.inner.step(choose(begins, fresh, state.inner), merit, own)
        steps = where(begins, 0, state.steps + report.accepted)
        return state._replace(inner=inner, steps=steps, origin=origin, span=span), report

    def _end_round_if_over(
        self, state: SequenceState, report: Report, tried: Point, reach: Array, context: Context
    ) -> SequenceState:
        """Name the next trial. A round that diverged is void, and the next begins where it did."""
        inner = state.inner
        diverged = jnp.any(jnp.abs(inner.point.x) > _DIVERGED * jnp.maximum(reach, 1))
        diverged &= ~is_feasible(tried, context)
        inner_status = first_status(
            (diverged, Status.UNBOUNDED),
            (report.status != RUNNING, report.status),
            (state.steps >= self.inner.default_steps(len(reach)), Status.MAX_STEPS),
        )
        ended = inner_status != RUNNING
        trial = where(ended, where(diverged, state.point.x, inner.point.x), inner.trial)
        return state._replace(trial=trial, between=ended, inner_status=inner_status)

    def _status(
        self,
        state: SequenceState,
        begins: Array,
        solved: Array,
        merit: Evaluation,
        context: Context,
    ) -> Array:
        power = _BARRIER_LIMIT_POWER if self.stays_inside else _PENALTY_LIMIT_POWER
        exhausted = (state.round.weight > epsilon(merit.value) ** power) & begins
        feasible = is_feasible(state.point, context)
        return first_status(
            (context.first & (merit.value == np.inf), Status.INFEASIBLE_START),
            (solved, Status.CONVERGED),
            (exhausted, where(feasible, counter(Status.STALLED), int(Status.INFEASIBLE))),
        )

    def _first_round(self, round: Round, point: Point, reach: Array, context: Context) -> Round:
        if self.weight is not None:
            return round
        size, scales = jnp.abs(point.value), jnp.abs(point.evaluation.constraints)
        if point.gradient is not None:
            size = dot(jnp.abs(point.gradient), reach)
            scales = dot(jnp.abs(point.evaluation.jacobian), reach)
        return round._replace(
            weight=round.weight * _FIRST_WEIGHT,
            size=where(size > 0, size, 1),
            scales=where(scales > 0, scales, 1),
        )


class Penalty(Sequential):
    """The method `"penalty"`: minimise f + r sum v^2 over the violations v, for a rising r.

    Any start will do, and the iterates are infeasible. One step is one whole inner solve.

    Args:
        inner: the unconstrained method, by name or as an object.
        weight: the first r, in the problem's own units. By default f and the constraints are
            scaled by their gradients at the start.
        growth: the factor by which r is raised.

    References:
        Fiacco and McCormick (1968), Nonlinear Programming, Wiley.

    Example:
        >>> f, disc = lambda x: -x[0] - x[1], jl.Constraint(lambda x: x @ x, upper=2)
        >>> found = jl.minimize(f, [0, 0], constraints=[disc], method=jl.Penalty())
        >>> print(found.x.round(3))
        [1. 1.]
    """

    def _terms(self, values: Array, sides: Sides, weight: Array, estimates: Array) -> PenaltyTerms:
        excess = sides.excess(values)
        return PenaltyTerms(
            value=weight * excess**2,
            slope=2 * weight * excess,
            curvature=2 * weight * _binds(excess, sides),
        )


class AugmentedLagrangian(Sequential):
    """The method `"augmented-lagrangian"`. Options as `Penalty`; r grows only while it must.

        minimise f + r sum v^2 / 2,  where v is the violation of c + m / r;  then m+ = r v

    The shift by the multipliers m lets the constraints c be met while r stays finite.

    References:
        Hestenes (1969), Journal of Optimization Theory and Applications 4, 303-320.

    Example:
        >>> f, disc = lambda x: -x[0] - x[1], jl.Constraint(lambda x: x @ x, upper=2)
        >>> found = jl.minimize(f, [0, 0], constraints=[disc], method=jl.AugmentedLagrangian())
        >>> print(found.x.round(3))
        [1. 1.]
    """

    def _terms(self, values: Array, sides: Sides, weight: Array, estimates: Array) -> PenaltyTerms:
        excess = sides.excess(values + estimates / weight)
        return PenaltyTerms(
            value=weight * excess**2 / 2,
            slope=weight * excess,
            curvature=weight * _binds(excess, sides),
        )

    def _must_grow(self, before: Array, now: Array) -> Array:
        return now > before / _ENOUGH_PROGRESS


def _binds(excess: Array, sides: Sides) -> Array:
    return jnp.logical_or(excess != 0, sides.lower == sides.upper).astype(excess.dtype)


class _Barrier(Sequential):
    stays_inside = True

    @abc.abstractmethod
    def _of_slack(self, slack: Array) -> PenaltyTerms: ...

    def _terms(self, values: Array, sides: Sides, weight: Array, estimates: Array) -> PenaltyTerms:
        def one_side(slack: Array) -> PenaltyTerms:
            return PenaltyTerms(
                *(
                    where(slack < np.inf, where(slack > 0, part, np.inf), 0) / weight
                    for part in self._of_slack(slack)
                )
            )

        below, above = one_side(values - sides.lower), one_side(sides.upper - values)
        return PenaltyTerms(
            value=below.value + above.value,
            slope=below.slope - above.slope,
            curvature=below.curvature + above.curvature,
        )


class LogBarrier(_Barrier):
    """The method `"log-barrier"`: minimise f - sum log(s) / r over the slacks s, for a rising r.

    It takes inequalities only. The start must be strictly feasible, and every iterate is. Options
    as `Penalty`.

    References:
        Fiacco and McCormick (1968), Nonlinear Programming, Wiley.

    Example:
        >>> f, disc = lambda x: -x[0] - x[1], jl.Constraint(lambda x: x @ x, upper=2)
        >>> found = jl.minimize(f, [0, 0], constraints=[disc], method=jl.LogBarrier())
        >>> print(found.x.round(3))
        [1. 1.]
    """

    def _of_slack(self, slack: Array) -> PenaltyTerms:
        return PenaltyTerms(value=-jnp.log(slack), slope=-1 / slack, curvature=1 / slack**2)


class InverseBarrier(_Barrier):
    """The method `"inverse-barrier"`: as `LogBarrier`, but it minimises f + sum (1 / s) / r.

    It takes inequalities only, and needs a strictly feasible start. Options as `Penalty`.

    References:
        Fiacco and McCormick (1968), Nonlinear Programming, Wiley.

    Example:
        >>> f, disc = lambda x: -x[0] - x[1], jl.Constraint(lambda x: x @ x, upper=2)
        >>> found = jl.minimize(f, [0, 0], constraints=[disc], method=jl.InverseBarrier())
        >>> print(found.x.round(3))
        [1. 1.]
    """

    def _of_slack(self, slack: Array) -> PenaltyTerms:
        return PenaltyTerms(value=1 / slack, slope=-1 / slack**2, curvature=2 / slack**3)
