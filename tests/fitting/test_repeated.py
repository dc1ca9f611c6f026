"""A small call that has a precedent gives what the long way gives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxopt_lite as jl
from jaxopt_lite.fitting import repeated, setup

X = np.linspace(0, 4, 12)
CURVES = np.random.default_rng(0).normal(3 * np.exp(-X), 0.02, (4, 12))


def decay(t, a, k):
    return a * np.exp(-k * t)


@pytest.fixture
def long_ways(monkeypatch):
    calls, read = [], setup.Setup.read
    monkeypatch.setattr(repeated, "_precedents", {})
    monkeypatch.setattr(setup.Setup, "read", lambda *a: calls.append(1) or read(*a))
    return calls


@pytest.mark.parametrize(
    "options", [{}, {"sigma": 1 + X, "bounds": (0, 9), "absolute_sigma": True}]
)
def test_a_loop_over_reused_buffers(long_ways, options):
    x, y, fits = X.copy(), X.copy(), []
    for k, curve in enumerate(CURVES):
        x[:], y[:] = (k + 1) * X, curve
        fits.append(jl.curve_fit(decay, x, y, [2, 1 / (k + 1)], **options))
    assert len(long_ways) == 1
    for k, (fit, curve) in enumerate(zip(fits, CURVES)):
        arguments = decay, (k + 1) * X, curve, [2, 1 / (k + 1)]
        best, covariance = optimize.curve_fit(*arguments, **options)
        assert_allclose(fit.x, best, 1e-6)
        assert_allclose(fit.covariance, covariance, 1e-4)
        repeated._precedents.clear()
        alone = jl.curve_fit(*arguments, **options)
        assert_array_equal(fit.x, alone.x)
        assert str(fit) == str(alone) and fit.r_squared == alone.r_squared
        assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(X), alone.predict(X))


def test_anything_unusual_takes_the_long_way(long_ways):
    def fit(x=X, y=CURVES[0], p0=(2, 1), sigma=1 + X):
        return jl.curve_fit(decay, x, y, p0, sigma=sigma, bounds=(0, 9))

    first, gap = fit(), np.where(X == 0, np.nan, 1)
    assert fit(y=gap * CURVES[0]).dof == fit(x=gap * X).dof == first.dof - 1
    assert fit(sigma=np.where(X == 0, np.inf, 1)).dof == first.dof - 1
    assert_allclose(fit(p0=(20, 1)).x, first.x, 1e-6)
    assert not fit(sigma=X - 1).success
    assert len(long_ways) == 6
