import json
import math
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

from jaxopt_lite.cli.formula import parse_expression

X, Y = np.arange(6.0), np.array([1.1, 2.9, 5.2, 6.8, 9.3, 30])
TABLE = "time (s),conc,sd\n" + "".join(f"{x},{y},{1 + x}\n" for x, y in zip(X, Y))
LINE = ("fit", "data", "conc ~ lambda * `time (s)` + b")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x - 1 - 1", 1),
        ("x / 2 * 4", 6),
        ("x**-1", 1 / 3),
        ("max(x, 1e1) + cos(pi)", 9),
        ("'x' * .5", 1.5),
        ("9^9^9", math.inf),
        ("+".join("x" * 900), 2700),
    ],
    ids=range(9),
)
def test_formulas_follow_mathematics(text, value):
    assert parse_expression(text)({"x": 3.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "no function"),
        ("x.real", "should come here"),
        ("x[0]", "should come here"),
        ("x if x else 1", "should come here"),
        ("2x", "should come here"),
        ("ln(x)", "Did you mean log"),
        ("exp(x, 2)", "takes 1 argument"),
        ("(x + 1", "bracket"),
        ("", "its end"),
        ("(" * 60 + "x" + ")" * 60, "50 levels"),
        ("-" * 60 + "x", "50 levels"),
        ("x+" * 1000 + "x", "2,000 characters"),
    ],
    ids=range(12),
)
def test_other_syntax_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        parse_expression(text)


@pytest.mark.parametrize("option", [("--sigma", "sd"), ("--weights", "1 / sd^2")])
def test_weights(run, option):
    found = run(*LINE, *option, "--absolute-sigma", data=TABLE)
    estimates, covariance = np.polyfit(X, Y, 1, w=1 / (1 + X), cov="unscaled")
    assert list(found.rows[0]) == [
        "lambda",
        "lambda_stderr",
        "b",
        "b_stderr",
        "sse",
        "dof",
        "status",
        "misfit",
    ]
    assert_allclose(found.column("lambda") + found.column("b"), estimates)
    assert_allclose(found.column("b_stderr"), covariance[1, 1] ** 0.5)


def test_loss_bounds_and_fixed(run):
    options = ["--loss", "huber", "--f-scale", 0.5, "--fixed", "b=1"]
    expected = scipy.optimize.least_squares(lambda a: a * X + 1 - Y, 1, loss="huber", f_scale=0.5)
    assert_allclose(run(*LINE, *options, data=TABLE).column("lambda"), expected.x, rtol=1e-5)
    bounded = run(*LINE, "--bounds", "lambda=:2")
    assert bounded.column("lambda") == [2] and "On a bound" in bounded.err


def test_starts_find_what_one_start_misses(run):
    data = "t,y\n" + "".join(f"{t},{np.sin(7 * t)}\n" for t in np.linspace(0, 3, 40))
    call = ("fit", "data", "y ~ sin(w*t)", "--bounds", "w=0:10")
    assert run(*call, data=data).column("w") == pytest.approx([7])
    call += ("--start", "w=1")
    missed = run(*call)
    assert missed.column("w") != pytest.approx([7]) and "--starts auto" in missed.err
    assert run(*call, "--starts", "auto").column("w") == pytest.approx([7])
    assert run(*call, "--starts", 30, "--seed", 1).column("w") == pytest.approx([7])


def test_a_wide_table_with_a_failure_and_labels_that_a_spreadsheet_would_run(run):
    data = "x,=A1,-5,empty,\n1,2,3,,\n2,4,6,,\n3,6,9,,\n"
    found = run("fit", "data", "y ~ a*x", "--wide", "--plot", "worst.png", data=data)
    assert found.code == 1 and "('empty'): Too few points" in found.err
    assert [row["curve"] for row in found.rows] == ["'=A1", "-5", "empty"]
    assert [row["status"] for row in found.rows] == ["converged", "converged", "too_few_points"]
    assert_allclose(found.column("a")[:2], [2, 3])
    assert Path("worst.png").read_bytes().startswith(b"\x89PNG")


def test_in_a_wide_table_a_parameter_is_no_curve_and_an_index_is_none_either(run):
    found = run("fit", "data", "y ~ a*t", "--wide", data=",t,A,B\n0,1,2,3\n1,2,4,6\n")
    assert found.column("a") == pytest.approx([2, 3]) and "column 1" in found.err


def test_two_labels_and_a_shared_parameter(run):
    data = "p,q,x,y\n" + "".join(
        f"{p},{q},{x},{p * x + 4}\n" for x in (1, 2) for p in (1, 2) for q in "ab"
    )
    found = run("fit", "data", "y ~ a*x + b", "--by", "p,q", "--shared", "b", data=data)
    assert [row["p"] + row["q"] for row in found.rows] == ["1a", "1b", "2a", "2b"]
    assert_allclose([found.column("a"), found.column("b")], [[1, 1, 2, 2], [4] * 4])
    assert found.column("dof") == [3] * 4


def test_each_kind_of_output(run, monkeypatch):
    slope = pytest.approx(np.polyfit(X, Y, 1)[0])
    for name in ("fit.csv", "fit.json", "fit.parquet"):
        assert run(*LINE, "-o", name, data=TABLE)[:2] == (0, "")
    assert json.loads(Path("fit.json").read_text())[0]["lambda"] == slope
    assert (
        pl.read_csv("fit.csv")["lambda"][0] == pl.read_parquet("fit.parquet")["lambda"][0] == slope
    )
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = run(*LINE, "--plot", "fit.svg").out
    assert "4.72286" in shown and "," not in shown and "<svg" in Path("fit.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["conc ~ a * time"], "Did you mean `time (s)`?"),
        (["cnoc ~ a * sd"], "Did you mean conc?"),
        (["sd ~ a * conc / (k + cocn)"], "Did you mean conc?"),
        (["conc ~ a * t"], "uses no column"),
        (["conc ~ sd"], "no parameter"),
        (["conc = a * sd"], "response ~ model"),
        (["conc ~ Vm * sd", "--start", "Vmax=1"], "--start names 'Vmax'"),
        (["conc ~ a * sd", "--start", "a=one"], "--start takes"),
        (["conc ~ a * sd", "--start", "sd=1"], "sd is a column"),
        (["conc ~ a * sd", "--bounds", "a=2:1"], "lower first"),
        (["conc ~ a * sd", "--by", "well"], "no column 'well'"),
        (["conc ~ a * sd", "--f-scale", "2"], "robust"),
        (["conc ~ a * sd", "--sheet", "1"], "no meaning"),
        (["conc ~ a * sd", "-o", "fits.txt"], ".parquet"),
        (["conc ~ a * sd", "-o", "nowhere/fits.csv"], "no folder"),
        (["conc ~ a * sd", "--strat", "a=1"], "--start"),
    ],
)
def test_a_bad_call_says_what_to_do(run, arguments, words):
    refused = run("fit", "data", *arguments, data=TABLE)
    assert refused.code == 2 and not refused.out and words in refused.err


def test_the_data_are_never_overwritten(run):
    Path("a.csv").write_text(TABLE)
    assert run("fit", "a.csv", "conc ~ a * sd", "-o", "./a.csv").code == 2
    assert Path("a.csv").read_text() == TABLE


def test_search(run):
    himmelblau = "(x^2 + y - 11)^2 + (x + y^2 - 7)^2"
    found = run("search", himmelblau, "--bounds", "x=-5:5,y=-5:5", "--plot", "map.png")
    assert found.code == 0 and "4 optima" in found.err and Path("map.png").exists()
    assert_allclose(sorted(found.column("x")), [-3.779310, -2.805118, 3, 3.584428], atol=1e-6)
    top = run("search", "-(x-1)^2", "--bounds", "x=-5:5", "--maximize", "--starts", 8)
    assert (top.column("x"), top.column("hits")) == ([pytest.approx(1)], [8])
    assert "--bounds y=" in run("search", himmelblau, "--bounds", "x=0:1").err
    assert run("search", "log(x)", "--bounds", "x=-2:-1", "--starts", 8).code == 1


def test_without_its_extra_it_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "click", None)
    refused = run("--help")
    assert refused.code == 2 and 'pip install ".[cli]"' in refused.err


DECAY = "t,y\n" + "".join(f"{t},{3 * 0.5**t + 0.01 * (-1) ** t}\n" for t in range(6))


def test_derived_columns(run):
    formulas = ("--derive", "half=log(2)/k", "--derive", "twice = 2*half")
    found = run("fit", "data", "y ~ a*exp(-k*t)", *formulas, data=DECAY)
    (k,), (error,) = found.column("k"), found.column("k_stderr")
    assert found.column("twice") == pytest.approx([2 * np.log(2) / k])
    assert found.column("half_stderr") == pytest.approx([np.log(2) * error / k**2])
    wrong = run("fit", "data", "y ~ a*exp(-k*t)", "--derive", "half=log(2)/kk")
    assert wrong.code == 2 and "Did you mean 'k'" in wrong.err


def test_messages_that_name_their_causes(run):
    units = run("fit", "data", "y ~ a*t", data=DECAY.replace("y\n", "y\ns,mV\n"))
    assert units.code == 2 and "row of units" in units.err and "--skip 2" in units.err
    rows = ["control,1,1", "control,inf,2", "CONTROL,1,NA", "\uff43ontrol,1,1", "\uff43ontrol,2,2"]
    found = run("fit", "data", "y ~ a*t", "--by", "g", data="\n".join(["g,t,y", *rows]))
    assert "'control' and 'CONTROL' and '\uff43ontrol'" in found.err
    assert "('control'): The predictor 't' holds inf" in found.err
    assert found.column("dof")[1] == 0


def test_a_distribution_stands_for_a_formula(run):
    file = Path(__file__).parents[2] / "examples" / "wind.csv"
    found = run("fit", file, "wind ~ genextreme", "--by", "station", "--plot", "wind.png")
    wind = pl.read_csv(file).filter(station=found.rows[0]["station"])["wind"].drop_nulls()
    expected = scipy.stats.genextreme.fit(wind, 0, loc=30, scale=5)
    assert found.code == 0 and Path("wind.png").exists()
    assert_allclose([found.column(name)[0] for name in ("c", "loc", "scale")], expected, 2e-3)
    assert "Did you mean genextreme" in run("fit", file, "wind ~ gev").err


def test_a_quantile_of_a_column(run):
    data = "x,y\n" + "".join(f"1,{y}\n" for y in (1, 2, 4, 8, 90))
    found = run("fit", "data", "y ~ a * x", "--loss", "quantile", "--quantile", 0.7, data=data)
    assert_allclose(found.column("a"), 8, 1e-6)
