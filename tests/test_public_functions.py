"""Each public function, and each method of a result that takes arguments, is fully documented."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxopt_lite as jl

EXPORTED = [
    getattr(module, name)
    for module in (jl, jl.plot, jl.benchmark, jl.petab)
    for name in module.__all__
]
OF_COMPARISONS = jl.benchmark.Problem, jl.benchmark.ProblemSet, jl.benchmark.Report
METHODS = [
    method
    for kind in (
        jl.Result,
        jl.Fit,
        jl.Derived,
        jl.Minima,
        jl.Classification,
        jl.petab.Problem,
        *OF_COMPARISONS,
    )
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if name[0] != "_" and len(inspect.signature(method).parameters) > 1
    if method.__module__.startswith("jaxopt_lite")
]
every_function = pytest.mark.parametrize(
    "function",
    dict.fromkeys([*filter(inspect.isfunction, EXPORTED), *METHODS]),
    ids=lambda function: function.__qualname__,
)
NEVER_RAISE = {jl.Result.get, jl.plot.end_values, jl.plot.waterfall}


@every_function
def test_it_has_its_sections_and_names_each_parameter(function):
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n?)+)", inspect.getdoc(function), re.M))
    signature, wanted = inspect.signature(function), ["Args", "Returns", "Raises", "Example"]
    if signature.return_annotation in (None, "None"):
        wanted.remove("Returns")
    if function in NEVER_RAISE:
        wanted.remove("Raises")
    assert list(sections) == wanted
    named = re.findall(r"\w+", " ".join(re.findall(r"^ {4}(\S.*?):", sections["Args"], re.M)))
    assert sorted(named) == sorted(signature.parameters.keys() - {"self"})


@every_function
def test_its_example_calls_it_and_prints_what_it_shows(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "examples/" in function.__doc__:
        shutil.copytree(Path(__file__).parents[1] / "examples", "examples")
    plt.switch_backend("agg")
    name, report = function.__name__, []
    test = doctest.DocTestParser().get_doctest(function.__doc__, {"jl": jl, "np": np}, name, "", 0)
    assert any(f".{name}(" in example.source for example in test.examples)
    assert test.examples[-1].want
    failed = doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
