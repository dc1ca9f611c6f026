"""An array as a table that says, for each entry, which entry of which node it holds.

The table is a NumPy array of integers. Whatever NumPy does to move entries about, or to share them
between views, it does to the table.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .nodes import CONSTANT, JOIN, Term, constant, now, origin, pick
from .tape import Tape

_SHIFT = 32
_POSITION = (1 << _SHIFT) - 1


class Storage:
    """What an array shares with its views."""

    __slots__ = ("born", "cells", "frozen", "may_be_whole", "outside", "part_of", "writes")

    def __init__(self, frozen: str | None = None, outside: np.ndarray | None = None) -> None:
        self.born, self.writes = now(), 0
        self.cells: Any = None  # made when a view or an update first needs them
        self.frozen = frozen  # why it cannot be written to
        self.outside = outside  # the user's own array that it stands for
        self.may_be_whole = False  # as of a `Term`
        # For a view at a traced index: its array, that index, itself, and the writes to that array.
        self.part_of: Any = None


def cells_of(node: Term, tape: Tape) -> np.ndarray:
    """A new table."""
    source, positions = origin(node)
    if source.number < 0:
        source.number = len(tape.numbered)
        tape.numbered.append(source)
    if positions is None:
        positions = np.arange(source.size, dtype=np.int64).reshape(source.shape)
    return np.asarray(positions + np.int64(source.number << _SHIFT))


def node_of(cells: Any, dtype: Any, tape: Tape) -> Term:
    """The node that holds what these cells do."""
    if not np.ndim(cells):
        source = tape.numbered[int(cells) >> _SHIFT]
        return _typed(pick(source, int(cells) & _POSITION), dtype)
    flat = cells.reshape(-1)
    numbers, positions = flat >> _SHIFT, flat & _POSITION
    if not flat.size:
        return constant(np.zeros(cells.shape, dtype))
    if np.all(numbers == numbers[0]):
        return _typed(pick(tape.numbered[numbers[0]], positions.reshape(cells.shape)), dtype)
    sources = [tape.numbered[number] for number in np.unique(numbers).tolist()]
    is_known = np.isin(numbers, [max(s.number, 0) for s in sources if s.op is CONSTANT])
    known = np.zeros(flat.shape, dtype)
    for number, places in _grouped(numbers, np.flatnonzero(is_known)):
        known[places] = tape.numbered[number].value.reshape(-1)[positions[places]]
    if is_known.all():
        return constant(known.reshape(cells.shape))
    numbers = np.where(is_known, 0, numbers)
    runs = np.split(np.arange(len(flat)), np.flatnonzero(np.diff(numbers)) + 1)
    if len(runs) > 2 * len(sources):  # they are interleaved, as columns are
        runs = sorted((p for _, p in _grouped(numbers, np.arange(len(flat)))), key=lambda p: p[0])
    parts = tuple(
        pick(tape.numbered[numbers[run[0]]], positions[run])
        if numbers[run[0]]
        else constant(known[run])
        for run in runs
    )
    joined = tape.add(JOIN, parts, flat.shape, np.dtype(dtype))
    return pick(joined, np.argsort(np.concatenate(runs)).reshape(cells.shape))


def type_of(cell: Any, tape: Tape) -> Any:
    return tape.numbered[int(cell) >> _SHIFT].dtype


def _typed(node: Term, dtype: Any) -> Term:
    """Only the zero that a cell of 0 stands for has another type than its array."""
    return node if node.dtype == dtype else constant(node.value.astype(dtype))


def _grouped(numbers: np.ndarray, places: np.ndarray) -> list[tuple[int, np.ndarray]]:
    places = places[np.argsort(numbers[places], kind="stable")]
    cuts = [0, *(np.flatnonzero(np.diff(numbers[places])) + 1).tolist(), len(places)]
    return [(int(numbers[places[a]]), places[a:b]) for a, b in itertools.pairwise(cuts) if b > a]


def stacked(nodes: Sequence[Term], tape: Tape) -> Term:
    """Along a new first axis. They have one shape and type."""
    if all(node.op is CONSTANT for node in nodes):
        return constant(np.array([node.value for node in nodes], nodes[0].dtype))
    return node_of(np.array([cells_of(node, tape) for node in nodes]), nodes[0].dtype, tape)
