"""The user's functions as Python computes them, at a few problems of a call."""

import collections
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from ..engine.program import Rows
from ..engine.python.caller import REFUSALS, quietly
from ..tracing.typed import Convention, Form, Operands, Source

_PROBES, _SPARE_PROBES = 3, 8
_GROWTH, _MOST_BLUR = 1000, 0.05
_COSTLY_ENTRIES = 2000  # of the values: with more, one problem is probed


AGREED: collections.deque[Hashable] = collections.deque(maxlen=16)


def row_of(leaf: Any, row: int) -> Any:
    """One problem's value of a leaf of the data, with floats in float64."""
    if isinstance(leaf, Rows):
        has_row = row < len(leaf.array)
        leaf = leaf.read(slice(row, row + 1))[0] if has_row else np.ones(leaf.shape, leaf.dtype)
    return np.array(leaf, float if leaf.dtype.kind == "f" else None)


def probed_rows(count: int) -> list[int]:
    """The first, the last and the middle one come first."""
    spread = [k * max(count - 1, 0) // _SPARE_PROBES for k in range(_SPARE_PROBES + 1)]
    return list(dict.fromkeys([spread[0], spread[-1], spread[_SPARE_PROBES // 2], *spread]))


class Reference:
    """It finds their calling convention. If they raise at every start, so does it."""

    def __init__(
        self, source: Source, conventions: Sequence[Convention], starts: Any, count: int
    ) -> None:
        """`starts(row)` lies within the bounds."""
        self.trace: Hashable = None  # that need be checked only once
        self._source, errors = source, list[Exception]()
        self.tolerances: list[float] = []  # of the solvers that they call, which a trace finds
        for self.convention in conventions:
            if self.convention is Convention.JAX and errors and not _wants_jax(errors[0]):
                continue
            self.form: Form = source.form(self.convention, Operands.PYTHON)
            self.starts: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by row: x and the values
            self._operands: dict[int, list[np.ndarray]] = {}
            for row in probed_rows(count):
                try:
                    self._probe(row, starts(row))
                except Exception as error:
                    errors.append(error)
                if len(self.starts) == _PROBES or (self.starts and self._is_costly):
                    break
            if self.starts:
                return
        raise errors[0]

    def note_agreement(self) -> None:
        if self.trace is not None:
            AGREED.append(self.trace)

    @property
    def blur(self) -> float:
        """The share by which an integrator's errors may add up in the values."""
        return min(_GROWTH * max(self.tolerances, default=0), _MOST_BLUR)

    @property
    def _is_costly(self) -> bool:
        return sum(map(math.prod, self.shapes)) > _COSTLY_ENTRIES

    def _probe(self, row: int, x: np.ndarray) -> None:
        returned = self._returned(row, x)
        parts = [piece.output(value, np) for piece, value in zip(self.form.pieces, returned)]
        self.shapes: list[tuple[int, ...]] = [part.shape for part in parts]
        self.returns_jax = any(isinstance(v, jax.Array) for v in jax.tree.leaves(returned))
        # What Python computes from float32 has only 7 digits, and a trace has more.
        self.is_rough = np.dtype("f4") in (*self.form.like, *(part.dtype for part in parts))
        self.starts[row] = x, np.concatenate([part.ravel() for part in parts], dtype=float)

    def operands(self, row: int) -> list[np.ndarray]:
        """Copies, which the function may overwrite."""
        if row not in self._operands:
            values = [row_of(leaf, row) for leaf in self.form.operands]
            self._operands[row] = self._source.prepared(values, row)
        return [array.copy() for array in self._operands[row]]

    def _returned(self, row: int, x: np.ndarray) -> list[Any]:
        try:
            return self._called(x, lambda: self.operands(row))
        except ValueError:
            # `solve_ivp`, say, refuses the times that stand in for missing ones.
            found = self._source.shortened([row_of(a, row) for a in self.form.operands], row)
            if found is None:
                raise
        (values,) = self._called(x, lambda: found[0])
        whole = np.zeros(len(found[1]), np.result_type(values))
        whole[found[1]] = values
        return [whole]

    def _called(self, x: np.ndarray, operands: Callable[[], list[np.ndarray]]) -> list[Any]:
        returned = []
        with quietly(), jax.enable_x64():
            for piece in self.form.pieces:
                value = piece.raw(np.array(x, float), [array[()] for array in operands()])
                returned.append(value[0] if piece.jac is True else value)
        return returned

    def values(self, row: int, x: np.ndarray) -> np.ndarray:
        """Of all pieces, end to end; NaN if one of them refuses x."""
        sizes = list(map(math.prod, self.shapes))
        try:
            returned = self._returned(row, x)
        except REFUSALS:
            return np.full(sum(sizes), np.nan)
        found = zip(self.form.pieces, returned, sizes)
        return np.concatenate([np.full(n, p.flat_value(value, n), float) for p, value, n in found])


def _wants_jax(error: Exception) -> bool:
    return isinstance(error, AttributeError) and hasattr(jax.Array, str(error.name))
