"""Small problems in PEtab, written from a few lines of text."""

import re
from pathlib import Path
from typing import Any

import libsbml

YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
PARAMETERS = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
MEASUREMENTS = "observableId simulationConditionId time measurement"
OBSERVABLES = "observableId observableFormula noiseFormula"


def _with_math(element: Any, text: str) -> Any:
    element.setMath(libsbml.parseL3Formula(text))
    return element


def _reaction(model: Any, left: str, right: str, law: str) -> None:
    reaction = model.createReaction()
    reaction.setId(f"r{model.getNumReactions()}"), reaction.setReversible(False)
    for side, make in ((left, reaction.createReactant), (right, reaction.createProduct)):
        for count, name in re.findall(r"(\d*) ?([A-Za-z]\w*)", side):
            part = make()
            part.setSpecies(name), part.setStoichiometry(float(count or 1)), part.setConstant(True)
    _with_math(reaction.createKineticLaw(), law)


def _event(model: Any, trigger: str, changes: str) -> None:
    event = model.createEvent()
    event.setUseValuesFromTriggerTime(True)
    own = _with_math(event.createTrigger(), trigger)
    own.setInitialValue(False), own.setPersistent(True)
    for name, value in (change.split("=") for change in changes.split(",")):
        _with_math(event.createEventAssignment(), value).setVariable(name.strip())


def _species(model: Any, name: str, value: float) -> None:
    species = model.createSpecies()
    species.setId(name), species.setCompartment("cell"), species.setInitialConcentration(value)
    species.setConstant(False), species.setBoundaryCondition(False)
    species.setHasOnlySubstanceUnits(False)


def document(text: str, volume: float = 1.0) -> Any:
    """Each part of `text` is one of: `[A] = 1`, `k = 2`, `A = k`, `A + B -> 2 C: k*A*B`,
    `x := formula`, `x' = formula`, `f = lambda(x, formula)` and `at condition: x = 1, y = 2`."""
    found = libsbml.SBMLDocument(3, 2)
    model = found.createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(volume), cell.setConstant(False)
    for line in filter(None, map(str.strip, re.split("[;\n]", text))):
        if match := re.fullmatch("at (.*):(.*)", line):
            _event(model, *match.groups())
        elif match := re.fullmatch("(.*)->(.*):(.*)", line):
            _reaction(model, *match.groups())
        elif match := re.fullmatch(r"\[(\w+)\] = (.*)", line):
            _species(model, match[1], float(match[2]))
        elif match := re.fullmatch(r"(\w+) = (lambda.*)", line):
            _with_math(model.createFunctionDefinition(), match[2]).setId(match[1])
        else:
            name, sign, value = re.fullmatch(r"(\w+)('? :?=) (.*)", line).groups()
            if model.getElementBySId(name) is None:
                parameter = model.createParameter()
                parameter.setId(name), parameter.setConstant(False)
            if sign != " =":
                rule = model.createRateRule() if "'" in sign else model.createAssignmentRule()
                _with_math(rule, value).setVariable(name)
            elif re.fullmatch(r"[-\d.e]+", value):
                model.getParameter(name).setValue(float(value))
            else:
                _with_math(model.createInitialAssignment(), value).setSymbol(name)
    return found


def write(
    folder: Path,
    model: Any,
    parameters: str,
    observables: str,
    measurements: str,
    conditions: str = "conditionId|c",
) -> Path:
    """Rows are parted by `|` and cells by spaces; `_` is empty. A header may be left out."""
    folder.mkdir(exist_ok=True)
    model = document(model) if isinstance(model, str) else model
    (folder / "model.xml").write_text(libsbml.writeSBMLToString(model))
    for name, header, text in (
        ("parameters", PARAMETERS, parameters),
        ("observables", OBSERVABLES, observables),
        ("measurements", MEASUREMENTS, measurements),
        ("conditions", "conditionId", conditions),
    ):
        rows = text.split("|") if text.startswith(header.split()[0]) else [header, *text.split("|")]
        cells = ("\t".join("" if cell == "_" else cell for cell in row.split()) for row in rows)
        (folder / f"{name}.tsv").write_text("\n".join(cells) + "\n")
    (folder / "problem.yaml").write_text(YAML)
    return folder / "problem.yaml"
