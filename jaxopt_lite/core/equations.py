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

# Times the rounding of the terms that the Jacobian shows: a residual that is plainly no more, and
# one that passes if Newton's method can get no further.
PLAIN, AT_MOST = 2, 16
# The steps of a closer look, from a few roundings of x to a power of eps, and its points on a side.
_LEVELS, _FARTHEST, _PLACES = 10, 0.23, np.array([1, 0.618, 0.271])
_NOISES = 8  # times the scatter of three points, which may be far less than all there is
_GROWTH = 4  # of noise over two levels. What a kink or a curve adds grows far more
# At one of these shares of x from a root the residual is so many times larger. They suit no period.
_FAR, _RISE = (0.01072, -0.01072, 0.09271, -0.09271), 100
# Powers of eps. Far enough out, rounding hides any residual. So if x has grown by the first, that
# rounding must be the second of the terms at the start, or fix x to the third.
_GROWN, _SLIGHT, _DETERMINED = -0.2, 0.5, 0.33


def rounding_of(rows: Array, x: Array) -> Array:
    """For each equation. `rows` has a row for each variable."""
    return epsilon(x) * dot(jnp.abs(rows).T, jnp.abs(x))


@dataclasses.dataclass(frozen=True)
class Equations(SquaresObjective):
    """As many residuals as variables. They stand in an `Evaluation` in place of the gradient.

    `Problem.aux` is the user's start, which a second pass keeps; None in a bracket.
    """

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
        if problem.aux is None:  # an integrator takes other steps without its derivatives
            residuals = self.residuals(x, problem)
        slopes = where(jnp.isfinite(rows), rows, 0)
        is_small = jnp.abs(residuals) <= AT_MOST * rounding_of(slopes, x)
        has_grown = _has_grown(x, problem)
        is_evident = (status == Status.CONVERGED) & ~has_grown & (not self.by_squares)
        is_evident &= jnp.all(is_small & jnp.any(slopes != 0, axis=0))
        is_tried = jnp.all(jnp.isfinite(x) & jnp.isfinite(residuals))
        is_root, is_flat = lazy_cond(
            is_tried & ~is_evident & (status != Status.NO_SIGN_CHANGE),
            lambda: self._look(x, residuals, slopes, is_small, problem),
            (is_evident, flag()),
        )
        if problem.aux is not None:
            is_root = lazy_cond(
                is_root & has_grown, lambda: self._is_resolved(x, slopes, problem), is_root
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

    def _is_resolved(self, x: Array, rows: Array, problem: Problem) -> Array:
        start, eps, hidden = _first_start(problem), epsilon(x), AT_MOST * rounding_of(rows, x)
        first, slopes, _ = self.linearised(start, problem)
        sizes = jnp.maximum(jnp.abs(start), typical(start))
        terms = jnp.abs(first) + dot(jnp.abs(slopes).T, sizes)
        weights = 1 / where(hidden > 0, hidden, 1)
        errors = dot(jnp.abs(jnp.linalg.inv((rows * weights).T)), hidden * weights)
        is_determined = jnp.all(errors <= eps**_DETERMINED * jnp.maximum(jnp.abs(x), sizes))
        return is_determined | jnp.all(hidden <= eps**_SLIGHT * terms)

    def _look(
        self, x: Array, residuals: Array, rows: Array, is_small: Array, problem: Problem
    ) -> tuple[Array, Array]:
        """Whether x is a root by the noise around it, and whether an equation has underflowed."""
        uneven = 1 / (1 + 0.618 * lax.iota(x.dtype, len(x)))
        levels = np.geomspace(4 * epsilon(x), epsilon(x) ** _FARTHEST, _LEVELS)
        near = np.outer(levels, np.r_[_PLACES, -_PLACES]).ravel()
        shares, sizes = np.r_[near, _FAR], np.r_[0 * near, 1, 1, 2, 2]

        def beside(turn: tuple[Array, Array]) -> tuple[Array, Array]:
            least = where(turn[1] == 1, typical(problem.x0), jnp.minimum(turn[1], 1))
            place = problem.region.clip(x + turn[0] * uneven * jnp.maximum(jnp.abs(x), least))
            found = where(jnp.all(place == x), np.nan, self.residuals(place, problem))
            return found, found - residuals - dot(rows.T, place - x)

        found, errors = lax.map(beside, tuple(jnp.asarray([shares, sizes], x.dtype)))
        # On one side at a time, so that a jump at x is no noise.
        errors = errors[: len(near)].reshape(_LEVELS, 2, len(_PLACES), -1)
        scatter = jnp.max(errors, axis=2) - jnp.min(errors, axis=2)
        scatter = jnp.max(where(jnp.isfinite(scatter), scatter, 0), axis=1)
        own, further = scatter[:-2], scatter[2:]
        noise = jnp.max(where(further <= _GROWTH * own, jnp.minimum(own, further), 0), axis=0)
        # Beside a pole, or a wave that x is too coarse for, the Jacobian is as large as at a root.
        far = found[len(near) :].reshape(2, 2, -1)  # two distances, and two sides
        rises = jnp.any(jnp.abs(far) >= _RISE * jnp.abs(residuals), axis=(0, 1)) | (residuals == 0)
        is_root = jnp.all(rises & (is_small | (jnp.abs(residuals) <= _NOISES * noise)))
        is_silent = jnp.all(rows == 0, axis=0) & jnp.any(jnp.all(far == 0, axis=0), axis=0)
        return is_root, is_root & jnp.any(is_silent & (residuals == 0))


def _first_start(problem: Problem) -> Array:
    start: Array = problem.aux if problem.units is None else problem.aux / problem.units.x
    return problem.region.clip(start)


def _has_grown(x: Array, problem: Problem) -> Array:
    if problem.aux is None:
        return flag()
    start = _first_start(problem)
    return jnp.any(jnp.abs(x) > epsilon(x) ** _GROWN * jnp.maximum(jnp.abs(start), typical(start)))
