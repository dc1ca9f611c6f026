"""All conditions of a study as one loop, which compiles the model once however many they are."""

import bisect
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import where
from ..science.ode.integration import MOST_STEPS, Integration
from ..science.ode.system import InitialValues
from ..science.sensitivities import Jet, Jets, Roughness
from ..science.switches import moving_outputs
from .dynamics import Dynamics
from .formulas import TIME, Formula, evaluate, evaluate_all, needed
from .parameters import scaled
from .study import Measurement, Study, estimate_of

RTOL, ATOL = 1e-8, 1e-12


class Column(NamedTuple):
    """What a table says of one name, with a row for each case."""

    numbers: Any
    estimates: Any  # the place of the parameter whose value it takes, or -1; None if none does
    is_set: Any  # None if all are

    @staticmethod
    def of(cells: Sequence[str | float | None], places: dict[str, int]) -> "Column":
        numbers = np.array([cell if isinstance(cell, float) else 0.0 for cell in cells])
        estimates = np.array([places.get(cell, -1) for cell in cells], np.int32)  # type: ignore[arg-type]
        is_set = np.array([cell is not None for cell in cells])
        return Column(
            numbers, estimates if estimates.max() >= 0 else None, None if is_set.all() else is_set
        )

    def values(self, parameters: Array) -> Array:
        numbers = jnp.asarray(self.numbers, parameters.dtype)
        if self.estimates is None:
            return numbers
        return where(self.estimates < 0, numbers, _take(parameters, jnp.maximum(self.estimates, 0)))


def _take(array: Array, places: Any) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Runs(NamedTuple):
    """Each array has a row for each integration."""

    columns: dict[str, Column]
    times: Any
    directions: Any  # the parameters that reach it, so that the others cost nothing
    source: Any  # the steady state that it starts from, or -1; None if none does
    inherited: Any  # for each direction, its place among those of that steady state, or -1


class Experiments:
    """An `AdaptiveLoop` of the effort and of the estimated parameters, on the linear scale.

    For each of its `rows` it gives the simulated value on the observable's scale, and the logarithm
    of the noise. A search takes these as linear.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._dynamics = study, Dynamics(study.model)
        self._definitions = study.model.initial | study.model.assigned
        self._places = {estimate_of(name): k for k, name in enumerate(study.parameters)}
        self._groups: dict[str, list[Measurement]] = {}
        times: dict[tuple[str, str], set[float]] = {}
        for measurement in study.measurements:
            self._groups.setdefault(measurement.observable, []).append(measurement)
            times.setdefault(measurement[1:3], set()).add(measurement.time)
        self.rows = [measurement for group in self._groups.values() for measurement in group]
        self._times = {key: sorted(own) for key, own in times.items()}
        rests = {("", before): [np.inf] for before, _ in times if before}
        self._rests = self._runs(rests, []) if rests else None
        self._courses = self._runs(self._times, [name for _, name in rests])
        observed = [f for name in self._groups for f in study.observables[name][:2]]
        read = set(needed(study.model.assigned, *observed))
        self._observed = [name for name in self._dynamics.states if name in read]

    def _columns(self, conditions: Sequence[str]) -> dict[str, Column]:
        own = [self._study.conditions[name] for name in conditions]
        names = dict.fromkeys(name for settings in own for name in settings)
        return {n: Column.of([settings.get(n) for settings in own], self._places) for n in names}

    def _reaching(self, condition: str) -> set[int]:
        definitions = self._definitions | self._study.conditions[condition]
        read = needed(definitions, *self._dynamics.constants, *self._dynamics.states)
        return {self._places[name] for name in read if name in self._places}

    def _runs(self, times: dict[tuple[str, str], list[float]], rests: list[str]) -> _Runs:
        reaching = {name: self._reaching(name) for key in times for name in key if name}
        # Where no parameter reaches a run, any will do: its derivatives are 0.
        directions = _padded(
            [sorted(reaching[b] | reaching.get(a, set())) or [0] for a, b in times]
        )
        runs = _Runs(
            self._columns([b for _, b in times]), _padded([*times.values()]), directions, None, None
        )
        if not rests:
            return runs
        assert self._rests is not None
        source = np.array([rests.index(a) if a else -1 for a, _ in times], np.int32)
        inherited = [
            _places_in(self._rests.directions[k], own) for k, own in zip(source, directions)
        ]
        return runs._replace(source=source, inherited=np.array(inherited))

    def _start(
        self, formulas: Sequence[Formula], columns: dict[str, Column], parameters: Array
    ) -> list[Array]:
        """At the time 0, before any event, with what the conditions set."""
        values = {TIME: jnp.zeros((), parameters.dtype)}
        for name in needed(self._definitions, *formulas):
            if name in self._places:
                values[name] = parameters[self._places[name]]
            elif name != TIME:
                values[name] = evaluate(self._definitions[name], values, parameters.dtype)
            if (column := columns.get(name)) is not None:
                own = column.values(parameters)
                values[name] = (
                    own if column.is_set is None else where(column.is_set, own, values[name])
                )
        return [evaluate(formula, values, parameters.dtype) for formula in formulas]

    def _operands(self, run: _Runs, given: Sequence[Array], *rest: Array) -> list[Any]:
        """Of one integration, which may start from the steady state `rest`."""
        (effort, parameters), states = given, self._dynamics.states
        values = self._start([*states, *self._dynamics.constants], run.columns, parameters)
        y0, constants = jnp.stack(values[: len(states)]), values[len(states) :]
        if rest:
            columns = (run.columns.get(name) for name in states)
            is_set = jnp.array([c is not None and (c.is_set is None or c.is_set) for c in columns])
            y0 = where(is_set | (run.source < 0), y0, *rest)
        y0 = self._dynamics.begun(y0, *constants)
        numbers = 0, run.times, RTOL, ATOL, np.inf, MOST_STEPS, (), (), np.zeros((0, len(states)))
        return [
            *InitialValues(effort, y0, *(jnp.asarray(a, y0.dtype) for a in numbers)),
            *constants,
        ]

    def _integration(self, runs: _Runs) -> Integration:
        dynamics, rests = self._dynamics, bool(np.isinf(runs.times).any())
        return Integration(dynamics.rates, "auto", dynamics.events, rests)

    def roughness(self, operands: Sequence[Array], moving: Sequence[bool]) -> Roughness:
        found = Roughness.SMOOTH
        for runs in filter(None, (self._rests, self._courses)) if self._dynamics.states else ():
            setup = functools.partial(self._operands, jax.tree.map(lambda a: a[0], runs))
            moves = moving_outputs(lambda *a, setup=setup: setup(a), operands, [1])
            found = max(found, self._integration(runs).roughness(setup(operands), moves))
        return found

    def _states(
        self, jets: Jets, tighter: float, runs: _Runs, kept: Sequence[str], *rests: Jet
    ) -> Jet:
        """Flat, by run, direction, time and state."""
        places = np.array([self._dynamics.states.index(name) for name in kept], np.int32)

        def one(run: _Runs) -> Jet:
            count = len(run.directions) if jets.count else 0
            own = Jets(
                jets.operands, {k: _take(a, run.directions) for k, a in jets.slopes.items()}, count
            )
            starts = [self._steady(rest, run) for rest in rests]
            operands = own.derived(functools.partial(self._operands, run), *starts)
            found = self._integration(runs).run(operands, tighter)
            return jax.tree.map(lambda a: a[..., places].ravel(), found)  # type: ignore[no-any-return]

        typed = runs._replace(times=runs.times.astype(jets.operands[1].dtype))
        return jax.tree.map(jnp.ravel, lax.map(one, typed))  # type: ignore[no-any-return]

    def _steady(self, rests: Jet, run: _Runs) -> Jet:
        assert self._rests is not None
        size, source = len(self._dynamics.states), jnp.maximum(run.source, 0)
        value = _take(rests.value, source * size + np.arange(size, dtype=np.int32))
        if rests.slopes is None:
            return Jet(value, None)
        rows = source * self._rests.directions.shape[1] + jnp.maximum(run.inherited, 0)
        slopes = _take(rests.slopes, rows[:, None] * size + np.arange(size, dtype=np.int32))
        return Jet(value, where(run.inherited[:, None] < 0, 0, slopes))

    def run(self, jets: Jets, tighter: float = 1.0) -> Jet:
        if not self._observed:
            return jets.through(self._observe)
        states = self._dynamics.states
        rests = [self._states(jets, tighter, runs, states) for runs in filter(None, [self._rests])]
        flat = self._states(jets, tighter, self._courses, self._observed, *rests)
        (_, count), length = self._courses.directions.shape, self._courses.times.shape[1]
        numbers, size = {key: k for k, key in enumerate(self._times)}, len(self._observed)
        runs = np.array([numbers[row[1:3]] for row in self.rows], np.int32)
        turns = np.array(
            [bisect.bisect_left(self._times[row[1:3]], row.time) for row in self.rows], np.int32
        )
        by_run = np.array([_places_in(own, range(jets.count)) for own in self._courses.directions])
        places = by_run[runs].T

        def measured(state: int) -> Jet:
            value = _take(flat.value, (runs * length + turns) * size + state)
            if flat.slopes is None:
                return Jet(value, None)
            first = ((runs * count + np.maximum(places, 0)) * length + turns) * size
            return Jet(value, where(places < 0, 0, _take(flat.slopes[state:], first)))

        return jets.through(self._observe, *map(measured, range(size)))

    def _observe(self, operands: Sequence[Array], *states: Array) -> Array:
        """Each state has its value at each measurement."""
        parameters, model, parts, first = operands[1], self._study.model, [], 0
        for name, rows in self._groups.items():
            formulas = self._study.observables[name][:2]
            own = slice(first, first := first + len(rows))
            given = {state: values[own] for state, values in zip(self._observed, states)}
            given[TIME] = jnp.asarray([row.time for row in rows], parameters.dtype)
            for key in rows[0].overrides:
                column = Column.of([row.overrides[key] for row in rows], self._places)
                given[key] = column.values(parameters)
            read = needed(model.assigned, *formulas)
            constants = [n for n in read if n not in given and n not in model.assigned]
            columns = self._columns([row.condition for row in rows])
            given |= zip(constants, self._start(constants, columns, parameters))
            value, noise = evaluate_all(formulas, model.assigned, given, parameters.dtype)
            found = scaled(value, self._study.observables[name].scale, jnp), jnp.log(noise)
            parts.append(jnp.stack([jnp.broadcast_to(a, len(rows)) for a in found]))
        return jnp.concatenate(parts, axis=1)


def _padded(rows: Sequence[Sequence[Any]]) -> np.ndarray:
    """By repeating the last entry."""
    length = max(map(len, rows))
    found = np.array([[*row, *[row[-1]] * (length - len(row))] for row in rows])
    return found.astype(np.int32) if found.dtype.kind == "i" else found


def _places_in(own: np.ndarray, wanted: Iterable[int]) -> np.ndarray:
    """-1 for one that is not there."""
    places = {direction: k for k, direction in enumerate(own.tolist())}
    return np.array([places.get(direction, -1) for direction in wanted], np.int32)
