"""The gallery's examples and pictures belong together. test_docs.py runs the examples."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "gallery.md").read_text("utf-8")
EXAMPLES = PAGE.split("\n## ")[1:]


def shown(text):
    return re.findall(r"!\[[^\]]+\]\(gallery/([^)]+)\)", text)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.splitlines()[0])
def test_an_example_shows_the_picture_that_it_saves(example):
    saved = re.findall(r'\.savefig\("([^"]+)"\)\n```', example)
    assert len(saved) == example.count("```python") == 1
    assert shown(example) == saved
    assert (DOCS / "gallery" / saved[0]).is_file(), "run tools/draw_gallery.py"


def test_every_picture_is_shown_once():
    readme = (DOCS.parent / "README.md").read_text("utf-8").replace("(docs/", "(")
    assert sorted(path.name for path in DOCS.glob("gallery/*.png")) == sorted(shown(PAGE + readme))
