"""One run of a population method that SciPy's options describe, with pauses for Python."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ...batches.execution import Execution
from ...core import draws
from ...core.outcome import Fields
from ...core.population import Population
from ...core.stop import UNLIMITED
from ...engine.evolution import Evolution, Lineage, Orders
from ...host.jax_version import is_being_traced
from ...intake.arguments import Call
from ...plan.exploration.terrain import Terrain
from ...plan.fallbacks import call_with_fallbacks
from ...solve.local_search import LocalSearch
from ..box import Boxed

_R = TypeVar("_R")
_ONLY = np.zeros(1, int)


def generator(rng: Any, seed: Any) -> np.random.Generator:
    """`seed` is SciPy's older name. The numbers are not those that SciPy would draw."""
    if rng is not None and seed is not None:
        raise TypeError("Give either rng or seed, not both.")
    given = np.random.mtrand._rand if rng is None and seed is None else seed if rng is None else rng
    if isinstance(given, np.random.RandomState):
        given = given.randint(2**31, size=4)
    return np.random.default_rng(given)


def refuse(name: str, instead: str) -> TypeError:
    return TypeError(f"The option {name!r} is not available. {instead}")


class Run:
    """Its `state` is that of one lane, without that axis."""

    def __init__(self, local: LocalSearch, whole: tuple[bool, ...] | None, seed: int) -> None:
        self.local, self.terrain = local, Terrain(local.task, whole)
        self.cube = self.terrain.cube(_ONLY, np.zeros(1, bool))
        self.nfev, self._key = 0, draws.key_of(seed, 0)
        self.state: Lineage

    def begin(self, method: Population) -> Any:
        """The method's blank state, to be filled in."""
        self._program = Evolution(self.local.task.objective, method, restarts=False)
        self.state = jax.tree.map(lambda a: a[0, ...], self.terrain.lineages(self._program, 1))
        return self.state.method

    def go_on(self, evaluations: float, settings: Any) -> bool:
        """For at most so many, and say whether the method has ended its run."""
        dtype = self.terrain.dtype
        orders = Orders(
            lineage=jax.tree.map(lambda a: a[None], self.state),
            key=self._key,
            allowance=np.array([min(evaluations, UNLIMITED // 2)], np.int32),
            target=np.full(1, -np.inf, dtype),
            floor=np.zeros(1, dtype),
            is_from_start=np.array([self.local.settings["has x0"]]),
            settings=jax.tree.map(
                lambda a: np.asarray(a, bool if type(a) is bool else dtype), settings
            ),
        )
        after = self.terrain.evolve(self._program, _ONLY, orders)
        self.state = jax.tree.map(lambda a: np.array(a[0]), after)
        self.nfev += int(self.state.calls)
        return not self.state.is_running

    def solved(self, x: np.ndarray, evaluations: float) -> Fields:
        """Local searches from these points."""
        task = self.terrain.started(self.local.task, np.zeros(len(x), int), x, evaluations)
        return self.local.plan.solve(task).fields

    def check(self, x: np.ndarray) -> None:
        """That the trace agrees with the user's function there."""
        self.local.check(self.terrain.started(self.local.task, _ONLY, x[None], 1)).at_starts(1)


def run_in_a_box(
    boxed: Boxed, constraints: Any, random: np.random.Generator, work: Callable[[Run], _R]
) -> _R:
    if is_being_traced():
        raise ValueError("Under jax.jit or jax.vmap use global_minimize.")
    seed = int(random.integers(2**63))

    def attempt(call: Call, execution: Execution) -> _R:
        options = {"method": None, "constraints": constraints, "derivatives": "autodiff"}
        local = boxed.prepared(call, 1, execution, stop=None, **options)
        local.settings["has x0"] = boxed.has_start
        run = Run(local, boxed.whole, seed)
        run.check(local.task.given_starts()[0])
        found = work(run)
        run.check(np.asarray(run.state.x))
        return found

    return call_with_fallbacks(boxed.call, Execution(progress=False), attempt)
