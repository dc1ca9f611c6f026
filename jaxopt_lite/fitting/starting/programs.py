"""What the search computes for a curve at a point, without iterating."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import epsilon, where
from ...core.linalg import diagonal, dot, entry, factor, identity
from ...core.problem import Problem
from ...core.rank import normal_matrix
from ...engine.program import Once
from ..objective import CurveObjective

LAGS = 3  # an oscillation of four points a period has no correlation at the first
_OUTLIER = 3  # times `f_scale`: beyond it a point must not hide the shape of the others
_RIDGE = 0.6  # a power of eps, a little above the rounding of normal equations
SIDE_BY_SIDE = 8  # entries of a dictionary whose sums share a loop, so that none waits for itself


def _plain(objective: CurveObjective) -> CurveObjective:
    return dataclasses.replace(objective, loss="linear")


class Linear(NamedTuple):
    residuals: Any
    rows: Any


@dataclasses.dataclass(frozen=True)
class Linearised(Once[Linear]):
    objective: CurveObjective

    def compute(self, problem: Problem) -> Linear:
        return Linear(
            *_plain(self.objective).linearised(problem.region.clip(problem.x0), problem)[:2]
        )


class Projection(NamedTuple):
    sse: Any  # inf if there is none
    x: Any


@dataclasses.dataclass(frozen=True)
class Projected(Once[Projection]):
    """The point with its `linear` parameters solved for."""

    objective: CurveObjective
    linear: tuple[int, ...]

    def compute(self, problem: Problem) -> Projection:
        objective, places = _plain(self.objective), np.array(self.linear, int)
        is_linear = np.isin(np.arange(len(problem.x0)), places)
        x = problem.region.clip(where(is_linear, 0, problem.x0))
        if not self.linear:
            residuals = objective.residuals(x, problem)
        else:
            residuals, rows, _ = objective.linearised(x, problem)
            rows = jnp.stack([rows[k] for k in self.linear])
            size = jnp.max(jnp.abs(rows), axis=1)
            unit = where(size > 0, 1 / size, 0)
            normal = normal_matrix(rows * unit[:, None])
            # Columns that are all but equal must not cancel each other with huge factors.
            ridge = where(
                identity(normal), epsilon(x) ** _RIDGE * diagonal(normal) + (size == 0), 0
            )
            step = -factor(normal + ridge).solve(dot(rows, residuals) * unit) * unit
            moved = problem.region.clip(x.at[places].add(step))
            residuals, x = residuals + dot(rows.T, (moved - x)[places]), moved
        sse = dot(residuals, residuals)
        is_finite = jnp.isfinite(sse) & jnp.all(jnp.isfinite(x))
        return Projection(where(is_finite, sse, np.inf), where(is_finite, x, problem.x0))


class Tables(NamedTuple):
    """A dictionary, as `Problem.aux`."""

    entries: Any
    offsets: Any  # (1, entries, points), or None if all are 0
    basis: Any  # (linear, entries, points)


@dataclasses.dataclass(frozen=True)
class Matched(Projected):
    """The same for the entry of a dictionary that fits best."""

    shares_sigma: bool = False  # the tables are then in its units

    def compute(self, problem: Problem) -> Projection:
        (entries, offsets, basis), observed = problem.aux, problem.extra
        present = self.objective.present(problem)
        mean = jnp.sum(where(present, observed.y, 0)) / jnp.sum(present, dtype=entries.dtype)

        def fill(last: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            return (where(*point, last),) * 2

        # As in `weighted_data`, a gap takes the value before it.
        y = lax.scan(fill, mean, (present, observed.y))[1]
        if observed.sigma is not None and self.shares_sigma:
            y = y * where(observed.sigma > 0, 1 / observed.sigma, 0)

        def scores(group: tuple[Array | None, Array]) -> Array:
            offset, columns = group
            found = -jnp.sum(dot(columns, y[None, None]) ** 2, axis=0)
            return found if offset is None else found + dot(offset[0], offset[0] - 2 * y)

        def grouped(table: Array) -> Array:
            groups = len(entries) // SIDE_BY_SIDE
            return table.reshape(len(table), groups, SIDE_BY_SIDE, len(y)).swapaxes(0, 1)

        found = lax.map(scores, jax.tree.map(grouped, (offsets, basis))).reshape(-1)
        best = lax.argmin(where(jnp.isnan(found), np.inf, found), 0, np.int32)
        return super().compute(problem._replace(x0=entry(entries, best)))


class Sums(NamedTuple):
    """The products are with the next few points along x, in the order of `Problem.aux`."""

    cost: Any
    points: Any
    size: Any  # the squares of the data
    residual: Any  # squares, and then products
    centred: Any  # the same of the data less their mean


def _products(values: Array) -> Array:
    lags = (min(k, len(values)) for k in range(LAGS + 1))
    return jnp.stack([dot(values[k:], values[: len(values) - k]) for k in lags])


@dataclasses.dataclass(frozen=True)
class Summed(Once[Sums]):
    objective: CurveObjective

    def compute(self, problem: Problem) -> Sums:
        objective, observed = self.objective, problem.extra
        residuals = objective.residuals(problem.x0, problem)
        y, ones = (
            objective.standardised(v, problem) for v in (observed.y, jnp.ones_like(observed.y))
        )
        errors, centred = residuals, y - dot(y, ones) / dot(ones, ones) * ones
        if objective.loss == "poisson":
            errors, centred = ((v / jnp.sqrt(residuals + 1)) for v in (residuals - y, centred))
        elif objective.loss != "linear":
            errors = jnp.clip(residuals, -_OUTLIER * observed.f_scale, _OUTLIER * observed.f_scale)
        if problem.aux is not None:
            errors, centred = (
                v.at[problem.aux].get(mode="promise_in_bounds") for v in (errors, centred)
            )
        return Sums(
            cost=objective.cost(residuals, problem),
            points=jnp.sum(objective.present(problem), dtype=y.dtype),
            size=dot(y, y),
            residual=_products(errors),
            centred=_products(centred),
        )
