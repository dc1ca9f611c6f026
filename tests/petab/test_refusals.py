"""What is damaged or not supported is named, with its file and its row."""

import builtins

import libsbml
import pytest

import jaxopt_lite as jl
from benchmarks.petab_files import document, write

MODEL = "[A] = 1; k = 1; A ->: k*A"
FILES = {"model": MODEL, "parameters": "k log10 0.1 9 1 1", "observables": "y A 1"}
FILES |= {"measurements": "y c 1 0.5|y c 2 0.2"}
MORE = "observableId simulationConditionId time measurement"


def algebraic():
    found = document(MODEL)
    found.getModel().createAlgebraicRule().setMath(libsbml.parseL3Formula("k - 1"))
    return found


def event_with(part):
    found = document(f"{MODEL}; at time > 1: A = 1")
    getattr(found.getModel().getEvent(0), part)().setMath(libsbml.parseL3Formula("1"))
    return found


DOUBLING = "f0 = lambda(x, sin(x));" + "".join(
    f"f{k + 1} = lambda(x, f{k}(x) + f{k}(x));" for k in range(40)
)
CHANGES = [
    ("model", f"{MODEL}; x' = delay(A, 1)", r"model.xml, line \d+, rateRule x: delay is not"),
    ("model", algebraic(), "algebraic rules are not"),
    ("model", event_with("createDelay"), "delay of an event"),
    ("model", event_with("createPriority"), "priority of an event"),
    ("model", f"{MODEL}; at A == 1: A = 2", "'eq' is not supported in the trigger"),
    ("model", f"{MODEL}; cell := 1 + time", "compartment 'cell' changes"),
    ("model", f"{MODEL}; x' = nothing", "'nothing' is not defined"),
    ("model", f"{MODEL}; x := z; z := x", "leads back to itself"),
    ("model", f"{MODEL}; A' = 1", "no reaction can change it"),
    ("model", f"{MODEL}; f = lambda(x, f(x)); z' = f(1)", "must not call itself"),
    ("model", f"{MODEL}; {DOUBLING} z' = f40(1)", "100,000 operations"),
    ("parameters", "k log10 0.1 nine 1 1", "parameters.tsv, row 2: upperBound must be a number"),
    ("parameters", "k log2 0.1 9 1 1", "row 2: parameterScale must be one of"),
    ("parameters", "k log 9 0.1 1 1", "row 2: lowerBound 9 is above"),
    ("parameters", "k lin 0 9 _ 0", "row 2: nominalValue is empty"),
    ("parameters", "k lin 0 9 1 1||k lin 0 9 1 1", "row 4: 'k' is in row 2"),
    (
        "observables",
        "y __import__('os').getcwd() 1",
        "observables.tsv, row 2: in observableFormula",
    ),
    ("parameters", "kk lin 0 9 1 1", "row 2: 'kk' is estimated, but is used nowhere"),
    ("conditions", "conditionId k|c 1", "row 2: 'k' is estimated, but conditions set it"),
    ("observables", "y A 0", "row 2: the noise of y must be positive"),
    ("observables", "y A*B 1", "row 2: in observableFormula, 'B' is neither"),
    ("observables", "y A noiseParameter1_y", "measurements.tsv, row 2: noiseParameters has 0"),
    ("observables", f"y {'(' * 900}A{')' * 900} 1", "100 levels"),
    ("measurements", "y c 1 0.5|z c 2 0.2", "measurements.tsv, row 3: the observable 'z'"),
    ("measurements", "y d 1 0.5", "row 2: the condition 'd'"),
    ("measurements", "y c -1 0.5", "row 2: time must be 0 or more"),
    ("measurements", "y c 1 0,5", "row 2: measurement must be a number"),
    ("measurements", "y c 1 0.5 7", "row 2: it has a cell beyond"),
    ("measurements", "observableId time|y 1", "row 1: the column simulationConditionId is missing"),
    ("measurements", MORE, "holds no measurement"),
    ("conditions", "conditionId kk|c 1", "conditions.tsv, row 2: the column 'kk' names nothing"),
    ("conditions", "conditionId A|c much", "row 2: in A, 'much' is neither"),
]


@pytest.mark.parametrize("name, content, message", CHANGES, ids=[case[2] for case in CHANGES])
def test_a_fault_is_named(tmp_path, name, content, message):
    path = write(tmp_path, **FILES | {name: content})
    with pytest.raises(ValueError, match=message):
        jl.petab.load(path)


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        ("problem.yaml", "version: 1", "version: 2.0.0", "format_version 2.0.0 is not supported"),
        ("problem.yaml", "problems:", "extensions: {sciml: 1}\nproblems:", "sciml"),
        ("problem.yaml", "[model.xml]", "[model.xml", "not valid YAML"),
        ("problem.yaml", "[model.xml]", "!!python/name:os.getcwd", "not valid YAML"),
        ("problem.yaml", "[model.xml]", "[other.xml]", "no such local file"),
        ("model.xml", "</listOfSpecies>", "", r"model.xml, line \d+: it is not valid SBML"),
        ("model.xml", 'initialConcentration="1"', "", "row 2: 'A' has no value in model.xml"),
    ],
)
def test_a_damaged_file(tmp_path, name, old, new, message):
    path = write(tmp_path, **FILES)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises((ValueError, OSError), match=message):
        jl.petab.load(path)


def test_a_misspelt_column_warns(tmp_path):
    table = "observableId observableFormula noiseFormula observableTransformations|y A 1 log"
    with pytest.warns(UserWarning, match="Is it observableTransformation"):
        jl.petab.load(write(tmp_path, **FILES | {"observables": table}))


def test_no_text_of_a_file_is_run(tmp_path, monkeypatch):
    model = "[quit] = 1; lambda_ = 1; quit ->: lambda_ * quit"
    path = write(tmp_path, model, "lambda_ lin 0 9 1 1", "y quit*9^9^9^9 1", "y c 1 1")
    jl.petab.load(path)  # which imports all that it needs
    for name in ("eval", "exec", "compile"):
        monkeypatch.delattr(builtins, name)
    names = jl.petab.load(path).names
    monkeypatch.undo()
    assert names == ["lambda_"]
