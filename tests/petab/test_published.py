"""The format's own suite, and published models, against the solutions that come with them."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.engine.native.differential import run
from tests.science.comparing import assert_close, in_jax, slopes_in_python, with_slopes

# Liu's is AMICI's, once the initial assignment that its conditions override is taken out.
NOMINAL = {"Boehm": 138.222, "Bruno": -46.688, "Crauste": 190.964, "Sneyd": -319.792}
NOMINAL |= {"Brannmark": 141.889, "Fujita": -53.084, "Liu": 723.357}


def slow_but(values, *quick):
    return [pytest.param(v, marks=() if v in quick else pytest.mark.random) for v in values]


def published(data_folder, name):
    return jl.petab.load(next(data_folder.glob(f"petab/models/{name}*/*.yaml")))


@pytest.mark.parametrize("case", slow_but(range(1, 21), 7, 18))
def test_the_suite(data_folder, case):
    folder = data_folder / "petab" / "suite" / f"{case:04}"
    problem = jl.petab.load(folder / f"_{case:04}.yaml")
    solution = yaml.safe_load((folder / f"_{case:04}_solution.yaml").read_text())
    assert problem.nll(problem.nominal) == pytest.approx(-solution["llh"], abs=1e-6)
    expected = pd.read_csv(folder / "_simulations.tsv", sep="\t")
    pd.testing.assert_frame_equal(problem.simulate(problem.nominal), expected, False, atol=1e-6)


@pytest.mark.parametrize("name", slow_but(NOMINAL, "Brannmark"))
def test_the_nominal_values(data_folder, name):
    problem = published(data_folder, name)
    assert problem.nll(problem.nominal) == pytest.approx(NOMINAL[name], abs=0.002)


@pytest.mark.random
@pytest.mark.parametrize("name", ["Boehm", "Bruno", "Sneyd", "Liu"])
def test_a_search_reaches_the_published_fit(data_folder, name):
    found = published(data_folder, name).multistart(128)
    assert found.fun[0] == pytest.approx(NOMINAL[name], abs=0.01) and found.hits[0] > 2


@pytest.mark.random
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["Boehm", "Bruno", "Crauste", "Sneyd"])
def test_wild_points_against_lsoda(data_folder, name):
    path = data_folder / "petab" / "typed" / f"{name.lower()}.py"
    typed = importlib.util.module_from_spec(
        spec := importlib.util.spec_from_file_location(name, path)
    )
    spec.loader.exec_module(typed)
    points, simulated = typed.starts(12), lambda x: typed.sim(x)[0]
    values, slopes = run(with_slopes(in_jax(simulated)), points)
    from_petab = run(published(data_folder, name).nll, points)[0]
    typed.TOL = {"rtol": 1e-12, "atol": 1e-16, "mxstep": 10**5}
    finite = np.flatnonzero(np.isfinite(values).all(axis=1))
    assert len(finite) >= (6 if name == "Crauste" else 12)  # whose pathogen may blow up
    for k in finite:
        size = np.abs(expected := simulated(points[k])).max()
        assert_allclose(values[k], expected, 0, 1e-5 * size + 1e-9)
        assert_allclose(
            slopes[k], slopes_in_python(simulated, points[[k]], 1e-3)[0], 0, 1e-4 * size + 1e-8
        )
    assert_close(
        from_petab[finite] / [typed.nll(x) for x in points[finite]], np.ones(len(finite)), 1e-5
    )
