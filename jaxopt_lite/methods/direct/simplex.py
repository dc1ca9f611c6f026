"""Simplex methods: reflect the worst of n + 1 vertices through the centre c of the others.

Nelder-Mead also expands and contracts, so its simplex takes the shape of the valley. Choose it for
kinks, jumps and noise in up to about ten variables. Spendley's simplex stays regular.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, counter, where
from ...core.linalg import diagonal_matrix, entry
from ...core.method import Context, Point
from .restarts import DirectSearch, Fineness, Progress, check_size, first_sizes

# A phase from 0 up is the number of the vertex that is being evaluated.
_REFLECT, _EXPAND, _CONTRACT, _REFLECT_SECOND = -1, -2, -3, -4


class Simplex(NamedTuple):
    vertices: Array
    values: Array
    phase: Array
    reflected: Point  # Nelder-Mead's last reflection
    streak: Array  # Spendley's reflections since the last change of size


def _begun(vertices: Array, point: Point, context: Context) -> tuple[Simplex, Array]:
    vertices = context.region.clip(vertices)
    values = jnp.full(len(vertices), point.value)
    return Simplex(vertices, values, counter(1), point, counter()), vertices[1]


def _placed(simplex: Simplex, index: Array, point: Point) -> Simplex:
    here = lax.iota(np.int32, len(simplex.values)) == index
    vertices = where(here[:, None], point.x, simplex.vertices)
    return simplex._replace(vertices=vertices, values=where(here, point.value, simplex.values))


def _ranked(values: Array) -> tuple[Array, Array]:
    """The worst vertex and the second worst; of equals, the last."""
    last, places = len(values) - 1, lax.iota(np.int32, len(values))
    worst = last - lax.argmax(values[::-1], 0, np.int32)
    return worst, last - lax.argmax(where(places == worst, -np.inf, values)[::-1], 0, np.int32)


def _centre(simplex: Simplex, without: Array) -> tuple[Array, Array]:
    """The centre of the other vertices, and the way to it from this one."""
    own = entry(simplex.vertices, without)
    way = jnp.sum(simplex.vertices - own, axis=0) / (len(simplex.values) - 1)
    return own + way, way


def _resized(simplex: Simplex, factor: Array | float, context: Context) -> Simplex:
    """Scaled about the best vertex, which moves to the front; the others await evaluation."""
    index = lax.argmin(simplex.values, 0, np.int32)
    best, front = entry(simplex.vertices, index), simplex.vertices[0]
    places = lax.iota(np.int32, len(simplex.values))[:, None]
    vertices = where(places == 0, best, where(places == index, front, simplex.vertices))
    values = jnp.full_like(simplex.values, jnp.min(simplex.values))
    vertices = context.region.clip(best + factor * (vertices - best))
    return simplex._replace(vertices=vertices, values=values, phase=counter(1), streak=counter())


def _has_settled(simplex: Simplex, fine: Fineness) -> Array:
    small = jnp.all(jnp.ptp(simplex.vertices, axis=0) <= fine.x)
    return (simplex.phase == _REFLECT) & (small | (jnp.ptp(simplex.values) <= fine.value))


def _after_vertex(simplex: Simplex) -> Array:
    return where(simplex.phase + 1 < len(simplex.values), simplex.phase + 1, _REFLECT)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NelderMead(DirectSearch):
    """The method `"nelder-mead"`.

    Args:
        expansion: how far beyond the centre an expansion goes, in reflections. By default it is 2
            in two variables and, like the contractions, gentler in more (Gao and Han).
        size: the first edge along each axis; by default a tenth of the start.
        simplex: the n other vertices of the first simplex, beside the start.
    """

    keeps_matrix = True

    expansion: float | None = None
    size: float | None = None
    simplex: Any = None

    def __post_init__(self) -> None:
        check_size(self.size)
        if self.expansion is not None and not self.expansion > 1:
            raise ValueError(f"expansion must be above 1; got {self.expansion!r}.")
        if self.simplex is not None:
            if self.size is not None or np.ndim(self.simplex) != 2:
                raise ValueError(
                    "simplex holds a row for each vertex but the start, and replaces size."
                )
            object.__setattr__(
                self, "simplex", tuple(map(tuple, np.asarray(self.simplex, float).tolist()))
            )

    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Simplex, Array]:
        others = point.x + diagonal_matrix(
            context.region.inward(point.x, first_sizes(self.size, sizes, context))
        )
        if self.simplex is not None:
            if np.shape(self.simplex) != others.shape:
                raise ValueError(
                    f"simplex must have shape {others.shape}; got {np.shape(self.simplex)}."
                )
            others = where(context.first, np.asarray(self.simplex, others.dtype), others)
        return _begun(jnp.concatenate([point.x[None], others]), point, context)

    def _advance(
        self, pattern: Simplex, tried: Point, best: Point, fine: Fineness, context: Context
    ) -> Progress:
        size = max(len(tried.x), 2)
        expansion, contraction, shrinkage = 1 + 2 / size, 0.75 - 0.5 / size, 1 - 1 / size
        if self.expansion is not None:
            expansion, contraction, shrinkage = self.expansion, 0.5, 0.5
        phase, values, (worst, second) = pattern.phase, pattern.values, _ranked(pattern.values)
        highest, building = entry(values, worst), phase >= 0
        reflected = choose(phase == _REFLECT, tried, pattern.reflected)
        expands = (phase == _REFLECT) & (tried.value < jnp.min(values))
        contracts = (phase == _REFLECT) & ~expands & ~(tried.value < entry(values, second))
        shrinks = (phase == _CONTRACT) & ~(tried.value < jnp.minimum(highest, reflected.value))
        replaces = ~building & ~expands & ~contracts & ~shrinks
        vertex = choose((phase == _EXPAND) & ~(tried.value < reflected.value), reflected, tried)
        simplex = _placed(pattern, where(building, phase, where(replaces, worst, -1)), vertex)
        following = where(
            expands,
            _EXPAND,
            where(contracts, _CONTRACT, where(building, _after_vertex(pattern), _REFLECT)),
        )
        simplex = simplex._replace(phase=following, reflected=reflected)
        simplex = choose(shrinks, _resized(simplex, shrinkage, context), simplex)

        centre, way = _centre(simplex, _ranked(simplex.values)[0])
        inward = where(reflected.value < highest, contraction, jnp.full_like(highest, -contraction))
        trial = centre + way * where(expands, expansion, where(contracts, inward, 1))
        trial = where(
            simplex.phase >= 0, entry(simplex.vertices, jnp.maximum(simplex.phase, 0)), trial
        )
        return Progress(simplex, trial, replaces | shrinks, _has_settled(simplex, fine))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Spendley(DirectSearch):
    """The method `"spendley"`. Where neither of the two worst vertices can improve, edges halve.

    Args:
        size: the first edge; by default the variables are scaled to a tenth of the start.
        grow: double the edges after a long run of reflections, so that far minima are reached.
    """

    keeps_matrix = True

    size: float | None = None
    grow: bool = True

    def __post_init__(self) -> None:
        check_size(self.size)

    def _begin(self, point: Point, sizes: Array, context: Context) -> tuple[Simplex, Array]:
        size = len(sizes)
        across = (np.sqrt(size + 1) - 1) / (size * np.sqrt(2))
        edges = context.region.inward(point.x, first_sizes(self.size, sizes, context))
        others = point.x + float(across) * edges + diagonal_matrix(edges * 0.5**0.5)
        return _begun(jnp.concatenate([point.x[None], others]), point, context)

    def _advance(
        self, pattern: Simplex, tried: Point, best: Point, fine: Fineness, context: Context
    ) -> Progress:
        phase, building = pattern.phase, pattern.phase >= 0
        moved = where(phase == _REFLECT, *_ranked(pattern.values))
        replaces = ~building & (tried.value < entry(pattern.values, moved))
        simplex = _placed(pattern, where(building, phase, where(replaces, moved, -1)), tried)
        following = where(
            building, _after_vertex(pattern), where(replaces, counter(_REFLECT), _REFLECT_SECOND)
        )
        simplex = simplex._replace(phase=following, streak=pattern.streak + replaces)
        shrinks = (phase == _REFLECT_SECOND) & ~replaces
        grows = (simplex.streak > 3 * len(pattern.values)) & self.grow
        simplex = choose(
            shrinks | grows,
            _resized(simplex, where(shrinks, 0.5, jnp.full_like(tried.value, 2)), context),
            simplex,
        )

        centre, way = _centre(simplex, where(simplex.phase == _REFLECT, *_ranked(simplex.values)))
        trial = where(
            simplex.phase >= 0, entry(simplex.vertices, jnp.maximum(simplex.phase, 0)), centre + way
        )
        return Progress(simplex, trial, replaces | shrinks, _has_settled(simplex, fine))
