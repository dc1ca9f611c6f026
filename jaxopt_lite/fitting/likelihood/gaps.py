"""Missing observations: whether a function may be given them, and the data without them.

A data set must give what it would give without its missing observations, unless the function
handles NaN itself. Python's own values at a few data sets tell whether it does.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...engine.program import Rows, take_rows
from ...functions.reference import row_of
from ...intake.stacks import DeviceRows, in_blocks
from ..arguments.binding import NamedInputs, own_type
from ..fit_call import OfFits

MOST_LENGTHS = 32  # each is compiled by itself
_SAME = 1e-9
ADVICE = (
    "Return a term for each observation that does not depend on the later ones, or have the "
    "function skip NaN itself, as with np.nansum or `if np.isnan(v): continue`."
)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Data sets of one shape. y is flat, and NaN where it is missing until it is `typed`."""

    members: np.ndarray | None
    y: Rows
    shape: tuple[int, ...]
    weights: Any
    wanted: Any  # as in `Observed`
    own: OfFits
    inputs: NamedInputs  # whose operands end `own.fixed`
    dtype: np.dtype[Any]  # of y, as the function gets it

    @property
    def count(self) -> int:
        return len(self.y.array)

    def take(self, rows: np.ndarray) -> "Sample":
        y, weights, wanted, own = take_rows((self.y, self.weights, self.wanted, self.own), rows)
        members = rows if self.members is None else self.members[rows]
        return dataclasses.replace(
            self, members=members, y=y, weights=weights, wanted=wanted, own=own
        )

    def lacking(self) -> np.ndarray | None:
        """(data sets, observations, entries of one), or None if nothing is missing."""
        array = self.y.array
        if not self.count or array.dtype.kind != "f":
            return None
        if isinstance(array, DeviceRows) and not jnp.isnan(array.on_device()).any():
            return None
        if not any(np.isnan(block).any() for block in in_blocks(array)):
            return None
        found = np.concatenate(list(map(np.isnan, in_blocks(array))))
        return found.reshape(self.count, self.shape[0], -1)

    def typed(self, *, has_gaps: bool) -> "Sample":
        """Integers have no NaN. So a gap takes the last value, and a weight of 0."""
        if self.dtype.kind == "f" or not has_gaps:
            return dataclasses.replace(self, y=Rows(self.y.array, self.dtype))
        y = self.y.read(slice(None))
        is_seen, given = ~np.isnan(y), getattr(self.weights, "array", self.weights)
        last = np.max(is_seen * np.arange(y.shape[1]), axis=1, keepdims=True)
        y = np.where(is_seen, y, np.nan_to_num(np.take_along_axis(y, last, axis=1)))
        weights = is_seen if given is None else is_seen * np.asarray(given[:])
        return dataclasses.replace(self, y=Rows(y, self.dtype), weights=Rows(weights, self.y.dtype))

    def at(self, picks: np.ndarray) -> "Sample":
        """With these observations of each data set, and of the inputs that have one for each."""
        length, rows = self.shape[0], np.arange(self.count)[:, None]

        def picked(leaf: Any, dtype: np.dtype[Any]) -> Rows:
            if isinstance(leaf, Rows):
                return Rows(leaf.array[:][rows, picks], leaf.dtype)
            return Rows(leaf[picks], dtype)

        def flat(leaf: Any) -> Any:
            if leaf is None:
                return None
            array = leaf.array[:] if isinstance(leaf, Rows) else leaf
            array = array.reshape(*array.shape[:-1], length, -1)
            found = picked(Rows(array, leaf.dtype) if isinstance(leaf, Rows) else array, leaf.dtype)
            return Rows(found.array.reshape(self.count, -1), leaf.dtype)

        def follows(leaf: Any) -> bool:
            return isinstance(leaf, Rows | np.ndarray | jax.Array) and leaf.shape[:1] == (length,)

        names, constants = self.inputs.operand_names, self.inputs.constants
        held = len(self.own.fixed) - len(names)
        operands = dict(zip(names, self.own.fixed[held:]))
        operands |= {name: a for name, a in constants.items() if follows(a)}
        for name, leaf in operands.items():
            if follows(leaf):
                operands[name] = picked(leaf, own_type(leaf.dtype, self.own.x0.dtype))
        rest = {name: a for name, a in constants.items() if name not in operands}
        return dataclasses.replace(
            self,
            y=flat(self.y),
            shape=(picks.shape[1], *self.shape[1:]),
            weights=flat(self.weights),
            own=self.own._replace(fixed=(*self.own.fixed[:held], *operands.values())),
            inputs=NamedInputs(dict.fromkeys(operands), {}, rest),
        )

    def by_length(self, is_seen: np.ndarray) -> Iterator["Sample"]:
        """Without their missing observations. One with none left gets weights of 0."""
        lengths = is_seen.sum(axis=1)
        for length in np.unique(lengths[lengths > 0]):
            rows = np.flatnonzero(lengths == length)
            picks = np.argsort(~is_seen[rows], axis=1, kind="stable")[:, :length]
            yield self.take(rows).at(picks).typed(has_gaps=False)
        if len(rows := np.flatnonzero(lengths == 0)):
            empty = self.take(rows)
            ones = Rows(np.ones((len(rows), *self.y.shape)), self.dtype)
            yield dataclasses.replace(empty, y=ones, weights=np.zeros(self.y.shape, self.y.dtype))


# Of one data set that is `typed`: the log-likelihood near its start, and whether terms are aligned.
Evaluate = Callable[[Sample], tuple[float, bool]]


def is_harmless(sample: Sample, lacking: np.ndarray, evaluate: Evaluate, knows_nan: bool) -> bool:
    """Whether the function may be given the gaps. `knows_nan`: its code speaks of NaN."""
    is_seen, is_touched = np.asarray(~lacking.all(axis=2)), lacking.any(axis=(1, 2))
    rows = np.flatnonzero(is_touched & is_seen.any(axis=1))
    has_hole = np.any(~is_seen[rows, :-1] & is_seen[rows, 1:], axis=1)
    # The shortest, one whose gaps are not all at its end, and one of middling length.
    order = np.argsort(is_seen[rows].sum(axis=1), kind="stable")
    probed = {*rows[order[:1]], *rows[order[len(order) // 2 :][:1]], *rows[has_hole][:1]}
    knows_nan &= sample.dtype.kind == "f"
    return all(
        _is_harmless(sample.take(np.array([k])), is_seen[k], evaluate, knows_nan) for k in probed
    )


def _is_harmless(one: Sample, is_seen: np.ndarray, evaluate: Evaluate, knows_nan: bool) -> bool:
    def attempt(sample: Sample, *, has_gaps: bool) -> tuple[float, bool] | None:
        try:
            return evaluate(sample.typed(has_gaps=has_gaps))
        except Exception:  # at the gaps, or for another length than that of what it closes over
            return None

    def with_y(y: np.ndarray) -> Sample:
        return dataclasses.replace(one, y=Rows(y.reshape(1, -1), one.y.dtype))

    def is_same(a: tuple[float, bool] | None, b: tuple[float, bool] | None) -> bool:
        return a is not None and b is not None and math.isclose(a[0], b[0], rel_tol=_SAME)

    padded, seen = attempt(one, has_gaps=True), np.flatnonzero(is_seen)
    y = row_of(one.y, 0).reshape(one.shape[0], -1)
    if padded is None:
        return False
    if (short := attempt(one.at(seen[None]), has_gaps=False)) is None:
        # It is tied to its length, so the question is only whether what fills a gap matters.
        if one.dtype.kind == "f":
            return not math.isnan(padded[0]) and (padded[1] or knows_nan)
        typed = one.typed(has_gaps=True)
        fills = (
            np.where(np.isnan(y), pick(y), y).reshape(1, -1) for pick in (np.nanmin, np.nanmax)
        )
        filled = (dataclasses.replace(typed, y=Rows(a, one.dtype)) for a in fills)
        return padded[1] and is_same(*(attempt(sample, has_gaps=False) for sample in filled))
    if is_same(padded, short) or not knows_nan or math.isnan(padded[0]):
        return is_same(padded, short)
    # A filter that steps over a gap is right to differ, as long as gaps at the end change nothing.
    kept = seen[-1] if len(seen) > 1 else seen[-1] + 1
    cut = with_y(np.where(np.arange(len(y))[:, None] < kept, y, np.nan))
    return is_same(
        attempt(cut, has_gaps=True), attempt(one.at(np.arange(kept)[None]), has_gaps=True)
    )


def closes_a_hole(sample: Sample, is_seen: np.ndarray, evaluate: Evaluate) -> bool:
    """Whether leaving observations out makes neighbours of others, and the function minds."""
    has_hole = np.sum(np.diff(is_seen.astype(int), axis=1, prepend=0) > 0, axis=1) > 1
    if not has_hole.any():
        return False
    row = np.argmax(has_hole * is_seen.sum(axis=1))
    one, seen = sample.take(np.array([row])), np.flatnonzero(is_seen[row])
    usual, shuffled = (
        evaluate(one.at(order[None]).typed(has_gaps=False))[0]
        for order in (seen, np.random.default_rng(0).permutation(seen))
    )
    return abs(usual - shuffled) > _SAME * max(abs(usual), 1)
