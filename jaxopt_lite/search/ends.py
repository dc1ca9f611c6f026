"""The end points of local searches, as a search keeps them."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.outcome import Fields
from ..core.status import Status


class Kind(enum.IntEnum):
    UNKNOWN = 0
    SADDLE = 1
    FLAT = 2
    OPTIMUM = 3


class Ends(NamedTuple):
    """Each array has a row for each point."""

    fields: Fields
    value: np.ndarray  # of the function that is minimised, whatever the user's sign
    hits: np.ndarray  # how many starts led here
    kind: np.ndarray  # a `Kind`; 0 until it is known
    is_placed: np.ndarray  # its minimum is known to lie in its own cell of the box

    @staticmethod
    def of(fields: Fields, sign: int) -> "Ends":
        count = len(fields.status)
        hits, kind = np.ones(count, np.int64), np.zeros(count, np.int8)
        return Ends(fields, sign * fields.fun, hits, kind, np.zeros(count, bool))

    @property
    def x(self) -> np.ndarray:
        return np.asarray(self.fields.x)

    @property
    def status(self) -> np.ndarray:
        return np.asarray(self.fields.status)


def is_stationary(ends: Ends) -> np.ndarray:
    status = ends.status
    return np.asarray((status == 0) | (status == int(Status.SADDLE)) | (status == int(Status.FLAT)))


def pick(ends: Ends, rows: Any) -> Ends:
    if is_array := isinstance(rows, np.ndarray):  # `take` is quicker than an index
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    picked: Ends = jax.tree.map(lambda a: a.take(rows, 0) if is_array else a[rows], ends)
    return picked


def join(*groups: Ends) -> Ends:
    joined: Ends = jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
    return joined


def least_bad(ends: Ends) -> Ends:
    """The one that is nearest to feasible, and then lowest."""
    if ends.fields.violation is not None:
        return pick(ends, np.lexsort([ends.value, ends.fields.violation])[:1])
    return pick(ends, np.argmin(np.where(np.isnan(ends.value), np.inf, ends.value), keepdims=True))


def best_first(ends: Ends) -> Ends:
    if (ends.value[1:] >= ends.value[:-1]).all():
        return ends
    return pick(ends, np.argsort(ends.value, kind="stable"))
