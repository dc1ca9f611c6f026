"""The code in the manual and in examples/ runs."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxopt_lite as jl
from jaxopt_lite.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```" in page.read_text()
]
# These make the environment in which the tests run, or run them.
SETTING_UP = ('pip install ".[all]"', "make demo", "make test")
EXAMPLES = {
    "demo": "896.7191",
    "oxygen_plant": "cost 181.2308",
    "clusters": "energy -12.53487",
    "many_networks": "after L-BFGS",
    "train_through_fits": "0.02 with learnt ones",
    "tune_regularisation": "weight",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    plt.switch_backend("agg")
    names = {}
    for language, block in re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.DOTALL):
        assert language in ("python", "sh")
        if language == "python":
            exec(block, names)
            continue
        for line in block.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert main(arguments) == 0 if program == "jaxopt-lite" else line.startswith(SETTING_UP)
    plt.close("all")
    assert capfd.readouterr().out or names["popt"] == pytest.approx([2, 0.7])


@pytest.mark.parametrize("name", ["write_reference.py", "write_native_table.py"])
def test_the_written_pages_are_those_of_the_code(name):
    tool = runpy.run_path(str(ROOT / "tools" / name))
    assert tool["TARGET"].read_text() == tool["page"](), f"run tools/{name}"


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert EXAMPLES[name] in capsys.readouterr().out


def test_every_status_is_documented():
    text = (ROOT / "docs" / "statuses.md").read_text()
    assert all(
        f"| {status.value} | `{status.name}` |" in text and status.message for status in jl.Status
    )
