"""Optax on rows that are drawn anew at each step, and its hyperparameters by problem."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import draws
from ..core.control import choose, counter, first_status, flag, where
from ..core.linalg import norm
from ..core.method import Needs, Point
from ..core.outcome import Doubt, Fields
from ..core.own_method import Iterate
from ..core.problem import Problem, ScalarObjective
from ..core.status import Status
from ..core.stop import Stop
from ..engine.driver import Driver
from ..engine.program import Rows
from ..functions.prepare import Starts, prepare_function
from ..intake.arguments import Piece
from ..intake.arrays import as_array, as_type
from ..intake.sampling import fixed_seed
from ..methods.optax import OptaxMethod
from ..plan.stages import Plan
from .local_search import LocalSearch


@functools.lru_cache(16)
def _injected(factory: Callable[..., Any], names: tuple[str, ...]) -> Any:
    import optax

    return optax.inject_hyperparams(factory)(**dict.fromkeys(names, 0.5))


def optimizer_for(method: Any, hyperparams: Any) -> Any:
    """With `hyperparams`, `method` makes the optimizer from them, as `optax.adam` does."""
    if hyperparams is None:
        return method
    if not isinstance(hyperparams, Mapping) or not callable(method) or isinstance(method, type):
        raise TypeError(
            "hyperparams is a dict for the function that makes an Optax optimizer, as in "
            "method=optax.adam, hyperparams={'learning_rate': rates}."
        )
    return _injected(method, tuple(sorted(hyperparams)))


def with_hyperparams(search: LocalSearch, hyperparams: Mapping[str, Any] | None) -> LocalSearch:
    if hyperparams is None:
        return search
    count, dtype = search.call.count, search.call.precision.dtype

    def operand(name: str) -> Any:
        array = as_array(hyperparams[name], f"hyperparams[{name!r}]")
        if array.shape not in ((), (count,)):
            raise ValueError(
                f"hyperparams[{name!r}] must be a number, or one for each problem; got shape "
                f"{array.shape}."
            )
        return Rows(array, dtype) if array.shape else as_type(array, dtype)

    limits = search.task.problem.limits._replace(hyperparams={n: operand(n) for n in hyperparams})
    return dataclasses.replace(
        search, task=search.task.changed(lambda part: part.having(limits=limits))
    )


class _Training(NamedTuple):
    x: Array
    inner: Any  # the optimizer's state
    steps: Array
    calls: Array
    is_lost: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Stochastic(Driver):
    """`Problem.extra` holds a key, and the constants of `sampled`, which is traced for fewer rows.

    The values of single steps are noise. So the answer is the last point, on all the data.
    """

    method: Any
    sampled: ScalarObjective
    is_drawn: tuple[bool, ...]  # the last operands
    rows: int
    length: int

    def start(self, problem: Problem) -> Any:
        x = problem.region.clip(problem.x0)
        inner = jax.tree.map(jnp.asarray, self.method.begin(x))
        return _Training(x, inner, counter(), counter(), flag())

    def prelude(self, size: int) -> None:
        return None

    def step(self, run: Any, problem: Problem) -> tuple[Any, Array]:
        (key, constants), limits = problem.extra, problem.limits
        picks = draws.below(draws.folded(key, run.calls), (self.rows,), self.length)
        given = zip(problem.operands[-len(self.is_drawn) :], self.is_drawn)
        operands = (a.at[picks].get(mode="promise_in_bounds") if is_it else a for a, is_it in given)
        drawn = problem._replace(operands=(*constants, *operands))
        found = self.sampled.evaluate(run.x, drawn, Needs.GRADIENT)[0]
        at, value_of = (
            Iterate(run.x, found.value, found.gradient),
            lambda x: self.sampled.value(x, drawn),
        )
        inner, x = self.method.update(run.inner, at, value_of, limits.hyperparams)
        inner = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), inner, run.inner)
        is_lost = ~(jnp.isfinite(found.value) & jnp.all(jnp.isfinite(x)))
        stays = is_lost | (run.steps >= limits.max_steps)
        x, inner = choose(stays, (run.x, run.inner), (problem.region.clip(x), inner))
        after = _Training(x, inner, run.steps + ~stays, run.calls + 1, is_lost)
        return after, is_lost | (after.steps >= limits.max_steps) | (
            after.calls >= limits.max_evals
        )

    def finish(self, run: Any, problem: Problem) -> Fields:
        limits, end = problem.limits, self.objective.evaluate(run.x, problem, Needs.GRADIENT)[0]
        slope = norm(where(problem.region.allows(run.x, -end.gradient), end.gradient, 0))
        status = first_status(
            (~jnp.all(jnp.isfinite(run.x)), Status.NONFINITE_START),
            (~jnp.isfinite(end.value) & (run.steps == 0), Status.NONFINITE_VALUE),
            (run.is_lost | ~jnp.isfinite(end.value), Status.STALLED),
            ((limits.gatol > 0) & (slope <= limits.gatol), Status.CONVERGED),
            (run.steps >= limits.max_steps, Status.MAX_STEPS),
            (True, Status.MAX_EVALS),
        )
        fields = Fields(run.x, status, run.steps, run.calls + 1, counter(Doubt.NONE))
        fields = fields._replace(runs_off=jnp.zeros(len(run.x), bool))
        return fields.updated(self.objective.conclude(Point(run.x, end), status, problem))


def _check(search: LocalSearch, rows: Any) -> None:
    driver, stop = search.task.driver, search.settings["stop"]
    if not isinstance(rows, numbers.Integral) or rows < 1:
        raise ValueError(f"minibatch must be a whole number of rows, at least 1; got {rows!r}.")
    if not isinstance(driver.method, OptaxMethod):
        raise ValueError("minibatch= needs an Optax method, as in method=optax.adam(0.01).")
    if (
        driver.history
        or search.prepared.derivatives != "autodiff"
        or search.task.problem.limits.listener
    ):
        raise ValueError(
            "minibatch= needs a function that is compiled and has exact derivatives, and goes with "
            f"neither history nor a callback. {search.task.execution.python_reason or ''}"
        )
    if dataclasses.replace(stop, gatol=None, max_steps=None, max_evals=None) != Stop():
        raise ValueError(
            "With minibatch= the steps are noise, so Stop takes max_steps and max_evals, and a "
            "gatol that is tested at the end, on all the data."
        )


def with_minibatch(search: LocalSearch, piece: Piece, rows: Any, seed: Any) -> LocalSearch:
    if rows is None:
        return search
    _check(search, rows)
    (call, length, arrays), task, whole = search.call.with_rows(rows), search.task, search.prepared
    if rows >= length:
        raise ValueError(
            f"minibatch={rows} draws rows from the arrays of args, so it must be below the "
            f"{length} that they have. Pass the data in args."
        )
    starts = Starts(call.x0, task.problem.region, 1)
    few = prepare_function(call.source(piece), starts, "autodiff", call.precision, task.execution)
    is_drawn = tuple(a.shape != b.shape for a, b in zip(few.operands, whole.operands))
    if sum(is_drawn) != arrays or len(few.operands) != len(whole.operands):
        raise ValueError(
            "minibatch= needs a function that takes its data as plain arrays, whose values it "
            "does not branch on."
        )
    objective: Any = task.objective
    driver = _Stochastic(
        objective=objective,
        method=task.driver.method,
        sampled=dataclasses.replace(objective, function=few.function),
        is_drawn=is_drawn,
        rows=int(rows),
        length=length,
    )
    keys = draws.folded(draws.key_of(own := fixed_seed(seed), 0), np.arange(task.count))
    extra = Rows(keys, keys.dtype), tuple(few.constants)
    task = task.with_driver(lambda _: driver).changed(lambda part: part.having(extra=extra))
    settings = search.settings | {"minibatch": rows, "seed": own}
    prepared = whole._replace(origin=(whole.origin, few.origin))
    if task.execution.watch.is_for_xla:  # by the work of a step
        few.placed(task.count, task.execution, is_training=True)
    return dataclasses.replace(
        search, task=task, plan=Plan(()), prepared=prepared, settings=settings
    )
