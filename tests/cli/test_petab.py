"""The command `petab`."""

import io
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxopt_lite as jl
from jaxopt_lite.cli import main


def test_it_writes_a_table_that_the_problem_can_read(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(__file__).parents[2] / "examples" / "enzyme", ".", dirs_exist_ok=True)
    table = pd.read_csv("parameters.tsv", sep="\t").assign(parameterName="=A1")
    table.to_csv("parameters.tsv", sep="\t", index=False)
    Path("problem_fitted.tsv").write_text("an earlier run")
    assert main(["petab", "problem.yaml", "-o", "parameters.tsv"]) == 2
    assert "would overwrite" in capfd.readouterr().err

    assert main(["petab", "problem.yaml", "--starts", "20", "--intervals"]) == 0
    best = pd.read_csv(io.StringIO(capfd.readouterr().out)).iloc[0]
    written = pd.read_csv("problem_fitted_2.tsv", sep="\t")
    assert (
        (written.lower95 < written.nominalValue) & (written.nominalValue < written.upper95)
    ).all()
    assert set(written.parameterName) == {"'=A1"}
    shutil.move("problem_fitted_2.tsv", "parameters.tsv")
    again = jl.petab.load("problem.yaml")
    assert again.nominal == pytest.approx(best[again.names].tolist())
    assert written.nominalValue.tolist() == pytest.approx(table.nominalValue.tolist(), rel=0.3)
