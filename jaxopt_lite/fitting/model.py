"""The user's model as a function of the free parameters."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..batches.execution import Execution
from ..engine.program import Rows
from ..functions.prepare import Prepared, Starts, prepare_function
from ..functions.reference import row_of
from ..intake.arrays import Precision
from ..tracing.errors import UntraceableError
from ..tracing.outputs import CurveOutput
from ..tracing.snapshot import snapshot
from ..tracing.typed import Convention, Form, Operands, Source, Typed, as_jax
from .arguments.binding import Binding, NamedInputs
from .arguments.parametrisation import Parameter, Parametrisation
from .arguments.predictors import Structure
from .residuals import point_axis

_STACK_HINT = (
    "xdata has exactly ydata's shape, so each curve was given its own row of it. If it is a stack "
    "of predictors instead, pass them as a tuple: tuple(xdata)."
)
_FEW_PREDICTORS = 32
NO_INPUTS = NamedInputs({}, {}, {})


@dataclasses.dataclass(frozen=True, eq=False)
class Arrangement:
    """Makes a model's arguments from its free parameters, the fixed ones, inputs and predictors."""

    names: tuple[str, ...]
    is_free: tuple[bool, ...]
    structure: Structure | None  # None for a function of the parameters alone
    convention: Convention
    known: dict[int, Any]  # operands whose values it holds, and does not read
    binding: Binding | None = None  # None if it takes the parameters, in their order
    inputs: tuple[str, ...] = ()  # those that are operands
    constants: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    parametrisation: Parametrisation | None = None  # of the free ones, unless all are numbers

    def __call__(self, x: Any, values: Sequence[Any]) -> tuple[Any, ...]:
        if self.known:
            values = [self.known[k].copy() if k in self.known else v for k, v in enumerate(values)]
        arranged: Any = self.parametrisation.arguments(x) if self.parametrisation else list(x)
        fixed = len(self.is_free) - len(arranged)
        if fixed:
            free, held = iter(arranged), iter(values)
            arranged = [next(free if is_free else held) for is_free in self.is_free]
        if self.binding is not None:
            named = dict(zip((*self.names, *self.inputs), (*arranged, *values[fixed:])))
            arranged = self.binding.arguments({**self.constants, **named})
        if self.structure is not None:
            xdata = self.structure.xdata(values[fixed + len(self.inputs) :], self.convention)
            arranged = (xdata, *arranged)
        return as_jax(tuple(arranged)) if self.convention is Convention.JAX else tuple(arranged)


class Pieces(Protocol):
    """Further functions of the model's arguments, which are traced in its place."""

    @property
    def functions(self) -> tuple[Any, ...]: ...

    def pieces(self, model: Typed) -> tuple[Typed, ...]: ...


@dataclasses.dataclass(frozen=True)
class Model:
    function: Any  # None in a fit that was loaded without it
    names: tuple[str, ...]
    free: tuple[str, ...]
    jac: Any = None
    derivatives: str = "autodiff"
    is_complex: bool = False  # its values count as their real parts, and then the imaginary ones
    shape: tuple[int, ...] | None = None  # of its values, if they have several axes
    binding: Binding | None = None
    takes_x: bool = True
    arrays: tuple[Parameter, ...] = ()  # the parameters that are no numbers
    is_likelihood: bool = False  # its x are the observations

    @functools.cached_property
    def parameters(self) -> Parametrisation:
        """All of them, in the user's terms."""
        shapes = {p.name: p.shape for p in self.arrays}
        return Parametrisation(tuple(Parameter(n, shapes.get(n, ())) for n in self.names))

    @functools.cached_property
    def variables(self) -> Parametrisation:
        """The free ones, as they are solved for."""
        arrays = {p.name: p for p in self.arrays}
        return Parametrisation(tuple(arrays.get(n, Parameter(n)) for n in self.free))

    @property
    def free_places(self) -> list[int]:
        """Among the entries of all parameters."""
        free = set(self.variables.labels)
        return [k for k, label in enumerate(self.parameters.labels) if label in free]

    def of_parameters(self, function: Any, binding: Binding) -> "Model":
        """A function of the parameters alone."""
        arrays = tuple(p._replace(domain=None) for p in self.arrays)
        return Model(
            function, self.names, self.names, binding=binding, takes_x=False, arrays=arrays
        )

    def prepared(
        self,
        structure: Structure,
        predictors: Sequence[Any],
        fixed: Sequence[Any],
        y: Rows | None,
        starts: Starts,
        precision: Precision,
        execution: Execution,
        inputs: NamedInputs = NO_INPUTS,
        nlp: Pieces | None = None,
    ) -> Prepared:
        """Without `y`, the model may return any shape. `fixed` ends with the `inputs`."""
        gaps = _Gaps(len(fixed), y, 1 + self.is_complex)
        others = (*structure.others.values(), *inputs.constants.values())
        form = functools.partial(self.form, structure, predictors, fixed, y, inputs, nlp)
        source = Source(
            functions=(self.function, self.jac, *others, *(nlp.functions if nlp else ())),
            conventions=structure.conventions(predictors[: len(predictors) - bool(nlp)]),
            form=form,
            followers=structure.followers,
            prepared=gaps.filled,
            shortened=gaps.omitted,
            key=None if precision.traced or nlp or others else self._key(structure, y, inputs),
        )
        try:
            return prepare_function(source, starts, self.derivatives, precision, execution)
        except (TypeError, ValueError, IndexError) as error:
            maybe_stack = (
                structure.is_one_array
                and isinstance(predictors[0], Rows)
                and not (inputs.values or self.is_likelihood)
            )
            is_few = maybe_stack and len(predictors[0].array) <= _FEW_PREDICTORS
            if is_few and not isinstance(error, UntraceableError):
                raise ValueError(
                    f"The model failed on one curve: {error}\n{_STACK_HINT}"
                ) from error
            raise

    def _key(self, structure: Structure, y: Rows | None, inputs: NamedInputs) -> Hashable | None:
        if structure.given or not (seen := snapshot(self.function, self.jac)):
            return None
        own = (
            self.names,
            self.free,
            self.is_complex,
            self.shape,
            self.binding,
            self.takes_x,
            self.arrays,
        )
        return seen, own, structure.tree, *structure.folds, y and y.shape, inputs.operand_names

    def form(
        self,
        structure: Structure,
        predictors: Sequence[Any],
        fixed: Sequence[Any],
        y: Rows | None,
        inputs: NamedInputs,
        nlp: Pieces | None,
        convention: Convention,
        which: Operands,
    ) -> Form:
        operands, known = (*fixed, *predictors), {}
        if which is Operands.OWN or (which is Operands.FLOATS and convention is not Convention.JAX):
            shared = [(k, a) for k, a in enumerate(operands) if isinstance(a, np.ndarray)]
            known = {
                k: (a.astype(float) if k < len(fixed) else _filled(a.astype(float), None))[()]
                for k, a in shared
            }
        is_free = tuple(name in self.free for name in self.names)
        arrange = Arrangement(
            names=self.names,
            is_free=is_free,
            structure=structure.for_convention(convention) if self.takes_x else None,
            convention=convention,
            known=known,
            binding=self.binding,
            inputs=inputs.operand_names,
            constants=inputs.constants,
            parametrisation=self.variables if self.arrays else None,
        )
        points = None if y is None else y.shape[0] // (1 + self.is_complex)
        output = CurveOutput(points, len(self.names) == 1, self.is_complex, self.shape)
        if self.is_likelihood or not self.takes_x:
            output = dataclasses.replace(output, name="The function")
        typed = Typed(self.function, self.jac, arrange, output, None if all(is_free) else is_free)
        pieces = (typed,) if nlp is None else nlp.pieces(typed)
        like = (np.dtype({"b": bool, "i": int}.get(a.dtype.kind, float)) for a in operands)
        return Form(pieces, operands, tuple(like))


def _filled(x: np.ndarray, points: int | None) -> np.ndarray:
    """As `CurveObjective.model` has it: a gap in a predictor takes its last present value."""
    axis = -1 if points is None else point_axis(x, points)
    if not x.ndim or axis is None or not np.isnan(x).any():
        return x
    present = present_points(np.zeros(x.shape[axis]), [x])
    last = np.flatnonzero(present)[-1:] if present.any() else [0]
    return np.where(np.isnan(x), x.take(last, axis), x)


@dataclasses.dataclass(frozen=True)
class _Gaps:
    """What is done to the operands of a curve that lacks some points."""

    fixed: int
    y: Rows | None
    parts: int

    def filled(self, values: list[Any], row: int) -> list[Any]:
        if self.y is None:
            return values
        points = self.y.shape[0] // self.parts
        return [*values[: self.fixed], *(_filled(x, points) for x in values[self.fixed :])]

    def omitted(self, values: list[Any], row: int) -> tuple[list[Any], np.ndarray] | None:
        if self.y is None:
            return None
        y = row_of(self.y, row).reshape(self.parts, -1)[0]
        present = present_points(y, values[self.fixed :])
        axes = [None] * self.fixed + [point_axis(x, len(y)) for x in values[self.fixed :]]
        kept = [x if axis is None else x.compress(present, axis) for x, axis in zip(values, axes)]
        return None if present.all() else (kept, present)


def present_points(y: np.ndarray, predictors: Sequence[np.ndarray], parts: int = 1) -> np.ndarray:
    present: np.ndarray = ~np.isnan(y)
    for x in predictors:
        if (axis := point_axis(x, len(y) // parts)) is not None and np.isnan(x).any():
            rows = np.moveaxis(x, axis, 0)
            present &= np.tile(~np.isnan(rows).reshape(len(rows), -1).any(axis=1), parts)
    return present
