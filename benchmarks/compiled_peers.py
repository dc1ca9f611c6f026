"""The peers that have to be built first: TinySolver, dlib, NLopt, and our earlier commits."""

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
def _built(source: str, needs: str, *libraries: str) -> ctypes.CDLL | None:
    part, library = f"{_folder.name}/{source}.o", f"{_folder.name}/{source}.so"
    # Linked with -ffast-math, it would change the floating-point mode of the whole process.
    commands = (
        ["g++", *FLAGS, "-I/usr/include/eigen3", "-c", str(_HERE / source), "-o", part],
        ["g++", "-shared", "-fopenmp", part, *libraries, "-o", library],
    )
    try:
        for command in commands:
            subprocess.run(command, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"{source} is skipped: it needs g++ and {needs}.", file=sys.stderr)
        return None
    return ctypes.CDLL(library)


def _solver(
    library: ctypes.CDLL, name: str, starts: np.ndarray, *data: np.ndarray
) -> Callable[[], np.ndarray]:
    arrays = [np.ctypeslib.ndpointer(np.float64, flags="C")] * (len(data) + 1)
    solve_all = ctypes.CFUNCTYPE(None, *arrays, ctypes.c_int64)(
        ctypes.c_void_p.in_dll(library, name).value
    )

    def solve() -> np.ndarray:
        solve_all(*data, found := starts.copy(), len(found))
        return found

    return solve


def tiny_solver(name: str, work: Curves | Starts) -> Callable[[], np.ndarray] | None:
    if isinstance(work, Starts) or not (library := _built("tiny_solver.cc", "libceres-dev")):
        return None
    x = np.ascontiguousarray(np.log(work.x) if name == "power" else work.x)
    return _solver(library, f"tiny_{name}", work.p0, x, work.y)


def local_search(peer: str, name: str, work: Starts) -> Callable[[], np.ndarray] | None:
    """`peer` is "dlib" or "nlopt"."""
    library = _built("local_searches.cc", "libdlib-dev and libnlopt-dev", "-ldlib", "-lnlopt")
    return library and _solver(library, f"{peer}_{name}", work.x0)
