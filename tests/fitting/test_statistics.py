"""Derived quantities, priors, constraints, and functions as sigma and as loss."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import special

import jaxopt_lite as jl
from tests.cases import TIGHT, TIMES, decays, line, numpy_decay

DESIGN = np.c_[TIMES, np.ones(20)]
LINES = line(TIMES, 0.5, 1) + np.random.default_rng(0).normal(0, 0.3, (6, 20))


def assert_covers(intervals, truth):
    """Within three standard deviations of 95%."""
    low, high = intervals
    share = np.mean((low < truth) & (truth < high))
    assert abs(share - 0.95) < 3 * np.sqrt(0.95 * 0.05 / np.size(low))


def test_derived_values_errors_and_intervals():
    fit = jl.curve_fit(numpy_decay, TIMES, decays(400), [1, 1])
    area = fit.derive(lambda tau, a: a * tau)
    value, stderr = area
    slopes = fit.x[:, ::-1]
    assert_allclose(value, fit.x.prod(axis=1))
    assert_allclose(stderr**2, np.einsum("ci,cij,cj->c", slopes, fit.covariance, slopes))
    assert_covers(area.intervals(), 6)
    assert_covers(area.intervals(method="bootstrap", resamples=199), 6)
    both = fit.at(0).derive(lambda a, tau: np.array([a, tau]))
    assert_allclose(np.transpose(both.intervals()), list(fit.at(0).intervals().values()))
    with pytest.raises(ValueError, match="names 'k', but"):
        fit.derive(lambda k: 1 / k)


def ridge(y, noise, mean, sd):
    precision = DESIGN.T @ DESIGN / noise**2 + np.diag([sd**-2, 0])
    return np.linalg.solve(precision, y @ DESIGN / noise**2 + [mean / sd**2, 0]), np.linalg.inv(
        precision
    )


def test_a_prior_with_known_noise(backend):
    means, options = np.linspace(0, 1, 6), {"sigma": 0.3, "absolute_sigma": True}
    solve = lambda y: jl.curve_fit(
        line, TIMES, y, prior={"slope": (means, 0.05)}, backend=backend, **options
    )
    fit = solve(LINES)
    x, covariance = ridge(LINES[1], 0.3, means[1], 0.05)
    assert_allclose(fit.x[1], x)
    assert_allclose(fit.covariance[1], covariance)
    assert_allclose(fit.sse[1], np.sum((DESIGN @ x - LINES[1]) ** 2) / 0.09)
    if backend == "native":
        assert_allclose(fit.intervals(method="profile")["slope"], fit.intervals()["slope"], 1e-5)
        assert_allclose(jax.jit(solve)(LINES).x, fit.x, rtol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_prior_is_weighed_against_the_noise_that_the_fit_shows(unit):
    fit = jl.curve_fit(
        line, TIMES, LINES * unit, [1, 1], prior={"slope": (0.4 * unit, 0.05 * unit)}
    )
    noise = 1.0
    for _ in range(99):
        x, covariance = ridge(LINES[2], noise, 0.4, 0.05)
        noise = np.sqrt(np.sum((DESIGN @ x - LINES[2]) ** 2) / (18 + covariance[0, 0] / 0.05**2))
    assert_allclose(fit.x[2] / unit, x, rtol=1e-6)
    assert_allclose(fit.covariance[2] / unit**2, covariance, rtol=1e-5)


@pytest.mark.parametrize("backend", ["native", "python"])
def test_an_active_constraint_is_as_one_parameter_fewer(backend):
    total = jl.Constraint(lambda slope, offset: slope + offset, upper=1.5)
    fit = jl.curve_fit(line, TIMES, LINES, [0, 0], constraints=total, backend=backend)
    assert fit.success.all() and set(fit.dof) == {18, 19}
    for y, x, covariance in zip(LINES, *fit):
        popt, pcov = np.polyfit(TIMES, y, 1, cov=True)
        if popt.sum() > 1.5:
            popt, pcov = scipy.optimize.curve_fit(lambda t, a: line(t, a, 1.5 - a), TIMES, y)
            popt, pcov = [popt[0], 1.5 - popt[0]], pcov * [[1, -1], [-1, 1]]
        assert_allclose(x, popt, rtol=1e-6)
        assert_allclose(covariance, pcov, rtol=1e-5)


@pytest.mark.parametrize("p0", [None, [1, 0.1, 1, 5]])
def test_a_constraint_orders_like_components(p0):
    def two_rates(t, a, fast, b, slow):
        return a * np.exp(-fast * t) + b * np.exp(-slow * t)

    y = two_rates(TIMES, 2, 3, 1, 0.3) + np.random.default_rng(1).normal(0, 0.002, (30, 20))
    ordered = jl.Constraint(lambda fast, slow: fast - slow, lower=0)
    fit = jl.curve_fit(two_rates, TIMES, y, p0, constraints=[ordered])
    assert fit.success.all()
    assert_allclose(fit.x, np.tile([2, 3, 1, 0.3], (30, 1)), rtol=0.05)


def test_an_order_that_takes_several_exchanges():
    def peaks(x, a, b, c, d):
        return sum(np.exp(-((x - centre) ** 2)) for centre in (a, b, c, d))

    x, ordered = np.linspace(0, 12, 40), jl.Constraint(lambda a, b, c, d: [b - a, c - b, d - c], 0)
    fit = jl.curve_fit(peaks, x, peaks(x, 2, 5, 7, 10) + 0.01, [5, 7, 10, 2], constraints=ordered)
    assert_allclose(fit.x, [2, 5, 7, 10], atol=0.01)


def test_proportional_errors(tmp_path):
    truth = numpy_decay(TIMES, 3, 1)
    y = truth * np.random.default_rng(2).normal(1, 0.2, (2000, 20))
    y[0, 3] = np.nan
    with ThreadPoolExecutor(2) as executor:
        options = {"sigma": lambda model: model, "executor": executor, "checkpoint": tmp_path}
        fit, again = (jl.curve_fit(numpy_decay, TIMES, y, **options) for _ in range(2))
    assert fit.success.all() and np.array_equal(fit.x, again.x)
    sigma = numpy_decay(TIMES, *fit.x[1])
    popt, pcov = scipy.optimize.curve_fit(numpy_decay, TIMES, y[1], [1, 1], sigma, **TIGHT)
    assert_allclose(fit.x[1], popt, rtol=1e-6)
    assert_allclose(fit.covariance[1], pcov, rtol=1e-5)
    assert_covers(fit.intervals()["a"], 3)
    assert_covers(fit.intervals()["tau"], 1)
    new = truth[9] * np.random.default_rng(3).normal(1, 0.2, (2000, 1))
    assert_covers(fit.band(TIMES[9:10], kind="prediction"), new)
    assert fit.misfit.mean() < 0.02


def test_weights_are_read_by_every_thread_at_once():
    fit = jl.curve_fit(
        numpy_decay, TIMES, decays(2000), [1, 1], lambda model: 0 * model + 2, threads=1
    )
    assert_allclose(4 * fit.sse, np.sum((fit.predict(TIMES) - decays(2000)) ** 2, axis=1))


def rician(model, y, noise):
    z = model * y / noise**2
    return (model**2 + y**2) / (2 * noise**2) - np.abs(z) - np.log(special.i0e(z))


def test_rician_noise():
    noise = np.random.default_rng(4).normal(0, 0.3, (2, 2000, 20))
    y = np.hypot(numpy_decay(TIMES, 3, 1.5) + noise[0], noise[1])
    fit = jl.curve_fit(numpy_decay, TIMES, y, loss=rician, inputs={"noise": 0.3})
    assert fit.success.all() and fit.backend == "native"
    cost = lambda p: rician(numpy_decay(TIMES, *p), y[0], 0.3).sum()
    best = scipy.optimize.minimize(cost, [3, 1], method="Nelder-Mead", tol=1e-10)
    assert_allclose(fit.x[0], best.x, rtol=1e-6)
    assert_allclose(fit.aic[0], 2 * best.fun + 4)
    assert_covers(fit.intervals()["tau"], 1.5)
    assert_covers(fit.at(slice(400)).intervals(method="profile")["tau"], 1.5)
    assert fit.misfit.mean() < 0.03


@pytest.mark.parametrize("backend", ["native", "python"])
def test_binomial_counts(backend):
    def share(t, slope, offset):
        return special.expit(slope * t + offset)

    def binomial(p, y):
        return -y * np.log(p) - (12 - y) * np.log1p(-p)

    count = 2000 if backend == "native" else 3
    y = np.random.default_rng(5).binomial(12, share(TIMES, 1, -2), (count, 20)).astype(float)
    y[0, 4], kept = np.nan, np.arange(20) != 4
    fit = jl.curve_fit(share, TIMES, y, loss=binomial, backend=backend)
    p, design = share(TIMES[kept], *fit.x[0]), DESIGN[kept]
    assert fit.success.all()
    assert_allclose((y[0, kept] - 12 * p) @ design, 0, atol=1e-4)
    assert_allclose(np.linalg.inv(fit.covariance[0]), design.T * 12 * p * (1 - p) @ design, 1e-4)
    if backend == "native":
        assert_covers(fit.intervals()["slope"], 1)
        drawn = fit.at(slice(1000)).intervals(method="bootstrap", resamples=199)
        assert_covers(drawn["slope"], 1)
