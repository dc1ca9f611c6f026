"""A batch of fits of any kind that is ready to be solved, as often as needed."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from ..batches.portions import run_batch
from ..batches.traced import run_traced
from ..core.outcome import Computed, Fields, Outcome, T
from ..engine.program import Program, Rows
from ..plan.runner import run
from ..plan.stages import Plan, Stage
from ..plan.task import O, Part, Task

PIECE = 1 << 22  # points that are held at once


class Fits(Task[O], abc.ABC):
    """`Problem.extra` is an `Observed`."""

    @property
    def result_entries(self) -> int:
        return int(self.problem.x0.shape[0] + 1) ** 2

    def for_comparison(self) -> Self:
        return self.with_objective(cost_only=True, shared=())

    def observing(self, changes: Callable[[Part[O]], dict[str, Any]]) -> Self:
        return self.changed(lambda part: part.observing(**changes(part)))

    def own_rows(self, part: Part[O], arrays: Sequence[np.ndarray]) -> tuple[Rows, ...]:
        """Of arrays that have a row for every fit."""
        return tuple(Rows(part.own(a), self.precision.dtype) for a in arrays)

    def beside_others(self, others: Sequence[np.ndarray]) -> Self:
        """With `Observed.others`."""
        return self.with_objective(with_others=True).observing(
            lambda part: {"others": self.own_rows(part, others)}
        )

    def in_pieces(self, copies: int) -> Iterator[np.ndarray]:
        """Runs of fits whose data, repeated `copies` times, take a few tens of megabytes."""
        points = self.joined(
            [np.full(p.count, p.problem.extra.y.shape[0] + 16) for p in self.parts]
        )
        marks = np.cumsum(points * copies) // PIECE
        yield from np.split(np.arange(self.count), np.flatnonzero(np.diff(marks)) + 1)

    @property
    @abc.abstractmethod
    def local_plan(self) -> Plan[Any]:
        """One fit of each from its start, with the weights as they are."""

    def refit(self, stage: Stage[Any] | None = None) -> Outcome:
        """The answers come to the host, where the loops around it change them in place."""
        found = run(self, self.local_plan.then(stage))
        if self.precision.traced or not isinstance(found.fields.x, jax.Array):
            return found
        return found._replace(fields=jax.tree.map(np.array, jax.device_get(found.fields)))

    def evaluated(self, part: Part[O], program: Program[T]) -> Computed[T]:
        run = run_traced if self.precision.traced else run_batch
        with self.precision.scope():
            return run(program, part.problem, part.count, self.execution.quiet())

    # The estimates are in the user's terms, which need not be those of the solver's variables.

    def as_estimates(self, x: Any) -> Any:
        return x

    def as_variables(self, estimates: Any) -> Any:
        return estimates

    def sides_of_estimates(self) -> tuple[Any, Any]:
        return self.sides()

    def holding(self, k: int, values: np.ndarray, errors: np.ndarray) -> Self:
        """With estimate k held at these values. `errors` are about those of that estimate."""
        lower, upper = map(np.array, self.sides())
        lower[:, k] = upper[:, k] = values
        return self.starting(self.given_starts(), (lower, upper))


def nearest_quantiles(y: np.ndarray, shares: Any) -> np.ndarray:
    """Of each row, without its NaN, which sort last. `np.nanquantile` loops over the rows."""
    ordered, last = np.sort(y, axis=1), np.sum(~np.isnan(y), axis=1, keepdims=True) - 1
    return np.take_along_axis(ordered, np.rint(last.clip(0) * shares).astype(int), axis=1)


def over_all_parameters(
    names: tuple[str, ...], free: tuple[str, ...], fields: Fields, fits: Fits[Any]
) -> Fields:
    """The fields of a `Fit`, from those over the free entries. Both come as labels."""
    fields = fields._replace(cost=None, shared=None, multipliers=None)
    if names == free:
        return fields
    held = [name for name in names if name not in free]
    xp, more = fields.x.__array_namespace__(), (0, len(held))
    back = np.array([[*free, *held].index(name) for name in names])

    def entries(place: int) -> Any:
        found = fits.gathered(lambda problem: problem.operands.fixed[place])
        return found.reshape(len(found), math.prod(found.shape[1:]))

    def padded(values: Any, fill: int = 0) -> Any:
        return xp.pad(values, [(0, 0), more], constant_values=fill)[:, back]

    parameters = {label.partition("[")[0] for label in held}
    return fields._replace(
        x=xp.concatenate([fields.x, *map(entries, range(len(parameters)))], axis=1)[:, back],
        covariance=xp.pad(fields.covariance, [(0, 0), more, more])[:, back[:, None], back],
        covariance_unit=padded(fields.covariance_unit, 1),
        at_bound=None if fields.at_bound is None else padded(fields.at_bound),
    )
