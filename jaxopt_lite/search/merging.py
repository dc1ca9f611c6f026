"""Merging the end points of local searches into distinct optima.

Distance only suggests which pairs to look at. A point joins a better one if the function does not
rise on the way there, a test that knows no units and tells close minima apart.
"""

import numpy as np

from .ends import Ends, best_first, pick
from .landscape import Landscape

# Lengths are shares of the box. A cell is far wider than the scatter of converged ends, and may
# hold a few distinct minima, of which each round tells one apart.
_CELL, _CELL_ROUNDS = 1e-4, 3
# Further off, the few values along a straight way could miss a ridge.
_NEIGHBOURS, _FARTHEST = 4, 0.05
_SMALLEST_LEAF = 10  # points, in a tree of neighbours
_ROOM = 4  # Newton steps. One is a third of the way to the minimum of a quartic
_VALLEY_POINTS, _LINKS = 1024, 12  # their distances make a dense matrix; from each of them
# Of the distance between two points: a search that slid to either of them has moved half of it.
_STAYS_BETWEEN = 0.35
# Where a valley has many dimensions, as that of a molecule which may turn, no two ends are near.
_FIRST_LINKS, _HARDLY_ANY = 32, 0.1


def _roots(parents: np.ndarray) -> np.ndarray:
    while not np.array_equal(above := parents[parents], parents):
        parents = above
    return parents


def _collapsed(ends: Ends, parents: np.ndarray, order: np.ndarray | None = None) -> Ends:
    """The roots, in `order`, each with the hits of all below it, and known if any of them was."""
    roots = _roots(parents)
    is_root = roots == np.arange(len(roots))
    merged = np.flatnonzero(~is_root)
    hits, kinds, placed = ends.hits.copy(), ends.kind.copy(), ends.is_placed.copy()
    for own, combine in ((hits, np.add), (kinds, np.maximum), (placed, np.logical_or)):
        combine.at(own, roots[merged], own[merged])
    kept = is_root if order is None else order
    return pick(ends._replace(hits=hits, kind=kinds, is_placed=placed), kept)


def _in_cells(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    # The offset keeps the cells' walls away from round numbers, where minima like to be.
    return np.asarray(landscape.space.to_unit(x) / _CELL + 0.382)


def are_placed(landscape: Landscape, x: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Whether minima at these distances lie in the cells of the points, with room to spare."""
    cells, reach = _in_cells(landscape, x), _ROOM * (distances + landscape.eps) / _CELL
    return np.asarray((np.abs(cells - np.rint(cells)) > reach[:, None]).all(axis=1))


def merge_cells(landscape: Landscape, ends: Ends) -> tuple[Ends, bool]:
    """Most points end in the same small cell as a better one, and are merged by sorting alone.

    The points come best first, with whether some cell was too crowded to be finished.
    """
    x, rows, parents = ends.x, np.arange(len(ends.x)), np.arange(len(ends.x))
    cells = np.floor(_in_cells(landscape, x)).astype(np.int64)
    keys = cells @ np.random.default_rng(0).integers(1, 2**62, x.shape[1])
    for _ in range(_CELL_ROUNDS):
        leaders = rows[_best_of_equals(keys[rows], ends.value[rows])]
        rows, leaders = rows[rows != leaders], leaders[rows != leaders]
        apart = landscape.are_apart(ends, rows, leaders)
        parents[rows[~apart]] = leaders[~apart]
        rows = rows[apart]
    roots = np.flatnonzero(parents == np.arange(len(parents)))
    ranking = roots[np.argsort(ends.value[roots], kind="stable")]
    return _collapsed(ends, parents, ranking), len(rows) > 0


def _best_of_equals(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each key, the first place that has its lowest value. A stable sort is far slower."""
    order = np.argsort(keys)
    found, keys, values = np.empty_like(order), keys[order], values[order]
    if len(keys):
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        lengths = np.diff(starts, append=len(keys))
        is_higher = values > np.repeat(np.minimum.reduceat(values, starts), lengths)
        firsts = np.minimum.reduceat(np.where(is_higher, len(keys), order), starts)
        found[order] = np.repeat(firsts, lengths)
    return found


def merge_neighbours(landscape: Landscape, ends: Ends, *, everywhere: bool = False) -> Ends:
    """Merge what the cells left apart, such as the scattered ends of a very flat minimum.

    Of two ends of one minimum in different cells, one is not placed, so only such ends look around.
    """
    from scipy.spatial import KDTree

    ends = best_first(ends)
    while (count := len(ends.x)) > 1 and len(
        asking := np.flatnonzero(~ends.is_placed | everywhere)
    ):
        unit = landscape.space.to_unit(ends.x)
        leaves = max(count // len(asking), _SMALLEST_LEAF)  # few questions do not repay a deep tree
        _, near = KDTree(unit, leaves, balanced_tree=False, compact_nodes=False).query(
            unit[asking], _NEIGHBOURS + 1, p=np.inf, distance_upper_bound=_FARTHEST
        )
        own, found = np.nonzero(near < count)
        pairs = np.sort([asking[own], near[own, found]], axis=0)
        better, worse = np.divmod(np.unique(pairs[0] * count + pairs[1]), count)
        better, worse = better[better != worse], worse[better != worse]
        joined = ~landscape.are_apart(ends, worse, better)
        if not joined.any():
            break
        parents = np.arange(count)
        np.minimum.at(parents, worse[joined], better[joined])
        ends = _collapsed(ends, parents)
    return ends


def hosts_among(landscape: Landscape, ends: Ends, optima: Ends) -> np.ndarray:
    """For each end the row of the nearest optimum, if f does not rise on the way to it; else -1."""
    from scipy.spatial import KDTree

    own, others = (landscape.space.to_unit(points.x) for points in (ends, optima))
    _, near = KDTree(others).query(own, p=np.inf, distance_upper_bound=_FARTHEST)
    hosts, rows = np.full(len(own), -1), np.flatnonzero(near < len(others))
    rows = rows[optima.value[near[rows]] <= ends.value[rows]]
    rows = rows[~landscape.has_ridge(ends.x[rows], optima.x[near[rows]])]
    hosts[rows] = near[rows]
    return hosts


def thinned(landscape: Landscape, ends: Ends) -> Ends:
    """A sample, whose points take the hits of those nearest to them at their own level."""
    from scipy.spatial import KDTree

    if len(ends.x) <= _VALLEY_POINTS:
        return ends
    order = np.argsort(ends.value)
    is_step = np.r_[True, ~landscape.are_level(ends.value[order][1:], ends.value[order][:-1])]
    places = np.c_[landscape.space.to_unit(ends.x), np.cumsum(is_step)[np.argsort(order)]]
    # Evenly over the points and over the values, so that a small valley keeps a point too.
    even = np.linspace(0, len(order) - 1, _VALLEY_POINTS).astype(int)
    sample = np.union1d(even, order[is_step][:_VALLEY_POINTS])
    parents = sample[KDTree(places[sample]).query(places)[1]]
    parents[sample] = sample
    return _collapsed(ends, parents)


def merge_valleys(landscape: Landscape, ends: Ends) -> tuple[Ends, Ends]:
    """From points in flat valleys: a sample that traces the valleys, and one point for each.

    Two neighbours lie in the same valley if f does not rise between them or, since a valley may
    curve, if a search from halfway between them ends about there, at their value.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial.distance import cdist

    ends = thinned(landscape, ends)
    ordered = best_first(ends)
    x, values = ordered.x, ordered.value
    parents = np.arange(len(x))
    if len(x) > 1:
        unit = landscape.space.to_unit(x)
        level = landscape.are_level(values[:, None], values)
        distances = level * (cdist(unit, unit) + 1e-6)
        # The tree alone would fall apart at each link that cuts a corner.
        nearest = np.argsort(np.where(level, distances, np.inf))[:, 1 : _LINKS + 1]
        tree = minimum_spanning_tree(distances).toarray() > 0
        links = tree.copy()
        np.put_along_axis(links, nearest, True, axis=1)
        a, b = np.triu(level & (links | links.T), 1).nonzero()
        order = np.lexsort([distances[a, b], ~(tree | tree.T)[a, b]])
        parents = _best_of_equals(_valleys(landscape, ordered, a[order], b[order]), values)
    return ends, _collapsed(ordered, parents)


def _valleys(landscape: Landscape, ends: Ends, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A label for each point. The pairs are tried in order, until hardly any of them holds."""
    from scipy.sparse.csgraph import connected_components

    x, unit = ends.x, landscape.space.to_unit(ends.x)
    links, labels, count = np.zeros((len(x),) * 2, bool), np.arange(len(x)), _FIRST_LINKS
    while len(open_pairs := np.flatnonzero(labels[a] != labels[b])):
        (i, a), (j, b) = (np.split(side[open_pairs], [count]) for side in (a, b))
        middle = landscape.solve((x[i] + x[j]) / 2)
        drift = np.linalg.norm(landscape.space.to_unit(middle.x) - (unit[i] + unit[j]) / 2, axis=1)
        near = drift <= _STAYS_BETWEEN * np.linalg.norm(unit[i] - unit[j], axis=1) + 1e-6
        holds = near & landscape.are_level(middle.value, ends.value[i])
        is_close = np.abs(unit[i] - unit[j]).max(axis=1) < _FARTHEST
        holds[is_close] |= ~landscape.has_ridge(x[j[is_close]], x[i[is_close]])
        links[i, j] = holds
        labels, count = connected_components(links, directed=False)[1], 2 * count
        if holds.mean() < _HARDLY_ANY:
            break
    return labels
