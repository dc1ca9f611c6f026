"""The user's functions as they were typed, and the ways of calling them."""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Convention(enum.Enum):
    """How arguments are handed over. A function gets the first convention that works for it."""

    GIVEN = enum.auto()  # as the user's own objects, as SciPy does
    ARRAYS = enum.auto()  # with lists and tables of numbers as arrays
    VECTOR = enum.auto()  # as SciPy does too: a scalar x as a vector, a tuple of predictors stacked
    JAX = enum.auto()  # as JAX's arrays


class Operands(enum.Enum):
    """Which arguments are operands. The function holds the others, and gets their values."""

    ALL = enum.auto()
    FLOATS = enum.auto()  # but for Python's integers and booleans, which may be lengths or switches
    OWN = enum.auto()  # those that differ by problem
    PYTHON = enum.auto()  # those that the Python back end hands over


class Keywords(NamedTuple):
    """It may be the last of some arguments."""

    named: dict[str, Any]


def call(
    function: Callable[..., Any], arguments: Sequence[Any], each: Any = lambda value: value
) -> Any:
    if not arguments or type(arguments[-1]) is not Keywords:
        return function(*map(each, arguments))
    named = {name: each(value) for name, value in arguments[-1].named.items()}
    return function(*map(each, arguments[:-1]), **named)


def _dense(matrix: Any) -> Any:
    """Of a sparse matrix or a `LinearOperator` too."""
    if hasattr(matrix, "matmat"):
        return matrix.matmat(np.eye(matrix.shape[1]))
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


class Hessian(NamedTuple):
    """SciPy's `hess`, or its `hessp`, which gives the product with a vector."""

    function: Callable[..., Any]
    is_product: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Typed:
    """One function, of flat variables and the values of the operands; a `Callee`."""

    fun: Callable[..., Any]
    jac: Any  # None, a function, or True if `fun` returns both
    arrange: Callable[[Any, Sequence[Any]], tuple[Any, ...]]  # gives the arguments of both
    output: Callable[[Any, Any], Any]  # checks what `fun` returned, in a namespace
    columns: tuple[bool, ...] | None = None  # of `jac`: which belong to the variables, if not all
    hess: Hessian | None = None

    def raw(self, x: Any, values: Sequence[Any]) -> Any:
        return call(self.fun, self.arrange(x, values))

    def raw_slopes(self, x: Any, values: Sequence[Any]) -> Any:
        return call(self.jac, self.arrange(x, values))

    def curvatures(self, evaluate: Callable[[Any, Any], Any], size: int, xp: Any) -> Any:
        """By `hess`. `evaluate(function, arrange)` calls one of the user's functions."""
        assert self.hess is not None
        function, is_product = self.hess

        def along(unit: np.ndarray) -> Any:
            def arrange(x: Any, values: Sequence[Any]) -> tuple[Any, ...]:
                first, *others = self.arrange(x, values)
                return first, unit.reshape(first.shape), *others

            return xp.ravel(xp.asarray(evaluate(function, arrange)))

        found = (
            xp.stack(list(map(along, np.eye(size))))
            if is_product
            else evaluate(function, self.arrange)
        )
        found = xp.asarray(_dense(found))
        if found.size != size * size:
            name, shape = ("hessp", (size,)) if is_product else ("hess", (size, size))
            raise TypeError(f"{name} must return shape {shape}; got {found.shape[is_product:]}.")
        return found.reshape(size, size)

    def raw_curvatures(self, x: Any, values: Sequence[Any]) -> Any:
        return self.curvatures(lambda f, arrange: call(f, arrange(x, values)), len(x), np)

    @property
    def _is_complex(self) -> bool:
        return getattr(self.output, "is_complex", False)

    def flat_value(self, returned: Any, size: int) -> Any:
        if self._is_complex and np.ndim(returned):
            return self.output(returned, np).reshape(size)
        if isinstance(returned, float):  # also where a guard returns one number for a whole curve
            return returned
        if type(returned) is np.ndarray and returned.shape == (size,) and returned.dtype == float:
            return returned
        if any(map(np.iscomplexobj, jax.tree.leaves(returned))):  # as Python's (-1) ** 0.5 is
            return np.nan
        values = returned if isinstance(returned, int) else self.output(returned, np).ravel()
        if np.size(values) not in (1, size):
            raise ValueError(
                f"The function returned {size} values at its start, and later {np.size(values)}."
            )
        return values

    def slopes(self, returned: Any, size: int, variables: int, xp: Any) -> Any:
        """What `jac` returned, with a row for each output."""
        slopes = xp.asarray(_dense(returned))
        slopes = xp.stack([slopes.real, slopes.imag]) if self._is_complex else slopes
        columns = variables if self.columns is None else len(self.columns)
        if slopes.size != size * columns:
            shape = (size, columns) if size > 1 else (columns,)
            raise ValueError(f"jac must return shape {shape}, but returned {slopes.shape}.")
        slopes = slopes.reshape(size, columns)
        return slopes if self.columns is None else slopes[:, np.flatnonzero(self.columns)]

    def flat_slopes(self, returned: Any, size: int, variables: int) -> np.ndarray:
        return np.asarray(self.slopes(returned, size, variables, np).T)


class Form(NamedTuple):
    """An objective and its constraints, or a model, for one convention and choice of operands."""

    pieces: tuple[Typed, ...]
    operands: tuple[Any, ...]  # arrays, and `Rows`
    like: tuple[Any, ...]  # what each is to Python: a NumPy dtype, or `int` or `float`


class Source(NamedTuple):
    """What a solver was given."""

    functions: tuple[Any, ...]
    conventions: tuple[Convention, ...]
    form: Callable[[Convention, Operands], Form]
    # The arrays that follow the precision of the others: lists, and integers.
    followers: Sequence[Any] = ()
    # What the solver does to the values of a problem's operands before the function sees them.
    prepared: Callable[[list[Any], int], list[Any]] = lambda values, row: values
    # The same without the problem's missing points, and which are left; None if it has all.
    shortened: Callable[[list[Any], int], Any] = lambda values, row: None
    # With the shapes of all operands, it settles the trace. None if nothing short of a trace does.
    key: Hashable | None = None


def as_jax(arguments: Any) -> Any:
    def converted(leaf: Any) -> Any:
        return jax.numpy.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    return jax.tree.map(converted, arguments)
