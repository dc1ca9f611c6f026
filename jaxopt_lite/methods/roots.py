"""Methods for equations. They read the residuals where others read the gradient."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import choose, counter, epsilon, first_status, flag, tiny, where
from ..core.convergence import typical
from ..core.equations import AT_MOST, PLAIN, rounding_of
from ..core.linalg import dot
from ..core.method import Algorithm, Context, Evaluation, Needs, Point, Report
from ..core.status import Status
from ..science.matrices.factors import Solver

_LONGEST = 100  # times the size of x: a step from where the slope nearly vanishes goes no further
_SUFFICIENT, _SHORTEST = 1e-4, 1e-4  # shares: of the promised gain, and of the first try of a step
_CONTRACTED = 1e-3  # of the squared residual, in a step that shows Newton's own convergence
_SLIGHT, _MOST_BLIND = 0.5, 2  # so many steps below this power of eps are taken without a gain
_FALLEN = 1e-4  # of the residual at the ends of a bracket that has closed on a root, not on a pole
_VANISHING = 1.5  # a power of eps, as a share of its start: a variable below it is tried at 0


def _is_vanishing(x: Array, context: Context) -> Array:
    """A root at 0 has no digits to settle, and a multiple one would be neared until underflow."""
    return jnp.less(jnp.abs(x), epsilon(x) ** _VANISHING * typical(context.x0))


class _Damping(NamedTuple):
    trial: Array
    point: Point
    weights: Array  # of the equations, at `point`
    step: Array  # its first try
    reach: Array  # that, as a share of Newton's step
    share: Array  # of that, in the trial
    has_contracted: Array
    blind_steps: Array


@dataclasses.dataclass(frozen=True)
class DampedNewton(Algorithm):
    """J d = -r, with d halved until the residual falls.

    Each equation is measured by the terms of its own linear model, so their units do not matter.
    """

    keeps_matrix = True

    @property
    def needs(self) -> Needs:
        return Needs.GRADIENT

    def default_steps(self, size: int) -> int:
        return 500  # a multiple root at 0 takes hundreds

    def init(self, start: Point, context: Context) -> _Damping:
        one = jnp.ones_like(start.value)
        return _Damping(start.x, start, 0 * start.x, 0 * start.x, one, one, flag(), counter())

    def step(
        self, state: _Damping, evaluation: Evaluation, context: Context
    ) -> tuple[_Damping, Report]:
        def is_within(point: Point, times: int) -> Array:
            rounding = rounding_of(point.evaluation.jacobian, point.x)
            return jnp.all(jnp.abs(point.gradient) <= times * rounding) & (point.value < np.inf)

        tried, is_finite = Point(state.trial, evaluation), evaluation.value < np.inf
        old, new = (dot(r, r) for r in (state.weights * p.gradient for p in (state.point, tried)))
        gains = is_finite & (new < (1 - _SUFFICIENT * state.reach * state.share) * old)
        has_contracted = state.has_contracted | gains & (new < _CONTRACTED * old)
        # The rounding of the other equations may hide the gain in one.
        is_last = ~gains & ~context.first & is_within(tried, AT_MOST)
        is_slight = jnp.all(jnp.abs(state.step) <= epsilon(new) ** _SLIGHT * jnp.abs(tried.x))
        is_blind = ~gains & ~context.first & is_slight & is_finite
        blind_steps = state.blind_steps + is_blind
        accepted = gains | is_last | is_blind | context.first
        shorter = state._replace(share=state.share / 2)
        after = choose(accepted, self._from(tried, state, context), shorter)
        trial = after.point.x + after.share * after.step
        fades = accepted & _is_vanishing(trial, context) & (jnp.abs(trial) < jnp.abs(tried.x))
        trial = context.region.clip(where(fades, 0, trial))
        is_zero = where(accepted, is_within(tried, PLAIN), is_within(state.point, AT_MOST))
        is_zero |= is_last | (blind_steps >= _MOST_BLIND)
        is_stuck = jnp.all(trial == after.point.x) | ~jnp.all(jnp.isfinite(after.step))
        status = first_status(
            (is_zero & (has_contracted | (after.point.value == 0)), Status.CONVERGED),
            (is_zero | is_stuck | (after.share < _SHORTEST), Status.STALLED),
        )
        after = after._replace(trial=trial, has_contracted=has_contracted, blind_steps=blind_steps)
        return after, Report(accepted, status)

    def _from(self, point: Point, state: _Damping, context: Context) -> _Damping:
        rows, sizes = point.evaluation.jacobian, jnp.maximum(jnp.abs(point.x), typical(context.x0))
        # With the residual among them, so that no square of a weighted one overflows.
        terms = dot(jnp.abs(rows).T, sizes) + jnp.abs(point.gradient)
        weights = 1 / where(terms > 0, terms, 1)
        step = -Solver((rows * weights).T)(point.gradient * weights)
        reach = jnp.minimum(_LONGEST / jnp.max(jnp.abs(step) / jnp.maximum(sizes, 1)), 1)
        return state._replace(
            point=point, weights=weights, step=reach * step, reach=reach, share=jnp.ones_like(reach)
        )


class _Bracket(NamedTuple):
    trial: Array
    point: Point  # the end with the smaller residual
    newest: Array  # each of these three is a place and its residual
    other: Array  # of the other sign
    dropped: Array
    first_size: Array  # of the residual at the ends that were given; inf until both are known


@dataclasses.dataclass(frozen=True)
class Chandrupatla(Algorithm):
    """Between the bounds: inverse quadratic interpolation where that is safe, and else halving.

    Chandrupatla (1997), Advances in Engineering Software 28, 145-149.
    """

    @property
    def needs(self) -> Needs:
        return Needs.VALUE

    def default_steps(self, size: int) -> int:
        return 2200  # halvings, from the largest number to the least

    def init(self, start: Point, context: Context) -> _Bracket:
        none = jnp.zeros(2, start.x.dtype)
        return _Bracket(start.x, start, none, none, none, jnp.full_like(start.value, np.inf))

    def step(
        self, state: _Bracket, evaluation: Evaluation, context: Context
    ) -> tuple[_Bracket, Report]:
        new = jnp.concatenate([state.trial, evaluation.gradient])
        is_second = ~context.first & (state.first_size == np.inf)
        crosses = (new[1] < 0) != (state.newest[1] < 0)
        other, dropped = choose(crosses, (state.newest, state.other), (state.other, state.newest))
        (a, fa), (b, fb), (c, fc) = new, other, dropped
        along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
        is_safe = (up**2 < along) & ((1 - up) ** 2 < 1 - along) & ~is_second
        guess = fa / (fb - fa) * (fc / (fb - fc))
        guess += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
        is_best = (jnp.abs(fa) <= jnp.abs(fb)) | context.first | is_second & ~crosses
        best = where(is_best, new, other)
        least = epsilon(a) * jnp.abs(best[0]) + tiny(a)
        x = a + where(is_safe, guess, 0.5) * (b - a)
        x = jnp.clip(x, jnp.minimum(a, b) + least, jnp.maximum(a, b) - least)
        x = where((jnp.sign(a) == -jnp.sign(b)) & _is_vanishing(x, context)[0], 0, x)
        size = where(is_second, jnp.minimum(jnp.abs(fa), jnp.abs(fb)), state.first_size)
        is_closed = ~context.first & (jnp.abs(b - a) <= 2 * least)
        status = first_status(
            (evaluation.value == np.inf, Status.NONFINITE_VALUE),
            (fa == 0, Status.CONVERGED),
            (is_second & ~crosses, Status.NO_SIGN_CHANGE),
            (is_closed & (jnp.abs(best[1]) <= _FALLEN * size), Status.CONVERGED),
            (is_closed, Status.STALLED),
        )
        trial = where(context.first, context.region.upper, x[None])
        point = Point(best[:1], Evaluation(jnp.abs(best[1]), best[1:]))
        return _Bracket(trial, point, new, other, dropped, size), Report(flag(True), status)
