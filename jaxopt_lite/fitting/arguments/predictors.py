"""The intake of `xdata`: its arrays of numbers, and how the model gets them back."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ...intake.arrays import flatten, is_array_like
from ...intake.stacks import as_source
from ...intake.times import refuse_times
from ...tracing.typed import Convention


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """`xdata` without its arrays of numbers, which are the predictors."""

    tree: Any
    others: dict[int, Any]  # the leaves that are no such arrays, by their places
    # The user's own object, if SciPy would hand that over and all curves have the whole of it.
    given: tuple[Any] | None = None
    is_tuple: bool = False  # of arrays alone
    followers: Sequence[Any] = ()  # as in `Source`
    # With points along several axes: those, for each predictor whose last axis stands for them.
    folds: Sequence[tuple[int, ...] | None] = ()

    @property
    def is_one_array(self) -> bool:
        return bool(self.tree.num_nodes == self.tree.num_leaves == 1 and not self.others)

    def unflatten(self, predictors: Iterable[Any]) -> Any:
        arrays = iter(predictors)
        leaves = range(self.tree.num_leaves)
        return self.tree.unflatten(
            self.others[k] if k in self.others else next(arrays) for k in leaves
        )

    def conventions(self, predictors: Sequence[Any]) -> tuple[Convention, ...]:
        if self.is_tuple and len({tuple(x.shape) for x in predictors}) == 1:
            return Convention.VECTOR, Convention.ARRAYS
        if self.given is None or not all(isinstance(x, np.ndarray) for x in predictors):
            return (Convention.ARRAYS,)
        # Only in an array can a gap be filled.
        has_gaps = any(np.isnan(x).any() for x in predictors)
        return (
            (Convention.ARRAYS, Convention.GIVEN)
            if has_gaps
            else (Convention.GIVEN, Convention.ARRAYS)
        )

    def for_convention(self, convention: Convention) -> "Structure":
        """Without what that convention does not need, since it may be sent to a worker."""
        if self.given is None and not self.followers:
            return self
        given = self.given if convention is Convention.GIVEN else None
        return dataclasses.replace(self, given=given, followers=())

    def xdata(self, predictors: Sequence[Any], convention: Convention) -> Any:
        if convention is Convention.GIVEN:
            assert self.given is not None
            return self.given[0]
        if self.folds:
            pairs = zip(predictors, self.folds)
            predictors = [x if s is None else x.reshape(x.shape[:-1] + s) for x, s in pairs]
        if convention is Convention.VECTOR:
            return np.stack(np.broadcast_arrays(*predictors))
        return predictors[0] if self.is_one_array else self.unflatten(predictors)


def _is_the_models_own(leaf: Any) -> bool:
    """A table with text, labels or complex numbers. All curves get the whole of it."""
    kind = getattr(getattr(leaf, "dtype", None), "kind", "?")
    return hasattr(leaf, "columns") or kind in "cSU" or (kind == "O" and hasattr(leaf, "iloc"))


def flatten_predictors(xdata: Any) -> tuple[list[Any], Structure]:
    """A tuple or dict holds several predictors; a list is stacked into one array."""
    leaves, tree = ([xdata], jax.tree.structure(0)) if type(xdata) is list else flatten(xdata)
    predictors, others, followers = [], {}, []
    if type(xdata) is tuple and len(set(map(type, leaves))) == 1:
        refuse_times(xdata, "xdata")
    for place, leaf in enumerate(leaves):
        if hasattr(leaf, "__len__"):  # a single date beside the predictors is the model's business
            refuse_times(leaf, "xdata")
        try:
            if not (is_array_like(leaf) or (leaf is xdata and type(leaf) is list)):
                raise TypeError
            predictors.append(array := as_source(leaf, "xdata"))
        except (TypeError, ValueError):
            # As in SciPy, an object or a whole table is the model's own business.
            if type(leaf) is list or (is_array_like(leaf) and not _is_the_models_own(leaf)):
                raise
            others[place] = leaf
        else:
            is_follower = array.dtype.kind in "iu" or isinstance(leaf, list | tuple | range)
            followers += [array] * is_follower
    has_labels = any(
        hasattr(leaf, "iloc") or hasattr(leaf, "columns") or hasattr(leaf, "dims")
        for leaf in leaves
    )
    given = (xdata,) if has_labels and not isinstance(xdata, tuple) else None
    is_tuple = (
        type(xdata) is tuple and tree.num_nodes == len(predictors) + 1 and len(predictors) > 0
    )
    return predictors, Structure(tree, others, given, is_tuple, followers)
