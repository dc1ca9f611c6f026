"""The user's functions of each point's value: called on blocks of curves, or compiled."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...batches.execution import Execution
from ...batches.portions import run_batch
from ...core.problem import Problem
from ...engine.program import Once, Rows
from ...functions.prepare import Starts, prepare_function
from ...host.muting import muted
from ...intake.arrays import Precision
from ...intake.stacks import LazyRows
from ...plan.task import with_objective
from ...tracing.typed import Convention, Form, Operands, Source, Typed, as_jax, call
from ..arguments.binding import Binding
from ..arguments.complex_data import as_complex, halves
from ..curves import CurvePart

_BLOCK_ENTRIES = 1 << 16
# Of a part and of arrays with a row for each of its curves; it returns such an array.
OfPoints = Callable[..., np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Pointwise:
    """It was written for one curve. It gets many at once where that is seen to give the same."""

    function: Any
    binding: Binding
    name: str
    inputs: tuple[str, ...]  # the last of a problem's `fixed`
    constants: Mapping[str, Any]

    def __call__(self, part: CurvePart, *arrays: np.ndarray) -> np.ndarray:
        if not part.objective.is_complex:
            return self._called(part, *arrays)
        return np.concatenate(halves(self._called(part, as_complex(*np.split(arrays[0], 2, 1)))), 1)

    def _called(self, part: CurvePart, *arrays: np.ndarray) -> np.ndarray:
        shape = part.objective.shape or arrays[0].shape[1:]
        given = [array.reshape(len(array), *shape) for array in arrays]
        leaves = dict(zip(self.inputs[::-1], part.problem.operands.fixed[::-1]))
        leaves = {name: leaf for name, leaf in leaves.items() if name in self.binding.names}
        own = {n: a.read(slice(None)) for n, a in leaves.items() if isinstance(a, Rows)}

        def of(rows: Any, lead: tuple[int, ...] = ()) -> Any:
            def aligned(array: np.ndarray) -> Any:
                missing = (1,) * (len(shape) + 1 - array.ndim) * len(lead)
                return array[rows].reshape(lead + missing + array.shape[1:])[()]

            named = {**self.constants, **leaves, **{n: aligned(a) for n, a in own.items()}}
            arguments = (*(a[rows].copy() for a in given), *self.binding.arguments(named))
            return self._shaped(call(self.function, arguments), lead + shape, np)

        step = max(_BLOCK_ENTRIES // max(arrays[0].shape[1], 1), 1)
        with np.errstate(all="ignore"), muted(), jax.enable_x64():
            blocks = np.split(np.arange(part.count), range(step, part.count, step))
            return np.concatenate([_block(of, rows) for rows in blocks]).reshape(arrays[0].shape)

    def _shaped(self, returned: Any, shape: tuple[int, ...], xp: Any) -> Any:
        try:
            return xp.broadcast_to(xp.asarray(returned) * 1.0, shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.name} must return a number for each point, in the shape {shape}, but "
                f"returned {np.shape(returned) or repr(returned)}."
            ) from None

    def compiled_into(
        self, part: CurvePart, precision: Precision, execution: Execution
    ) -> CurvePart:
        """Under `jit` it may close over tracers, and can be called only while they live."""
        objective, y, fixed = part.objective, part.problem.extra.y, part.problem.operands.fixed
        shape = objective.shape or (y.shape[0] // (1 + objective.is_complex),)

        def arrange(convention: Convention, x: Any, values: Sequence[Any]) -> tuple[Any, ...]:
            x = x[: len(x) // 2] + 1j * x[len(x) // 2 :] if objective.is_complex else x
            named = {**self.constants, **dict(zip(self.inputs[::-1], values[-2::-1]))}
            points = (a.reshape(shape) for a in (x, values[-1])[: 1 + objective.has_likelihood])
            arguments = (*points, *self.binding.arguments(named))
            return as_jax(arguments) if convention is Convention.JAX else arguments

        def output(returned: Any, xp: Any) -> Any:
            found = self._shaped(returned, shape, xp).ravel()
            return xp.concatenate(halves(found)) if objective.is_complex else found

        def form(convention: Convention, which: Operands) -> Form:
            piece = Typed(self.function, None, functools.partial(arrange, convention), output)
            return Form((piece,), (*fixed, y), (np.dtype(float),) * (len(fixed) + 1))

        source = Source((self.function,), (Convention.ARRAYS,), form)
        starts = Starts(y, part.problem.region, part.count)
        found = prepare_function(source, starts, "autodiff", precision, execution)
        driver = with_objective(part.driver, pointwise=found.function)
        return dataclasses.replace(part.observing(pointwise=tuple(found.constants)), driver=driver)


@dataclasses.dataclass(frozen=True)
class AtPoints(Once[Array]):
    """The compiled function of the values in `Problem.aux`."""

    function: Callable[[Array, Any], Array]

    def compute(self, problem: Problem) -> Array:
        observed = problem.extra
        return self.function(
            problem.aux, (*observed.pointwise, *problem.operands.fixed, observed.y)
        )


def compiled_values(part: CurvePart, values: np.ndarray, *y: np.ndarray) -> np.ndarray:
    """As a `Pointwise`, within the operation of JAX. The part holds y."""
    problem = part.problem._replace(aux=Rows(values, part.problem.x0.dtype))
    execution = Execution("native", threads=1, progress=False)
    with jax.enable_x64(problem.x0.dtype == np.float64):
        found = run_batch(AtPoints(part.objective.pointwise), problem, part.count, execution)
    return np.asarray(found.fields)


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
    def __init__(self, part: CurvePart, compute: Callable[[CurvePart], np.ndarray]) -> None:
        y = part.problem.extra.y
        super().__init__((part.count, *y.shape), y.dtype)
        self._part, self._compute = part, compute

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._compute(self._part.take(rows)), self.dtype)


def lazily(part: CurvePart, compute: Callable[[CurvePart], np.ndarray]) -> Rows:
    """A value for each point, which `compute` gives for some of the curves when they are read."""
    return Rows(_OfPart(part, compute), part.problem.extra.y.dtype)
