"""The peers that have to be built first: Ceres's TinySolver, and any earlier commit of ours."""

import ctypes
import functools
import importlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np

from .workloads import Curves, Starts

_HERE = Path(__file__).parent
FLAGS = ["-std=c++17", "-O3", "-march=native", "-ffast-math", "-fopenmp", "-DNDEBUG", "-fPIC"]
_folder = tempfile.TemporaryDirectory()


@functools.cache
def baseline() -> ModuleType | None:
    """The commit in the variable BASELINE, under another name, so that both are timed in turns."""
    if not (commit := os.environ.get("BASELINE")):
        return None
    command = ["git", "archive", "--prefix=baseline/", f"{commit}:jaxopt_lite"]
    archive = subprocess.run(command, cwd=_HERE.parent, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(_folder.name, filter="data")
    sys.path.append(_folder.name)
    return importlib.import_module("baseline")


@functools.cache
def _ceres() -> ctypes.CDLL | None:
    part, library = f"{_folder.name}/tiny.o", f"{_folder.name}/tiny.so"
    # Linked with -ffast-math, it would change the floating-point mode of the whole process.
    commands = (
        ["g++", *FLAGS, "-I/usr/include/eigen3", "-c", str(_HERE / "tiny_solver.cc"), "-o", part],
        ["g++", "-shared", "-fopenmp", part, "-o", library],
    )
    try:
        for command in commands:
            subprocess.run(command, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print("TinySolver is skipped: it needs g++ and Ceres (libceres-dev).", file=sys.stderr)
        return None
    return ctypes.CDLL(library)


def tiny_solver(name: str, work: Curves | Starts) -> Callable[[], np.ndarray] | None:
    if isinstance(work, Starts) or (library := _ceres()) is None:
        return None
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    fit_all = ctypes.CFUNCTYPE(None, array, array, array, ctypes.c_int64)(
        ctypes.c_void_p.in_dll(library, f"tiny_{name}").value
    )
    x = np.ascontiguousarray(np.log(work.x) if name == "power" else work.x)

    def solve() -> np.ndarray:
        fit_all(x, work.y, found := work.p0.copy(), len(found))
        return found

    return solve
