"""Simplex methods: reflect the worst of n + 1 vertices through the centre of the others."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.control import choose, counter, where
from ...core.linalg import diagonal_matrix, entry
from ...core.method import Context, Point
from .restarts import DirectSearch, RestartState, Tolerances, check_size, first_sizes

MOST_FOR_A_SIMPLEX = 20  # variables: beyond them it is no remedy for another method's stall
# A phase from 0 up is the number of the vertex that is being evaluated.
_REFLECT, _EXPAND, _CONTRACT, _REFLECT_SECOND = -1, -2, -3, -4
_NO_VERTEX = -1
# A simplex that has turned over this many times without shrinking is too small for the way ahead.
_TURNS_BEFORE_GROWTH = 3


class Simplex(NamedTuple):
    """The vertices lie within the bounds. One that awaits evaluation has the value of the first."""

    vertices: Array
    values: Array
    phase: Array
    reflected: Point  # Nelder-Mead's last reflection
    streak: Array  # Spendley's reflections since the last change of size


class _Coefficients(NamedTuple):
    expansion: float
    contraction: float
    shrinkage: float


class _Decision(NamedTuple):
    """What Nelder-Mead makes of a trial. At most one holds, and none while vertices are pending."""

    expands: Array
    contracts: Array
    shrinks: Array
    replaces: Array  # the worst vertex


def _begun(vertices: Array, point: Point, context: Context) -> tuple[Simplex, Array]:
    vertices = context.region.clip(vertices)
    values = jnp.full(len(vertices), point.value)
    simplex = Simplex(
        vertices=vertices, values=values, phase=counter(1), reflected=point, streak=counter()
    )
    return simplex, vertices[1]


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


def _has_settled(simplex: Simplex, tolerances: Tolerances) -> Array:
    small = jnp.all(jnp.ptp(simplex.vertices, axis=0) <= tolerances.x)
    return (simplex.phase == _REFLECT) & tolerances.are_met(small, jnp.ptp(simplex.values))


def _after_vertex(simplex: Simplex) -> Array:
    return where(simplex.phase + 1 < len(simplex.values), simplex.phase + 1, _REFLECT)


def _pending_vertex_or(simplex: Simplex, trial: Array) -> Array:
    return where(simplex.phase >= 0, entry(simplex.vertices, jnp.maximum(simplex.phase, 0)), trial)


def _decide(simplex: Simplex, value: Array, highest: Array, second_highest: Array) -> _Decision:
    phase = simplex.phase
    expands = (phase == _REFLECT) & (value < jnp.min(simplex.values))
    contracts = (phase == _REFLECT) & ~expands & ~(value < second_highest)
    shrinks = (phase == _CONTRACT) & ~(value < jnp.minimum(highest, simplex.reflected.value))
    replaces = ~(phase >= 0) & ~expands & ~contracts & ~shrinks
    return _Decision(expands=expands, contracts=contracts, shrinks=shrinks, replaces=replaces)


def _carry_out(simplex: Simplex, decision: _Decision, tried: Point, worst: Array) -> Simplex:
    """Place the new vertex, if there is one, and enter the next phase."""
    phase, reflected, building = simplex.phase, simplex.reflected, simplex.phase >= 0
    vertex = choose((phase == _EXPAND) & ~(tried.value < reflected.value), reflected, tried)
    index = where(building, phase, where(decision.replaces, worst, _NO_VERTEX))
    following = where(building, _after_vertex(simplex), _REFLECT)
    following = where(decision.expands, _EXPAND, where(decision.contracts, _CONTRACT, following))
    return _placed(simplex, index, vertex)._replace(phase=following)


def _next_trial(
    simplex: Simplex, decision: _Decision, highest: Array, coefficients: _Coefficients
) -> Array:
    """A contraction stays on the side of the better of the reflection and the worst vertex."""
    (expansion, contraction, _), outside = coefficients, simplex.reflected.value < highest
    centre, way = _centre(simplex, _ranked(simplex.values)[0])
    contracted = where(outside, contraction, jnp.full_like(highest, -contraction))
    length = where(decision.expands, expansion, where(decision.contracts, contracted, 1))
    return _pending_vertex_or(simplex, centre + way * length)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NelderMead(DirectSearch):
    """The method `"nelder-mead"`, for kinks, jumps and noise in up to about ten variables.

    The worst of n + 1 vertices, w, gives way to c + t (c - w), where c is the centre of the others:
    t = 1 reflects it, t > 1 expands and |t| < 1 contracts. If none will do, the simplex shrinks.

    Args:
        expansion: how far beyond the centre an expansion goes, in reflections. By default it is 2
            in two variables and, like the contractions, gentler in more (Gao and Han).
        size: the first edge along each axis; by default a tenth of the start.
        simplex: the n other vertices of the first simplex, beside the start.

    References:
        Nelder and Mead (1965), The Computer Journal 7, 308-313.
        Gao and Han (2012), Computational Optimization and Applications 51, 259-277.

    Example:
        >>> f = lambda x: abs(x[0] - 1) + abs(x[1] - 2)
        >>> print(jl.minimize(f, [0, 0], method=jl.NelderMead()).x.round(3))
        [1. 2.]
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
        self, pattern: Simplex, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        coefficients, (worst, second) = self._coefficients(len(tried.x)), _ranked(pattern.values)
        highest = entry(pattern.values, worst)
        simplex = pattern._replace(
            reflected=choose(pattern.phase == _REFLECT, tried, pattern.reflected)
        )
        decision = _decide(simplex, tried.value, highest, entry(pattern.values, second))
        simplex = _carry_out(simplex, decision, tried, worst)
        simplex = choose(
            decision.shrinks, _resized(simplex, coefficients.shrinkage, context), simplex
        )
        return RestartState(
            pattern=simplex,
            trial=_next_trial(simplex, decision, highest, coefficients),
            stepped=decision.replaces | decision.shrinks,
            settled=_has_settled(simplex, tolerances),
        )

    def _coefficients(self, size: int) -> _Coefficients:
        if self.expansion is not None:
            return _Coefficients(expansion=self.expansion, contraction=0.5, shrinkage=0.5)
        n = max(size, 2)  # Gao and Han's rule would shrink a single edge to a point
        return _Coefficients(expansion=1 + 2 / n, contraction=0.75 - 0.5 / n, shrinkage=1 - 1 / n)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Spendley(DirectSearch):
    """The method `"spendley"`, whose simplex stays regular.

    The worst vertex, w, gives way to 2 c - w, where c is the centre of the others. Where neither of
    the two worst vertices can improve, edges halve.

    Args:
        size: the first edge; by default the variables are scaled to a tenth of the start.
        grow: double the edges after a long run of reflections, so that far minima are reached.

    References:
        Spendley, Hext and Himsworth (1962), Technometrics 4, 441-461.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2
        >>> print(jl.minimize(f, [0, 0], method=jl.Spendley()).x.round(3))
        [1. 2.]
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
        self, pattern: Simplex, tried: Point, best: Point, tolerances: Tolerances, context: Context
    ) -> RestartState:
        phase, building = pattern.phase, pattern.phase >= 0
        moved = where(phase == _REFLECT, *_ranked(pattern.values))
        replaces = ~building & (tried.value < entry(pattern.values, moved))
        simplex = _placed(
            pattern, where(building, phase, where(replaces, moved, _NO_VERTEX)), tried
        )
        following = where(
            building, _after_vertex(pattern), where(replaces, counter(_REFLECT), _REFLECT_SECOND)
        )
        simplex = simplex._replace(phase=following, streak=pattern.streak + replaces)
        shrinks = (phase == _REFLECT_SECOND) & ~replaces
        grows = (simplex.streak > _TURNS_BEFORE_GROWTH * len(pattern.values)) & self.grow
        factor = where(shrinks, 0.5, jnp.full_like(tried.value, 2))
        simplex = choose(shrinks | grows, _resized(simplex, factor, context), simplex)

        centre, way = _centre(simplex, where(simplex.phase == _REFLECT, *_ranked(simplex.values)))
        return RestartState(
            pattern=simplex,
            trial=_pending_vertex_or(simplex, centre + way),
            stepped=replaces | shrinks,
            settled=_has_settled(simplex, tolerances),
        )
