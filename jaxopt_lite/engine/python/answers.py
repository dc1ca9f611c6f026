"""The values and derivatives that the problems of one portion ask for, each computed once."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import differences
from .caller import Caller, Operand, Refusals
from .differences import Stencil
from .noise import typical

_CLOSE = 1e-3  # of each variable
# Of its start: a variable that merely passes 0 would get a step too short to balance gradients by.
# One that nears a bound may truly be small.
_LEAST_SIZE = 0.5
_REMEMBERED = 1e12  # times the present values: the largest earlier ones that still count


class _Memory:
    """Of one function: each problem's latest value, slopes and curvatures, and where they were."""

    def __init__(self, count: int, variables: int, size: int) -> None:
        self.places = np.full((3, count, variables), np.nan)
        self.largest = np.zeros((count, 1))
        self.sizes = np.tile(np.array([[0], [np.inf]]), (count, 1, variables))
        self._shape, self._found = (count, variables, size), dict[int, np.ndarray]()

    def found(self, order: int) -> np.ndarray:
        if order not in self._found:
            count, variables, size = self._shape
            self._found[order] = np.zeros((count, *[variables] * order, size))
        return self._found[order]


class Answers:
    def __init__(self, count: int, log: Refusals) -> None:
        self._log, self._calls = log, np.zeros(count, np.int32)
        self._memories: dict[Caller, _Memory] = {}

    def calls_made(self, rows: np.ndarray) -> np.ndarray:
        made, self._calls[rows] = self._calls[rows], 0
        return np.asarray(made)

    def keep_slopes(self, rows: np.ndarray, x: Operand, flag: Operand) -> Operand:
        chosen = np.flatnonzero(spread(flag, len(rows)))
        rows, new = rows[chosen], spread(x, len(flag.array))[chosen]
        for caller, memory in self._memories.items():
            if caller.callee.jac is None:
                kept = np.all(np.abs(new - memory.places[1, rows]) <= _CLOSE * np.abs(new), axis=1)
                memory.places[1, rows[kept]] = new[kept]
        return x

    def at_each(self, rows: np.ndarray, operands: Sequence[Operand]) -> np.ndarray:
        caller, points = operands[0].array, spread(operands[1], len(rows))
        count, each, size = points.shape
        owners = np.repeat(np.arange(count), each)
        points, values = points.reshape(-1, size), operands[2:]
        if not any(value.own for value in values):  # its points then differ as problems do
            caller.try_blocks(points, np.arange(len(points)), values)
        found = caller.values(points, owners, values, self._log)
        return np.asarray(found).reshape(count, each, -1)

    def answer(self, rows: np.ndarray, operands: Sequence[Operand], order: int, scheme: str) -> Any:
        """The result of `CALL` for the problems `rows`."""
        caller, x = operands[0].array, spread(operands[1], len(rows))
        if caller not in self._memories:
            self._memories[caller] = _Memory(len(self._calls), x.shape[1], caller.size)
        memory = self._memories[caller]
        new = np.flatnonzero(np.any(memory.places[order, rows] != x, axis=1))
        if len(new):
            whole = len(new) == len(rows)
            taken = operands if whole else [operand.take(new) for operand in operands]
            found = self._compute(memory, rows[new], taken, order, scheme)
            memory.found(order)[rows[new]], memory.places[order, rows[new]] = found, x[new]
            if whole:
                return found
        return memory.found(order)[rows]

    def _compute(
        self,
        memory: _Memory,
        rows: np.ndarray,
        operands: Sequence[Operand],
        order: int,
        scheme: str,
    ) -> np.ndarray:
        caller, values = operands[0].array, operands[6:]
        x, lower, upper, start, noise = (spread(given, len(rows)) for given in operands[1:6])
        everyone, jac = np.arange(len(rows)), caller.callee.jac

        def counted(function: Any, points: np.ndarray, owners: np.ndarray) -> Any:
            self._calls[rows] += np.bincount(owners, minlength=len(rows)).astype(np.int32)
            return function(points, owners, values, self._log)

        if order == 0:
            # Scaling a variable and back may carry it past a bound by a rounding.
            inside = np.clip(x, lower, upper)
            if jac is True:
                found, memory.found(1)[rows] = counted(caller.values_and_slopes, inside, everyone)
                memory.places[1, rows] = x
            else:
                found = counted(caller.values, inside, everyone)
            return np.asarray(found)
        if order == 1 and jac is not None:
            return np.asarray(caller.slopes(np.clip(x, lower, upper), everyone, values, self._log))
        if order == 2 and caller.callee.hess is not None:
            inside = np.clip(x, lower, upper)
            return np.asarray(caller.curvatures(inside, everyone, values, self._log))

        known = self.answer(rows, operands, int(jac is not None), scheme).reshape(len(rows), -1)
        sizes = np.abs(np.where(np.isfinite(known), known, 0)).max(axis=1, keepdims=True)
        if caller.is_constrained:  # where a constraint holds, its value hides the size of its terms
            terms = np.sum(np.abs(memory.found(1)[rows] * memory.places[1, rows, :, None]), axis=1)
            sizes = np.fmax(sizes, np.fmax.reduce(terms, axis=1, keepdims=True))
        # A poor start must not coarsen the steps for good.
        memory.largest[rows] = np.clip(memory.largest[rows], sizes, sizes * _REMEMBERED)
        site = Stencil(
            x=np.clip(x, lower, upper),
            value=known,
            lower=lower,
            upper=upper,
            typical=typical(start),
            noise=noise[:, None],
            largest=memory.largest[rows],
            earlier=memory.places[1, rows],
            sizes=memory.sizes[rows],
            least=np.minimum(
                _LEAST_SIZE * caller.is_constrained * typical(start), np.fmin(x - lower, upper - x)
            ),
        )
        live = np.flatnonzero(np.isfinite(known).any(axis=1))
        part = site if len(live) == len(rows) else site.take(live)

        def evaluate(points: np.ndarray, owners: np.ndarray) -> np.ndarray:
            found = counted(caller.values if jac is None else caller.slopes, points, live[owners])
            return np.asarray(found).reshape(len(points), -1)

        by_values = functools.partial(
            differences.slopes, scheme=scheme, is_objective=caller.is_objective
        )
        second = differences.curvatures if jac is None else differences.of_slopes
        shape = (len(rows), *[x.shape[1]] * order, caller.size)
        if not len(live):
            return np.full(shape, np.nan)
        with np.errstate(all="ignore"):
            found = (by_values if order == 1 else second)(evaluate, part)
        memory.sizes[rows[live]] = part.sizes
        if len(live) < len(rows):
            whole = np.full(shape, np.nan)
            whole[live] = found
            return whole
        return np.asarray(found)


def spread(value: Operand, count: int) -> np.ndarray:
    """With a row for each problem."""
    array, own = value
    return np.asarray(array) if own else np.broadcast_to(array, (count, *np.shape(array)))
