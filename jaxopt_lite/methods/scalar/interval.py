"""The skeleton of the methods for one variable: find a bracket by Swann's doubling, then narrow it.

It serves `minimize_scalar`, exact line searches, and the searches of Powell's method alike.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import convergence
from ...core.control import choose, counter, epsilon, first_status, where
from ...core.method import Algorithm, Context, Evaluation, Needs, Point, Report
from ...core.status import Status
from ..interpolation import Sample

_ROUNDING = 8  # the error of a computed value, in multiples of eps
_CLOSED_WIDTH = 8  # in tolerances: twice the width at which the methods stop


class Interval(NamedTuple):
    """The minimum lies between `low` and `high`.

    An end that has not been evaluated lies on its bound, and has the value NaN.
    """

    low: Sample
    best: Sample  # for a method with slopes, the latest
    high: Sample
    stride: Array  # of the search for a bracket; 0 where the bounds are the bracket
    slow_trials: Array  # in a row, that failed to halve the interval
    width: Array  # when it last was halved
    extent: Array  # at the start
    memory: Any


class Tolerance(NamedTuple):
    length: Array
    value: Array  # negative where the test on f is switched off


class ScalarState(NamedTuple):
    trial: Array
    point: Point
    interval: Interval
    seeds: Array  # points given by the user that were tried


def is_open(end: Sample) -> Array:
    return jnp.isnan(end.value)


class ScalarMethod(Algorithm):
    needs = Needs.VALUE
    first_share = 0.5  # where in the bounds it starts if nothing else is given

    def default_steps(self, size: int) -> int:
        return 2000

    def _blank_memory(self, sample: Sample) -> Any:
        return None

    @abc.abstractmethod
    def _absorb(self, interval: Interval, sample: Sample, noise: Array) -> Interval: ...

    @abc.abstractmethod
    def propose(self, interval: Interval, tolerance: Tolerance) -> tuple[Interval, Array, Array]:
        """The next length, and whether the interval has converged instead."""

    def answer(self, interval: Interval) -> Sample:
        return interval.best

    def begin(self, sample: Sample, low: Any, high: Any, stride: Array) -> Interval:
        def end(bound: Any) -> Sample:
            unseen = sample._replace(
                length=jnp.full_like(stride, bound), value=jnp.full_like(stride, np.nan)
            )
            return choose(sample.length == bound, sample, unseen)

        extent = jnp.full_like(stride, high - low)
        return Interval(
            low=end(low),
            best=sample,
            high=end(high),
            stride=stride,
            slow_trials=counter(),
            width=extent,
            extent=extent,
            memory=self._blank_memory(sample),
        )

    def absorb(self, interval: Interval, sample: Sample, noise: Array) -> Interval:
        after = self._absorb(interval, sample, noise)
        width = after.high.length - after.low.length
        halved = (width <= interval.width / 2) | is_open(interval.low) | is_open(interval.high)
        return after._replace(
            slow_trials=where(halved, 0, interval.slow_trials + 1),
            width=where(halved, width, interval.width),
        )

    def init(self, start: Point, context: Context) -> ScalarState:
        sample = _as_sample(start)
        interval = self.begin(sample, sample.length, sample.length, sample.length)
        return ScalarState(trial=start.x, point=start, interval=interval, seeds=counter())

    def step(
        self, state: ScalarState, evaluation: Evaluation, context: Context
    ) -> tuple[ScalarState, Report]:
        """`context.bracket` holds the first stride, and then any further points to try."""
        interval = self._updated(state.interval, Point(state.trial, evaluation), context)
        best = self.answer(interval)
        close = convergence.step_tolerance(best.length[None], context)[0]
        close = close if context.limits.absolute is None else context.limits.absolute[0] / 3
        interval, length, done = self.propose(interval, _tolerance(best, close, context))
        if self.needs > Needs.VALUE:
            done |= _is_stationary(best, context)
        length, done = _seeds_first(state.seeds, length, done, context.bracket)
        state = ScalarState(
            trial=context.region.clip(length[None]),
            point=_as_point(choose(done, best, interval.best)),
            interval=interval,
            seeds=state.seeds + 1,
        )
        status = self._status(interval, best, close, done, context)
        return state, Report(accepted=evaluation.value < np.inf, status=status)

    def _updated(self, interval: Interval, tried: Point, context: Context) -> Interval:
        sample, (lower, upper) = _as_sample(tried), context.region.sides(tried.x)
        noise = _ROUNDING * epsilon(lower) * jnp.abs(self.answer(interval).value)
        first = self.begin(sample, lower[0], upper[0], context.bracket[0])
        return choose(context.first, first, self.absorb(interval, sample, noise))

    def _status(
        self, interval: Interval, best: Sample, close: Array, done: Array, context: Context
    ) -> Array:
        low, high, (lower, upper) = interval.low, interval.high, context.region.sides(context.x0)
        # An interval that closes on a point outside the function's domain holds no minimum.
        closed = _CLOSED_WIDTH * close + _CLOSED_WIDTH * epsilon(close) * jnp.abs(best.length)
        at_domain_edge = (low.value == np.inf) | (high.value == np.inf)
        at_domain_edge &= high.length - low.length <= closed
        flat = (context.span == 0) & (lower[0] < upper[0]) & (self.needs == Needs.VALUE)
        return first_status(
            (done & flat, Status.FLAT),
            (done & at_domain_edge, Status.STALLED),
            (done, Status.CONVERGED),
        )


def _tolerance(best: Sample, close: Array, context: Context) -> Tolerance:
    is_relative = (context.limits.ftol > 0) & (context.limits.absolute is None)
    return Tolerance(
        length=close + epsilon(close) * jnp.abs(best.length),
        value=where(is_relative, convergence.gain_tolerance(best.value, context), -1),
    )


def _is_stationary(best: Sample, context: Context) -> Array:
    """A slope of exactly 0 may be a hilltop's, and is left to the method."""
    point = _as_point(best)
    small = convergence.gradient_is_small(point, point.gradient, context.limits.gtol, context)
    return small & (best.slope != 0)


def _seeds_first(seeds: Array, length: Array, done: Array, bracket: Array) -> tuple[Array, Array]:
    """The user's points are tried before the method's own, and before it may end."""
    count = len(bracket) - 1
    if not count:
        return length, done
    pending = seeds < count
    return where(pending, bracket[jnp.minimum(seeds + 1, count)], length), done & ~pending


def _as_sample(point: Point) -> Sample:
    slope, curvature = (
        None if d is None else d.reshape(()) for d in (point.gradient, point.hessian)
    )
    return Sample(length=point.x[0], value=point.value, slope=slope, curvature=curvature)


def _as_point(sample: Sample) -> Point:
    gradient = None if sample.slope is None else sample.slope[None]
    hessian = None if sample.curvature is None else sample.curvature[None, None]
    return Point(
        sample.length[None], Evaluation(value=sample.value, gradient=gradient, hessian=hessian)
    )
