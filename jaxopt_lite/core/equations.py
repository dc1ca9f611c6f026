"""The objective of a root finder, and the test of whether a residual is zero to rounding."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import counter, epsilon, first_status, flag, lazy_cond, where
from .convergence import typical
from .linalg import dot
from .method import Evaluation, Needs, Point
from .outcome import Doubt, Fields
from .problem import Problem
from .squares import SquaresObjective, in_own_units
from .status import Status

# Times eps and the terms that the Jacobian shows: a residual that is plainly rounding, and one
# that is if Newton's method has converged to it and can get no further.
PLAIN, AT_MOST = 2, 1024
# The steps of a closer look, from a few roundings of x to a power of eps, and its points on a side.
_LEVELS, _FARTHEST, _PLACES = 10, 0.23, np.array([1, 0.618, 0.271])
_NOISES = 8  # times the scatter of three points, which may be far less than all there is
_GROWTH = 4  # of noise over two levels. What a kink or a curve adds grows far more
_BEYOND_UNDERFLOW = 0.01  # of x


def resolution(x: Array, x0: Array) -> Array:
    """How finely each variable is known. One on its way to 0 is measured by its start."""
    return epsilon(x) * (jnp.abs(x) + epsilon(x) * typical(x0))


def is_rounding(residuals: Array, rows: Array, x: Array, x0: Array, times: int) -> Array:
    """For each equation. `rows` has a row for each variable."""
    return jnp.abs(residuals) <= times * dot(jnp.abs(rows).T, resolution(x, x0))


@dataclasses.dataclass(frozen=True)
class Equations(SquaresObjective):
    """As many residuals as variables. They stand in an `Evaluation` in place of the gradient."""

    by_squares: bool = False  # it is instead evaluated as their sum of squares is

    rests_on_bounds = False

    def blank(self, x: Array, needs: Needs) -> Evaluation:
        if self.by_squares:
            return super().blank(x, needs)
        rows = jnp.zeros(x.shape * 2, x.dtype) if needs else None
        return Evaluation(jnp.full((), np.inf, x.dtype), jnp.zeros_like(x), jacobian=rows)

    def evaluate(self, x: Array, problem: Problem, needs: Needs) -> tuple[Evaluation, Array]:
        if self.by_squares:
            return super().evaluate(x, problem, needs)
        if needs:
            residuals, rows, calls = self.linearised(x, problem)
            return Evaluation(jnp.sum(jnp.abs(residuals)), residuals, jacobian=rows), calls
        # An infinite end of a bracket still has its sign.
        most = float(np.finfo(x.dtype).max) / 8
        residuals = jnp.clip(self.residuals(x, problem), -most, most)
        return Evaluation(jnp.sum(jnp.abs(residuals)), residuals), counter(1)

    def conclude(self, point: Point, status: Array, problem: Problem) -> Fields:
        x = point.x
        residuals, rows, _ = self.linearised(x, problem)
        slopes = where(jnp.isfinite(rows), rows, 0)
        is_small = is_rounding(residuals, slopes, x, problem.x0, AT_MOST)
        is_evident = (status == Status.CONVERGED) & (not self.by_squares)
        is_evident &= jnp.all(is_small & jnp.any(slopes != 0, axis=0))
        is_tried = jnp.all(jnp.isfinite(x) & jnp.isfinite(residuals))
        is_root, is_flat = lazy_cond(
            is_tried & ~is_evident & (status != Status.NO_SIGN_CHANGE),
            lambda: self._look(x, residuals, slopes, is_small, problem),
            (is_evident, flag()),
        )
        has_ended = (status == Status.CONVERGED) | (status == Status.STALLED)
        status = first_status(
            (is_flat, Status.FLAT),
            (is_root, Status.CONVERGED),
            (has_ended, Status.NO_ROOT),
            (True, status),
        )
        sse = dot(residuals, residuals)
        fields = Fields(status=status, fun=residuals, jac=rows.T, cost=sse / 2, sse=sse)
        return in_own_units(fields._replace(doubt=counter(Doubt.NONE)), problem.units)

    def _look(
        self, x: Array, residuals: Array, rows: Array, is_small: Array, problem: Problem
    ) -> tuple[Array, Array]:
        """Whether x is a root by the noise around it, and whether an equation has underflowed."""
        uneven = 1 / (1 + 0.618 * lax.iota(x.dtype, len(x)))
        levels = np.geomspace(4 * epsilon(x), epsilon(x) ** _FARTHEST, _LEVELS)
        shares = np.append(np.outer(levels, np.r_[_PLACES, -_PLACES]), [1, -1])
        is_far = np.arange(len(shares)) >= len(shares) - 2
        far = _BEYOND_UNDERFLOW * jnp.maximum(jnp.abs(x), typical(problem.x0))

        def beside(turn: tuple[Array, Array]) -> tuple[Array, Array]:
            place = problem.region.clip(x + turn[0] * uneven * where(turn[1], far, x))
            found = where(jnp.all(place == x) & turn[1], np.nan, self.residuals(place, problem))
            return found, found - residuals - dot(rows.T, place - x)

        found, errors = lax.map(beside, (jnp.asarray(shares, x.dtype), is_far))
        # On one side at a time, so that a jump at x is no noise.
        errors = errors[:-2].reshape(_LEVELS, 2, len(_PLACES), -1)
        scatter = jnp.max(errors, axis=2) - jnp.min(errors, axis=2)
        scatter = jnp.max(where(jnp.isfinite(scatter), scatter, 0), axis=1)
        near, further = scatter[:-2], scatter[2:]
        noise = jnp.max(where(further <= _GROWTH * near, jnp.minimum(near, further), 0), axis=0)
        # Beside a pole the Jacobian is as large as beside a root, but the residual falls.
        rises = jnp.any(jnp.abs(found[-2 - 2 * len(_PLACES) :]) > jnp.abs(residuals), axis=0)
        is_zero = (jnp.abs(residuals) <= _NOISES * noise) | is_small & rises
        is_silent = jnp.all(rows == 0, axis=0) & jnp.any(found[-2:] == 0, axis=0)
        is_root = jnp.all(is_zero)
        return is_root, is_root & jnp.any(is_silent & (residuals == 0))
