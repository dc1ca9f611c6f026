"""From the typed function to one that the engine can run.

A function in JAX is traced as it is. Any other is traced by symbols, and the trace is checked.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..batches.execution import Execution
from ..core.bounds import Region
from ..core.method import Needs
from ..core.stop import Limits
from ..engine.python.function import Guide, PythonFunction
from ..host.devices import default_devices
from ..host.jax_version import is_being_traced
from ..intake.arrays import Precision, needs_float64
from ..tracing.errors import (
    TooFewDigitsError,
    UntraceableError,
    explained,
    needs_numpy,
)
from ..tracing.forms import TracedForm, Tracer, as_it_is, trace_form
from ..tracing.mentions import Mentions
from ..tracing.remembered import mentions_or_recall, trace_or_recall
from ..tracing.size import LONG_COMPILE_SECONDS, native_seconds, python_seconds, suits_xla
from ..tracing.traced import Traced
from ..tracing.typed import Convention, Operands, Source
from .in_python import guide_for
from .reference import AGREED, Reference, row_of

_ALIGNMENT, _WORTH_ALIGNING = 64, 1 << 20  # bytes


class Prepared(NamedTuple):
    """A function that the engine can run."""

    function: Traced | PythonFunction
    constants: Sequence[Any]  # its first operands
    operands: Sequence[Any]  # and the others, which are those of its `Form`
    shapes: Sequence[tuple[int, ...]]  # that each piece returns
    derivatives: str
    reference: Reference | None = None  # to check a trace against
    origin: Any = None  # a `Traced` holds its Python function only weakly
    is_jax: bool = False
    interpolates: bool = False
    is_recalled: bool = False  # the trace is that of an earlier call

    @property
    def all_operands(self) -> tuple[Any, ...]:
        return (*self.constants, *self.operands)

    def is_long(self, needs: Needs) -> bool:
        """Whether it takes long to compile with these derivatives."""
        traced = self.function
        return (
            isinstance(traced, Traced)
            and native_seconds(traced.jaxpr, needs) > LONG_COMPILE_SECONDS
        )

    def weigh(self, needs: Needs, variables: int, problems: int, execution: Execution) -> None:
        """Go to Python if that is quicker than the compiler, now or at any later pass."""
        if (
            isinstance(self.function, Traced)
            and execution.backend == "auto"
            and not is_being_traced()
        ):
            jaxpr, watch = self.function.jaxpr, execution.watch
            watch.python_seconds = python_seconds(jaxpr, variables, problems, is_jax=self.is_jax)
            watch.weigh(native_seconds(jaxpr, needs))

    def placed(
        self, problems: int, execution: Execution, *, is_training: bool = False
    ) -> "Prepared":
        """Where its work suits XLA, the call goes there, with shared data that it need not copy."""
        is_ours = execution.backend == "auto" and not is_being_traced()
        is_ours &= (execution.home.devices or default_devices())[0].platform == "cpu"
        if not is_ours or not isinstance(self.function, Traced):
            return self
        execution.watch.is_for_xla = suits_xla(
            self.function.jaxpr, problems, is_training=is_training
        )
        if not execution.watch.is_for_xla:
            return self
        constants, operands = (list(map(_aligned, own)) for own in (self.constants, self.operands))
        return self._replace(constants=constants, operands=operands)

    def with_noise(self, limits: Limits) -> Limits:
        if not isinstance(self.function, PythonFunction):
            return limits
        guide: Guide = self.constants[0]
        return limits._replace(noise=guide.noise.astype(limits.ftol.dtype))


def _aligned(leaf: Any) -> Any:
    """XLA copies any other array at each launch."""
    is_large = type(leaf) is np.ndarray and leaf.nbytes >= _WORTH_ALIGNING
    if not is_large or (leaf.flags.c_contiguous and not leaf.ctypes.data % _ALIGNMENT):
        return leaf
    memory = np.empty(leaf.nbytes + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    copy = memory[first : first + leaf.nbytes].view(leaf.dtype).reshape(leaf.shape)
    copy[...] = leaf
    return copy


class Starts(NamedTuple):
    """Of the problems of a call."""

    x0: Any
    region: Region
    problems: int
    shared: bool = False  # they are starts of one problem

    def __call__(self, row: int) -> np.ndarray:
        x: np.ndarray = row_of(self.x0, row)
        return x.clip(*(row_of(side, row) for side in self.region)) if self.region.bounded else x


def prepare_function(
    source: Source, starts: Starts, derivatives: str, precision: Precision, execution: Execution
) -> Prepared:
    """Call it within the scope of the precision."""
    said = mentions_or_recall(source.key, source.functions)
    prepared = _prepare(source, said, starts, derivatives, precision, execution)
    return prepared._replace(interpolates=said.interpolates)


def _prepare(
    source: Source,
    said: Mentions,
    starts: Starts,
    derivatives: str,
    precision: Precision,
    execution: Execution,
) -> Prepared:
    x = jax.ShapeDtypeStruct(starts.x0.shape, precision.dtype)
    in_python = execution.python_reason is not None
    if precision.traced:
        return _prepared(
            _under_a_transformation(source, x, said.numpy and not said.jax), derivatives
        )
    if (
        x.dtype == np.float32
        and not execution.fallback.settled
        and any(map(needs_float64, source.followers))
    ):
        raise TooFewDigitsError("an input needs more digits than float32 has")
    is_jax, conventions = said.jax or precision.returns_jax, (*source.conventions, Convention.JAX)
    if is_jax and not in_python and (traced := _written_in_jax(source, x)):
        reference = _reference_in_jax(source, traced.function, starts) if said.may_differ else None
        return _prepared(traced, derivatives, reference)._replace(is_jax=True)
    reference = Reference(source, conventions, starts, starts.problems)
    if in_python:
        return _in_python(reference, starts, derivatives)
    is_jax_after_all = not is_jax and (
        reference.returns_jax or reference.convention is Convention.JAX
    )
    if is_jax_after_all and (traced := _written_in_jax(source, x)):
        return _prepared(traced, derivatives, reference if said.may_differ else None)._replace(
            is_jax=True
        )
    traced = _by_symbols(source, reference.convention, x, tolerances=reference.tolerances)
    return _prepared(traced, derivatives, reference)


def _reference_in_jax(source: Source, trace: Traced, starts: Starts) -> Reference | None:
    """Outside of a trace JAX compiles a loop anew at each call, so that is checked only once."""
    if trace in AGREED:
        return None
    reference = Reference(source, [Convention.JAX], starts, starts.problems)
    reference.trace = None if trace.primitives.isdisjoint(("scan", "while", "cond")) else trace
    return reference


def _prepared(traced: TracedForm, derivatives: str, reference: Reference | None = None) -> Prepared:
    function, constants, form, shapes, origin, is_recalled = traced
    prepared = Prepared(function, constants, form.operands, shapes, derivatives, reference, origin)
    return prepared._replace(is_recalled=is_recalled)


def _in_python(reference: Reference, starts: Starts, derivatives: str) -> Prepared:
    scheme = "auto" if derivatives == "autodiff" else derivatives
    function = PythonFunction(tuple(reference.shapes), scheme)
    guide = guide_for(reference, starts(0) if starts.shared else starts.x0, starts.region)
    return Prepared(function, [guide], reference.form.operands, reference.shapes, "python")


def _as_it_is(source: Source, x: jax.ShapeDtypeStruct) -> TracedForm:
    form = source.form(Convention.JAX, Operands.ALL)
    try:
        return trace_or_recall(source.key and (source.key, None), form, as_it_is, x)
    except (TypeError, IndexError):
        # A Python integer or boolean may be meant as a length, a count or a switch.
        fewer = source.form(Convention.JAX, Operands.FLOATS)
        if len(fewer.operands) == len(form.operands):
            raise
    return trace_form(fewer, as_it_is, x)


def _written_in_jax(source: Source, x: jax.ShapeDtypeStruct) -> TracedForm | None:
    try:
        return _as_it_is(source, x)
    except Exception:  # if it is the user's bug, Python will raise it too
        return None


def _by_symbols(
    source: Source,
    convention: Convention,
    x: jax.ShapeDtypeStruct,
    *,
    loose: bool = False,
    tolerances: list[float] | None = None,
) -> TracedForm:
    """With shared data as operands if that will do, since other data then compile nothing."""
    from ..tracing.symbolic import by_symbols  # it takes a while to load

    def attempt(which: Operands) -> TracedForm:
        try:
            key = (source.key, convention) if source.key and which is Operands.ALL else None
            form = source.form(convention, which)
            tracer: Tracer = functools.partial(
                by_symbols, loose=loose, tolerances=tolerances, is_alone=len(form.pieces) == 1
            )
            return trace_or_recall(key, form, tracer, x, tolerances)
        except UntraceableError:
            raise
        except Exception as error:
            if loose and not needs_numpy(error):
                raise
            raise UntraceableError(explained(error)) from error

    try:
        return attempt(Operands.ALL)
    except UntraceableError as error:
        if isinstance(error, TooFewDigitsError):
            raise
    return attempt(Operands.FLOATS if loose else Operands.OWN)


def _under_a_transformation(source: Source, x: jax.ShapeDtypeStruct, is_numpy: bool) -> TracedForm:
    """No value is known there, so nothing can be checked and there is no way down to Python."""
    failure = None
    for by_symbols in (is_numpy, not is_numpy):
        try:
            if by_symbols:
                return _by_symbols(source, Convention.ARRAYS, x, loose=True)
            return _as_it_is(source, x)
        except Exception as error:
            failure = error if failure is None or needs_numpy(failure) else failure
    assert failure is not None
    if isinstance(failure, UntraceableError):
        raise UntraceableError(
            f"The function cannot run under jax.jit, jax.vmap or jax.grad: {failure}. Outside "
            "of them it runs in Python."
        ) from failure
    raise failure
