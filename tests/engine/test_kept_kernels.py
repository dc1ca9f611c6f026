"""The folder of compiled kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.engine import backends
from jaxopt_lite.engine.native import compiler
from jaxopt_lite.host import cache_folder

X = np.linspace(0, 2, 6)
KEY = "ab" * 32


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXOPT_LITE_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def compiles(monkeypatch):
    """Whether a fit that this process has forgotten has to be compiled."""
    made, compile_image = [], compiler.compile_image
    monkeypatch.setattr(compiler, "compile_image", lambda *a: made.append(1) or compile_image(*a))

    def run(power=2):
        backends._cache.clear()
        made.clear()
        fit = jl.curve_fit(lambda x, a: a * x**power, X, 3 * X**power, [1], method="lm")
        assert_allclose(fit.x, [3])
        return bool(made)

    return run


def test_a_second_run_of_a_script_compiles_nothing(folder):
    script = """
import sys, numpy as np, jaxopt_lite as jl
x = np.linspace(0, 2, 9)
print(jl.curve_fit(lambda x, k: np.exp(-k * x), x, np.exp(-x / 2), [1]).x.round(6))
print("jaxopt_lite.engine.native.compiler" in sys.modules)
"""
    runs = [subprocess.check_output([sys.executable, "-c", script], text=True) for _ in range(2)]
    assert [run.split() for run in runs] == [["[0.5]", "True"], ["[0.5]", "False"]]
    assert folder.stat().st_mode & 0o077 == 0
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}


def test_a_damaged_or_foreign_file_costs_a_compilation(folder, compiles):
    assert compiles() and not compiles()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    assert compiles(power=3)
    (other,) = set(folder.iterdir()) - {path}
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for content in (b"", whole[:-1], flipped, other.read_bytes()):
        path.write_bytes(content)
        assert compiles()
    assert not compiles()
    path.chmod(0o666)
    assert compiles()


def test_a_folder_that_cannot_be_used_costs_a_compilation(folder, compiles):
    folder.write_text("a file")
    assert compiles() and compiles()
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)
    assert compiles() and not list(folder.iterdir())


def test_it_can_be_turned_off(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for word in ("off", "0", ""):
        monkeypatch.setenv("JAXOPT_LITE_CACHE", word)
        cache_folder.write(KEY, b"code")
        assert cache_folder.read(KEY) is None and not list(tmp_path.iterdir())


def test_the_least_recently_used_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 3500)
    keys = [f"{k:064x}" for k in range(4)]
    for age, key in enumerate(keys[:3]):
        cache_folder.write(key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    (folder / "notes.kernel").write_bytes(bytes(9000))
    assert cache_folder.read(keys[0]) == bytes(1000)
    cache_folder.write(keys[3], bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {keys[0], *keys[2:], "notes"}
