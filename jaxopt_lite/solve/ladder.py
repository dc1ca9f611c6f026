"""From the typed function to one that the engine can run, by the first way that is true to it.

A function in JAX is traced as it is. Any other is traced by symbols, and the trace is checked. If
float32 is to blame for a difference the call is redone in float64, and otherwise in Python.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..batches.execution import Execution, Rung
from ..batches.identity import saved_rung
from ..core.bounds import Region
from ..core.method import Needs
from ..core.stop import Limits
from ..engine.python.function import Guide, PythonFunction
from ..host.jax_version import is_being_traced
from ..intake.arrays import Precision, needs_float64
from ..tracing.errors import (
    MismatchError,
    TooFewDigitsError,
    UntraceableError,
    explained,
    needs_numpy,
    user_stack_level,
)
from ..tracing.forms import TracedForm, Tracer, as_it_is, trace_form
from ..tracing.mentions import Mentions
from ..tracing.remembered import mentions_or_recall, trace_or_recall
from ..tracing.size import PATIENCE, native_seconds, python_seconds
from ..tracing.traced import Traced
from ..tracing.typed import Habit, Operands, Source
from .in_python import guide_for
from .reference import Reference, row_of

_R = TypeVar("_R")


def by_first_true_way(execution: Execution, attempt: Callable[[Execution], _R]) -> _R:
    """`attempt` makes the whole call, and raises `UntraceableError` if it must go a rung lower."""
    rung = saved_rung(execution.checkpoint)
    rung = rung if execution.backend == "auto" else rung._replace(python=None)
    while True:
        try:
            return attempt(
                execution if rung == execution.rung else dataclasses.replace(execution, rung=rung)
            )
        except UntraceableError as error:
            rung = _lower(rung, error, execution.backend)
        finally:
            execution.watch.python_seconds = math.inf


def _lower(rung: Rung, error: UntraceableError, backend: str) -> Rung:
    if rung.python is not None or backend == "python" or is_being_traced():
        raise error
    if isinstance(error, TooFewDigitsError) and not rung.wide:
        return Rung(wide=True)
    if backend != "auto":
        raise type(error)(
            f"backend={backend!r} cannot run this: {error}. Use backend='auto'."
        ) from error
    if isinstance(error, MismatchError):
        warnings.warn(
            f"The function runs in Python, which is slower: {error}.", stacklevel=user_stack_level()
        )
    return rung._replace(python=str(error))


class Posed(NamedTuple):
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
        return isinstance(traced, Traced) and native_seconds(traced.jaxpr, needs) > PATIENCE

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

    def with_noise(self, limits: Limits) -> Limits:
        if not isinstance(self.function, PythonFunction):
            return limits
        guide: Guide = self.constants[0]
        return limits._replace(noise=guide.noise.astype(limits.ftol.dtype))


class Starts(NamedTuple):
    """Of the problems of a call."""

    x0: Any
    region: Region
    problems: int
    shared: bool = False  # they are starts of one problem

    def __call__(self, row: int) -> np.ndarray:
        x: np.ndarray = row_of(self.x0, row)
        return x.clip(*(row_of(side, row) for side in self.region)) if self.region.bounded else x


def pose(
    source: Source, starts: Starts, derivatives: str, precision: Precision, execution: Execution
) -> Posed:
    """Call it within the scope of the precision."""
    said = mentions_or_recall(source.key, source.functions)
    posed = _pose(source, said, starts, derivatives, precision, execution)
    return posed._replace(interpolates=said.interpolates)


def _pose(
    source: Source,
    said: Mentions,
    starts: Starts,
    derivatives: str,
    precision: Precision,
    execution: Execution,
) -> Posed:
    x = jax.ShapeDtypeStruct(starts.x0.shape, precision.dtype)
    in_python = execution.python_reason is not None
    if precision.traced:
        return _posed(_under_a_transformation(source, x, said.numpy and not said.jax), derivatives)
    if (
        x.dtype == np.float32
        and not execution.rung.settled
        and any(map(needs_float64, source.followers))
    ):
        raise TooFewDigitsError("an input needs more digits than float32 has")
    is_jax, habits = said.jax or precision.returns_jax, (*source.habits, Habit.JAX)
    if is_jax and not in_python and (traced := _written_in_jax(source, x)):
        reference = (
            Reference(source, [Habit.JAX], starts, starts.problems) if said.may_differ else None
        )
        return _posed(traced, derivatives, reference)._replace(is_jax=True)
    reference = Reference(source, habits, starts, starts.problems)
    if in_python:
        return _in_python(reference, starts, derivatives)
    is_jax_after_all = not is_jax and (reference.returns_jax or reference.habit is Habit.JAX)
    if is_jax_after_all and (traced := _written_in_jax(source, x)):
        return _posed(traced, derivatives, reference if said.may_differ else None)._replace(
            is_jax=True
        )
    traced = _by_symbols(source, reference.habit, x, tolerances=reference.tolerances)
    return _posed(traced, derivatives, reference)


def _posed(traced: TracedForm, derivatives: str, reference: Reference | None = None) -> Posed:
    function, constants, form, shapes, origin, is_recalled = traced
    posed = Posed(function, constants, form.operands, shapes, derivatives, reference, origin)
    return posed._replace(is_recalled=is_recalled)


def _in_python(reference: Reference, starts: Starts, derivatives: str) -> Posed:
    scheme = "auto" if derivatives == "autodiff" else derivatives
    function = PythonFunction(tuple(reference.shapes), scheme)
    guide = guide_for(reference, starts(0) if starts.shared else starts.x0, starts.region)
    return Posed(function, [guide], reference.form.operands, reference.shapes, "python")


def _as_it_is(source: Source, x: jax.ShapeDtypeStruct) -> TracedForm:
    form = source.form(Habit.JAX, Operands.ALL)
    try:
        return trace_or_recall(source.key and (source.key, None), form, as_it_is, x)
    except (TypeError, IndexError):
        # A Python integer or boolean may be meant as a length, a count or a switch.
        fewer = source.form(Habit.JAX, Operands.FLOATS)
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
    habit: Habit,
    x: jax.ShapeDtypeStruct,
    *,
    loose: bool = False,
    tolerances: list[float] | None = None,
) -> TracedForm:
    """With shared data as operands if that will do, since other data then compile nothing."""
    from ..tracing.symbolic import by_symbols  # it takes a while to load

    def attempt(which: Operands) -> TracedForm:
        tracer: Tracer = functools.partial(by_symbols, loose=loose, tolerances=tolerances)
        try:
            key = (source.key, habit) if source.key and which is Operands.ALL else None
            return trace_or_recall(key, source.form(habit, which), tracer, x, tolerances)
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
                return _by_symbols(source, Habit.ARRAYS, x, loose=True)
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
