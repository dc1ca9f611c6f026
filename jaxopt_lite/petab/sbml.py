"""An SBML file as a system of equations. What would change them and is not supported is refused."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..host.extras import optional
from .formulas import TIME, Formula, call, names_in, needed, renamed
from .parsing import MathML


class Event(NamedTuple):
    trigger: Formula
    assignments: dict[str, Formula]
    may_begin: bool  # it happens at the start if its trigger holds there
    reads_ahead: bool  # its values are those from before any event of that instant


@dataclasses.dataclass
class Model:
    """A species stands for its concentration, or for its amount if the file says so."""

    path: Path
    initial: dict[str, Formula] = dataclasses.field(default_factory=dict)  # NaN if there is none
    assigned: dict[str, Formula] = dataclasses.field(default_factory=dict)  # at all times
    rates: dict[str, Formula] = dataclasses.field(default_factory=dict)
    events: list[Event] = dataclasses.field(default_factory=list)
    species: set[str] = dataclasses.field(default_factory=set)

    @property
    def dynamics(self) -> list[Formula]:
        """All that an integration evaluates."""
        events = (f for event in self.events for f in (event.trigger, *event.assignments.values()))
        return [*self.rates.values(), *events]

    def __contains__(self, name: str) -> bool:
        return name in self.initial or name in self.assigned or name == TIME


def read_model(path: Path) -> Model:
    sbml = optional("libsbml", "petab")
    try:
        document = sbml.readSBMLFromString(path.read_text("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8, as SBML must be: {error}") from None
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.isError() or fault.isFatal():
            cause = " ".join(fault.getMessage().split())
            raise ValueError(f"{path}, line {fault.getLine()}: it is not valid SBML. {cause}")
    if document.getModel() is None:
        raise ValueError(f"{path} holds no SBML model.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        is_required = document.getLevel() > 2 and document.getPackageRequired(name)
        if name == "fbc" or (is_required and name != "l3v2extendedmath"):
            raise ValueError(f"{path}: the SBML package {name!r} is not supported.")
    return _Reader(path, document.getModel()).model


class _Reader:
    def __init__(self, path: Path, source: Any) -> None:
        self.model, self._source = Model(path), source
        self._mathml = MathML({f.getId(): f for f in source.getListOfFunctionDefinitions()})
        self._read: list[tuple[Any, Formula]] = []
        self._flows: dict[str, list[Formula]] = {}
        for elements, read in (
            (source.getListOfConstraints(), self._constraint),
            (source.getListOfCompartments(), self._compartment),
            (source.getListOfParameters(), self._parameter),
            (source.getListOfSpecies(), self._species),
            (source.getListOfReactions(), self._reaction),
            (source.getListOfInitialAssignments(), self._initial_assignment),
            (source.getListOfRules(), self._rule),
            (source.getListOfEvents(), self._event),
            (source.getListOfSpecies(), self._balance),
        ):
            for element in elements:
                with self._about(element):
                    read(element)
        for element, formula in self._read:
            with self._about(element):
                self._known(*names_in(formula))
        with self._about(source):
            formulas = self.model.initial | self.model.assigned
            needed(formulas, *formulas)

    @contextlib.contextmanager
    def _about(self, element: Any) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            what = f"{element.getElementName()} {element.getId()}".strip()
            raise ValueError(
                f"{self.model.path}, line {element.getLine()}, {what}: {error}."
            ) from None

    def _known(self, *names: str) -> None:
        if unknown := [name for name in names if name not in self.model]:
            raise ValueError(f"{unknown[0]!r} is not defined")

    def _formula(self, element: Any) -> Formula:
        self._read.append((element, formula := self._mathml(element.getMath())))
        return formula

    def _define(self, name: str, value: Formula) -> None:
        if name in self.model:
            raise ValueError(f"{name!r} is defined twice")
        self.model.initial[name] = value

    def _constraint(self, element: Any) -> None:
        raise ValueError("constraints are not supported")

    def _compartment(self, element: Any) -> None:
        self._define(element.getId(), element.getSize() if element.isSetSize() else 1.0)

    def _parameter(self, element: Any) -> None:
        self._define(element.getId(), element.getValue() if element.isSetValue() else math.nan)

    def _volume(self, species: Any) -> Formula:
        """By which its amount is divided."""
        if (room := self._source.getCompartment(species.getCompartment())) is None:
            raise ValueError(f"the compartment {species.getCompartment()!r} is not defined")
        is_amount = species.getHasOnlySubstanceUnits() or room.getSpatialDimensionsAsDouble() == 0
        return 1.0 if is_amount else str(room.getId())

    def _species(self, element: Any) -> None:
        volume = self._volume(element)
        given: Formula = math.nan
        if element.isSetInitialAmount():
            given = call("divide", element.getInitialAmount(), volume)
        elif element.isSetInitialConcentration():
            given = element.getInitialConcentration()
            given = call("times", given, element.getCompartment()) if volume == 1 else given
        self._define(element.getId(), given)
        self.model.species.add(element.getId())

    def _reaction(self, element: Any) -> None:
        if element.isSetFast() and element.getFast():
            raise ValueError("fast reactions are not supported")
        if (law := element.getKineticLaw()) is None:
            raise ValueError("it has no kinetic law")
        own = {
            p.getId(): p.getValue() for p in map(law.getParameter, range(law.getNumParameters()))
        }
        self._define(name := element.getId(), math.nan)
        self.model.assigned[name] = rate = renamed(self._mathml(law.getMath()), own)
        self._read.append((element, rate))
        del self.model.initial[name]
        for is_made, parts in enumerate(
            (element.getListOfReactants(), element.getListOfProducts())
        ):
            for part in parts:
                if part.getSpecies() not in self.model.species:
                    raise ValueError(f"the species {part.getSpecies()!r} is not defined")
                count = self._stoichiometry(part)
                flow = name if count == 1 else call("times", count, name)
                flows = self._flows.setdefault(part.getSpecies(), [])
                flows.append(flow if is_made else call("negative", flow))

    def _stoichiometry(self, part: Any) -> Formula:
        if part.isSetStoichiometryMath():
            return self._formula(part.getStoichiometryMath())
        count = 1.0 if math.isnan(part.getStoichiometry()) else part.getStoichiometry()
        if part.isSetId() and part.getLevel() > 2:
            self._define(part.getId(), count)
            return str(part.getId())
        return float(count / part.getDenominator())

    def _target(self, name: str) -> str:
        self._known(name)
        if name in self.model.assigned:
            raise ValueError(f"{name!r} has an assignment rule, so nothing else can set it")
        return name

    def _initial_assignment(self, element: Any) -> None:
        self.model.initial[self._target(element.getSymbol())] = self._formula(element)

    def _rule(self, element: Any) -> None:
        if element.isAlgebraic():
            raise ValueError("algebraic rules are not supported")
        if (name := self._target(element.getVariable())) in self.model.rates:
            raise ValueError(f"{name!r} has two rules")
        if element.isRate():
            self.model.rates[name] = self._formula(element)
        else:
            self.model.assigned[name] = self._formula(element)
            del self.model.initial[name]

    def _event(self, element: Any) -> None:
        if element.isSetDelay() and self._mathml(element.getDelay().getMath()) != 0:
            raise ValueError("a delay of an event is not supported")
        if element.isSetPriority():
            raise ValueError("a priority of an event is not supported")
        if (trigger := element.getTrigger()) is None:
            raise ValueError("it has no trigger")
        changes = element.getListOfEventAssignments()
        own = {self._target(change.getVariable()): self._formula(change) for change in changes}
        flags = not trigger.getInitialValue(), element.getUseValuesFromTriggerTime()
        self.model.events.append(Event(self._formula(trigger), own, *flags))
        self.model.rates |= {name: 0.0 for name in own if name not in self.model.rates}

    def _changes(self, name: str) -> bool:
        read = needed(self.model.assigned, name)
        return any(own == TIME or own in self.model.rates or own in self._flows for own in read)

    def _balance(self, element: Any) -> None:
        """The rate of a species that has no rule."""
        name, volume, model = element.getId(), self._volume(element), self.model
        terms = [] if element.getBoundaryCondition() else self._flows.get(name, [])
        if self._source.getRuleByVariable(name) or element.getConstant():
            if terms:
                raise ValueError("it is constant or has a rule, so no reaction can change it")
            return
        factor = element.getConversionFactor() or self._source.getConversionFactor()
        if factor:
            self._known(factor)
            terms = [call("times", factor, term) for term in terms]
        if isinstance(volume, str) and self._changes(volume):
            if volume in model.assigned or any(volume in e.assignments for e in model.events):
                raise ValueError(
                    f"its compartment {volume!r} changes by an assignment, which is not supported"
                )
            terms = [*terms, call("negative", call("times", name, model.rates[volume]))]
        if terms:
            model.rates[name] = call("times", call("plus", *terms), call("divide", 1.0, volume))
