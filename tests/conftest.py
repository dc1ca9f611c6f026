import json
import os
from pathlib import Path

import pytest

from jaxopt_lite.batches import watch
from tests.cases import compile_quickly

DATA = Path(__file__).parents[2] / "shared" / "data"

compile_quickly()
os.environ["JAXOPT_LITE_CACHE"] = "off"


def pytest_itemcollected(item):
    """XLA compiles a hard case several times as long as native code does, to show the same."""
    is_hard = item.path.name.startswith("test_hard_") and "backend" in item.fixturenames
    if is_hard and item.callspec.params["backend"] == "xla":
        item.add_marker("random")


@pytest.fixture(params=["native", "xla"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        pytest.skip("the reference data are not part of the project, and are not beside it")
    return DATA


@pytest.fixture(scope="session")
def real_references(data_folder):
    return json.loads((data_folder / "real" / "reference.json").read_text())


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one for each program that is traced in order to be compiled."""
    from jaxopt_lite.engine.program import Stages

    seen, trace = [], Stages.trace
    monkeypatch.setattr(
        Stages, "trace", lambda signature: seen.append(signature) or trace(signature)
    )
    return seen


@pytest.fixture(autouse=True)
def _no_warning_on_a_slow_machine(monkeypatch):
    monkeypatch.setattr(watch, "_LONG_SECONDS", float("inf"))


@pytest.fixture(autouse=True)
def _kernels_of_this_run(request, monkeypatch, tmp_path_factory):
    """Tests share their kernels, but for those that change the compiler or count compilations."""
    is_apart = "engine" in request.path.parts[-3:] or request.path.name == "test_between_calls.py"
    if not is_apart and "compilations" not in request.fixturenames:
        own = tmp_path_factory.getbasetemp()
        run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
        monkeypatch.setenv("JAXOPT_LITE_CACHE", str(run / "kernels"))
