"""A call whose trace fails is made again: in float64 if that may help, or else in Python."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

from ..batches.execution import Execution, Fallback
from ..batches.identity import saved_fallback
from ..batches.progress import CompileNotice
from ..host.jax_version import is_being_traced
from ..intake.arguments import Call
from ..tracing.errors import MismatchError, TooFewDigitsError, UntraceableError, user_stack_level

_R = TypeVar("_R")


def with_fallbacks(execution: Execution, attempt: Callable[[Execution], _R]) -> _R:
    """`attempt` makes the whole call, and raises `UntraceableError` to take the next fallback."""
    fallback = saved_fallback(execution.checkpoint)
    fallback = fallback if execution.backend == "auto" else fallback._replace(python=None)
    while True:
        try:
            with CompileNotice(execution.progress):
                is_first = fallback == execution.fallback
                return attempt(
                    execution if is_first else dataclasses.replace(execution, fallback=fallback)
                )
        except UntraceableError as error:
            fallback = _lower(fallback, error, execution.backend)
        finally:
            execution.watch.python_seconds = math.inf


def _lower(fallback: Fallback, error: UntraceableError, backend: str) -> Fallback:
    if fallback.python is not None or backend == "python" or is_being_traced():
        raise error
    if isinstance(error, TooFewDigitsError) and not fallback.wide:
        return Fallback(wide=True)
    if backend != "auto":
        raise type(error)(
            f"backend={backend!r} cannot run this: {error}. Use backend='auto'."
        ) from error
    if isinstance(error, MismatchError):
        warnings.warn(
            f"The function runs in Python, which is slower: {error}.", stacklevel=user_stack_level()
        )
    return fallback._replace(python=str(error))


def call_with_fallbacks(
    call: Call, execution: Execution, solve: Callable[[Call, Execution], _R]
) -> _R:
    """`solve` runs within the scope of the call's precision."""

    def attempt(execution: Execution) -> _R:
        own = call.widened() if execution.fallback.wide else call
        with own.precision.scope():
            return solve(own, execution.at(own.precision.home))

    return with_fallbacks(execution, attempt)
