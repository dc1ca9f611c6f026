"""Which arguments a function of the user's takes by name: parameters, and the `inputs` of a fit."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ...engine.program import Rows
from ...host.jax_version import has_tracer, is_tracer
from ...intake.arrays import as_array, as_type, is_array_like, is_read_in_slices
from ...intake.names import check_names
from ...intake.stacks import as_source, stacked
from ...tracing.typed import Keywords
from .parameters import POSITIONAL, declared

_READ_AT_ONCE = 1 << 24  # entries of an input on a disk. A `Fit` keeps only what is in memory


@dataclasses.dataclass(frozen=True)
class Binding:
    """The names of a function's arguments, after those that it gets by their places."""

    positional: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()

    @staticmethod
    def of_model(
        model: Callable[..., Any], names: Sequence[str], inputs: Collection[str]
    ) -> "Binding":
        """An input that stands before a parameter has to keep its place."""
        own = declared(model)
        order = [p.name for p in own if p.kind in POSITIONAL][1:]
        order += [name for name in names if name not in order]
        positional = tuple(order[: order.index(names[-1]) + 1])
        return Binding(
            positional, tuple(n for n in inputs if n not in positional and _takes(own, n))
        )

    @staticmethod
    def by_name(function: Any, known: Sequence[str], what: str, leading: int = 0) -> "Binding":
        if not callable(function):
            raise TypeError(f"{what} must be a function; got {function!r}.")
        own = declared(function)
        if leading > sum(p.kind in POSITIONAL for p in own) and not _is_open(own, "VAR_POSITIONAL"):
            raise TypeError(f"{what} must take {leading} argument{'s' * (leading > 1)}.")
        named = [p for p in own[leading:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        needed = [p.name for p in named if p.default is p.empty]
        listed = "the inputs" if leading else "the model's parameters and inputs"
        check_names(needed, known, what, listed)
        first = tuple(p.name for p in named if p.kind is p.POSITIONAL_ONLY and p.name in needed)
        binding = Binding(
            first, tuple(n for n in known if n not in first and _takes(own[leading:], n))
        )
        if not leading and not binding.names:
            raise ValueError(f"{what} must take parameters by their names: {', '.join(known)}.")
        return binding

    @property
    def names(self) -> tuple[str, ...]:
        return self.positional + self.keywords

    def arguments(self, values: Mapping[str, Any]) -> tuple[Any, ...]:
        named = [Keywords({name: values[name] for name in self.keywords})] * bool(self.keywords)
        return (*(values[name] for name in self.positional), *named)


def _is_open(own: Sequence[inspect.Parameter], kind: str) -> bool:
    return any(p.kind.name == kind for p in own)


def _takes(own: Sequence[inspect.Parameter], name: str) -> bool:
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return _is_open(own, "VAR_KEYWORD") or any(p.name == name and p.kind in kinds for p in own)


def check_used(inputs: Sequence[str], bindings: Sequence[Binding | None]) -> None:
    for name in inputs:
        if not any(binding and name in binding.names for binding in bindings):
            raise ValueError(
                f"inputs names {name!r}, but the model has no such argument. Write it as "
                f"model(x, ..., {name})."
            )


def checked_inputs(inputs: Any) -> dict[str, Any]:
    if inputs is not None and not (
        isinstance(inputs, Mapping) and all(isinstance(name, str) for name in inputs)
    ):
        raise TypeError(f"inputs must be a dict of name to value; got {type(inputs).__name__}.")
    return dict(inputs or {})


@dataclasses.dataclass(frozen=True, eq=False)
class NamedInputs:
    """The `inputs` of a fit, by the way in which they reach its functions."""

    own: dict[str, Any]  # with the batch's axes in front
    shared: dict[str, Any]  # floats
    constants: dict[str, Any]  # what may be a length, an index, a switch or a function
    columns: dict[str, Any] = dataclasses.field(default_factory=dict)  # of a table, with `by`
    # Those of a likelihood may be indices or flags, and a table may hold its design matrix.
    as_given: bool = False

    @staticmethod
    def read(
        inputs: Mapping[str, Any],
        batch: tuple[int, ...],
        rows: int | None = None,
        *,
        as_given: bool = False,
    ) -> "NamedInputs":
        found = NamedInputs({}, {}, {}, as_given=as_given)
        for name, value in inputs.items():
            if not _holds_numbers(value):
                found.constants[name] = value
                continue
            array = as_source(value, label := f"inputs[{name!r}]")
            if math.prod(array.shape) <= _READ_AT_ONCE and is_read_in_slices(array):
                array = as_array(array, label)
            if batch and tuple(array.shape[: len(batch)]) == batch:
                found.own[name] = array
            elif tuple(array.shape[: 1 if as_given else None]) == (rows,):
                found.columns[name] = as_array(array, label)
            elif array.dtype.kind == "f" or is_tracer(array):
                found.shared[name] = as_array(array, label)
            else:
                found.constants[name] = as_array(array, label) if array.shape else value
        return found

    @property
    def operand_names(self) -> tuple[str, ...]:
        return (*self.own, *self.shared, *self.columns)

    @property
    def values(self) -> dict[str, Any]:
        return self.own | self.shared | self.constants

    def kept(self, batch: tuple[int, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
        """For a `Fit`: its fields, and what all its curves share. What is on a disk stays there."""
        arrays = {name: getattr(a, "array", a) for name, a in self.own.items()}
        own = {name: a for name, a in arrays.items() if isinstance(a, np.ndarray | jax.Array)}
        traced = {name: a for name, a in self.shared.items() if isinstance(a, jax.Array)}
        own |= {name: jax.numpy.broadcast_to(a, batch + a.shape) for name, a in traced.items()}
        return own, {name: a for name, a in self.shared.items() if name not in own} | self.constants

    def rows(self, array: Any, dtype: np.dtype[Any]) -> Rows:
        return Rows(array, own_type(array.dtype, dtype) if self.as_given else dtype)

    def operands(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Any, ...]:
        rows = (self.rows(stacked(a, range(len(batch))), dtype) for a in self.own.values())
        return (*rows, *(as_type(a, dtype) for a in self.shared.values()))


def own_type(given: np.dtype[Any], dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Booleans and integers stay so, and the latter are as wide as the floats."""
    return np.dtype({"b": "?", "f": dtype.str}.get(given.kind, f"i{dtype.itemsize}"))


def _holds_numbers(value: Any) -> bool:
    """Real ones, or dates, which are refused."""
    if not is_array_like(value) or hasattr(value, "columns"):
        return False
    if has_tracer(value):
        return True
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return getattr(dtype, "kind", "f") in "biufmM"
