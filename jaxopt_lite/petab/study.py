"""The tables of a problem, checked against each other and against the model."""

import dataclasses
import math
import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from .formulas import TIME, Formula, names_in, needed, renamed
from .parameters import SCALES, Parameter, is_estimated, read_parameter
from .parsing import from_text
from .sbml import Model, read_model
from .tables import Row, by_id, read_index, read_rows

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([1-9][0-9]{0,3})_(.+)")
_PARAMETER_COLUMNS = "parameterId parameterScale lowerBound upperBound estimate".split()
_OBSERVABLE_COLUMNS = "observableId observableFormula noiseFormula".split()
_MEASUREMENT_COLUMNS = "observableId simulationConditionId measurement time".split()


class Observable(NamedTuple):
    formula: Formula
    noise: Formula
    scale: str
    distribution: str
    counts: dict[str, int]  # of the placeholders of each kind


class Measurement(NamedTuple):
    observable: str
    before: str  # the condition whose steady state it starts from, or ""
    condition: str
    time: float
    value: float
    overrides: dict[str, str | float]  # of each placeholder: a number or an estimated parameter
    row: Row


@dataclasses.dataclass(frozen=True)
class Study:
    model: Model  # with the values of the parameter table
    parameters: dict[str, Parameter]
    parameter_rows: dict[str, Row]
    conditions: dict[str, dict[str, str | float]]
    observables: dict[str, Observable]
    measurements: list[Measurement]
    files: list[Path]


def estimate_of(parameter: str) -> str:
    """Its name in formulas, apart from the model's symbol, which a condition may set otherwise."""
    return f"estimate.{parameter}"


def read_study(path: Path) -> Study:
    files = read_index(path)
    model = read_model(*files["sbml_files"])
    rows = by_id(read_rows(files["parameter_file"], *_PARAMETER_COLUMNS), "parameterId")
    parameters = {name: read_parameter(row) for name, row in rows.items() if is_estimated(row)}
    values = {
        n: estimate_of(n) if n in parameters else row.number("nominalValue")
        for n, row in rows.items()
    }
    extra = [name for name in parameters if name not in model]
    for name, row in rows.items():
        if name in model.assigned or name in model.species:
            raise row.error(
                f"{name!r} is a species or has an assignment rule, so it is no parameter"
            )
        model.initial[name] = values[name]
    settings = by_id(read_rows(files["condition_files"], "conditionId"), "conditionId")
    columns = {name for row in settings.values() for name in row.cells}
    observed = by_id(read_rows(files["observable_files"], *_OBSERVABLE_COLUMNS), "observableId")
    observables = {name: _observable(name, row, model, columns) for name, row in observed.items()}
    conditions = {name: _settings(row, model, values) for name, row in settings.items()}
    measurements = [
        _measurement(row, observables, conditions, values)
        for row in read_rows(files["measurement_files"], *_MEASUREMENT_COLUMNS)
    ]
    if not measurements:
        raise ValueError(f"{files['measurement_files'][0]} holds no measurement.")
    # What a condition has set stays so after its steady state, if it is a species.
    model.rates |= {
        name: 0.0 for name in sorted(model.species & columns) if name not in model.rates
    }
    study = Study(
        model, parameters, rows, conditions, observables, measurements, sum(files.values(), [path])
    )
    _check_values(study)
    _check_effects(study, extra, columns)
    return study


def _resolved(row: Row, column: str, values: dict[str, str | float]) -> list[str | float]:
    entries = row.entries(column)
    if unknown := [entry for entry in entries if isinstance(entry, str) and entry not in values]:
        raise row.error(
            f"in {column}, {unknown[0]!r} is neither a number nor in the parameter table"
        )
    return [values[entry] if isinstance(entry, str) else entry for entry in entries]


def _settings(row: Row, model: Model, values: dict[str, str | float]) -> dict[str, str | float]:
    # A parameter of the model that has a plain number may stand for that, too.
    values = {n: v for n, v in model.initial.items() if isinstance(v, float) and v == v} | values
    found: dict[str, str | float] = {}
    for name in (name for name in row.cells if name not in ("conditionId", "conditionName")):
        if name in model.assigned:
            raise row.error(f"{name!r} has an assignment rule, so a condition cannot set it")
        if name not in model:
            raise row.error(f"the column {name!r} names nothing in the model or in the observables")
        if len(entries := _resolved(row, name, values)) > 1:
            raise row.error(f"{name} must be one number or parameter")
        found |= dict(zip([name], entries))
    return found


def _observable(name: str, row: Row, model: Model, set_by_conditions: set[str]) -> Observable:
    formulas: list[Formula] = []
    counts = {"observable": 0, "noise": 0}
    for column in ("observableFormula", "noiseFormula"):
        text = row.text(column)
        with row.about(column):
            meanings = {"time": TIME, "t": TIME} | dict(zip([name], formulas))
            formulas.append(
                renamed(from_text(text), {n: f for n, f in meanings.items() if n not in model})
            )
            for symbol in names_in(formulas[-1]):
                if (match := _PLACEHOLDER.fullmatch(symbol)) and match[3] == name:
                    counts[match[1]] = max(counts[match[1]], int(match[2]))
                elif symbol in set_by_conditions and symbol not in model:
                    model.initial[symbol] = math.nan
                elif symbol not in model:
                    raise ValueError(
                        f"{symbol!r} is neither in the model nor in the parameter table"
                    )
    scale = row.choice("observableTransformation", SCALES, "lin")
    distribution = row.choice("noiseDistribution", ("normal", "laplace"), "normal")
    return Observable(formulas[0], formulas[1], scale, distribution, counts)


def _measurement(
    row: Row,
    observables: dict[str, Observable],
    conditions: Container[str],
    values: dict[str, str | float],
) -> Measurement:
    name, condition = row.text("observableId"), row.text("simulationConditionId")
    before = row.text("preequilibrationConditionId", "")
    time, value = row.number("time"), row.number("measurement")
    if name not in observables:
        raise row.error(f"the observable {name!r} is not in the observable table")
    for own in filter(None, (before, condition)):
        if own not in conditions:
            raise row.error(f"the condition {own!r} is not in the condition table")
    if not time >= 0:
        raise row.error(f"time must be 0 or more, or inf for the steady state; got {time:g}")
    if not math.isfinite(value) or (value <= 0 and observables[name].scale != "lin"):
        raise row.error(
            f"measurement must be finite, and positive on a logarithmic scale; got {value:g}"
        )
    overrides: dict[str, str | float] = {}
    for kind, count in observables[name].counts.items():
        if len(entries := _resolved(row, f"{kind}Parameters", values)) != count:
            raise row.error(
                f"{kind}Parameters has {len(entries)} entries, but {name} takes {count}"
            )
        overrides |= {f"{kind}Parameter{k}_{name}": entry for k, entry in enumerate(entries, 1)}
    noise = observables[name].noise
    width = overrides.get(noise, noise) if isinstance(noise, str) else noise
    if isinstance(width, float) and width <= 0:
        raise row.error(f"the noise of {name} must be positive; got {width:g}")
    return Measurement(name, before, condition, time, value, overrides, row)


def _check_values(study: Study) -> None:
    """All that is read must have a value, in each condition that reads it."""
    model, checked = study.model, set()
    for measurement in study.measurements:
        before, name, observable = measurement.before, measurement.condition, measurement.observable
        for condition, kept in ((before, set()), (name, set(model.rates) if before else set())):
            if not condition or (key := (condition, bool(kept), observable)) in checked:
                continue
            checked.add(key)
            formulas = model.initial | model.assigned | study.conditions[condition]
            observed = study.observables[observable][:2] if condition == name else ()
            read = needed(formulas, *model.dynamics, *model.rates, *observed)
            for lacking in (
                n for n in read if formulas.get(n) != formulas.get(n) and n not in kept
            ):
                raise measurement.row.error(
                    f"{lacking!r} has no value in {model.path.name}, in the parameter table or in "
                    f"the condition {condition!r}"
                )


def _check_effects(study: Study, extra: list[str], columns: Container[str]) -> None:
    """`extra` are the estimated parameters that the model itself does not have."""
    cells = [*study.conditions.values(), *(m.overrides for m in study.measurements)]
    formulas = [f for observable in study.observables.values() for f in observable[:2]]
    read = set(names_in(*formulas, *(value for own in cells for value in own.values())))
    for name in study.parameters:
        if name in columns:
            raise study.parameter_rows[name].error(f"{name!r} is estimated, but conditions set it")
        if name in extra and read.isdisjoint([name, estimate_of(name)]):
            raise study.parameter_rows[name].error(f"{name!r} is estimated, but is used nowhere")
