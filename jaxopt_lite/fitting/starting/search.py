"""The hard search for a curve's best fit: draw, fit, and draw again around the best ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..curves import Curves
from ..fits import PIECE
from .draws import Sizes, draw, sizes_of
from .programs import Linearised
from .tries import Trials, best_in_groups, from_each, projected

SHAPED = 3.3  # standard deviations, which noise exceeds once in a thousand curves
# On fewer points a shape in the residuals may go unseen, and a fit is in doubt if it leaves more
# than this share of the variance.
FEW_POINTS, SMALL_SHARE = 30, 0.03
# Pairs of points at which slopes are compared, enough for a few at which the model is finite, and
# the share by which equal slopes may differ, which is above the error of differences.
_PROBES, _SAME_SLOPES = 24, 1e-5
_BLURRED = 0.3  # of the probes: differences and integrators blur a slope where other terms are huge
_CURVES_AT_ONCE = 32  # their draws then take a few megabytes
_IDLE_ROUNDS = 3  # without a gain, before a fit that leaves a shape is given up
_NEAR = 0.3  # the share of new values that are a fit's own, off by a factor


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
                gained = best.improve(rows, lowest)
                idle[rows] = np.where(gained, 0, idle[rows] + bool(turn))
            parents[rows, : fits // 4] = best.x[rows, None]
            is_clean = best.converged & (best.shape < SHAPED)
            is_clean &= (best.points >= FEW_POINTS) | (best.share < SMALL_SHARE)
            needed = np.where(is_clean, 1, _IDLE_ROUNDS)
            if not len(rows := np.flatnonzero((idle < needed) & (best.cost > best.floor))):
                break
        assert best is not None
        return best

    def _points(self, sizes: Sizes, parents: np.ndarray, turn: int) -> np.ndarray:
        """After the first round, most keep some parameters of a fit: one peak may be right."""
        random, (draws, fits, _), drawn = self.random(1, turn), self.effort, self.drawn
        if not len(drawn):
            return parents
        points = np.repeat(parents, draws, axis=1)
        is_new = np.ones((draws * fits, len(drawn)), bool)
        if turn:
            is_new = random.random(is_new.shape) < 1 / len(drawn)
            is_new[np.arange(len(is_new)), random.integers(len(drawn), size=len(is_new))] = True
            is_new[-draws * (fits // 4) :] = True  # in place of the worst fits
        which, columns = np.nonzero(is_new)
        entries = np.s_[:, which, drawn[columns]]
        near = points[entries] * np.exp(random.normal(size=len(which)))
        is_near = random.random(len(which)) < _NEAR * bool(turn)
        points[entries] = np.where(is_near, near, draw(sizes, random, drawn[columns]))
        return points


def linear_parameters(
    curve: Curves, unknown: tuple[bool, ...], seed: int, *, is_exact: bool
) -> tuple[int, ...]:
    """As many as can move together without changing the model's slope by any of them."""
    size, random = len(unknown), np.random.default_rng([seed, 0])
    probes = draw(sizes_of(curve), random, np.tile(np.arange(size), (2, _PROBES, 1)))[0]
    change = _changes_of_slopes(curve, *probes)
    if np.isfinite(change).sum(axis=0).max() < 2:  # the model underflows, as with a tiny constant
        change = _changes_of_slopes(curve, *10 ** random.uniform(-36, -20, probes.shape))
    # By (moved, column), over the probes at which that column has any value.
    is_seen = np.isfinite(change)
    tolerance = max(_SAME_SLOPES, 1e3 * np.finfo(curve.precision.dtype).eps)
    depends = np.sum(change > tolerance, axis=0) > (0 if is_exact else _BLURRED) * np.sum(
        is_seen, axis=0
    )
    depends |= np.diag(np.diag(is_seen.sum(axis=0)) < 2)
    depends |= depends.T
    linear: list[int] = []
    for k in np.flatnonzero(unknown).tolist():
        linear += [k] * (not depends[k, [k, *linear]].any())
    return tuple(linear)


def _changes_of_slopes(curve: Curves, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As shares, when one parameter goes from `first` to `second`: (probes, moved, column)."""
    count, size = first.shape
    if count > 1 and count * size * size * curve.problem.extra.y.shape[0] > PIECE:
        halves = zip(*(np.array_split(points, 2) for points in (first, second)))
        return np.concatenate([_changes_of_slopes(curve, *half) for half in halves])
    moved = np.where(np.eye(size + 1, size, -1, bool), second[:, None], first[:, None])
    repeated = curve.take(np.zeros(count * (size + 1), int))
    with np.errstate(all="ignore"):
        rows = (
            repeated.starting(moved.reshape(-1, size).astype(curve.precision.dtype))
            .compute(Linearised)
            .rows
        )
        rows = rows.reshape(count, size + 1, size, -1).astype(float)
        sizes = np.abs(rows).max(axis=3)
        change = np.abs(rows[:, 1:] - rows[:, :1]).max(axis=3)
        return np.asarray(change / np.maximum(sizes[:, 1:], sizes[:, :1]))
