"""The protocol of a user's own method."""

from typing import Any, NamedTuple, Protocol

from jax import Array


class Iterate(NamedTuple):
    """The function at a point, as a `Method` sees it. All of it is finite.

    Attributes:
        x: the variables as one flat vector, within the bounds.
        value: of the function that is minimised; under `maximize`, minus the user's.
        gradient: with 0 for a variable that a bound holds. None if `needs` is "value".
        hessian: with the identity's row and column for such a variable. None unless it is needed.
    """

    x: Array
    value: Array
    gradient: Any = None
    hessian: Any = None


class Method(Protocol):
    """What an object needs in order to be a `method` of `minimize` and its kin, or `multistart`.

    It need not subclass this. `init` and `step` are pure functions in `jax.numpy`, for one problem.
    The solver evaluates the function, keeps to the bounds, counts, and decides when to stop.

    Example:
        >>> class Descent:
        ...     needs = "gradient"
        ...
        ...     def init(self, start):
        ...         return None
        ...
        ...     def step(self, state, at):
        ...         return state, at.x - 0.25 * at.gradient
        >>> print(jl.minimize(lambda x: (x - 3) ** 2, 0.0, method=Descent()).x.round(3))
        3.0
    """

    @property
    def needs(self) -> str:
        """The highest derivative that it reads: "value", "gradient" or "hessian"."""

    def init(self, start: Iterate, /) -> Any:
        """The first state: any pytree of arrays, whose shapes never change."""

    def step(self, state: Any, at: Iterate, /) -> tuple[Any, Array]:
        """The next state, and the next x. `at` is the start, and then each x that it asked for."""
