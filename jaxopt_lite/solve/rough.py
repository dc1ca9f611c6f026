"""The first steps of a search in float32, where twice as many lanes fit in a vector.

They are the method's own, without its tests of convergence. It goes on in float64 from where they
end, with what it has learnt, if f is lower there in float64 too. No verdict rests on float32.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import convergence
from ..core.control import choose, counter, epsilon, flag, where
from ..core.linalg import dot
from ..core.method import Algorithm, Context, Point
from ..core.problem import Problem, ScalarObjective
from ..core.status import RUNNING
from ..core.stop import Limits
from ..engine.driver import HeadStart
from ..engine.run import Trial
from ..methods.limited_memory import LBFGS
from ..methods.quasi_newton import BFGS
from ..methods.trust_region import TrustRegion
from ..tracing.narrowed import Narrowed, can_narrow, narrowed_data

# The most variables for each method: what it has learnt waits in memory for a block of problems.
_METHODS = {BFGS(): 64, TrustRegion(): 64, LBFGS(): 256}
_SETTLED = 3e-5  # of each variable: a step that leaves little but rounding for the next
_UNSEEN = 0.01  # of the rounding of f: slopes lead this much further than values can
_MOST_IDLE = 12  # trials in a row. More are a sign of a kink, or of terms that cancel
_RAN_OFF = 1e4  # times the size of the start
_LOOSE = 1e-8  # with such a tolerance the user asks for an early end, which these steps would pass


@dataclasses.dataclass(frozen=True)
class SearchObjective(ScalarObjective):
    def prelude(self, method: Algorithm, size: int) -> "RoughSearch | None":
        is_served = any(method == known and size <= most for known, most in _METHODS.items())
        if not is_served or self.derivatives != "autodiff" or not can_narrow(self.function):
            return None
        return RoughSearch(self, method)


class _RoughRun(NamedTuple):
    method: Any
    steps: Array
    calls: Array
    idle: Array  # trials since the last step


@dataclasses.dataclass(frozen=True)
class RoughSearch:
    """A `Program`."""

    objective: Any
    method: Any

    def _context(self, problem: Problem, first: Array) -> Context:
        zero, region = jnp.zeros((), np.float32), problem.region
        limits = Limits(zero, zero, zero, zero, zero, counter(), counter(), None)
        limits = limits._replace(x_scale=problem.limits.x_scale)
        return Context(region, limits, region.clip(problem.x0), first, zero, zero + 1)

    def start(self, given: Problem) -> _RoughRun:
        context = self._context(narrowed_data(given), flag(True))
        start = Point(context.x0, self.objective.blank(context.x0, self.method.needs))
        return _RoughRun(self.method.init(start, context), counter(), counter(), counter())

    def step(self, run: _RoughRun, given: Problem) -> tuple[_RoughRun, Array]:
        problem, first, x = narrowed_data(given), run.calls == 0, run.method.trial
        objective = dataclasses.replace(self.objective, function=Narrowed(self.objective.function))
        trial = Trial.of(x, *objective.evaluate(x, problem, self.method.needs))
        context = self._context(problem, first)
        state, report = self.method.step(run.method, trial.usable, context)
        has_moved = report.accepted & ~first
        after = _RoughRun(
            state, run.steps + has_moved, run.calls + 1, where(has_moved, 0, run.idle + 1)
        )
        point, step = state.point, state.trial - state.point.x
        reach = convergence.reach(point.x, context)
        is_over = jnp.abs(dot(point.gradient, step)) <= _UNSEEN * epsilon(x) * jnp.abs(point.value)
        is_over |= jnp.all(jnp.abs(step) <= _SETTLED * reach)
        is_over |= jnp.any(reach > _RAN_OFF * jnp.maximum(jnp.abs(context.x0), 1))
        is_over = is_over & has_moved | (report.status != RUNNING) | first & ~trial.finite
        return after, is_over | (after.idle > _MOST_IDLE) | ~_is_allowed(after, given.limits)

    def finish(self, run: _RoughRun, problem: Problem) -> HeadStart:
        start, region = problem.region.clip(problem.x0), problem.region
        end, near = run.method.point.x, narrowed_data(region)
        x = region.clip(end.astype(start.dtype))
        if region.bounded:  # which float32 has rounded
            x = where(end <= near.lower, region.lower, where(end >= near.upper, region.upper, x))
        before, after = lax.map(lambda x: self.objective.value(x, problem), jnp.stack([start, x]))
        counts = (after < before) & (before - after < np.inf) & _is_allowed(run, problem.limits)
        counts &= run.steps > 0
        learnt = self.method.learnt(run.method)
        found = x, before - after, run.steps, run.calls + 2
        none = start, *jax.tree.map(jnp.zeros_like, found[1:])
        return HeadStart._make((*choose(counts, found, none), learnt))


def _is_allowed(run: _RoughRun, limits: Limits) -> Array:
    """A search that one of the user's limits may end has the iterates of float64 throughout."""
    is_tight = jnp.maximum(jnp.maximum(limits.gtol, limits.xtol), limits.ftol) <= _LOOSE
    is_tight &= (limits.gatol == 0) & (limits.three_part is None)
    return is_tight & (run.calls < jnp.minimum(limits.max_steps, limits.max_evals) // 2)
