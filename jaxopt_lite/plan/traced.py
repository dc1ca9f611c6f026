"""A solve under the user's `jit`, `vmap` or `grad`, as one operation of JAX."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batches.execution import Execution
from ..batches.operation.primitive import apply
from ..batches.operation.work import Mask, RowFunction, Work, floats, kept, merged
from ..batches.traced import as_arrays
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from ..engine.backends import ASKED_FOR_XLA, compiled, why_native
from ..engine.driver import Driver
from ..engine.program import Program, Rows, Signature
from ..engine.xla.backend import inline
from ..host.devices import default_devices
from ..tracing.size import largest_product
from .implicit import changes_of
from .second_passes import SecondPass, all_in_one, with_doubts, with_masks, without_doubts

_LARGE_PRODUCT = 1e6  # multiplications. In one problem, XLA's threads and blocks then win


def _function_of(driver: Driver) -> Any:
    objective: Any = driver.objective
    return objective.function


@dataclasses.dataclass(frozen=True)
class _Solve(Work):
    driver: Driver
    passes: tuple[SecondPass, ...]
    problem: Any  # its structure
    fields: Any  # likewise

    def first_pass(self, leaves: Sequence[Any]) -> tuple[Program[Any], Any]:
        return self.driver, self.problem.unflatten(leaves)

    @property
    def flags(self) -> tuple[int, ...]:
        numbers = self.fields.unflatten(range(len(self.outputs)))
        return tuple(k for k in (numbers.status, numbers.doubt) if k is not None)

    def suits_native(self, count: int) -> bool:
        return count > 1 or largest_product(_function_of(self.driver).jaxpr) < _LARGE_PRODUCT

    def now(self, leaves: Sequence[Any], outputs: list[np.ndarray], execution: Execution) -> None:
        problem = self.problem.unflatten(leaves)
        with_doubts(self.driver, self.passes, problem, len(outputs[0]), execution, outputs)

    def inline(self, arrays: Sequence[Any], batched: Mask, count: Any, **device: Any) -> list[Any]:
        leaves = [Rows(a, a.dtype) if own else a for a, own in zip(arrays, batched)]
        stages = compiled(Signature.of(all_in_one(self.driver), self.problem, leaves)).stages
        return inline(stages, arrays, count, **device)

    def pushed(self, moving: Mask) -> RowFunction:
        backend = "xla" if self.backend == "xla" else "auto"
        outputs = kept(self.outputs, floats(self.outputs))
        return _Changes(outputs, backend, self.threads, self, moving)


@dataclasses.dataclass(frozen=True)
class _Changes(RowFunction):
    solve: _Solve
    moving: Mask

    def of_row(self, operands: Sequence[Any]) -> list[Array]:
        solve, moving, first = self.solve, self.moving, len(self.solve.outputs)
        fields = solve.fields.unflatten(operands[:first])
        given, changes = operands[first : first + len(moving)], operands[first + len(moving) :]
        still = kept(given, [not moves for moves in moving])

        def rebuilt(moved: Sequence[Any]) -> Any:
            return solve.problem.unflatten(merged(moving, moved, still))

        objective = with_masks(solve.driver).objective
        found = changes_of(objective, fields, rebuilt, kept(given, moving), tuple(changes))
        every = jax.tree.leaves(fields.map(jnp.zeros_like).updated(found))
        return list(kept(every, floats(solve.outputs)))


def _expected_place(driver: Driver, backend: str) -> tuple[str, str]:
    """As far as it can be told before the program is lowered."""
    if backend != "auto":
        return backend, ASKED_FOR_XLA if backend == "xla" else why_native(backend)
    if (kind := default_devices()[0].platform) != "cpu":
        return "xla", f"the device is a {kind}"
    from ..engine.native.rules import RULES

    if unknown := sorted(_function_of(driver).primitives - RULES.keys()):
        return "xla", f"the operation '{unknown[0]}' has no native form"
    return "native", why_native(backend)


def solve_traced(
    driver: Driver,
    passes: tuple[SecondPass, ...],
    problem: Problem,
    count: int | None,
    execution: Execution,
) -> Outcome:
    """`count` is None for a single problem."""
    execution.refuse_chunking("under jax.jit, jax.vmap or jax.grad")
    if execution.backend == "python":
        raise ValueError(
            "backend='python' cannot run under jax.jit, jax.vmap or jax.grad. Call the solver "
            "outside of them, or use backend='auto'."
        )
    leaves, structure = jax.tree.flatten(problem)
    place = _expected_place(driver, execution.backend)
    likely = driver if place[0] == "native" else all_in_one(driver)
    shapes, fields = compiled(Signature.of(likely, structure, leaves)).results
    work = _Solve(shapes, execution.backend, execution.threads, driver, passes, structure, fields)
    batched = tuple(isinstance(leaf, Rows) for leaf in leaves)
    found = apply(work, as_arrays(leaves), batched, 1 if count is None else count)
    *outputs, code = [a[0] for a in found] if count is None else found
    answer: Fields = fields.unflatten(outputs)
    return without_doubts(Outcome(answer._replace(place=code), *place))
