"""A plan under the user's `jit`, `vmap` or `grad`, as one operation of JAX."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..batches.execution import Execution
from ..batches.operation.on_host import marked
from ..batches.operation.primitive import apply
from ..batches.operation.work import Mask, RowFunction, Work, floats, kept, merged
from ..batches.traced import as_arrays
from ..core.outcome import Fields, Outcome
from ..engine.backends import ASKED_FOR_CUDA, ASKED_FOR_XLA, compiled, why_native
from ..engine.driver import Driver
from ..engine.program import Program, Rows, Signature
from ..engine.xla.backend import inline
from ..host.devices import default_devices
from ..intake.arrays import Precision
from ..tracing.size import largest_product
from ..tracing.traced import Traced
from .implicit import Stationary, changes_of
from .second_passes import all_in_one, solve_part, without_doubts
from .stages import K, Plan, Stage
from .task import Part, Task, with_masks
from .verdict.fused import with_first_test

_LARGE_PRODUCT = 1e6  # multiplications. In one problem, XLA's threads and blocks then win


def _functions_in(value: Any) -> Iterator[Traced]:
    """Those of the user's that a driver or a plan holds."""
    if isinstance(value, Traced):
        yield value
    elif isinstance(value, tuple) or dataclasses.is_dataclass(value):
        for each in value if isinstance(value, tuple) else vars(value).values():
            yield from _functions_in(each)


def _foreign_operation(driver: Driver, plan: Plan[Any]) -> str | None:
    from ..engine.native.rules import RULES

    used = set().union(*(f.primitives for f in _functions_in((driver.objective, plan.stages))))
    return min(used - RULES.keys(), default=None)


@dataclasses.dataclass(frozen=True)
class _AsOperation(Stage[Any]):
    """In XLA's lanes, each solve that a stage asks for is an operation of its own."""

    def solve(self, task: K, inner: Plan[K]) -> Outcome:
        outcome = solve_traced(task, inner)
        return outcome._replace(fields=outcome.fields._replace(place=None))


@dataclasses.dataclass(frozen=True)
class _Solve(Work):
    kind: type[Task[Any]]
    driver: Driver
    plan: Plan[Any]
    problem: Any  # its structure
    fields: Any  # likewise

    def first_pass(self, leaves: Sequence[Any], is_final: bool) -> tuple[Program[Any], Any]:
        program = with_first_test(self.driver) if is_final else self.driver
        return program, self.problem.unflatten(leaves)

    @property
    def flags(self) -> tuple[int, ...] | None:
        if self.plan.stages:
            return None
        numbers = self.fields.unflatten(range(len(self.outputs)))
        return tuple(k for k in (numbers.status, numbers.doubt) if k is not None)

    def suits_native(self, count: int) -> bool:
        if self.plan.stages:
            return _foreign_operation(self.driver, self.plan) is None
        return count > 1 or largest_product(next(_functions_in(self.driver)).jaxpr) < _LARGE_PRODUCT

    def _task(self, leaves: Sequence[Any], count: int, how: Execution, traced: bool) -> Task[Any]:
        problem = self.problem.unflatten(leaves)
        precision = Precision(problem.x0.dtype, traced, bool(jax.enable_x64.value), False)
        return self.kind([Part(self.driver, problem, count)], precision, how)

    def now(self, leaves: Sequence[Any], outputs: list[np.ndarray], execution: Execution) -> None:
        task = self._task(leaves, len(outputs[0]), execution, traced=False)
        if not self.plan.stages:
            solve_part(task.parts[0], self.plan.passes, execution, outputs)
            return
        self.fields.unflatten(outputs).put(slice(None), self.plan.solve(task).fields)

    def inline(self, arrays: Sequence[Any], batched: Mask, count: Any, **device: Any) -> list[Any]:
        leaves = marked(arrays, batched)
        if not self.plan.stages:
            stages = compiled(Signature.of(all_in_one(self.driver), self.problem, leaves)).stages
            return inline(stages, arrays, count, **device)
        _refuse_in_lanes(self.plan, "this program is exported, or is for an accelerator")
        own = (stage for stage in self.plan.stages if stage.in_lanes == "inline")
        task = self._task(leaves, count, Execution(device.get("backend", "xla")), traced=True)
        found = Plan(self.plan.passes, (_AsOperation(), *own)).solve(task).fields
        return jax.tree.leaves(found)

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

        def stationary(moved: Sequence[Any], at: Fields) -> Stationary:
            problem = solve.problem.unflatten(merged(moving, moved, still))
            return solve.plan.equations(with_masks(solve.driver).objective, problem, at)

        found = changes_of(stationary, fields, kept(given, moving), tuple(changes))
        every = jax.tree.leaves(fields.map(jnp.zeros_like).updated(found))
        return list(kept(every, floats(solve.outputs)))


def _refuse_in_lanes(plan: Plan[Any], why: str) -> None:
    if refused := [stage.option for stage in plan.stages if stage.in_lanes == "refused"]:
        raise ValueError(
            f"{refused[-1]} picks the problems that need more work as it goes, which a GPU and "
            f"XLA's lanes cannot. Under jax.jit, jax.vmap or jax.grad it needs native code, but "
            f"{why}. Call the solver outside of them, or with JAX's CPU as the default device."
        )


def _expected_place(driver: Driver, plan: Plan[Any], backend: str) -> tuple[str, str]:
    """As far as it can be told before the program is lowered."""
    if backend == "cuda":
        return backend, ASKED_FOR_CUDA
    if backend != "auto":
        return backend, ASKED_FOR_XLA if backend == "xla" else why_native(backend)
    if (kind := default_devices()[0].platform) != "cpu":
        return "xla", f"the device is a {kind}"
    if name := _foreign_operation(driver, plan):
        return "xla", f"the operation '{name}' has no native form"
    return "native", why_native(backend)


def solve_traced(task: K, plan: Plan[K]) -> Outcome:
    execution = task.execution
    execution.refuse_chunking("under jax.jit, jax.vmap or jax.grad")
    if execution.backend == "python":
        raise ValueError(
            "backend='python' cannot run under jax.jit, jax.vmap or jax.grad. Call the solver "
            "outside of them, or use backend='auto'."
        )
    return task.together(lambda part: _as_one_operation(type(task), part, plan, execution))


def _as_one_operation(
    kind: type[K], part: Part[Any], plan: Plan[K], execution: Execution
) -> Outcome:
    driver, (leaves, structure) = part.driver, jax.tree.flatten(part.problem)
    backend, reason = _expected_place(driver, plan, execution.backend)
    if backend != "native":
        _refuse_in_lanes(plan, reason)
    likely = all_in_one(driver) if backend == "xla" else driver
    shapes, fields = compiled(Signature.of(likely, structure, leaves)).results
    if plan.stages:
        like = fields.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
        for stage in plan.stages:
            like = like.updated(stage.more_fields(part))
        own, fields = jax.tree.flatten(like._replace(doubt=None, constraints=None))
        shapes = tuple((a.shape, a.dtype) for a in own)
    work = _Solve(
        shapes, execution.backend, execution.threads, kind, driver, plan, structure, fields
    )
    batched = tuple(isinstance(leaf, Rows) for leaf in leaves)
    *outputs, code = apply(work, as_arrays(leaves), batched, part.count)
    return without_doubts(Outcome(fields.unflatten(outputs)._replace(place=code), backend, reason))
