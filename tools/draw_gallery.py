"""Draw the pictures of the gallery and the README: `python tools/draw_gallery.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs" / "gallery.md")
TARGET = ROOT / "docs" / "gallery"


def shrink(source: Path, target: Path) -> None:
    """Copy a picture with a palette of 256 colours, which makes it much smaller."""
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(target, optimize=True)


def draw() -> None:
    plt.switch_backend("agg")
    plt.rcdefaults()  # a personal matplotlibrc must not change the manual
    TARGET.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        text = "".join(page.read_text("utf-8") for page in PAGES)
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, {})  # no names are shared, so each example has to stand alone
            plt.close("all")
        for picture in Path(folder).glob("*.png"):
            shrink(picture, TARGET / picture.name)


if __name__ == "__main__":
    draw()
