"""Parameters that are arrays or have a domain, and the coordinates in which they are solved for.

Each domain is the image of a box, so that an estimate can lie on its edge. The maps are written
for lists of entries, which may be numbers, symbols, tracers or the columns of a batch.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...intake.arrays import namespace

_SUM_TOLERANCE = 1e-6  # of a start on a simplex, or of the symmetry of one that is a covariance


def _from_sticks(z: list[Any], size: int) -> list[Any]:
    """Each share is broken off what the earlier ones have left."""
    left = list(itertools.accumulate((1 - share for share in z), operator.mul))
    return [z[0], *map(operator.mul, z[1:], left), left[-1]]


def _to_sticks(x: list[Any], size: int) -> list[Any]:
    xp, left = namespace(*x), list(itertools.accumulate(x[::-1]))[::-1]
    return [share / xp.where(rest > 0, rest, 1) for share, rest in zip(x[:-1], left)]


def _triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def _from_factor(z: list[Any], size: int) -> list[Any]:
    factor, pairs = dict(zip(_triangle(size), z)), _triangle(size)
    lower = {(i, j): sum(factor[i, k] * factor[j, k] for k in range(j + 1)) for i, j in pairs}
    return [lower[max(i, j), min(i, j)] for i, j in np.ndindex(size, size)]


def _to_factor(x: list[Any], size: int) -> list[Any]:
    xp, factor = namespace(*x), dict[tuple[int, int], Any]()
    for i, j in _triangle(size):
        rest = x[i * size + j] - sum(factor[i, k] * factor[j, k] for k in range(j))
        pivot = xp.sqrt(xp.maximum(rest, 0)) if i == j else factor[j, j]
        factor[i, j] = pivot if i == j else rest / xp.where(pivot > 0, pivot, np.inf)
    return list(factor.values())


def _is_covariance(x: np.ndarray) -> bool:
    is_symmetric = np.allclose(x, x.swapaxes(-1, -2), _SUM_TOLERANCE, 0)
    return is_symmetric and bool(np.all(np.linalg.eigvalsh(x) > 0))


class _Domain(NamedTuple):
    """Of the last `rank` axes of a parameter, each of the length `size`."""

    rank: int
    sides: Callable[[int], list[tuple[float, float]]]  # of its coordinates
    entries: Callable[[list[Any], int], list[Any]]
    coordinates: Callable[[list[Any], int], list[Any]]
    on_edge: Callable[[list[Any], list[Any], int], list[Any]]  # (coordinates on a side, entries)
    holds: Callable[[np.ndarray], Any]
    rule: str


_FREE, _ABOVE_ZERO = (-np.inf, np.inf), (0.0, np.inf)
MAPPED = {
    "ordered": _Domain(
        rank=1,
        sides=lambda size: [_FREE, *[_ABOVE_ZERO] * (size - 1)],
        entries=lambda z, size: list(itertools.accumulate(z)),
        coordinates=lambda x, size: [x[0], *map(operator.sub, x[1:], x)],
        on_edge=lambda held, x, size: [*map(operator.or_, held, held[1:]), held[-1]],
        holds=lambda x: np.all(np.diff(x) >= 0),
        rule="a vector of two or more entries that rise",
    ),
    "simplex": _Domain(
        rank=1,
        sides=lambda size: [(0.0, 1.0)] * (size - 1),
        entries=_from_sticks,
        coordinates=_to_sticks,
        on_edge=lambda held, x, size: [(share <= 0) | (share >= 1) for share in x],
        holds=lambda x: np.all(x >= 0) and np.allclose(x.sum(-1), 1, 0, _SUM_TOLERANCE),
        rule="a vector of two or more shares that add up to 1",
    ),
    "covariance": _Domain(
        rank=2,
        sides=lambda size: [_ABOVE_ZERO if i == j else _FREE for i, j in _triangle(size)],
        entries=_from_factor,
        coordinates=_to_factor,
        on_edge=lambda held, x, size: [
            held[_triangle(size).index((i, i))] & (i == j) for i, j in np.ndindex(size, size)
        ],
        holds=_is_covariance,
        rule="a symmetric, positive definite matrix of two or more rows",
    ),
}
DOMAINS = ("positive", *MAPPED)  # the first is no more than a bound


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...] = ()
    domain: str | None = None  # one of `MAPPED`

    @property
    def labels(self) -> list[str]:
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sides(self) -> list[tuple[float, float]]:
        """Those of its coordinates."""
        if self.domain is None:
            return [_FREE] * self.size
        return MAPPED[self.domain].sides(self.shape[-1]) * self._pieces

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """Those of its entries."""
        if self.domain == "covariance":
            return [_ABOVE_ZERO if i[-1] == i[-2] else _FREE for i in np.ndindex(self.shape)]
        return [(0.0, 1.0) if self.domain == "simplex" else _FREE] * self.size

    @property
    def _pieces(self) -> int:
        """Such as the rows of a matrix of transitions, each of which is on a simplex."""
        return math.prod(self.shape[: -MAPPED[str(self.domain)].rank])

    def mapped(self, name: str, *arrays: Any) -> Any:
        """By this function of its domain, for arrays that have the entries along the first axis."""
        if self.domain is None:
            return arrays[0]
        function, count = getattr(MAPPED[self.domain], name), self._pieces
        pieces = (
            [list(a[k * len(a) // count : (k + 1) * len(a) // count]) for a in arrays]
            for k in range(count)
        )
        found = [entry for piece in pieces for entry in function(*piece, self.shape[-1])]
        return namespace(*arrays).stack(found)

    def check_start(self, start: Any) -> None:
        """It may have the batch's axes in front."""
        if self.domain is None:
            return
        domain = MAPPED[self.domain]
        own = self.shape[-domain.rank :]
        is_shaped = len(own) == domain.rank and len(set(own)) == 1 and own[0] > 1
        if is_shaped and isinstance(start, np.ndarray):  # a start with NaN fails on its own
            pieces = start.reshape(-1, *own)
            is_shaped = domain.holds(pieces[np.isfinite(pieces).all(tuple(range(1, pieces.ndim)))])
        if not is_shaped:
            raise ValueError(
                f"{self.name!r} has the domain {self.domain!r}, so its start must be {domain.rule}."
            )


@dataclasses.dataclass(frozen=True)
class Parametrisation:
    """Coordinates lie end to end along the last axis, and so do the entries that they stand for."""

    parameters: tuple[Parameter, ...]

    @functools.cached_property
    def is_mapped(self) -> bool:
        return any(p.domain for p in self.parameters)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(label for p in self.parameters for label in p.labels)

    @functools.cached_property
    def _spans(self) -> list[tuple[Parameter, slice, slice]]:
        """Where the coordinates of each parameter lie, and where its entries do."""

        def slices(sizes: Sequence[int]) -> Iterator[slice]:
            return itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))

        own = self.parameters
        return list(zip(own, slices([len(p.sides) for p in own]), slices([p.size for p in own])))

    def arguments(self, z: Any) -> list[Any]:
        """For the user's function. Axes of z after its first are those of a block of points."""
        return [
            p.mapped("entries", z[own]).reshape(p.shape + z.shape[1:]) if p.shape else z[own.start]
            for p, own, _ in self._spans
        ]

    def by_name(self, x: Any) -> dict[str, Any]:
        return {
            p.name: x[..., own].reshape(x.shape[:-1] + p.shape)
            if p.shape
            else x[..., own.start][()]
            for p, _, own in self._spans
        }

    def _joined(self, parts: list[Any]) -> Any:
        xp = namespace(*parts)
        return xp.moveaxis(xp.concatenate(parts), 0, -1)

    def entries(self, z: Any) -> Any:
        if not self.is_mapped:
            return z
        z = namespace(z).moveaxis(z, -1, 0)
        return self._joined([p.mapped("entries", z[own]) for p, own, _ in self._spans])

    def coordinates(self, x: Any) -> Any:
        if not self.is_mapped:
            return x
        x = namespace(x).moveaxis(x, -1, 0)
        with np.errstate(invalid="ignore"):
            return self._joined([p.mapped("coordinates", x[own]) for p, _, own in self._spans])

    def on_edge(self, held: Any, x: Any) -> Any:
        """Which entries are on a bound, from the coordinates that are."""
        held, x = (namespace(a).moveaxis(a, -1, 0) for a in (held, x))
        return self._joined([p.mapped("on_edge", held[a], x[b]) for p, a, b in self._spans])

    def slopes(self, z: Any) -> Any:
        """(..., coordinates, entries). No map has a cube, so a complex step of 1 is exact."""
        steps = np.eye(z.shape[-1], dtype=np.result_type(z.dtype, np.complex64)) * 1j
        return self.entries(z[..., None, :] + steps).imag

    def places(self, names: Sequence[str]) -> tuple[int, ...]:
        """Of the coordinates of these parameters."""
        chosen = (own for p, own, _ in self._spans if p.name in names)
        return tuple(k for own in chosen for k in range(own.start, own.stop))

    @functools.cached_property
    def plain_places(self) -> dict[int, int]:
        """From each entry that is a coordinate itself to its place among those."""
        spans = ((a, b) for p, a, b in self._spans if p.domain is None)
        return {b.start + k: a.start + k for a, b in spans for k in range(a.stop - a.start)}

    @functools.cached_property
    def links(self) -> np.ndarray:
        """(coordinates, entries): which may move which."""
        found = np.zeros((self._spans[-1][1].stop, len(self.labels)), bool)
        for p, own, entries in self._spans:
            found[own, entries] = True if p.domain else np.eye(p.size)
        return found

    def side_of_entries(self, of_coordinates: np.ndarray, which: int) -> np.ndarray:
        """The lower or the upper bounds, as far as each entry has its own."""
        ranges = [side for p in self.parameters for side in p.ranges]
        found = np.tile(np.array(ranges, of_coordinates.dtype)[:, which], (len(of_coordinates), 1))
        found[:, list(self.plain_places)] = of_coordinates[:, list(self.plain_places.values())]
        return found

    def side(self, of_entries: Any, which: int) -> Any:
        """The lower or the upper bounds of the coordinates."""
        own = np.array([sides[which] for p in self.parameters for sides in p.sides])
        picks = np.full(len(own), -1)
        picks[list(self.plain_places.values())] = list(self.plain_places)
        found = namespace(of_entries).where(picks < 0, own, of_entries[..., picks])
        return found
