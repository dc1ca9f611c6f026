"""A model's rates and events, as the functions of an `Integration`."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import tiny, where
from ..science.ode.system import Events
from .formulas import (
    TIME,
    Call,
    Formula,
    call,
    evaluate_all,
    is_call,
    names_in,
    needed,
    renamed,
    rewritten,
)
from .sbml import Model


def _level(trigger: Formula) -> Formula:
    """It is 0 where the trigger changes, and smooth there."""
    if not isinstance(trigger, Call):
        return trigger
    if trigger.name in ("and", "or"):
        return call("min" if trigger.name == "and" else "max", *map(_level, trigger.args))
    if trigger.name == "not":
        return call("negative", _level(*trigger.args))
    if trigger.name not in ("lt", "leq", "gt", "geq"):
        raise ValueError(f"{trigger.name!r} is not supported in the trigger of an event")
    rising = trigger.args[:: 1 if trigger.name[0] == "l" else -1]
    return call(
        "min", *(call("plus", b, call("negative", a)) for a, b in itertools.pairwise(rising))
    )


class Dynamics:
    """Their operands are the `constants`: the largest parts that read no state and no time."""

    def __init__(self, model: Model) -> None:
        self.states, self._model = list(model.rates), model
        self._changing, self._constants = {TIME, *self.states}, dict[Formula, str]()
        self._assigned: dict[str, Formula] = {}
        for name in needed(model.assigned, *model.dynamics):
            if name in model.assigned and not self._is_constant(model.assigned[name]):
                self._changing.add(name)
                self._assigned[name] = self._prepared(model.assigned[name])
        self._rates = list(map(self._prepared, model.rates.values()))
        self._triggers = [self._prepared(event.trigger) for event in model.events]
        try:
            self._levels = [self._prepared(_level(event.trigger)) for event in model.events]
        except ValueError as error:
            raise ValueError(f"{model.path}: {error}.") from None
        self._assignments = [
            list(map(self._prepared, e.assignments.values())) for e in model.events
        ]
        self.constants = list(self._constants)
        rises = (1,) * len(model.events)
        self.events = Events(self._conditions, self._change, rises) if rises else None

    def _is_constant(self, formula: Formula) -> bool:
        return self._changing.isdisjoint(names_in(formula))

    def _prepared(self, formula: Formula) -> Formula:
        return self._hoisted(rewritten(formula, self._with_roots_of_species))

    def _with_roots_of_species(self, part: Formula) -> Formula:
        """A step may leave a species just below 0, where a Hill function would be NaN."""
        if not is_call(part, "power"):
            return part
        base, exponent = part.args  # type: ignore[union-attr]
        if isinstance(exponent, float) and exponent.is_integer():
            return part
        floored = {
            name: call("max", name, 0.0) for name in names_in(base) if name in self._model.species
        }
        return call("power", renamed(base, floored), exponent)

    def _hoisted(self, formula: Formula) -> Formula:
        if isinstance(formula, float):
            return formula
        if self._is_constant(formula):
            return self._constants.setdefault(formula, f"constant.{len(self._constants)}")
        if isinstance(formula, str):
            return formula
        name, args = formula.name, formula.args
        if name == "divide" and self._is_constant(args[1]):
            return self._hoisted(call("times", args[0], call("divide", 1.0, args[1])))
        if name in ("plus", "times") and (fixed := list(filter(self._is_constant, args))):
            args = call(name, *fixed), *(arg for arg in args if not self._is_constant(arg))
        return call(name, *map(self._hoisted, args))

    def _values(self, formulas: Sequence[Formula], t: Array, y: Array, constants: Any) -> Array:
        given = {
            TIME: t,
            **dict(zip(self.states, jnp.unstack(y))),
            **dict(zip(self._constants.values(), constants)),
        }
        return jnp.stack(evaluate_all(formulas, self._assigned, given, y.dtype))

    def rates(self, t: Array, y: Array, *constants: Array) -> Array:
        return self._values(self._rates, t, y, constants)

    def _conditions(self, t: Array, y: Array, *constants: Array) -> Array:
        """Never 0, so that their signs tell `<` from `<=`."""
        holds, levels = (
            self._values(own, t, y, constants) for own in (self._triggers, self._levels)
        )
        return levels + where(holds != 0, np.array(tiny(y), y.dtype), -tiny(y))

    def _change(self, happen: Array, t: Array, y: Array, *constants: Array) -> Array:
        before = y
        for now, event, formulas in zip(happen, self._model.events, self._assignments):
            if formulas:
                values = self._values(formulas, t, before if event.reads_ahead else y, constants)
                new = dict(zip(self.states, jnp.unstack(y))) | dict(zip(event.assignments, values))
                y = where(now, jnp.stack(list(new.values())), y)
        return y

    def begun(self, y: Array, *constants: Array) -> Array:
        """After the events that happen at the start."""
        if not any(may := [event.may_begin for event in self._model.events]):
            return y
        zero = jnp.zeros((), y.dtype)
        return self._change(
            (self._conditions(zero, y, *constants) > 0) & np.array(may), zero, y, *constants
        )
