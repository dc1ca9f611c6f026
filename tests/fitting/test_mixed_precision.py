"""The default fit, with its first steps in float32, against SciPy and the plain method."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from benchmarks.sweep import comb
from benchmarks.workloads import WORKLOADS
from tests.cases import TIGHT, TIMES, decay, decays


def assert_as_scipy(work, rows):
    fit = jl.curve_fit(lambda x, *p: work.model(jnp, x, *p), work.x, work.y, work.p0)
    assert fit.success.all() and fit.backend == "native"
    for row in rows:
        popt, pcov = scipy.optimize.curve_fit(
            lambda x, *p: work.model(np, x, *p), work.x, work.y[row], fit.x[row] * 1.01, **TIGHT
        )
        errors = np.sqrt(np.diag(pcov))
        assert_allclose((fit.x[row] - popt) / errors, 0, atol=1e-4)
        assert_allclose((fit.covariance[row] - pcov) / np.outer(errors, errors), 0, atol=1e-4)


@pytest.mark.parametrize("name", ["gauss", "kinetics", "power"])
def test_estimates_and_covariances(name):
    assert_as_scipy(WORKLOADS[name](40), range(0, 40, 8))


@pytest.mark.parametrize("parameters", [14, 70])
def test_many_parameters(parameters):
    assert_as_scipy(comb(parameters, 5), [4])


@pytest.mark.parametrize(("size", "offset"), [(1e-60, 0), (1e60, 0), (1, 1e9)])
def test_what_float32_cannot_hold(size, offset):
    fit = jl.curve_fit(
        lambda t, a, tau, start: decay(t - start, a, tau),
        TIMES + offset,
        size * decays(3, noise=0),
        [2 * size, 1, offset],
        fixed={"start": offset},
    )
    assert fit.success.all()
    assert_allclose(fit.x[:, :2], [[3 * size, 2]] * 3, rtol=1e-6)


def test_bits_do_not_depend_on_the_place_in_a_block():
    y = decays(2500)
    whole, part = (jl.curve_fit(decay, TIMES, y[rows], [1, 1]) for rows in np.s_[:, :1000:-3])
    assert_array_equal(whole.x[:1000:-3], part.x)
    assert_array_equal(whole.covariance[:1000:-3], part.covariance)


@pytest.mark.parametrize("most", [1, 3, 7, 9])
def test_limits_count_the_steps_in_float32(most):
    fit = jl.curve_fit(decay, TIMES, decays(9), [1, 0.2], stop=jl.Stop(max_evals=most))
    assert fit.nfev.max() <= most
