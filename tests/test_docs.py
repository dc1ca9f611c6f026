"""The code in the manual and in examples/ runs, and prints what it is said to."""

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


NUMBER = r"([-+]?\d+(?:,\d{3})*\.?\d*(?:e[-+]?\d+)?)"
# The last digits of a processor decide these.
COUNTS = r"\d+ +(?=steps|hits)|(?<=nit:) *\d+|(?<=nfev:) *\d+"


def words_and_numbers(text):
    parts = re.split(NUMBER, re.sub(COUNTS, "", text))
    return "".join("#".join(parts[::2]).split()), [float(n.replace(",", "")) for n in parts[1::2]]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.random] * (p.stem == "gallery")) for p in PAGES],
)
def test_pages(page, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    plt.switch_backend("agg")
    names, pattern = {}, r"```(\w*)\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    for language, block, shown in re.findall(pattern, page.read_text(), re.DOTALL):
        assert language in ("python", "sh")
        if language == "python":
            capfd.readouterr()
            exec(block, names)
            found, expected = map(words_and_numbers, (capfd.readouterr().out, shown))
            assert found[0] == expected[0]
            assert found[1] == pytest.approx(expected[1], rel=1e-3, abs=1e-9)
            continue
        for line in block.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert main(arguments) == 0 if program == "jaxopt-lite" else line.startswith(SETTING_UP)
    plt.close("all")


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            headings = re.findall("^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in anchors, f"{page.name}: {name}#{anchor}"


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
