"""Telling minima from saddles and flat valleys."""

import numpy as np

from .ends import Ends, Kind, pick
from .landscape import Landscape
from .sharp import CLEAR_CURVATURE

PUSH = 0.01  # of the box
# In pushes. A search that ends further off than the first has left the point. One that ends within
# the second range neither came back nor ran away, as happens in a flat valley.
_LEFT, _STAYED = 0.5, (0.2, 5)
_HESSIAN_ENTRIES = 1 << 22  # held at once
_ALL_AT_ONCE = 24  # variables: with more, a call for each Hessian costs less than all its vectors


def _least_eigenpairs(hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if hessians.shape[1] <= _ALL_AT_ONCE:
        return np.linalg.eigh(hessians)
    from scipy.linalg import eigh

    values, vectors = zip(*(eigh(hessian, subset_by_index=[0, 0]) for hessian in hessians))
    return np.array(values), np.array(vectors)


def softest_directions(
    landscape: Landscape, ends: Ends, phase: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The free direction of least curvature at each point, and its sign: 0 where it is unclear.

    Without a Hessian the direction is just an oblique one, which `phase` picks.
    """
    count, size = ends.x.shape
    directions, signs = np.zeros((count, size)), np.zeros(count, int)
    block = max(1, _HESSIAN_ENTRIES // size**2)
    for first in range(0, count, block):
        rows = slice(first, first + block)
        hessian, free = landscape.curvature(pick(ends, rows))
        hessian = hessian * (free[:, None] & free[:, :, None])
        largest = np.abs(hessian).sum(axis=2).max(axis=1)
        scale = np.maximum(largest, landscape.spread) + np.finfo(float).tiny
        hessian[:, np.arange(size), np.arange(size)] += 2 * scale[:, None] * ~free
        values, vectors = _least_eigenpairs(hessian)
        signs[rows] = np.sign(values[:, 0]) * (
            np.abs(values[:, 0]) > landscape.eps**CLEAR_CURVATURE * scale
        )
        oblique = free * np.cos(phase + 1.9 * np.arange(size))
        chosen = np.where(largest[:, None] > 0, vectors[:, :, 0], oblique)
        directions[rows] = chosen / np.maximum(np.abs(chosen).max(axis=1, keepdims=True), 1e-300)
    return directions, signs


def pushed(landscape: Landscape, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The points moved along their directions, and then all of them moved against."""
    step = PUSH * directions * landscape.space.widths(x)
    return np.asarray(np.clip(np.concatenate([x + step, x - step]), *landscape.problem.region))


def find_kinds(landscape: Landscape, ends: Ends) -> np.ndarray:
    """By the Hessian where it is clear, and otherwise by where a search goes after a push."""
    kinds, signs = _kinds(landscape, ends, 1.0)
    # A blind push may run straight across a valley, and then says nothing.
    blind = np.flatnonzero((signs == 0) & ((kinds == Kind.OPTIMUM) | (not landscape.has_hessian)))
    if len(blind):
        kinds[blind] = np.minimum(kinds[blind], _kinds(landscape, pick(ends, blind), 2.6)[0])
    return kinds


def _kinds(landscape: Landscape, ends: Ends, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """With the sign of the least curvature."""
    directions, signs = softest_directions(landscape, ends, phase)
    # A Hessian may be rounding noise, so the values must bear its negative curvature out.
    negative = np.flatnonzero(signs < 0)
    if len(negative):
        x = ends.x[negative]
        falls = landscape.falls_toward(
            np.tile(x, (2, 1)), pushed(landscape, x, directions[negative])
        )
        signs[negative] *= falls.reshape(2, -1).any(axis=0)
    kinds = np.where(signs < 0, Kind.SADDLE, Kind.OPTIMUM).astype(np.int8)
    # Negative curvature that points out of the box proves nothing.
    unclear = np.flatnonzero((signs == 0) | (signs < 0) & landscape.is_on_edge(ends))
    if len(unclear):
        twice = np.tile(unclear, 2)
        x, values = ends.x[twice], ends.value[twice]
        after = landscape.solve(pushed(landscape, ends.x[unclear], directions[unclear]))
        moved = np.abs(landscape.space.to_unit(after.x) - landscape.space.to_unit(x)).max(axis=1)
        level = landscape.are_level(values, after.value)
        # The search may wander far, so the way that it took is judged near the point.
        toward = x + (after.x - x) * (PUSH / np.maximum(moved, PUSH))[:, None]
        ridge = landscape.has_ridge(x, toward) & (signs[twice] == 0)
        reached = np.where(landscape.constrained & (after.status != 0), np.inf, after.value)
        fell = ~level & (reached < values) & ~ridge & (moved > _LEFT * PUSH)
        fell &= ~ends.fields.kinked[twice]  # its neighbour may be another minimum
        stayed = level & (moved > _STAYED[0] * PUSH) & (moved < _STAYED[1] * PUSH)
        fell, stayed = (flags.reshape(2, -1).any(axis=0) for flags in (fell, stayed))
        kinds[unclear] = np.select([fell, stayed], [Kind.SADDLE, Kind.FLAT], Kind.OPTIMUM)
    return kinds, signs
