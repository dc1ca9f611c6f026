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
from ...core.control import choose, counter, epsilon, first_status, where
from ...core.method import Context, Evaluation, Needs, Point, Report
from ...core.status import Status


class Fineness(NamedTuple):
    """Differences that count as none."""

    x: Array
    value: Array
    noise: Array


class Progress(NamedTuple):
    pattern: Any
    trial: Array
    stepped: Array
    settled: Array


class DirectState(NamedTuple):
    trial: Array
    point: Point
    pattern: Any
    mark: Point  # where it last settled
    idle: Array  # restarts in a row that gained nothing


class DirectSearch(abc.ABC):
    needs = Needs.VALUE

    def default_steps(self, size: int) -> int:
        return 50_000 + 5000 * size

    @abc.abstractmethod
    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Any, Array]:
        """A fresh pattern of these sizes around `point`, and its first trial."""

    @abc.abstractmethod
    def _advance(
        self, pattern: Any, tried: Point, best: Point, fine: Fineness, context: Context
    ) -> Progress:
        """`best` is the best point before the one just tried."""

    def init(self, start: Point, context: Context) -> DirectState:
        return DirectState(
            start.x, start, self._begin(start, start.x, context)[0], start, counter()
        )

    def step(
        self, state: DirectState, evaluation: Evaluation, context: Context
    ) -> tuple[DirectState, Report]:
        first, limits, eps = context.first, context.limits, epsilon(state.trial)
        tried = Point(state.trial, evaluation)
        point = choose(first | (tried.value < state.point.value), tried, state.point)
        # A check of an answer looks closer than the search did.
        closer = where(state.mark.value < np.inf, 1e-3, jnp.ones_like(point.value))
        close = convergence.resolution(point.x, jnp.maximum(limits.xtol * closer, 2 * eps), context)
        level, noise = convergence.gain_tolerance(point.value, context), convergence.noise(point)
        fine = Fineness(close, where(limits.ftol > 0, level, -1), noise)
        pattern, trial, stepped, settled = self._advance(
            state.pattern, tried, state.point, fine, context
        )
        settled &= ~first

        gain = state.mark.value - point.value
        reach = convergence.reach(point.x, context)
        stayed = jnp.all(jnp.abs(point.x - state.mark.x) <= 1e3 * limits.xtol * reach)
        # Toward a minimum of zero every gain is large beside f, and only x shows that it is over.
        vanishing = gain > jnp.minimum(1e3 * limits.xtol, 0.5) ** 0.5 * jnp.abs(point.value)
        in_vain = (gain <= 10 * (level + noise)) | stayed & (
            vanishing | (gain <= limits.xtol * jnp.abs(point.value))
        )
        # A tolerance this loose asks for a rough answer, which a restart would only refine.
        in_vain = in_vain & (gain < np.inf) | (limits.xtol >= 1e-3)
        idle = where(settled, where(in_vain, state.idle + 1, 0), state.idle)
        # A tiny variable may be so by its units or by chance, so both sizes are tried.
        over = idle > jnp.any(reach < 1e-3)
        # So far out, a variable has stopped having any effect.
        gone = jnp.any(jnp.abs(point.x) > eps**-0.8 * jnp.maximum(jnp.abs(context.x0), 1)) & (
            point.value != 0
        )
        status = first_status(
            (over & gone, Status.FLAT),
            (
                over & (context.span == 0) & jnp.any(context.region.allows(point.x, 0 * point.x)),
                Status.FLAT,
            ),
            (over & convergence.any_relative_test(context), Status.CONVERGED),
            (over, Status.STALLED),
        )
        sizes = where(
            first,
            0.1 * where(point.x == 0, 1, jnp.abs(point.x)),
            1e-2 * where(idle > 0, jnp.maximum(reach, 1), reach),
        )
        pattern, trial = choose(
            first | settled, self._begin(point, sizes, context), (pattern, trial)
        )
        trial = context.region.clip(where(jnp.isnan(trial), point.x, trial))
        return DirectState(trial, point, pattern, choose(settled, point, state.mark), idle), Report(
            stepped, status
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
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return (((bits ^ (bits >> 16)) >> 9).astype(np.int32).astype(like.dtype) + 0.5) * 2.0**-22 - 1
