"""The skeleton of the values-only methods.

Their steps can shrink to nothing far from a minimum, and they have no gradient to tell. So when one
has settled it starts afresh from its best point, and has converged only if that gains nothing.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import convergence
from ...core.control import choose, counter, epsilon, first_status, flag, where
from ...core.draws import mixed
from ...core.method import Context, Evaluation, Needs, Point, Report, Restartable
from ...core.status import RUNNING, Status

# Sizes of a fresh pattern, as shares of x. The start may be far from the minimum, while a restart
# is usually near it.
_FIRST_SHARE, _RESTART_SHARE = 0.1, 1e-2
_RESTART_XTOL_SHARE = 1e-3  # a check of an answer looks closer than the search did
# A pattern settles some way from the minimum, so a restart counts as progress only if it gains this
# many times the tolerance on f, or moves x by this many times xtol.
_REAL_GAIN, _REAL_MOVE = 10, 1e3
_BESIDE = 10 * _RESTART_SHARE  # a fresh pattern may grow or wander this far, and meet a bound
_LARGEST_MOVE = 0.5  # keeps the test for a vanishing f within reach under a loose xtol
_ROUGH_XTOL = (
    1e-3  # so loose a tolerance asks for a rough answer, which a restart would only refine
)
_TINY_VARIABLE = 1e-3  # it may be this small by its units or by chance, so both sizes are tried
_NO_EFFECT_POWER = -0.8  # of eps: this many starts out, a variable has stopped having any effect


class Tolerances(NamedTuple):
    """Differences that count as none."""

    x: Array
    value: Array  # negative where the test on f is switched off
    noise: Array
    needs_both: bool = False

    def are_met(self, in_x: Array, gap: Array) -> Array:
        """`gap` is a difference in f."""
        if self.needs_both:
            return in_x & (gap <= jnp.maximum(self.value, self.noise))
        return in_x | (gap <= self.value)


class RestartState(NamedTuple):
    pattern: Any
    trial: Array
    stepped: Array  # it counts as an iteration
    settled: Array  # the pattern is within the tolerances


class DirectState(NamedTuple):
    """`point` is the best so far, whatever the pattern holds."""

    trial: Array
    point: Point
    pattern: Any
    restart_point: Point  # where it last settled; until then its value is inf
    idle_restarts: Array  # in a row, that gained nothing
    clipped: Array  # the pattern asked for a point outside the bounds


class DirectSearch(Restartable):
    needs = Needs.VALUE

    def default_steps(self, size: int) -> int:
        return 50_000 + 5000 * size

    @abc.abstractmethod
    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Any, Array]:
        """A fresh pattern of these sizes around `point`, and its first trial."""

    @abc.abstractmethod
    def _advance(
        self, pattern: Any, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        """`best` is the best point before the one just tried."""

    def init(self, start: Point, context: Context) -> DirectState:
        pattern, _ = self._begin(start, start.x, context)
        return DirectState(
            trial=start.x,
            point=start,
            pattern=pattern,
            restart_point=start,
            idle_restarts=counter(),
            clipped=flag(),
        )

    def begun_again(self, state: DirectState) -> DirectState:
        unsettled = Point(
            state.restart_point.x, Evaluation(jnp.full_like(state.point.value, np.inf))
        )
        return state._replace(restart_point=unsettled, idle_restarts=counter(), clipped=flag())

    def step(
        self, state: DirectState, evaluation: Evaluation, context: Context
    ) -> tuple[DirectState, Report]:
        first, tried = context.first, Point(state.trial, evaluation)
        point = choose(first | (tried.value < state.point.value), tried, state.point)
        reach = convergence.reach(point.x, context)
        tolerances = _tolerances(point, state.restart_point, context)
        # Clipped points flatten a pattern against the bound, so the last check refuses them.
        refused = state.clipped & (state.idle_restarts > 0)
        seen = Point(tried.x, evaluation._replace(value=where(refused, np.inf, tried.value)))
        progress = self._advance(state.pattern, seen, state.point, tolerances, context)

        settled = progress.settled & ~first
        no_gain = _restart_gained_nothing(state.restart_point, point, reach, context)
        idle = where(settled, where(no_gain, state.idle_restarts + 1, 0), state.idle_restarts)
        fresh = self._begin(point, _fresh_sizes(point.x, reach, idle, context), context)
        pattern, trial = choose(first | settled, fresh, (progress.pattern, progress.trial))
        state = DirectState(
            trial=context.region.clip(where(jnp.isnan(trial), point.x, trial)),
            point=point,
            pattern=pattern,
            restart_point=choose(settled, point, state.restart_point),
            idle_restarts=idle,
            clipped=jnp.any(context.region.clip(trial) != trial) & context.region.bounded,
        )
        status = where(settled, _status(state, reach, context), RUNNING)
        return state, Report(accepted=progress.stepped, status=status)


def _tolerances(point: Point, restart_point: Point, context: Context) -> Tolerances:
    share = where(restart_point.value < np.inf, _RESTART_XTOL_SHARE, jnp.ones_like(point.value))
    if context.limits.absolute is not None:
        xatol, fatol = context.limits.absolute
        close = jnp.maximum(
            xatol * share, convergence.resolution(point.x, 2 * epsilon(point.x), context)
        )
        return Tolerances(close, fatol, convergence.noise(point, context.limits), needs_both=True)
    xtol = jnp.maximum(context.limits.xtol * share, 2 * epsilon(point.x))
    return Tolerances(
        x=convergence.resolution(point.x, xtol, context),
        value=where(context.limits.ftol > 0, convergence.gain_tolerance(point.value, context), -1),
        noise=convergence.noise(point, context.limits),
    )


def _restart_gained_nothing(before: Point, point: Point, reach: Array, context: Context) -> Array:
    xtol, size, gain = context.limits.xtol, jnp.abs(point.value), before.value - point.value
    least_gain = convergence.gain_tolerance(point.value, context) + convergence.noise(
        point, context.limits
    )
    least_move = _REAL_MOVE * xtol
    stayed = jnp.all(jnp.abs(point.x - before.x) <= least_move * reach)
    # Toward a minimum of zero every gain is large beside f, and only x shows that it is over.
    vanishing = gain > jnp.minimum(least_move, _LARGEST_MOVE) ** 0.5 * size
    no_gain = (gain <= _REAL_GAIN * least_gain) | stayed & (vanishing | (gain <= xtol * size))
    if context.limits.absolute is not None:
        xatol, fatol = context.limits.absolute
        no_gain |= jnp.all(jnp.abs(point.x - before.x) <= _REAL_GAIN * xatol) & (
            gain <= _REAL_GAIN * fatol
        )
    return jnp.logical_or(no_gain & (gain < np.inf), xtol >= _ROUGH_XTOL)


def _fresh_sizes(x: Array, reach: Array, idle_restarts: Array, context: Context) -> Array:
    if context.limits.x_scale is not None:
        return jnp.multiply(_FIRST_SHARE, context.limits.x_scale)
    if context.region.bounded:
        # In a narrow box far from 0, a share of x would span the box and leave the start's basin.
        lower, upper = context.region.sides(x)
        is_far = (_FIRST_SHARE * jnp.abs(x) > upper - lower) & (upper > lower)
        x, reach = (where(is_far, (upper - lower) / 4, size) for size in (x, reach))
    at_start = _FIRST_SHARE * where(x == 0, 1, jnp.abs(x))
    later = _RESTART_SHARE * where(idle_restarts > 0, jnp.maximum(reach, 1), reach)
    return where(context.first, at_start, later)


def _status(state: DirectState, reach: Array, context: Context) -> Array:
    """One idle restart ends the solve; with a tiny variable, or beside a bound, it takes two."""
    x, (lower, upper) = state.point.x, context.region.sides(state.point.x)
    beside = (jnp.minimum(x - lower, upper - x) < _BESIDE * reach) & (lower < upper)
    ended = state.idle_restarts > jnp.any((reach < _TINY_VARIABLE) | beside)
    far = epsilon(x) ** _NO_EFFECT_POWER * jnp.maximum(jnp.abs(context.x0), 1)
    on_asymptote = jnp.any(jnp.abs(x) > far) & (state.point.value != 0)
    constant = (context.span == 0) & jnp.any(context.region.allows(x, 0 * x))
    return first_status(
        (ended & on_asymptote, Status.FLAT),
        (ended & constant, Status.FLAT),
        (ended & convergence.any_relative_test(context.limits), Status.CONVERGED),
        (ended, Status.STALLED),
    )


def check_size(size: float | None) -> None:
    if size is not None and not 0 < size < np.inf:
        raise ValueError(f"size must be positive, or None to take it from the start; got {size!r}.")


def first_sizes(size: float | None, sizes: Array, context: Context) -> Array:
    """The user's size at the start, and `sizes` otherwise."""
    return sizes if size is None else where(context.first, size, sizes)


def uniform(seed: int, draw: Array, like: Array) -> Array:
    """Numbers in (-1, 1) that depend on `seed` and `draw` alone, by an integer hash."""
    bits = draw.astype(np.uint32) * np.uint32(len(like)) + lax.iota(np.uint32, len(like))
    bits += np.uint32((seed + 1) * 0x9E3779B9 % 2**32)
    numbers: Array = (mixed(bits) >> 9).astype(np.int32).astype(like.dtype)
    return (numbers + 0.5) * 2.0**-22 - 1
