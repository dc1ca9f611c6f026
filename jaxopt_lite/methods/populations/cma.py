"""The evolution strategy with covariance matrix adaptation: active, and restarted as in BIPOP.

A generation is a number of broods, each of the default size of a population and ranked by itself.
So no population is ever stored or sorted, and one kernel serves populations of every size. The
covariance is kept as a triangular factor, and is changed in the coordinates that this whitens.

The rates are those of Hansen (2016), The CMA Evolution Strategy: A Tutorial.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import draws
from ...core.control import choose, epsilon, lazy_cond, where
from ...core.cube import reflected
from ...core.linalg import diagonal_matrix, dot, factor, identity, norm, outer, symmetric
from ...core.population import Merit, Occasion, Population

_FIRST_STEP, _LONGEST_STEP = 0.2, 0.25  # shares of the box
_SHORTEST_STEP = 0.85  # a power of eps, likewise
_LOCAL_STEP = 0.01  # of the first step: the least that a small run begins with
_MARGIN = 0.05  # of the box: here the way to a face is bent, so that a minimum on it is smooth
_GROWTH, _MOST_BROODS = 3, 4096  # of a large population, from one run to the next
# A large population would else replace its covariance at once, and collapse along a slope.
_FASTEST = 0.25
_LEVEL_GENERATIONS = 10  # in a row, whose values all but agree
_PATIENCE = 20, 5  # generations without a gain: so many, and so many more for each variable
_SMOOTHING = 0.1  # of the values by which such a gain is told
_VARIABLES_A_RENEWAL = 12  # the factor takes n^3 operations, so it waits a generation for so many


class _Shape(NamedTuple):
    """The distribution is mean + sigma * root @ z."""

    root: Array  # lower triangular, with a longest row of length 1
    sigma: Array
    path: Array  # of the mean, whitened: over many generations, for the covariance
    change: Array  # that the whitened covariance has gathered since the root was renewed


class _State(NamedTuple):
    mean: Array
    shape: _Shape
    sigma_path: Array
    broods: Array  # in a generation
    born: Array  # broods of this generation so far
    shift: Array  # their weighted sum of z
    level: Array  # the sum of their best values
    spread: Array  # the largest range of values in one of them
    generations: Array
    trend: Array  # of the levels
    lowest: Array  # trend so far
    idle: Array  # generations since then
    agreeing: Array  # generations in a row with a slight spread
    largest: Array  # broods in a generation of the last large run; 0 before the first
    lead: Array  # broods that the large runs have had more than the small ones
    is_large: Array


class _Rates(NamedTuple):
    parents: Any  # their effective number
    sigma: Any
    damping: Any
    path: Any
    rank_one: Any
    rank_mu: Any
    negative: Any  # the sum of the weights of the worse half, without its sign


def _raw_weights(brood: int) -> np.ndarray:
    return np.asarray(math.log((brood + 1) / 2) - np.log(np.arange(1, brood + 1)))


def _rates(size: int, brood: int, broods: Array) -> _Rates:
    raw = _raw_weights(brood)
    parents, worse = (
        float(part.sum() ** 2 / (part @ part)) * broods for part in (raw[raw > 0], raw[raw < 0])
    )
    sigma, one = (parents + 2) / (size + parents + 5), 2 / ((size + 1.3) ** 2 + parents)
    mu = jnp.minimum(_FASTEST, 2 * (parents - 1.75 + 1 / parents) / ((size + 2) ** 2 + parents))
    negative = jnp.minimum(1 + one / mu, 1 + 2 * worse / (parents + 2))
    return _Rates(
        parents=parents,
        sigma=sigma,
        damping=1 + sigma + 2 * jnp.maximum(0, jnp.sqrt((parents - 1) / (size + 1)) - 1),
        path=(4 + parents / size) / (size + 4 + 2 * parents / size),
        rank_one=one,
        rank_mu=mu,
        negative=jnp.minimum(negative, (1 - one - mu) / (size * mu)),
    )


def _into_cube(points: Array) -> Array:
    x = reflected((points + _MARGIN) / (1 + 2 * _MARGIN)) * (1 + 2 * _MARGIN) - _MARGIN
    below, above = jnp.maximum(_MARGIN - x, 0), jnp.maximum(x - (1 - _MARGIN), 0)
    inside: Array = x + (below * below - above * above) / (4 * _MARGIN)
    return inside


def _out_of_cube(x: Array) -> Array:
    """The inverse, for a run that is to begin at x."""
    near = jnp.minimum(x, 1 - x)
    near = where(near < _MARGIN, jnp.sqrt(4 * _MARGIN * jnp.abs(near)) - _MARGIN, near)
    return where(x < 0.5, near, 1 - near)


@dataclasses.dataclass(frozen=True)
class CovarianceAdaptation(Population):
    def brood(self, size: int) -> int:
        return max(4 + int(3 * math.log(size)), 6)

    def blank(self, x: Array, merit: Merit) -> _State:
        zero, vector, matrix = (jnp.zeros(x.shape * order, x.dtype) for order in range(3))
        state = _State._make([zero] * len(_State._fields))
        shape = _Shape(matrix, zero, vector, matrix)
        return state._replace(
            mean=vector, shape=shape, sigma_path=vector, shift=vector, is_large=zero > 0
        )

    def begin(self, last: _State, occasion: Occasion) -> _State:
        """Large and small runs get equal shares. A small one takes shorter steps too."""
        x, key = last.mean, draws.folded(occasion.key, 1)
        blank, is_large = self.blank(x, Merit(x)), last.lead <= 0
        largest = jnp.clip(last.largest * where(is_large, _GROWTH, 1 + 0 * x[0]), 1, _MOST_BROODS)
        numbers = draws.uniform(key, (len(x) + 2,), x.dtype)
        broods = where(is_large, largest, jnp.maximum(largest / 2, 1) ** (numbers[0] ** 2))
        sigma = _FIRST_STEP * where(is_large, 1, _LOCAL_STEP ** numbers[1])
        anywhere = 2 * _MARGIN + (1 - 4 * _MARGIN) * numbers[2:]
        return blank._replace(
            mean=where(jnp.isnan(occasion.origin), anywhere, _out_of_cube(occasion.origin)),
            shape=blank.shape._replace(root=identity(x).astype(x.dtype), sigma=sigma),
            broods=jnp.floor(broods),
            lowest=blank.lowest + np.inf,
            largest=largest,
            lead=last.lead,
            is_large=is_large,
        )

    def ask(self, state: _State, occasion: Occasion) -> tuple[Array, Array]:
        size, (root, sigma, *_) = len(state.mean), state.shape
        z = draws.bell(occasion.key, (self.brood(size), size), state.mean.dtype)
        return _into_cube(state.mean + sigma * (z @ root.T)), z

    def tell(
        self, state: _State, asked: Array, merits: Merit, occasion: Occasion
    ) -> tuple[_State, Array]:
        state = _with_brood(state, asked, merits)
        is_whole = state.born >= state.broods
        after = choose(is_whole, _next_generation(state, len(asked), occasion.slight), state)
        size, shape = len(state.mean), after.shape
        is_due = is_whole & (after.generations % -(-size // _VARIABLES_A_RENEWAL) == 0)
        after = after._replace(shape=lazy_cond(is_due, lambda: _renewed(shape), shape))
        patience = _PATIENCE[0] + _PATIENCE[1] * size / jnp.sqrt(state.broods)
        is_over = (after.agreeing >= _LEVEL_GENERATIONS) | (after.idle > patience)
        return after, is_over | ~(after.shape.sigma > epsilon(asked) ** _SHORTEST_STEP)


def _with_brood(state: _State, z: Array, merits: Merit) -> _State:
    brood, size = z.shape
    raw, rates = _raw_weights(brood), _rates(size, brood, state.broods)
    table = raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())
    weights = jnp.asarray(table, z.dtype)[merits.ranks()] / state.broods
    # The worse half counts by its directions alone, which keeps the covariance definite.
    active = where(weights > 0, weights, weights * rates.negative * size / (dot(z, z) + epsilon(z)))
    gathered = symmetric((z.T * (rates.rank_mu * active)) @ z)
    decay = rates.rank_mu * (1 - rates.negative) / state.broods
    change = state.shape.change + gathered - diagonal_matrix(jnp.full(size, decay))
    values = merits.value
    if merits.violation is not None:  # which is followed until a point is feasible
        is_feasible = merits.violation == 0
        values = where(jnp.any(is_feasible), where(is_feasible, values, np.inf), merits.violation)
    best = jnp.min(values)
    return state._replace(
        shape=state.shape._replace(change=change),
        born=state.born + 1,
        shift=state.shift + jnp.maximum(weights, 0) @ z,
        level=state.level + best,
        spread=jnp.maximum(state.spread, where(best < np.inf, jnp.max(values) - best, 0)),
        lead=state.lead + where(state.is_large, 1, -jnp.ones_like(best)),
    )


def _next_generation(state: _State, brood: int, slight: Array) -> _State:
    (root, sigma, path, change), size = state.shape, len(state.mean)
    rates, generations = _rates(size, brood, state.broods), state.generations + 1

    def followed(path: Array, rate: Array, step: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.parents) * step

    sigma_path = followed(state.sigma_path, rates.sigma, state.shift)
    length = norm(sigma_path) / (math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2)))
    # While sigma is far too small, the path would stretch the covariance in its stead.
    is_steady = length < (1.4 + 2 / (size + 1)) * jnp.sqrt(
        1 - (1 - rates.sigma) ** (2 * generations)
    )
    path = followed(path, rates.path, where(is_steady, state.shift, 0))
    change += rates.rank_one * (outer(path, path) - identity(path).astype(path.dtype))
    growth = jnp.exp(jnp.minimum(rates.sigma / rates.damping * (length - 1), 1))
    level, is_first = state.level / state.broods, ~(state.lowest < np.inf)
    trend = where(is_first, level, state.trend + _SMOOTHING * (level - state.trend))
    trend = where(level < np.inf, trend, state.trend)
    has_gained = (trend < state.lowest) & (level < np.inf)
    return state._replace(
        mean=state.mean + sigma * dot(root, state.shift),
        shape=_Shape(root, jnp.minimum(sigma * growth, _LONGEST_STEP), path, change),
        sigma_path=sigma_path,
        born=jnp.zeros_like(sigma),
        shift=jnp.zeros_like(path),
        level=jnp.zeros_like(sigma),
        spread=jnp.zeros_like(sigma),
        generations=generations,
        trend=trend,
        lowest=where(has_gained, trend, state.lowest),
        idle=where(has_gained, 0, state.idle + 1),
        agreeing=where(state.spread <= slight, state.agreeing + jnp.sqrt(state.broods), 0),
    )


def _renewed(shape: _Shape) -> _Shape:
    unit = identity(shape.path).astype(shape.path.dtype)
    factors = factor(unit + shape.change)
    scales = 1 / jnp.sqrt(factors.inverse)
    root = (shape.root + shape.root @ factors.columns.T) * scales
    root = jnp.tril(root)
    longest = jnp.sqrt(jnp.max(dot(root, root)))
    path = factors.forward(shape.path) / scales
    return _Shape(root / longest, shape.sigma * longest, path, jnp.zeros_like(root))
