"""The driver of population methods. A lane makes run after run, and can pause between steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import draws
from ..core.control import choose, counter, epsilon, flag, where
from ..core.cube import Cube, spans_decades
from ..core.linalg import entry
from ..core.method import Needs
from ..core.population import Merit, Occasion, Population
from ..core.problem import Objective, Problem
from .python.function import PythonFunction

_ROUNDINGS = 20  # of a value: a spread that is no more than that says nothing
_HOPELESS = 1e-4  # of a run's lag behind an earlier one: with such a spread it will not catch up


class Lineage(NamedTuple):
    """The runs of one lane. Before the first, all of it is 0."""

    method: Any
    runs: Array  # that have begun
    is_running: Array
    steps: Array
    own: Merit  # the best of this run
    best: Merit  # of all its runs
    x: Array  # where that is
    hits: Array  # runs that have ended at that level, since the last pause
    calls: Array  # since then


class Orders(NamedTuple):
    """As `Problem.aux`."""

    lineage: Lineage
    key: Any
    allowance: Any  # of evaluations. At least one step is made
    target: Any
    floor: Any  # a difference of values that counts as none
    is_from_start: Any  # the first run begins at `Problem.x0`
    whole: Any = None  # as in `Cube`
    settings: Any = None  # of the method


@dataclasses.dataclass(frozen=True)
class Evolution:
    """A `Program`."""

    objective: Objective
    method: Population
    has_decades: bool = False  # every other run then takes such variables by their logarithms
    restarts: bool = True  # otherwise the lane pauses at the end of a run

    def blank(self, x: Array, *, is_constrained: bool) -> Lineage:
        merit, none = Merit(x[0], x[0] if is_constrained else None), counter()
        return Lineage(self.method.blank(x, merit), none, flag(), none, merit, merit, x, none, none)

    def start(self, problem: Problem) -> Lineage:
        lineage: Lineage = problem.aux.lineage
        best = choose(lineage.runs == 0, _worst(lineage.best), lineage.best)
        return lineage._replace(best=best, hits=counter(), calls=counter())

    def step(self, lineage: Lineage, problem: Problem) -> tuple[Lineage, Array]:
        orders, is_new = problem.aux, ~lineage.is_running
        runs, own = lineage.runs + is_new, choose(is_new, _worst(lineage.own), lineage.own)
        cube = Cube(*problem.region, whole=orders.whole)
        if self.has_decades:
            is_turn = ((orders.key >> 8).astype(np.int32) + runs) & 1 == 1
            cube = cube._replace(logarithmic=spans_decades(*problem.region) & is_turn)
        origin = cube.to_unit(problem.region.clip(problem.x0))
        occasion = Occasion(
            key=draws.folded(orders.key, lineage.steps),
            origin=where(orders.is_from_start & (runs == 1), origin, np.nan),
            slight=_slight(own, lineage.best),
            settings=orders.settings,
        )
        state = choose(is_new, self.method.begin(lineage.method, occasion), lineage.method)
        points, asked = self.method.ask(state, occasion)
        points = cube.from_unit(where(jnp.isnan(points), 0.5, points))
        merits = self._merits(points, problem)
        state, is_over = self.method.tell(state, asked, merits, occasion)

        winner, lowest = merits.best()
        own, is_record = choose(lowest.beats(own), lowest, own), lowest.beats(lineage.best)
        hits = where(is_record & ~lowest.is_level(lineage.best, orders.floor), 0, lineage.hits)
        best = choose(is_record, lowest, lineage.best)
        after = Lineage(
            method=state,
            runs=runs,
            is_running=~is_over,
            steps=lineage.steps + 1,
            own=own,
            best=best,
            x=where(is_record, entry(points, winner), lineage.x),
            hits=hits + (is_over & own.is_level(best, orders.floor)),
            calls=lineage.calls + len(points),
        )
        has_arrived = (best.if_feasible() <= orders.target) | is_over & (not self.restarts)
        return after, has_arrived | (after.calls + len(points) > orders.allowance)

    def finish(self, lineage: Lineage, problem: Problem) -> Lineage:
        return lineage

    def _merits(self, points: Array, problem: Problem) -> Merit:
        objective: Any = self.objective
        if isinstance(objective.function, PythonFunction) and not objective.squares:
            found = objective.function.at_each(points, problem.operands)
            value, constraints = objective.sign * found[:, 0], found[:, 1:]
        else:
            each = lax.map(lambda x: objective.evaluate(x, problem, Needs.VALUE)[0], points)
            value, constraints = each.value, each.constraints
        if problem.sides is None:
            return Merit(where(jnp.isfinite(value), value, np.inf))
        merits = Merit(value, jnp.sum(jnp.abs(problem.sides.excess(constraints)), axis=1))
        return choose(jnp.isfinite(value + merits.violation), merits, _worst(merits))


def _worst(like: Merit) -> Merit:
    worst: Merit = jax.tree.map(lambda a: jnp.full_like(a, np.inf), like)
    return worst


def _slight(own: Merit, best: Merit) -> Array:
    rounding = _ROUNDINGS * epsilon(own.value) * jnp.abs(own.value)
    slight = jnp.maximum(rounding, _HOPELESS * (own.value - best.value))
    return where(own.if_feasible() < np.inf, slight, 0)
