"""Quantiles, errors in the predictors, and a variance for each output."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import QuantileRegressor

import jaxopt_lite as jl

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 5, 31)


def line(t, a, b):
    return a + b * t


@pytest.mark.parametrize("options", [{"loss": "absolute"}, {"loss": "quantile", "quantile": 0.8}])
def test_quantiles_are_as_low_as_by_linear_programming(options):
    y, q = line(T, 1, 2) + RANDOM.standard_t(3, (10, 31)), options.get("quantile", 0.5)
    fit = jl.curve_fit(line, T, y, [0, 0], **options)
    theirs = [QuantileRegressor(quantile=q, alpha=0).fit(T[:, None], own) for own in y]
    rests = y - np.array([fit.predict(T), [each.predict(T[:, None]) for each in theirs]])
    assert fit.success.all()
    assert_allclose(*np.sum(rests * (q - (rests < 0)), axis=2), 1e-8)


def test_a_quantile_beyond_the_data_has_no_errors():
    fit = jl.curve_fit(line, T, RANDOM.normal(T), [0, 0], loss="quantile", quantile=0.99)
    assert fit.success and fit.stderr["b"] == np.inf


def test_yorks_line_through_pearsons_data():
    """York, Evensen, Martinez and Delgado (2004), Am. J. Phys. 72, 367."""
    x = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    weights = (
        [1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1],
        [1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500],
    )
    sigma_x, sigma = np.array(weights) ** -0.5
    fit = jl.curve_fit(line, x, y, sigma=sigma, sigma_x=sigma_x, absolute_sigma=True)
    assert_allclose(fit.x, [5.47991, -0.480533], 2e-6)
    assert_allclose(list(fit.stderr.values()), [0.29497, 0.057985], 2e-5)


def test_a_curve_with_errors_in_x_is_that_of_all_the_unknowns():
    def decay(t, a, k):
        return a * np.exp(-k * t)

    def residuals(p):
        return np.r_[(decay(p[2:], *p[:2]) - y[1]) / 0.05, (p[2:] - x[1]) / 0.1]

    x, y = RANDOM.normal(T, 0.1, (3, 31)), RANDOM.normal(decay(T, 3, 0.8), 0.05, (3, 31))
    fit = jl.curve_fit(decay, x, y, [2, 1], sigma=0.05, sigma_x=0.1).at(1)
    theirs = optimize.least_squares(residuals, np.r_[2, 1, x[1]], "3-point", ftol=1e-14, xtol=1e-14)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac)[:2, :2] * 2 * theirs.cost / 29
    assert_allclose(fit.x, theirs.x[:2], 1e-6)
    assert_allclose(fit.covariance, covariance, 1e-4)
    with pytest.raises(ValueError, match="sigma_x"):
        jl.curve_fit(lambda t, a: a * np.cumsum(t), T, y[0], [1], sigma_x=0.1)


def test_each_output_has_its_own_variance():
    def conversion(t, k, a):
        return a * np.exp(-k * t), a * (1 - np.exp(-k * t))

    def variances(p):
        return np.mean((conversion(T, *p) - y[1]) ** 2, axis=1)

    y = RANDOM.normal(conversion(T, 0.7, 1), [[0.003], [0.1]], (3, 2, 31))
    fit = jl.curve_fit(conversion, T, y, [1, 1], sigma="per_output", axis=(1, 2)).at(1)
    x = optimize.minimize(
        lambda p: np.log(variances(p)).sum(), [0.7, 1], method="Nelder-Mead", tol=1e-11
    ).x
    assert_allclose(fit.x, x, 1e-6)
    assert_allclose(fit.output_sigma, np.sqrt(variances(x)), 0.05)
