"""The start and arguments of a call, checked and split into what is shared and what is batched."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.layout import Held, Layout
from ..engine.program import Rows
from ..tracing.snapshot import snapshot
from ..tracing.typed import Convention, Form, Hessian, Operands, Source, Typed, as_jax
from .arrays import Precision, as_array, as_type, flatten, is_array_like, namespace
from .stacks import as_source, stacked

SINGLE: Any = object()  # in place of `in_axes`: the call is not a batch


def _leaf_axes(in_axes: Any, values: tuple[Any, ...]) -> list[int | None]:
    """The batch axis of each leaf of `values`, by the rules of `jax.vmap`."""
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes: list[int | None] = []

    def spread(axis: Any, subtree: Any) -> None:
        if axis is not None and (not isinstance(axis, int | np.integer) or isinstance(axis, bool)):
            raise ValueError(axis)
        axes.extend([None if axis is None else int(axis)] * len(flatten(subtree)[0]))

    try:
        specs = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(values)
        for spec, value in zip(specs, values, strict=True):
            jax.tree.map(spread, spec, value, is_leaf=lambda v: v is None)
    except ValueError:
        raise ValueError(
            "in_axes must be an integer, None, or a tuple of those with one entry for the start "
            f"and one for each of the {len(values) - 1} args; got {in_axes!r}."
        ) from None
    return axes


def _without_held(x0: Any) -> tuple[Any, Held | None]:
    """As in Equinox: beside functions or flags, only arrays of floats are variables."""
    leaves, structure = flatten(x0)
    is_float = [getattr(getattr(leaf, "dtype", None), "kind", "") == "f" for leaf in leaves]
    if not any(is_float) or not any(callable(leaf) or type(leaf) is bool for leaf in leaves):
        return x0, None
    held = tuple((k, leaf) for k, leaf in enumerate(leaves) if not is_float[k])
    variables = structure.unflatten(leaf if own else None for leaf, own in zip(leaves, is_float))
    return variables, Held(structure, held)


class Piece(NamedTuple):
    """A function of the variables and `args`."""

    fun: Callable[..., Any]
    output: Callable[[Any, Any], Any]  # as in `Typed`
    jac: Any = None
    args: tuple[Any, ...] | None = None  # if it has its own, as SciPy's constraints do
    hess: Hessian | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Arrangement:
    """Makes the arguments of a function from flat variables and the values of the operands."""

    layout: Layout
    convention: Convention
    # For each argument, None and the object itself, or its structure and its leaves.
    args: Sequence[tuple[Any, Any]]
    places: Sequence[tuple[int, int]]  # of each operand: its argument, and its leaf there
    types: Sequence[Any] = ()  # of the operands, if they were converted for the solver
    held: Held | None = None

    def __call__(self, x: Any, values: Sequence[Any]) -> tuple[Any, ...]:
        args = [own if structure is None else list(own) for structure, own in self.args]
        if self.types:
            values = [value.astype(t, copy=False) for value, t in zip(values, self.types)]
        for (number, leaf), value in zip(self.places, values):
            args[number][leaf] = value
        args = [a if s is None else s.unflatten(a) for a, (s, _) in zip(args, self.args)]
        arranged = (self._variables(x), *args)
        return as_jax(arranged) if self.convention is Convention.JAX else arranged

    def _variables(self, x: Any) -> Any:
        """Axes of x after its first are those of a block of points."""
        shapes, leaves, start = self.layout.shapes, [], 0
        if self.layout.is_array and (len(shapes[0]) == 1 or self.convention is Convention.VECTOR):
            return x
        for shape in shapes:
            stop = start + math.prod(shape)
            leaves.append(x[start:stop].reshape(shape + x.shape[1:]) if shape else x[start])
            start = stop
        variables = self.layout.structure.unflatten(leaves)
        return variables if self.held is None else self.held.around(variables)


class Call:
    """`fun(x, *args)` for one problem or for a batch."""

    def __init__(
        self,
        x0: Any,
        args: Any,
        in_axes: Any = SINGLE,
        *,
        name: str = "x0",
        deciding: list[Any] | None = None,
        wide: bool = False,
    ) -> None:
        """`deciding` takes the place of the start in the choice of precision, unless `wide`."""
        self._args = args = args if type(args) is tuple else (args,)
        self.widened = functools.partial(Call, x0, args, in_axes, name=name, wide=True)
        x0, self.held = _without_held(x0)
        starts, structure = flatten(x0)
        flat = [flatten(arg) for arg in args]
        self._structures = [structure for _, structure in flat]
        self._leaves = [leaf for leaves, _ in flat for leaf in leaves]
        names = [name] * len(starts)
        names += [f"args[{k}]" for k, (leaves, _) in enumerate(flat) for _ in leaves]
        everything = [*starts, *self._leaves]
        axes = [None] * len(names) if in_axes is SINGLE else _leaf_axes(in_axes, (x0, *args))
        deciding = everything if deciding is None else deciding + self._leaves
        self.precision = Precision.of(deciding, wide=wide)

        arrays: dict[int, Any] = {}
        counts: dict[int, str] = {}
        for k, (leaf, label, axis) in enumerate(zip(everything, names, axes)):
            if k >= len(starts) and not is_array_like(leaf):
                continue
            # The leaves of a pytree of starts are joined, and so must be read.
            whole = axis is None or (k < len(starts) and len(starts) > 1)
            try:
                array = as_array(leaf, label) if whole else as_source(leaf, label)
            except (TypeError, ValueError):
                if k < len(starts) or axis is not None:
                    raise
                continue  # such as a table with text, which the function gets as it is
            if axis is not None:
                if not -len(array.shape) <= axis < len(array.shape):
                    raise ValueError(
                        f"in_axes asks for axis {axis} of {label}, which has shape {array.shape}. "
                        "Use None in in_axes for what all problems share."
                    )
                array = stacked(array, [axis])
                counts.setdefault(len(array), label)
            arrays[k] = array
        self.count = None if in_axes is SINGLE else _common_count(counts)

        own = [axis is not None for axis in axes]
        first = [arrays.pop(k) for k in range(len(starts))]
        self.layout = Layout(structure, tuple(a.shape[b:] for a, b in zip(first, own)))
        if self.layout.size == 0:
            raise ValueError(f"{name} has no variables: got {x0!r}.")
        batch = (self.count,) if self.count is not None and any(own[: len(starts)]) else ()
        if batch and len(first) == 1:
            flat_start = stacked(first[0], [0], (self.layout.size,))
        else:
            flat_start = self.layout.ravel(namespace(*first), first, batch)
        self.x0 = self._operand(flat_start, bool(batch), True)
        self._arrays = {k - len(starts): array for k, array in arrays.items()}
        self._operands = {k - len(starts): self._operand(a, own[k]) for k, a in arrays.items()}

    def _operand(self, array: Any, batched: bool, real: bool = False) -> Any:
        dtype = self.precision.dtype
        if not real and array.dtype.kind in "biu":
            dtype = array.dtype.newbyteorder("=")
            if dtype.itemsize == 8 and not self.precision.x64 and not self.precision.traced:
                limits = np.iinfo(f"{dtype.kind}4")
                # What differs by problem is computed with in the kernel, and must not wrap there.
                if batched or (
                    array.size and not limits.min <= array.min() <= array.max() <= limits.max
                ):
                    self.precision = self.precision._replace(x64=True)
                else:
                    dtype = np.dtype(limits.dtype)
            elif self.precision.traced:
                dtype = jax.dtypes.canonicalize_dtype(dtype)
        return Rows(array, dtype) if batched else as_type(array, dtype)

    @property
    def arguments(self) -> list[Any]:
        """The leaves of `args`, with their batch axes in front."""
        return [self._operands.get(k, leaf) for k, leaf in enumerate(self._leaves)]

    def with_rows(self, count: int) -> tuple["Call", int, int]:
        """With only so many rows of the data, which are the arguments with the longest first axis.

        Also that length, and how many arrays have it.
        """
        lengths = {k: a.shape[0] for k, a in self._operands.items() if len(a.shape)}
        longest, own = max(lengths.values(), default=0), copy.copy(self)
        own._leaves, own._arrays, own._operands = (
            list(self._leaves),
            dict(self._arrays),
            dict(self._operands),
        )
        for k in (places := [k for k, length in lengths.items() if length == longest]):
            if isinstance(operand := self._operands[k], Rows):
                own._operands[k] = Rows(operand.array[:1][:, :count], operand.dtype)
            else:
                own._operands[k], own._arrays[k] = operand[:count], self._arrays[k][:count]
                own._leaves[k] = own._arrays[k]
        leaves = iter(own._leaves)
        own._args = tuple(
            s.unflatten(itertools.islice(leaves, s.num_leaves)) for s in self._structures
        )
        return own, longest, len(places)

    def source(self, *pieces: Piece) -> Source:
        if not self.layout.is_array and any(
            piece.jac is not None or piece.hess for piece in pieces
        ):
            raise TypeError(
                "jac= needs x to be an array. For a pytree, leave jac out: autodiff gives it."
            )
        is_scalar = self.layout.is_array and self.layout.shapes == ((),)
        return Source(
            functions=(
                *(f for piece in pieces for f in (piece.fun, piece.jac, *(piece.hess or ())[:1])),
                self._args,
            ),
            conventions=(Convention.GIVEN, Convention.ARRAYS, *[Convention.VECTOR] * is_scalar),
            form=functools.partial(self._form, pieces),
            followers=[
                array
                for k, array in self._arrays.items()
                if array.dtype.kind in "iu" or type(self._leaves[k]) in (list, tuple)
            ],
            key=self._key(pieces),
        )

    def _key(self, pieces: Sequence[Piece]) -> Hashable | None:
        has_own_args = any(piece.args or piece.hess for piece in pieces)
        if has_own_args or self.precision.traced or not self.layout.is_array:
            return None

        def described(k: int, leaf: Any) -> Any:
            """An operand counts by its type alone."""
            is_operand = k in self._operands and all(
                self._is_operand(k, convention, Operands.ALL) for convention in Convention
            )
            is_plain = is_operand and (type(leaf) in (float, int, np.ndarray, np.float64))
            return (type(leaf).__name__, self._arrays[k].dtype.str) if is_plain else [leaf]

        args = [described(*each) for each in enumerate(self._leaves)]
        seen = snapshot(args, *((piece.fun, piece.jac) for piece in pieces))
        return seen and (seen, self.layout, *self._structures, *(piece.output for piece in pieces))

    def _is_operand(self, k: int, convention: Convention, which: Operands) -> bool:
        leaf, operand = self._leaves[k], self._operands[k]
        if isinstance(operand, Rows) or which in (Operands.OWN, Operands.PYTHON):
            return isinstance(operand, Rows)
        if type(leaf) in (int, bool) and which is Operands.FLOATS:
            return False
        if convention is Convention.JAX or self.precision.traced:
            return True
        # `flag is True` cannot be traced, and nor can integers that have lost half their bits.
        is_whole = operand.dtype.kind != "f" and operand.dtype != self._arrays[k].dtype
        is_plain = type(leaf) in (float, int, np.ndarray) or isinstance(leaf, np.number | jax.Array)
        return (
            type(leaf) is not bool
            and not is_whole
            and (is_plain or convention is Convention.ARRAYS)
        )

    def _held(self, k: int, convention: Convention) -> Any:
        """A leaf of `args` that is no operand."""
        leaf = self._leaves[k]
        is_kept = convention in (Convention.GIVEN, Convention.VECTOR) or type(leaf) in (int, bool)
        return leaf if is_kept or k not in self._arrays else self._arrays[k][()]

    def _form(self, pieces: Sequence[Piece], convention: Convention, which: Operands) -> Form:
        chosen = [k for k in self._operands if self._is_operand(k, convention, which)]
        args, places, first = list[tuple[Any, Any]](), [], 0
        for number, structure in enumerate(self._structures):
            own = range(first, first := first + structure.num_leaves)
            leaves = [None if k in chosen else self._held(k, convention) for k in own]
            places += [(number, k - own.start) for k in own if k in chosen]
            is_untouched = all(leaf is self._leaves[k] for leaf, k in zip(leaves, own))
            args.append((None, self._args[number]) if is_untouched else (structure, leaves))
        like = [self._like(k, convention) for k in chosen]
        types = like if which is Operands.PYTHON else ()
        shared = _Arrangement(self.layout, convention, args, places, types, self.held)

        def typed(piece: Piece) -> Typed:
            own = [(None, arg) for arg in piece.args or ()]
            arrange = (
                shared
                if piece.args is None
                else _Arrangement(self.layout, convention, own, (), (), self.held)
            )
            return Typed(piece.fun, piece.jac, arrange, piece.output, hess=piece.hess)

        operands = tuple(self._operands[k] for k in chosen)
        return Form(tuple(map(typed, pieces)), operands, tuple(like))

    def _like(self, k: int, convention: Convention) -> Any:
        kind = type(self._leaves[k])
        is_python = kind is int or (kind is float and convention is not Convention.ARRAYS)
        return kind if is_python else np.dtype(self._arrays[k].dtype).newbyteorder("=")


def _common_count(counts: dict[int, str]) -> int:
    if not counts:
        raise ValueError("in_axes must give a batch axis to the start or to one of args.")
    if len(counts) > 1:
        found = ", ".join(f"{name} has {count}" for count, name in counts.items())
        raise ValueError(
            f"The batch axes differ in length: {found}. Use None in in_axes for what all "
            "problems share, as in in_axes=(0, None)."
        )
    return next(iter(counts))
