"""The user's functions of each point's value, called in Python on whole blocks of curves."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ...engine.program import Rows, take_rows
from ...intake.stacks import LazyRows
from ...tracing.typed import call
from ..arguments.binding import Binding
from ..curves import Part

_BLOCK_ENTRIES = 1 << 16


@dataclasses.dataclass(frozen=True, eq=False)
class Pointwise:
    """It was written for one curve. It gets many at once where that is seen to give the same."""

    function: Any
    binding: Binding
    name: str
    inputs: tuple[str, ...]  # the last of a problem's `fixed`
    constants: Mapping[str, Any]

    def __call__(self, part: Part, *arrays: np.ndarray) -> np.ndarray:
        """The arrays and the result have a row for each curve of `part`."""
        shape = part.objective.shape or arrays[0].shape[1:]
        given = [array.reshape(len(array), *shape) for array in arrays]
        leaves = dict(zip(self.inputs[::-1], part.problem.operands.fixed[::-1]))
        leaves = {name: leaf for name, leaf in leaves.items() if name in self.binding.names}
        own = {n: a.read(slice(None)) for n, a in leaves.items() if isinstance(a, Rows)}

        def of(rows: Any, lead: tuple[int, ...] = ()) -> np.ndarray:
            def aligned(array: np.ndarray) -> Any:
                missing = (1,) * (len(shape) + 1 - array.ndim) * len(lead)
                return array[rows].reshape(lead + missing + array.shape[1:])[()]

            named = {**self.constants, **leaves, **{n: aligned(a) for n, a in own.items()}}
            arguments = (*(a[rows].copy() for a in given), *self.binding.arguments(named))
            return self._shaped(call(self.function, arguments), lead + shape)

        step = max(_BLOCK_ENTRIES // max(arrays[0].shape[1], 1), 1)
        with np.errstate(all="ignore"), warnings.catch_warnings(), jax.enable_x64():
            warnings.simplefilter("ignore")
            blocks = np.split(np.arange(part.count), range(step, part.count, step))
            return np.concatenate([_block(of, rows) for rows in blocks]).reshape(arrays[0].shape)

    def _shaped(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(returned) * 1.0, shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.name} must return a number for each point, in the shape {shape}, but "
                f"returned {np.shape(returned) or repr(returned)}."
            ) from None


def _block(of: Callable[..., np.ndarray], rows: np.ndarray) -> np.ndarray:
    if len(rows) > 2:
        ends = [of(rows[0]), of(rows[-1])]
        try:
            found = of(rows, rows.shape)
            if np.allclose(found[[0, -1]], ends, 1e-12, 0, equal_nan=True):
                return found
        except Exception:  # the separate calls will raise it again, if it is the user's
            pass
    return np.array([of(row) for row in rows])


class _OfPart(LazyRows):
    def __init__(self, part: Part, compute: Callable[[Part], np.ndarray]) -> None:
        y = part.problem.extra.y
        super().__init__((part.count, *y.shape), y.dtype)
        self._part, self._compute = part, compute

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        own = Part(self._part.driver, take_rows(self._part.problem, rows), None)
        return np.asarray(self._compute(own), self.dtype)


def lazily(part: Part, compute: Callable[[Part], np.ndarray]) -> Rows:
    """A value for each point, which `compute` gives for some of the curves when they are read."""
    return Rows(_OfPart(part, compute), part.problem.extra.y.dtype)
