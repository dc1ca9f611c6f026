"""SciPy's own tests, with our solvers in place of its own: `python -m benchmarks.scipy_tests`.

They run from the installed SciPy, and need pytest. Only the tests that call one of our
solvers count. `--failures` lists the others, each with the first line of its error.
"""

import argparse
import collections
import contextlib
import importlib.util
import io
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

import jaxopt_lite as jl

SUITES = ("test_minpack.py::TestCurveFit", "test_least_squares.py", "test_slsqp.py")
SUITES += ("test__differential_evolution.py", "test__basinhopping.py", "test__dual_annealing.py")
SOLVERS = "curve_fit least_squares minimize differential_evolution basinhopping dual_annealing"


class Substitution:
    """A plugin of pytest's."""

    def __init__(self) -> None:
        self.errors: dict[str, str | None] = {}  # of each test that called us
        self._test = ""

    def _noted(self, solver: Callable[..., Any]) -> Callable[..., Any]:
        def called(*args: Any, **named: Any) -> Any:
            self.errors.setdefault(self._test, None)
            return solver(*args, **named)

        return called

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item: Any) -> Iterator[None]:
        self._test = item.path.name + "::" + item.nodeid.partition("::")[2]
        with pytest.MonkeyPatch.context() as patch:
            for name in SOLVERS.split():
                patch.setattr(item.module, name, self._noted(getattr(jl, name)), raising=False)
            try:
                return (yield)
            except BaseException as error:
                if self._test in self.errors:
                    first = " ".join(str(error).split())[:150]
                    self.errors[self._test] = f"{type(error).__name__}: {first}"
                raise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--failures", action="store_true")
    parser.add_argument("-k", default="", help="only the tests whose names match, as in pytest")
    parser.add_argument("suites", nargs="*", default=SUITES, help="files of SciPy's tests")
    options, plugin = parser.parse_args(), Substitution()
    folder = Path(importlib.util.find_spec("scipy.optimize.tests").origin).parent
    with tempfile.TemporaryDirectory() as empty, contextlib.redirect_stdout(io.StringIO()):
        settings = Path(empty, "pytest.ini")  # ours would turn warnings into errors
        settings.touch()
        flags = ["-c", str(settings), "-p", "no:cacheprovider", "--tb=no", "-k", options.k]
        # Within SciPy's own package, their functions would be taken for part of its library.
        for suite in options.suites:
            shutil.copy(folder / suite.partition(":")[0], empty)
        pytest.main([*flags, *(f"{empty}/{suite}" for suite in options.suites)], [plugin])
    tried, passed = collections.Counter(), collections.Counter()
    for test, error in plugin.errors.items():
        for key in (test.partition(":")[0], "all"):
            tried[key] += 1
            passed[key] += error is None
        if error and options.failures:
            print(f"{test}: {error}")
    for key in sorted(tried, key="all".__eq__):
        print(f"{key}: {passed[key]} of {tried[key]} pass")


if __name__ == "__main__":
    main()
