"""The `Result` of a task, with what SciPy's results have besides."""

import dataclasses
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..batches.watch import Watch
from ..core.information import INVOLVED, resolved_inverse
from ..core.outcome import Fields, Outcome
from ..engine.program import Rows
from ..host.devices import few_bytes
from ..intake.stacks import MOST_COPIED, copied
from ..plan.task import Part, Task
from ..results.result import Result
from .classify import Curvature
from .drivers import to_result
from .local_search import LocalSearch

_SAME = 1e-4  # of a value, or of the terms of its quadratic model


def kept(leaf: Any) -> Any:
    """The user may reuse an array after the call; one on a disk is too large to copy."""
    if not isinstance(leaf, Rows):
        return np.array(leaf) if hasattr(leaf, "__array__") else leaf
    in_memory = type(leaf.array) is np.ndarray and not isinstance(leaf.array.base, np.memmap)
    return Rows(leaf.array.copy(), leaf.dtype) if in_memory else leaf


@dataclasses.dataclass(frozen=True, eq=False)
class _InverseHessians:
    """At the answers, computed when they are asked for."""

    task: Task[Any]
    ends: Fields  # flat
    rows: np.ndarray  # with the shape of the result's batch
    is_copy: bool

    @staticmethod
    def of(task: Task[Any], ends: Fields, *, is_single: bool) -> "_InverseHessians":
        problem, execution = task.problem._replace(x0=None), task.execution
        copy, watch = copied(problem, MOST_COPIED), Watch(is_for_xla=execution.watch.is_for_xla)
        own = Execution(
            execution.backend, execution.threads, False, fallback=execution.fallback, watch=watch
        )
        task = Task([Part(task.driver, copy or problem, task.count)], task.precision, own)
        ends = Fields(x=ends.x, fun=ends.cost if task.objective.squares else ends.fun)
        ends = ends.map(lambda a: np.array(a)[None]) if is_single else ends
        rows = np.zeros((), int) if is_single else np.arange(task.count)
        return _InverseHessians(task, ends, rows, copy is not None)

    def at(self, index: Any) -> "_InverseHessians":
        return dataclasses.replace(self, rows=self.rows[index])

    def __call__(self) -> np.ndarray:
        rows, objective = np.ravel(self.rows), self.task.objective
        x, saved = (np.asarray(a)[rows] for a in (self.ends.x, self.ends.fun))
        task, sign = self.task.take(rows).starting(x), getattr(objective, "sign", 1)
        with task.precision.scope():
            found = run_batch(
                Curvature(objective.patched()), task.problem, len(x), task.execution
            ).fields
        is_same = np.isclose(
            found.value,
            sign * saved,
            _SAME,
            _SAME * np.abs(found.hessian * x[:, None] * x[..., None]).sum(axis=(1, 2)),
        )
        if not self.is_copy and task.problem.l1 is None and np.any(np.isfinite(saved) & ~is_same):
            raise ValueError("The data have changed since the solve. Ask for hess_inv before that.")
        (lower, upper), is_rough = task.sides(), objective.derivatives != "autodiff"
        inverse = _inverse(found.hessian, x == x, is_rough)
        if len(own := np.flatnonzero(~np.isfinite(inverse).all(axis=(1, 2)))):
            inverse[own] = _inverse(found.hessian[own], ((lower < x) & (x < upper))[own], is_rough)
        return np.asarray(sign * inverse, x.dtype).reshape(np.shape(self.rows) + inverse.shape[1:])


def _inverse(hessian: np.ndarray, is_free: np.ndarray, is_rough: bool) -> np.ndarray:
    squares = np.einsum("ckk->ck", hessian)
    is_used = is_free & (squares > 0) & np.isfinite(hessian).all(axis=2, where=is_free[:, None])
    unit = np.where(is_used, squares, np.inf).astype(float) ** -0.5
    units = unit[:, None] * unit[..., None]
    scaled = np.where(units > 0, hessian, 0) * units
    inverse, vectors, is_null = resolved_inverse(scaled, hessian.dtype, by_differences=is_rough)
    is_known = is_used & (np.sum(vectors**2 * is_null[:, None], axis=2) <= INVOLVED)
    inverse = np.where(is_known[:, None] & is_known[..., None], inverse * units, 0)
    np.einsum("ckk->ck", inverse)[is_free & ~is_known] = np.inf
    return inverse


def _sides_reached(x: Any, task: Task[Any]) -> Any:
    xp = x.__array_namespace__()
    lower, upper = (a.array if isinstance(a, Rows) else a for a in task.problem.region)
    with few_bytes():
        return xp.where(x <= lower, -1, xp.where(x >= upper, 1, 0)).astype(np.int8)


def result_of(search: LocalSearch, outcome: Outcome, **static: Any) -> Result:
    call, task, x = search.call, search.task, outcome.fields.x
    if task.problem.region.bounded:
        with call.precision.scope():
            fields = outcome.fields._replace(active_mask=_sides_reached(x, task))
        outcome = outcome._replace(fields=fields)
    result = to_result(outcome, call, task.execution, search.constraint_shapes, **static)
    if not call.precision.traced and task.problem.sides is None:
        result._inverse_hessian = _InverseHessians.of(
            task, outcome.fields, is_single=call.count is None
        )
    return result
