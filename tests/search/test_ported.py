"""SciPy's global solvers by their import. `benchmarks.scipy_tests` runs SciPy's own tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxopt_lite as jl

BOX = [(-4, 5)] * 2


def ripples(x, centre=1.0):
    return np.sum((x - centre) ** 2 - 3 * np.cos(4 * (x - centre)), axis=0)


@pytest.mark.parametrize("name", ["differential_evolution", "dual_annealing", "basinhopping"])
def test_it_finds_the_lowest_point_with_about_scipys_effort(name):
    where = [4.0, -3] if name == "basinhopping" else BOX
    options = {"stepsize": 2} if name == "basinhopping" else {}
    ours, theirs = (getattr(m, name)(ripples, where, rng=1, **options) for m in (jl, optimize))
    assert isinstance(ours, optimize.OptimizeResult) and ours.success
    assert_allclose(ours.x, 1, atol=1e-6)
    assert 0.5 < ours.nit / theirs.nit < 2


@pytest.mark.random
@pytest.mark.parametrize(
    "strategy", ["best1exp", "rand2bin", "randtobest1bin", "currenttobest1exp"]
)
def test_a_strategy_takes_as_many_generations_as_in_scipy(strategy):
    def generations(module):
        options = {
            "strategy": strategy,
            "polish": False,
            "vectorized": True,
            "updating": "deferred",
        }
        bowl = lambda x: 1e-6 + np.sum(x**2, axis=0)
        return [
            module.differential_evolution(bowl, BOX * 2, rng=k, **options).nit for k in range(6)
        ]

    assert np.mean(generations(jl)) == pytest.approx(np.mean(generations(optimize)), rel=0.2)


@pytest.mark.random
def test_callbacks_limits_and_constraints():
    heard = []
    found = jl.differential_evolution(
        ripples,
        BOX,
        callback=lambda intermediate_result: heard.append(0) or len(heard) == 3,
        seed=0,
    )
    assert (found.nit, found.success) == (3, False)
    found = jl.dual_annealing(ripples, BOX, (2.0,), maxfun=100, no_local_search=True, seed=0)
    assert (found.nfev, found.success) == (100, False)
    disc = optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 2)
    found = jl.differential_evolution(lambda x: x[0] + x[1], BOX, constraints=disc, seed=0)
    assert found.success and disc.fun(found.x) <= 2
    assert_allclose(found.x, -1, atol=1e-7)


@pytest.mark.random
def test_the_function_of_scipys_manual_is_compiled():
    found = jl.minimize(optimize.rosen, [1.3, 0.7, 0.8])
    assert found.backend == "native"
    assert_allclose(found.x, 1)


@pytest.mark.parametrize("option", [{"workers": 2}, {"strategy": print}, {"polish": print}])
def test_what_cannot_mean_the_same_is_refused_by_name(option):
    with pytest.raises(TypeError, match=f"'{next(iter(option))}' is not available"):
        jl.differential_evolution(ripples, BOX, **option)
