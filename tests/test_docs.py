"""The code in the manual and in examples/ runs."""

import re
import runpy
from pathlib import Path

import pytest

import jaxopt_lite as jl

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = {
    "demo": "896.7191",
    "oxygen_plant": "cost 181.2308",
    "clusters": "energy -12.53487",
    "many_networks": "after L-BFGS",
    "tune_regularisation": "weight",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert capsys.readouterr().out or names["popt"] == pytest.approx([2, 0.7])


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert EXAMPLES[name] in capsys.readouterr().out


def test_every_status_is_documented():
    text = (ROOT / "docs" / "statuses.md").read_text()
    assert all(
        f"| {status.value} | `{status.name}` |" in text and status.message for status in jl.Status
    )
