"""The skeleton of every trust-region method.

Minimise a quadratic model of f within a radius, in variables scaled by the model's diagonal.
Accept the step if f falls, and widen or narrow the radius by how well the model predicted it.
Variables that the gradient presses against a bound stay out of the model.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import convergence
from ..core.control import choose, counter, epsilon, first_status, flag, lazy_cond, where
from ..core.linalg import diagonal, dot, factor, norm, outer, restricted, symmetric
from ..core.method import Context, Evaluation, Needs, Point, Report, Resumable
from ..core.status import RUNNING, Status
from .curvature import CONVEX_POWER, is_clearly_indefinite
from .landing import Landing
from .subproblems import Quadratic, along_weak_directions, tie_breaker

SCALE_MEMORY = 0.9  # a scale falls by at most this factor in a step
# The ratio of the actual decrease to the predicted one decides on the step and on the radius.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
_EXACT = 0.02  # a model whose ratio is this near 1 earns a radius of four steps, and not two
_LINEAR = 1e-3  # and this near, it shows that the function is linear in the variable that moved
_LEAP = 3  # a step this many times a variable's size is worth trying alone
# Where f is too coarse to judge steps, they go on while each leaves less of the promise than this.
_PROGRESS = 0.95
# A step that changes a parameter by its own size counts as changing the cost by at least this
# share, so that a column near zero cannot send its parameter far away.
_LEAST_EFFECT = 0.01
_MOST_PINNINGS = 3  # more rounds seldom gain, and the next step takes up what is left
# A step is taken unseen only if its gain is below this power of eps, as a share of the cost, and
# below so many times `ftol`. That bounds the harm of a wrong rate, and the age of J'J.
_UNSEEN, _MOST_BEYOND_FTOL = 0.63, 1500
# For about seven digits of the covariance, it must also gain less than a further power of eps, or
# change the model by less than a power of eps as a share of its terms.
_HARDLY_GAINS, _HARDLY_CHANGES = 0.81, 0.5
# And no parameter may move by this power of eps of itself or, if it is near 0, of this share of
# the change that would double the model.
_HARDLY_MOVES, _LEAST_SIZE = 0.42, 0.03


class TrustState(NamedTuple):
    trial: Array
    point: Point
    scale: Array  # D: the radius bounds |D d|
    radius: Array
    length: Array  # |D d| of the trial
    predicted: Array  # the decrease that the model expects of the trial
    promise: Array  # the decrease that it expects of its own minimum
    whole: Array  # the trial is that minimum
    narrowed: Array  # the last step whose effect could be measured narrowed the radius
    untried: Array  # variables that may yet prove to be linear
    leaping: Array  # the trial moves one of them alone
    landing: Landing | None  # None without bounds
    rate: Array | None  # if it extrapolates: the share of the promise that a step leaves


class _Verdict(NamedTuple):
    """How the last trial fared."""

    ratio: Array  # of the actual decrease to the predicted one
    in_noise: Array  # both are below the rounding error of f
    accepted: Array
    poor: Array  # the radius must shrink
    retreats: Array  # from a bound that the trial landed on
    restarts: Array  # the scales and the radius are set afresh


class _Model(NamedTuple):
    """The quadratic model at the present point, over the free variables times their scales."""

    quadratic: Quadratic
    unit: Array  # 1 / D; 0 for a variable that has no effect
    free: Array
    gradient: Array  # not scaled; 0 where a bound holds
    newton: Array  # the model's own minimum
    promise: Array  # the decrease that it expects there
    convex: Array


class TrustMethod(Resumable):
    """A subclass gives the step within the radius."""

    needs = Needs.HESSIAN
    takes_newton = True  # the model's own minimum is the step whenever it is within reach
    refuses_by_value = True

    @property
    def _shape(self) -> tuple[float | None, bool]:
        """The first radius if the user set it, and whether the variables are scaled."""
        return None, True

    def default_steps(self, size: int) -> int:
        return 1000 + 200 * size

    @abc.abstractmethod
    def _step_within(self, model: Quadratic, radius: Array, tie_break: Array) -> Array: ...

    def init(self, start: Point, context: Context) -> TrustState:
        zero, scale = jnp.zeros_like(start.value), jnp.zeros_like(start.x)
        is_ours = self._shape == (None, True) and context.limits.x_scale is None
        untried = jnp.full(scale.shape, context.squares and is_ours)
        return TrustState(
            trial=start.x,
            point=start,
            scale=scale,
            radius=zero,
            length=zero,
            predicted=zero,
            promise=zero,
            whole=flag(),
            narrowed=flag(),
            untried=untried,
            leaping=flag(),
            landing=Landing.first(start.x) if context.region.bounded else None,
            rate=zero + 1 if self.extrapolates else None,
        )

    def begun_again(self, state: TrustState) -> TrustState:
        return state._replace(narrowed=flag(), radius=jnp.zeros_like(state.radius))

    def learnt(self, state: TrustState) -> Array:
        return state.radius if state.rate is None else state.rate

    def begun_at(self, state: TrustState, x: Array, learnt: Array) -> TrustState:
        state = state._replace(trial=x)
        return state._replace(radius=learnt) if state.rate is None else state._replace(rate=learnt)

    def step(
        self, state: TrustState, evaluation: Evaluation, context: Context
    ) -> tuple[TrustState, Report]:
        verdict = _judge(state, evaluation, context)
        point = choose(verdict.accepted, Point(state.trial, evaluation), state.point)
        scale = self._scale(point, _remembered_scale(state, verdict), context)
        radius = self._radius(state, verdict, point, scale, context)
        model = _model_at(point, scale, context)
        stuck = _is_stuck(state, verdict, point, radius, model, context)
        status = self._status(point, model, stuck, context)
        whole = self._takes_whole_step(point, model, radius, context)
        leap, leaping, untried = _next_leap(state, verdict, point, model, whole, context)
        needs_radius = ~whole & ~leaping & (status == RUNNING)
        step, landing = self._restricted_step(
            needs_radius,
            model.newton,
            point,
            model,
            radius,
            _landing_after(state, verdict),
            verdict.accepted,
            context,
        )
        predicted = where(whole, model.promise, model.quadratic.decrease(step))
        state = TrustState(
            trial=_moved(point.x, where(leaping, leap, step * model.unit), context),
            point=point,
            scale=scale,
            radius=radius,
            length=norm(step),
            predicted=where(leaping, -dot(model.gradient, leap) / 2, predicted),
            promise=model.promise,
            whole=whole,
            narrowed=where(verdict.in_noise, state.narrowed, verdict.poor),
            untried=untried,
            leaping=leaping,
            landing=landing,
            rate=_rate(state, verdict, model, context),
        )
        if self.extrapolates and point.evaluation.triangle is None:
            state, status = _with_last_step(state, status, context)
        return state, Report(verdict.accepted, status)

    def _scale(self, point: Point, remembered: Array, context: Context) -> Array:
        if not self._shape[1]:
            return jnp.ones_like(point.x)
        if context.limits.x_scale is not None:
            has_effect = (diagonal(point.hessian) > 0) | (not context.squares)
            return where(has_effect, 1 / context.limits.x_scale, 0)
        if context.squares:
            squares = squared_scale(point, context.x0, context.trust_in_start)
        else:
            slopes = jnp.abs(point.gradient) / convergence.reach(point.x, context)
            squares = jnp.maximum(jnp.abs(diagonal(point.hessian)), slopes)
            squares = where(squares > 0, squares, jnp.max(jnp.abs(point.hessian), axis=1))
        return jnp.maximum(jnp.sqrt(squares), remembered)

    def _radius(
        self, state: TrustState, verdict: _Verdict, point: Point, scale: Array, context: Context
    ) -> Array:
        earned = widening(verdict.ratio, verdict.in_noise) * state.length
        if point.evaluation.triangle is not None:
            # Rounding may hide which step within the radius is best, but not the exact minimum.
            earned = where(verdict.in_noise & ~state.whole, 4 * state.radius, earned)
        radius = where(verdict.poor, state.length / 4, jnp.maximum(state.radius, earned))
        first = self._first_radius(point.x, scale, context)
        if not context.squares:  # after a head start, x may be near 0 and say nothing of sizes
            first = jnp.maximum(first, state.radius)
        return where(verdict.restarts, first, radius)

    def _first_radius(self, x: Array, scale: Array, context: Context) -> Array | float:
        extent = norm(scale * x) * (1 if context.squares else 0.25)
        return self._shape[0] or where(
            extent > 0, extent, np.inf if context.squares else norm(scale)
        )

    def _takes_whole_step(
        self, point: Point, model: _Model, radius: Array, context: Context
    ) -> Array:
        """Whether the model's own minimum is within the radius and the box."""
        whole = model.convex & (norm(model.newton) <= radius) & self.takes_newton
        if context.region.bounded:
            target = point.x + model.newton * model.unit
            whole &= jnp.all(context.region.clip(target) == target)
        return whole

    def _status(self, point: Point, model: _Model, stuck: Array, context: Context) -> Array:
        gradient, newton = model.gradient, model.newton * model.unit
        promise, convex = model.promise, model.convex
        root_eps = epsilon(promise) ** 0.5
        stationary = convergence.gradient_is_small(point, gradient, context.limits.gtol, context)
        converged = convex & (
            stationary
            | convergence.gain_is_small(
                point.value, promise, context, convergence.rounding_gain(point, context.limits)
            )
            | convergence.step_is_small(point.x, newton, context)
        )
        nearly = promise <= root_eps * jnp.abs(point.value) + 100 * convergence.noise(
            point, context.limits
        )
        nearly |= jnp.all(jnp.abs(newton) <= root_eps * jnp.abs(point.x))
        at_rest = convex & nearly | convergence.is_at_rest(point, gradient, context)
        trapped = flag()
        if not (self.leaves_saddles or context.squares):
            trapped = is_clearly_indefinite(point, context)
        return first_status(
            (trapped & (stationary | stuck & at_rest), Status.SADDLE),
            (
                converged | stuck & at_rest & convergence.any_relative_test(context.limits),
                Status.CONVERGED,
            ),
            (stuck, Status.STALLED),
        )

    def _restricted_step(
        self,
        needed: Array,
        otherwise: Array,
        point: Point,
        local: _Model,
        radius: Array,
        landing: Landing | None,
        accepted: Array,
        context: Context,
    ) -> tuple[Array, Landing | None]:
        """Where `needed`, the step within the radius and the box.

        Variables that cross a bound are pinned and the others are solved for again, so that a
        minimum on a bound is reached as fast as one inside.
        """
        region, x, model, unit = context.region, point.x, local.quadratic, local.unit
        tie_break = tie_breaker(x, local.free, region)
        if landing is None:

            def free_step() -> Array:
                step = self._step_within(model, radius, tie_break)
                return along_weak_directions(model, step, radius)

            return lazy_cond(needed, free_step, otherwise), None

        def attempt(carried: Any) -> Any:
            _, best, pinned, offset, count = carried
            gradient = where(pinned, 0, model.gradient + dot(model.hessian, offset))
            rest = Quadratic(gradient, restricted(model.hessian, ~pinned))
            step = where(pinned, offset, self._step_within(rest, radius, tie_break))
            if model.triangle is not None:
                step = where(count == 0, along_weak_directions(model, step, radius), step)
            room = region.room(x, step * unit) * landing.shares(accepted, x)
            crossed = ~pinned & (room < 1)
            step = where(crossed, room * step, step)
            best = where((count == 0) | (model.decrease(step) > model.decrease(best)), step, best)
            pinned |= crossed
            again = jnp.any(crossed) & (count < _MOST_PINNINGS)
            return again, best, pinned, where(pinned, step, 0), count + 1

        first = (needed, otherwise, jnp.zeros(x.shape, bool), jnp.zeros_like(x), counter())
        _, step, pinned, _, _ = lax.while_loop(lambda carried: carried[0], attempt, first)
        return step, landing._replace(cut=pinned)


def squared_scale(point: Point, x0: Array, trust_in_start: Array | None = None) -> Array:
    """Of least squares. Where there is little curvature, a variable's size limits its step."""
    least = convergence.typical(x0) * (1 if trust_in_start is None else trust_in_start)
    squares, reach = jnp.abs(diagonal(point.hessian)), jnp.maximum(jnp.abs(point.x), least)
    return where(squares > 0, jnp.maximum(squares, _LEAST_EFFECT * point.value / reach**2), 0)


def widening(ratio: Array, in_noise: Array) -> Array:
    """The radius that a step earns, in its own lengths."""
    good = where(ratio > GOOD, jnp.full_like(ratio, 2), 0)
    return where(in_noise | (jnp.abs(ratio - 1) < _EXACT), 4, good)


def _rate(state: TrustState, verdict: _Verdict, model: _Model, context: Context) -> Array | None:
    if state.rate is None:
        return None
    seen = where(verdict.accepted & state.whole & ~state.leaping, model.promise / state.promise, 1)
    return where(context.first, state.rate, seen)


def _is_slight(state: TrustState) -> Array:
    """Whether J'J at the trial is as good as that at the point."""
    x, value, squares = state.point.x, state.point.value, diagonal(state.point.hessian)
    eps, terms, step = epsilon(value), dot(squares * x, x), state.trial - x
    most = jnp.maximum(eps**_HARDLY_GAINS * value, eps ** (2 * _HARDLY_CHANGES) / 2 * terms)
    sizes = jnp.maximum(squares * x * x, _LEAST_SIZE**2 * terms)
    is_still = jnp.all(squares * step * step <= eps ** (2 * _HARDLY_MOVES) * sizes)
    return is_still & (state.promise <= jnp.minimum(most, eps**_UNSEEN * value))


def _with_last_step(state: TrustState, status: Array, context: Context) -> tuple[TrustState, Array]:
    """An evaluation would only confirm a step whose successor is expected to gain nothing."""
    assert state.rate is not None
    value, ftol = state.point.value, context.limits.ftol
    is_slight = state.whole & _is_slight(state)
    is_last = is_slight & (state.promise * state.rate < ftol * value) & (status == RUNNING)
    is_last &= state.promise <= _MOST_BEYOND_FTOL * ftol * value
    status = where(is_last, int(Status.CONVERGED), status)
    end = Point(state.trial, state.point.evaluation._replace(value=value - state.promise))
    point = choose(is_slight & (status == Status.CONVERGED), end, state.point)
    return state._replace(point=point), status


def _landing_after(state: TrustState, verdict: _Verdict) -> Landing | None:
    return state.landing and state.landing._replace(wary=state.landing.wary | verdict.retreats)


def _judge(state: TrustState, evaluation: Evaluation, context: Context) -> _Verdict:
    gain, noise = (
        state.point.value - evaluation.value,
        convergence.noise(state.point, context.limits),
    )
    # Below the rounding error of f a step cannot be judged, but the gradient still guides it.
    in_noise = (jnp.abs(state.predicted) <= noise) & (jnp.abs(gain) <= noise)
    ratio = gain / jnp.abs(state.predicted)
    passes = where(state.leaping, jnp.abs(ratio - 1) < _LINEAR, in_noise | (ratio > ACCEPTABLE))
    restarts = context.first | state.leaping
    retreats = flag()
    if state.landing is not None:
        before = state.point.evaluation
        retreats = state.landing.retreats(before, state.trial, evaluation, passes, context.region)
        retreats &= ~in_noise
    return _Verdict(
        ratio=ratio,
        in_noise=in_noise,
        accepted=context.first | passes & ~retreats,
        poor=~restarts & ~in_noise & ~(ratio > POOR) & ~retreats,
        retreats=retreats,
        restarts=restarts,
    )


def _remembered_scale(state: TrustState, verdict: _Verdict) -> Array:
    faded = where(verdict.accepted, SCALE_MEMORY * state.scale, state.scale)
    return where(verdict.restarts, 0, faded)


def _model_at(point: Point, scale: Array, context: Context) -> _Model:
    free = context.region.allows(point.x, -point.gradient)
    gradient, unit = where(free, point.gradient, 0), where(scale > 0, 1 / scale, 0)
    free &= scale > 0
    hessian = restricted(symmetric(point.hessian) * outer(unit, unit), free)
    factors, exact = factor(hessian), point.evaluation.triangle
    if exact is not None:
        exact = exact._replace(root=exact.root * unit, newton=exact.newton * scale)
    quadratic = Quadratic(gradient * unit, hessian, exact)
    newton = -factors.solve(quadratic.gradient) if exact is None else exact.newton
    slack = epsilon(scale) ** CONVEX_POWER * jnp.abs(diagonal(hessian))
    return _Model(
        quadratic=quadratic,
        unit=unit,
        free=free,
        gradient=gradient,
        newton=newton,
        promise=-dot(quadratic.gradient, newton) / 2 if exact is None else exact.promise,
        convex=flag(True) if context.squares else jnp.all(factors.pivots >= -slack),
    )


def _is_stuck(
    state: TrustState,
    verdict: _Verdict,
    point: Point,
    radius: Array,
    model: _Model,
    context: Context,
) -> Array:
    """Whether steps have stopped gaining, or have shrunk to the rounding of x."""
    rounding = convergence.resolution(point.x, 4 * epsilon(radius), context)
    negligible = jnp.all(jnp.abs(state.trial - state.point.x) <= rounding)
    no_better = where(state.whole, model.promise >= _PROGRESS * state.promise, state.narrowed)
    exhausted = ~verdict.accepted & ~verdict.retreats & (negligible | ~(radius > 0))
    return ~verdict.restarts & (verdict.in_noise & no_better | exhausted)


def _moved(x: Array, step: Array, context: Context) -> Array:
    trial = context.region.move(x, step)
    return where(jnp.all(jnp.isfinite(trial)), trial, x)


def _next_leap(
    state: TrustState,
    verdict: _Verdict,
    point: Point,
    model: _Model,
    whole: Array,
    context: Context,
) -> tuple[Array, Array, Array]:
    """A leap, whether there is one, and the variables left to try. Only a start gets any."""
    untried = state.untried & (context.first | state.leaping & ~verdict.accepted)
    none = jnp.zeros_like(point.x)
    if not context.squares:
        return none, flag(), untried
    candidates = untried & model.free & ~whole
    leap, untried = lazy_cond(
        jnp.any(candidates), lambda: _leap(point, candidates, context), (none, candidates)
    )
    return leap, jnp.any(leap != 0), untried


def leaps(point: Point) -> tuple[Array, Array]:
    """The best step in each variable alone, and whether that is long and explains much."""
    step = -point.gradient / diagonal(point.hessian)
    is_long = jnp.abs(step) > _LEAP * jnp.abs(point.x)
    return step, is_long & (-step * point.gradient / 2 > point.value / 4)


def _leap(point: Point, untried: Array, context: Context) -> tuple[Array, Array]:
    """A step in one variable that explains most of a poor start, and the variables left to try.

    An amplitude that is wrong by orders of magnitude would otherwise creep there, while the other
    parameters make up for it and run into poles. The step stands only if the model proves linear.
    """
    step, worthwhile = leaps(point)
    worthwhile &= untried & (context.region.clip(point.x + step) == point.x + step)
    gains = where(worthwhile, -step * point.gradient, 0)
    chosen = worthwhile & (lax.iota(np.int32, len(gains)) == lax.argmax(gains, 0, np.int32))
    return where(chosen, step, 0), worthwhile & ~chosen
