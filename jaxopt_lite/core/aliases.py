"""The types of the public signatures."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy.typing as npt

from .constraints import Constraint


class _Shaped(Protocol):
    """An array of any library, in memory or on a disk."""

    @property
    def shape(self) -> tuple[Any, ...]: ...


class _HasSides(Protocol):
    """SciPy's `Bounds`, `LinearConstraint` or `NonlinearConstraint`."""

    lb: Any
    ub: Any


class _Optimizer(Protocol):
    """What a method object and an Optax optimizer have in common."""

    @property
    def init(self) -> Callable[..., Any]: ...


ArrayLike: TypeAlias = npt.ArrayLike | _Shaped | Sequence[Any]
# It is checked as a NumPy array. `Any` admits the scalars of one problem, and JAX's arrays.
ResultArray: TypeAlias = npt.NDArray[Any] | Any
PyTree: TypeAlias = Any  # an array, or any container of arrays that JAX knows

Backend: TypeAlias = Literal["auto", "native", "xla", "cuda", "python"]
Derivatives: TypeAlias = Literal["autodiff", "forward", "central"]
Loss: TypeAlias = Literal["linear", "huber", "soft_l1", "cauchy", "arctan"]

BoundsLike: TypeAlias = Iterable[Any] | _HasSides  # a `Box` is a tuple
_ConstraintLike: TypeAlias = Constraint | Mapping[str, Any] | _HasSides
ConstraintsLike: TypeAlias = _ConstraintLike | Collection[_ConstraintLike] | None
InAxes: TypeAlias = int | tuple[Any, ...] | list[Any] | None
MethodLike: TypeAlias = str | _Optimizer
