"""The `Result` of a task, with what SciPy's results have besides."""

from typing import Any

import jax
import numpy as np

from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..core.information import INVOLVED, resolved_inverse
from ..core.outcome import Outcome
from ..engine.program import Rows
from ..host.devices import few_bytes
from ..plan.task import Task
from ..results.result import Result
from .classify import Curvature
from .drivers import to_result
from .local_search import LocalSearch


def kept(leaf: Any) -> Any:
    """The user may reuse an array after the call; one on a disk is too large to copy."""
    if not isinstance(leaf, Rows):
        return np.array(leaf) if hasattr(leaf, "__array__") else leaf
    in_memory = type(leaf.array) is np.ndarray and not isinstance(leaf.array.base, np.memmap)
    return Rows(leaf.array.copy(), leaf.dtype) if in_memory else leaf


class _InverseHessian:
    """At the answer of one problem, computed when it is asked for."""

    def __init__(self, task: Task[Any], x: np.ndarray) -> None:
        execution = task.execution
        problem = task.problem._replace(x0=Rows(x[None], x.dtype))
        self._problem, self._objective = jax.tree.map(kept, problem), task.driver.objective
        self._is_free = _sides_reached(x, task) == 0 if problem.region.bounded else x == x
        self._scope = task.precision.scope
        self._execution = Execution(execution.backend, progress=False, fallback=execution.fallback)

    def __call__(self) -> np.ndarray:
        objective: Any = self._objective
        with self._scope():
            found = run_batch(Curvature(objective.patched()), self._problem, 1, self._execution)
        hessian, is_rough = np.asarray(found.fields.hessian[0]), objective.derivatives != "autodiff"
        inverse = _inverse(hessian, np.ones(len(hessian), bool), is_rough)
        if not np.isfinite(inverse).all():
            inverse = _inverse(hessian, self._is_free.ravel(), is_rough)
        return np.asarray(getattr(objective, "sign", 1) * inverse, hessian.dtype)


def _inverse(hessian: np.ndarray, is_free: np.ndarray, is_rough: bool) -> np.ndarray:
    is_used = is_free & (np.diagonal(hessian) > 0) & np.isfinite(hessian[:, is_free]).all(axis=1)
    units = np.outer(*[np.where(is_used, np.diagonal(hessian), np.inf).astype(float) ** -0.5] * 2)
    scaled = np.where(units > 0, hessian, 0) * units
    inverse, vectors, is_null = resolved_inverse(scaled, hessian.dtype, by_differences=is_rough)
    is_known = is_used & (vectors**2 @ is_null <= INVOLVED)
    inverse = np.where(np.outer(is_known, is_known), inverse * units, 0)
    return np.asarray(inverse + np.diag(np.where(is_free & ~is_known, np.inf, 0)))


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
    if call.count is None and not call.precision.traced and task.problem.sides is None:
        result._inverse_hessian = _InverseHessian(task, np.asarray(x))
    return result
