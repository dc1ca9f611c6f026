"""What a run hands back: the one list of its fields."""

import enum
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Doubt(enum.IntEnum):
    """What a first pass cannot vouch for."""

    NONE = 0
    DIGITS = 1  # least squares converged, as far as their arithmetic can tell
    ALL = 2  # least squares need a careful pass
    UNPROVEN = 3  # the method has ended, and the verdict must say what the end is


class SharedTerms(NamedTuple):
    """One curve's part of the Schur complement, for k shared parameters among its n."""

    moments: Any  # `Moments`, stacked
    drift: Any  # (k, n): how the curve's own answer falls as each shared parameter rises
    gradient: Any  # (k,) of the cost, with the curve's own parameters following
    hessian: Any  # (k, k), likewise
    coupling: Any  # (k, n): as `drift`, by the information and not by the loss's weights
    information: Any  # (k, k)
    squares: Any  # (k,): the squared lengths of the shared columns of the Jacobian


class Fields(NamedTuple):
    """The answer to a problem in n flat variables; in a batch, with a row for each problem.

    A field that the kind of problem does not have is None. Checkpoints store the others under
    these names, so a name must never change.
    """

    # Every solve has these.
    x: Any = None  # (n,): the answer or, after a failure, the best point seen
    status: Any = None
    nit: Any = None  # accepted steps
    nfev: Any = None
    doubt: Any = None  # a `Doubt`, which asks for a second pass, and is dropped after it

    fun: Any = None  # with the user's sign; from a single least-squares solve, the residuals
    grad: Any = None  # (n,), unless the method reads values only
    runs_off: Any = None  # (n,), but for least squares: which variables a `RUNS_OFF` is about

    # Least squares and fits.
    cost: Any = None  # half the loss
    sse: Any = None
    jac: Any = None  # (m, n), beside the residuals

    # Fits.
    covariance: Any = None  # (n, n), of the parameters divided by `covariance_unit`
    covariance_unit: Any = None  # (n,): 1, or a power of two where a variance is out of range
    unknown_noise: Any = None  # with Cauchy's loss: the noise is too far above `f_scale`
    dof: Any = None
    at_bound: Any = None  # (n,), if there are bounds
    prior_scale: Any = None  # with a prior and noise of unknown size: the size that it suggests
    shared: Any = None  # `SharedTerms`, within a joint fit

    # Fits of a likelihood.
    log_likelihood: Any = None  # without priors and penalties
    observations: Any = None  # the sum of their weights
    estimated: Any = None  # how many parameters

    # With constraints.
    violation: Any = None
    optimality: Any = None  # the largest entry of the Lagrangian's gradient, within the bounds
    constraints: Any = None  # their values, for the check of a trace; dropped like `doubt`
    multipliers: Any = None  # of all constraints, end to end
    bound_multipliers: Any = None  # (n,)

    # The columns of a `History`, if one was asked for.
    history_x: Any = None
    history_fun: Any = None
    history_grad_norm: Any = None
    history_step: Any = None

    reached: Any = None  # with `Targets`: the evaluation that first reached each, or 0
    active_mask: Any = None  # (n,), if there are bounds; it is added after the solve
    kinked: Any = None  # in a global search: values alone settled this end
    hits: Any = None  # of a global search: the independent runs that reached its best value
    stopped: Any = None  # and why it ended
    place: Any = None  # under a transformation: where it ran, by `places.code_of`; never saved

    def named(self) -> dict[str, Any]:
        """The fields that it has."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def updated(self, other: "Fields") -> "Fields":
        """With the fields that `other` has in place of its own."""
        return self._replace(**other.named())

    def map(self, function: Callable[..., Any], *others: "Fields") -> "Fields":
        if not others and self.shared is None:  # as quick as a single small fit needs
            return Fields._make(None if values is None else function(values) for values in self)
        mapped: Fields = jax.tree.map(function, self, *others)
        return mapped

    def take(self, rows: Any) -> "Fields":
        return self.map(lambda values: values[rows])

    def put(self, rows: Any, other: "Fields") -> None:
        """Overwrite some rows, in every field that it has."""
        for name, own, new in zip(self._fields, self, other):
            if own is not None:
                if new is None:
                    raise ValueError(f"Some answers have the field {name!r}, and others lack it.")
                for target, values in zip(jax.tree.leaves(own), jax.tree.leaves(new), strict=True):
                    target[rows] = values


class Computed(NamedTuple, Generic[T]):
    """What a program gave for a batch, and where it ran."""

    fields: T
    backend: str
    reason: str  # for that back end
    refusals: tuple[int, str] = (0, "")  # how often a function in Python raised, and what first


Outcome = Computed[Fields]
