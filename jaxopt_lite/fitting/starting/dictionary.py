"""Points around the answers that are known, and the match of a curve against them."""

import dataclasses
import functools

import jax
import numpy as np

from ...engine.program import Rows
from ..curves import CurvePart, Curves
from .programs import SIDE_BY_SIDE, Linearised, Matched, Tables
from .search import StartSearch
from .tries import best_in_groups, feasible_for_counts, projected

_INDEPENDENT = 1e-6  # of a column's length: what is left of it beside the others
_SCORES_AT_ONCE = 1 << 17  # they stay in the cache
# Shares of the way between two answers: how far beyond them a point may lie, since a few answers
# do not span the batch, and how far off their line.
_BEYOND, _OFF_THE_LINE = 0.3, 0.1


def around(answers: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Each parameter lies between those of two answers, or a little beyond."""
    one, other = (
        np.take_along_axis(
            answers, random.integers(len(answers), size=(count, answers.shape[1])), 0
        )
        for _ in "ab"
    )
    # Half of them keep what their parameters have to do with each other.
    one[::2], other[::2] = answers[random.integers(len(answers), size=(2, len(one[::2])))]
    share = random.uniform(-_BEYOND, 1 + _BEYOND, one.shape)
    share[::2] = share[::2, :1] + random.normal(0, _OFF_THE_LINE, share[::2].shape)
    with np.errstate(all="ignore"):
        is_ratio = one * other > 0
        return np.asarray(
            np.where(is_ratio, one * np.abs(other / one) ** share, one + (other - one) * share)
        )


def has_one_design(curves: Curves, search: StartSearch) -> bool:
    """Whether the model has the same values for all curves at a point."""
    _, fixed, predictors = curves.parts[0].problem.operands
    shared = not any(isinstance(a, Rows) for a in (*fixed, *predictors))
    return shared and len(curves.parts) == 1 and all(search.unknown)


def _without_data(part: CurvePart) -> CurvePart:
    y, sigma = part.problem.extra[:2]
    zeros = Rows(np.zeros((part.count, *y.shape)), y.dtype)
    sigma = Rows(zeros.array + 1, y.dtype) if isinstance(sigma, Rows) else sigma
    observed = part.problem.extra._replace(y=zeros, sigma=sigma)
    return part.having(extra=observed)


def _is_shared(basis: np.ndarray) -> np.ndarray:
    """Which columns are the same for every entry, and so do not bear on the choice of one."""
    return np.asarray(np.all(basis == basis[:, :1], axis=(1, 2)))


@dataclasses.dataclass(frozen=True)
class Dictionary:
    """With one design, an entry's curves are an offset plus any sum of its orthonormal `basis`."""

    entries: np.ndarray
    offsets: np.ndarray | None = None  # less their part along the basis
    basis: np.ndarray | None = None  # (linear, entries, points)

    @staticmethod
    def of(points: np.ndarray, curve: Curves, search: StartSearch) -> "Dictionary":
        """With the curves of its entries. Those that have none are left out."""
        points = np.where(np.isin(np.arange(points.shape[1]), search.linear), 0, points)
        repeated = curve.take(np.zeros(len(points), int)).changed(_without_data)
        with np.errstate(all="ignore"):
            found = repeated.starting(points.astype(curve.precision.dtype)).compute(Linearised)
            offsets, basis = (
                found.residuals.astype(float),
                found.rows[:, search.linear].swapaxes(0, 1).astype(float),
            )
            # A column that all entries share, as a baseline's, comes first and so stays shared.
            basis = basis[np.argsort(~_is_shared(basis), kind="stable")]
            for k, column in enumerate(basis):
                column /= np.abs(column).max(axis=1, keepdims=True)
                for earlier in basis[:k]:
                    column -= earlier * np.sum(earlier * column, axis=1, keepdims=True)
                length = np.linalg.norm(column, axis=1, keepdims=True)
                column[...] = np.where(length > _INDEPENDENT, column / length, 0)
                offsets -= column * np.sum(column * offsets, axis=1, keepdims=True)
            good = np.isfinite(np.sum(offsets**2, axis=1))
        if not good.any():
            return Dictionary(points)
        return Dictionary(points[good], offsets[good], basis[:, good])

    def take(self, rows: np.ndarray) -> "Dictionary":
        if self.offsets is None or self.basis is None:
            return Dictionary(self.entries[rows])
        return Dictionary(self.entries[rows], self.offsets[rows], self.basis[:, rows])

    def scores(self, y: np.ndarray) -> np.ndarray:
        """The SSE of each curve by each entry, less the squares of the curve."""
        assert self.offsets is not None and self.basis is not None
        found = np.zeros((len(y), len(self.entries)))
        if self.offsets.any():
            found += np.sum(self.offsets**2, axis=1) - 2 * y @ self.offsets.T
        for columns in self.basis:
            along = y @ columns.T
            found -= np.square(along, out=along)
        return found

    def closest(self, curves: Curves, search: StartSearch) -> np.ndarray:
        """A start for each of very many curves."""
        observed = curves.parts[0].problem.extra
        is_plain = curves.execution.python_reason is None and observed.whitening is None
        if self.basis is None or self.offsets is None or not is_plain:
            return self.best(curves, search, 1)[:, 0]
        # Few sizes, since each is compiled.
        size = max(1 << (len(self.entries) - 1).bit_length(), SIDE_BY_SIDE)
        size -= size // 4 * (2 * SIDE_BY_SIDE < len(self.entries) <= size - size // 4)
        padded, dtype = np.arange(size) % len(self.entries), curves.precision.dtype
        offsets = self.offsets[None, padded] if self.offsets.any() else None
        is_shared = _is_shared(self.basis)
        telling = self.basis if is_shared.all() else self.basis[~is_shared]
        tables = (self.entries[padded], offsets, telling[:, padded])
        aux = Tables(*jax.tree.map(lambda table: table.astype(dtype), tables))
        with_tables = curves.changed(lambda part: part.having(aux=aux))
        shares_sigma = isinstance(observed.sigma, np.ndarray)
        program = functools.partial(Matched, linear=search.linear, shares_sigma=shares_sigma)
        x = with_tables.compute(program).x
        return feasible_for_counts(curves, x[:, None], search.linear)[:, 0]

    def best(self, curves: Curves, search: StartSearch, count: int) -> np.ndarray:
        """So many starts for each curve: (curves, count, n)."""
        count = min(count, len(self.entries))
        whole = self.take(np.arange(len(self.entries) // count * count))
        if self.basis is None:
            points = search.with_given(curves, whole.entries)
            return best_in_groups(projected(curves, points, search.linear), count)
        each, chosen = len(whole.entries) // count, []
        for first in range(0, curves.count, step := max(_SCORES_AT_ONCE // len(self.entries), 16)):
            scores = whole.scores(weighted_data(curves, slice(first, first + step)))
            chosen.append(scores.reshape(-1, count, each).argmin(axis=2) + each * np.arange(count))
        # Only the choice rests on a matrix product, whose last digits depend on its shape.
        return np.asarray(projected(curves, whole.entries[np.concatenate(chosen)], search.linear).x)


def weighted_data(curves: Curves, rows: slice) -> np.ndarray:
    """As a dictionary has its curves. A gap takes the value before it."""
    observed = curves.parts[0].problem.extra
    y = observed.y.read(rows).astype(float, copy=False)
    if not np.isfinite(y.sum()):
        known = np.isfinite(y)
        places = np.maximum.accumulate(
            np.where(known, np.arange(y.shape[1]), known.argmax(1)[:, None]), 1
        )
        y = np.nan_to_num(np.take_along_axis(y, places, 1), nan=0, posinf=0, neginf=0)
    if isinstance(observed.sigma, np.ndarray):
        y = y * np.divide(1, observed.sigma, np.zeros(y.shape[1]), where=observed.sigma > 0)
    return np.asarray(y if observed.whitening is None else y @ observed.whitening.T)
