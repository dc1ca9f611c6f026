"""The hard search for a curve's best fit: draw, fit, and draw again around the best ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..curves import Curves
from .draws import Sizes, draw, sizes_of
from .programs import Linearised
from .tries import Trials, best_in_groups, from_each, projected

SHAPED = 3.3  # standard deviations, which noise exceeds once in a thousand curves
_PROBES, _SAME_SLOPES = 24, 1e-5
_CURVES_AT_ONCE = 32


class Effort(NamedTuple):
    draws: int  # for each fit of a round
    fits: int
    rounds: int


@dataclasses.dataclass(frozen=True)
class StartSearch:
    unknown: tuple[bool, ...]  # the other parameters have a start that the user gave
    linear: tuple[int, ...]
    effort: Effort
    seed: int

    @property
    def drawn(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.unknown), self.linear)

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def with_given(self, curves: Curves, points: np.ndarray) -> np.ndarray:
        """`points` have an axis for the curves, or broadcast against it."""
        given = curves.given_starts()
        return np.where(self.unknown, points, given[:, None])

    def run(self, curves: Curves, first: Trials | None = None) -> Trials:
        """`first` are ends that the curves have reached already."""
        pieces = np.array_split(np.arange(curves.count), -(-curves.count // _CURVES_AT_ONCE))
        found = [self._run(curves.take(rows), first and first.take(rows)) for rows in pieces]
        return Trials(*map(np.concatenate, zip(*found)))

    def _run(self, curves: Curves, best: Trials | None) -> Trials:
        sizes, fits, rows = sizes_of(curves), self.effort.fits, np.arange(curves.count)
        parents, idle = np.ones((curves.count, fits, len(self.unknown))), np.zeros(curves.count)
        for turn in range(self.effort.rounds if len(self.drawn) else 1):
            own = curves.take(rows)
            points = self._points(sizes.take(rows), parents[rows], turn)
            points = self.with_given(own, points) if not turn else points
            ends = from_each(own, best_in_groups(projected(own, points, self.linear), fits))
            parents[rows], lowest = (
                ends.x.reshape(len(rows), fits, -1),
                ends.take(slice(None, None, fits)),
            )
            if best is None:
                best = lowest.take(rows)
            else:
                before = best.merit[rows]
                best.improve(rows, lowest)
                idle[rows] = np.where(best.merit[rows] < 0.99 * before, 0, idle[rows] + bool(turn))
            parents[rows, : fits // 2 : 2] = best.x[rows, None]
            is_clean = best.converged & (best.shape < SHAPED)
            needed = np.where(is_clean, np.where(best.points < 40, 1, turn == 0), 3)
            if not len(rows := np.flatnonzero((idle < needed) & (best.cost > best.floor))):
                break
        assert best is not None
        return best

    def _points(self, sizes: Sizes, parents: np.ndarray, turn: int) -> np.ndarray:
        """After the first round, most keep some parameters of a fit: one peak may be right."""
        random, (draws, fits, _), drawn = self.random(1, turn), self.effort, self.drawn
        points = np.repeat(
            parents[:, np.arange(fits) // 2 * 2 if turn else slice(None)], draws, axis=1
        )
        if not len(drawn):
            return points[:, ::draws]
        is_new = np.ones((draws * fits, len(drawn)), bool)
        if turn:
            is_new = random.random(is_new.shape) < random.choice([0, 1, 2], (len(is_new), 1)) / len(
                drawn
            )
            is_new[np.arange(len(is_new)), random.integers(len(drawn), size=len(is_new))] = True
            is_new[-draws * (fits // 4) :] = True
        which, columns = np.nonzero(is_new)
        points[:, which, drawn[columns]] = draw(sizes, random, drawn[columns])
        if turn:
            # Like components have like values, and one that is wrong may be off by a factor.
            kind, other = (
                random.random(len(which)),
                drawn[random.integers(len(drawn), size=len(which))],
            )
            source = np.where(kind < 0.15, other, drawn[columns])
            factor = np.exp(random.normal(size=len(which)) * random.choice([0.1, 1], len(which)))
            near = parents[:, which // draws // 2 * 2, source] * factor
            points[:, which, drawn[columns]] = np.where(
                kind < 0.3, near, points[:, which, drawn[columns]]
            )
        return points


def linear_parameters(curve: Curves, unknown: tuple[bool, ...], seed: int) -> tuple[int, ...]:
    """As many as can move together without changing the model's slope by any of them."""
    size, random = len(unknown), np.random.default_rng([seed, 0])
    probes = draw(sizes_of(curve), random, np.tile(np.arange(size), (2, _PROBES, 1)))[0]
    change = _changes_of_slopes(curve, *probes)
    if np.isfinite(change).sum(axis=0).max() < 2:  # the model underflows, as with a tiny constant
        change = _changes_of_slopes(curve, *10 ** random.uniform(-36, -20, probes.shape))
    # By (moved, column), over the probes at which that column has any value.
    is_seen = np.isfinite(change)
    tolerance = max(_SAME_SLOPES, 1e3 * np.finfo(curve.precision.dtype).eps)
    # Differences and integrators blur a slope where the model's other terms are huge.
    depends = np.sum(change > tolerance, axis=0) > 0.3 * np.sum(is_seen, axis=0)
    depends |= np.diag(np.diag(is_seen.sum(axis=0)) < 2)
    depends |= depends.T
    linear: list[int] = []
    for k in np.flatnonzero(unknown).tolist():
        linear += [k] * (not depends[k, [k, *linear]].any())
    return tuple(linear)


def _changes_of_slopes(curve: Curves, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As shares, when one parameter goes from `first` to `second`: (probes, moved, column)."""
    size = first.shape[1]
    moved = np.where(np.eye(size + 1, size, -1, bool), second[:, None], first[:, None])
    repeated = curve.take(np.zeros(_PROBES * (size + 1), int))
    with np.errstate(all="ignore"):
        rows = (
            repeated.starting(moved.reshape(-1, size).astype(curve.precision.dtype))
            .compute(Linearised)
            .rows
        )
        rows = rows.reshape(_PROBES, size + 1, size, -1).astype(float)
        sizes = np.abs(rows).max(axis=3)
        change = np.abs(rows[:, 1:] - rows[:, :1]).max(axis=3)
        return np.asarray(change / np.maximum(sizes[:, 1:], sizes[:, :1]))
