"""What NVIDIA's assembler makes of a kernel."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

CARDS = "sm_75", "sm_80", "sm_90"


class Resources(NamedTuple):
    stack: int  # bytes, with the spills
    spills: int
    registers: int


def ptxas():
    wheels = importlib.util.find_spec("nvidia")
    roots = wheels.submodule_search_locations if wheels else ()
    folders = [folder for root in roots for folder in Path(root).glob("*/bin")]
    found = shutil.which("ptxas", path=os.pathsep.join([*map(str, folders), os.environ["PATH"]]))
    assert found, "ptxas was not found. `make test-cuda` installs it."
    return found


def resources(ptx, card):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas(), "-v", f"-arch={card}", "kernel.ptx"]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    counts = re.search(
        r"(\d+) bytes stack frame, (\d+) bytes spill.*?Used (\d+)", done.stderr, re.S
    )
    return Resources(*map(int, counts.groups()))
