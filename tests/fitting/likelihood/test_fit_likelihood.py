"""Estimates and errors against closed forms, statsmodels, SciPy and iminuit."""

import pickle

import iminuit
import jax
import numpy as np
import pytest
import statsmodels.api as sm
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxopt_lite as jl

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(3, 2, (5, 40))
DESIGN = np.c_[np.ones(40), RANDOM.normal(size=(40, 2))]
COUNTS = RANDOM.negative_binomial(3, 3 / (3 + np.exp(DESIGN @ [2, 0.5, 0])), (5, 40))


def normal(y, mu, s):
    return stats.norm.logpdf(y, mu, s)


def poisson(y, beta, design):
    return stats.poisson.logpmf(y, np.exp(design @ beta))


def regress(y=COUNTS, **options):
    return jl.fit_likelihood(
        poisson, y, {"beta": np.zeros(3)}, inputs={"design": DESIGN}, **options
    )


def glm(y, **options):
    return sm.GLM(y, DESIGN, sm.families.Poisson(), **options)


@pytest.mark.parametrize("backend", ["native", "xla", "python"])
def test_a_normal_sample_has_its_closed_form(backend):
    fit, s = jl.fit_likelihood(normal, Y, [0, 1], backend=backend), Y.std(axis=1)
    assert fit.success.all() and fit.backend == backend
    assert_allclose(fit.x, np.c_[Y.mean(axis=1), s], 1e-6)
    assert_allclose([fit.stderr["mu"], fit.stderr["s"]], [s / 40**0.5, s / 80**0.5], 1e-4)
    assert_allclose(fit.log_likelihood, -20 * np.log(2 * np.pi * np.e * s**2))


def test_a_regression_is_that_of_statsmodels():
    weights = 1 + np.arange(40) % 3
    plain, sandwich, weighted = regress(), regress(errors="sandwich"), regress(weights=weights)
    theirs = glm(COUNTS[2]).fit()
    assert plain.names == ("beta[0]", "beta[1]", "beta[2]") and plain.backend == "native"
    assert_allclose([plain.aic[2], plain.bic[2]], [theirs.aic, theirs.bic_llf])
    for ours, other in (
        (plain, theirs),
        (sandwich, glm(COUNTS[2]).fit(cov_type="HC0")),
        (weighted, glm(COUNTS[2], freq_weights=weights).fit()),
    ):
        assert_allclose(ours.params["beta"][2], other.params, 1e-6)
        assert_allclose(ours.covariance[2], other.cov_params(), 1e-4)


def test_nested_fits_are_compared():
    full = jl.fit_likelihood(normal, Y, [0, 1])
    nested = jl.fit_likelihood(normal, Y, {"s": 1}, fixed={"mu": 3})
    expected = 40 * np.log(np.mean((Y - 3) ** 2, axis=1) / Y.var(axis=1))
    statistic, dof, pvalue = full.likelihood_ratio(nested)
    assert_allclose([statistic, pvalue], [expected, stats.chi2.sf(expected, 1)], 1e-6)
    assert np.all(dof == 1)
    with pytest.raises(ValueError, match="same data"):
        jl.fit_likelihood(normal, 2 * Y, [0, 1]).likelihood_ratio(nested)


def test_a_distribution_needs_no_start_and_has_the_intervals_of_minos():
    y = stats.genextreme(-0.1, 4e4, 1e3).rvs((3, 80), 1)
    fit = jl.fit_likelihood(stats.genextreme, y).at(1)
    search = iminuit.Minuit(lambda p: stats.genextreme.nnlf(p, y[1]), (-0.1, 4e4, 1e3))
    search.errordef, search.tol, search.strategy = 0.5, 1e-5, 2
    search.migrad().hesse().minos(cl=0.95)
    assert_allclose(fit.x, search.values, 1e-3)
    assert_allclose(list(fit.stderr.values()), search.errors, 2e-3)
    ends = np.array(list(fit.intervals(method="profile").values())) - fit.x[:, None]
    assert_allclose(ends, [(e.lower, e.upper) for e in search.merrors.values()], 1e-2)
    level = fit.derive(lambda c, loc, scale: loc + scale * (1 - (-np.log(0.99)) ** c) / c)
    assert_allclose(level.value, stats.genextreme.ppf(0.99, *search.values), 1e-4)


@pytest.mark.random
@pytest.mark.parametrize(
    ("name", "truth", "fixed"),
    [
        ("norm", (1e6, 1e-3), {}),
        ("gamma", (2.5, 0, 3e-9), {"loc": 0}),
        ("t", (5, 1, 2), {}),
        ("beta", (2, 5, 0, 1), {"loc": 0, "scale": 1}),
        ("weibull_min", (1.5, 0, 1e3), {"loc": 0}),
        ("genpareto", (0.2, 0, 2), {"loc": 0}),
    ],
)
def test_distributions_are_as_high_as_by_scipy(name, truth, fixed):
    family = getattr(stats, name)
    y, held = family(*truth).rvs((8, 300), 0), {f"f{n}": value for n, value in fixed.items()}
    fit = jl.fit_likelihood(family, y, fixed=fixed)
    theirs = [family.logpdf(own, *family.fit(own, **held)).sum() for own in y]
    assert fit.success.all() and np.all(fit.log_likelihood > np.array(theirs) - 1e-4)


def test_the_bootstrap_of_a_mean_is_as_wide_as_its_error():
    low, high = jl.fit_likelihood(normal, Y, [0, 1]).intervals(method="bootstrap")["mu"]
    assert_allclose(high - low, 2 * 1.96 * Y.std(axis=1) / 40**0.5, 0.2)


def test_the_bootstrap_of_a_frequency_table_draws_what_it_counts():
    counts = np.rint(1000 * stats.poisson.pmf(np.arange(10), 3))
    fit = jl.fit_likelihood(stats.poisson, np.arange(10), weights=counts)
    low, high = fit.intervals(method="bootstrap")["mu"]
    assert_allclose(high - low, 2 * 1.96 * (3 / 1000) ** 0.5, 0.15)


def test_angles_keep_their_scale():
    y = stats.vonmises(2, 1).rvs(100, 0)
    assert_allclose(jl.fit_likelihood(stats.vonmises, y).x, stats.vonmises.fit(y), 1e-5)


def test_a_shared_spread_is_the_pooled_one():
    fit, pooled = jl.fit_likelihood(normal, Y, [0, 1], shared=["s"]), Y.var(axis=1).mean() ** 0.5
    assert_allclose(fit.params["mu"], Y.mean(axis=1), 1e-6)
    assert_allclose(fit.params["s"], pooled, 1e-6)
    assert_allclose(fit.stderr["s"], pooled / 400**0.5, 1e-5)


def test_on_a_bound_the_others_have_the_errors_of_the_smaller_model():
    def counts(y, mean, alpha):
        return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))

    y = np.random.default_rng(1).binomial(6, 0.5, (20, 40))  # which scatter less than Poisson's
    fit = jl.fit_likelihood(counts, y, [1, 0.1], bounds={"alpha": (1e-8, 10)})
    assert fit.success.all() and fit.at_bound["alpha"].all()
    assert np.isinf(fit.stderr["alpha"]).all()
    assert_allclose(fit.stderr["mean"], np.sqrt(y.mean(axis=1) / 40), 1e-4)


def test_no_maximum_is_no_success():
    def logit(y, a, b):
        return y * (a + b * DESIGN[:, 1]) - np.logaddexp(0, a + b * DESIGN[:, 1])

    fit = jl.fit_likelihood(logit, [DESIGN[:, 1] > 0, DESIGN[:, 2] > 0], [0, 0])
    assert_array_equal(fit.status, [jl.Status.RUNS_OFF, jl.Status.CONVERGED])
    twice = jl.fit_likelihood(lambda y, a, b, s: normal(y, a + b, s), Y[0], [0, 0, 1])
    assert twice.stderr["a"] == twice.stderr["b"] == np.inf
    constant = np.repeat([[0.0], [1], [0.3]], 40, axis=1)
    assert not jl.fit_likelihood(normal, constant, [0, 1], domains={"s": "positive"}).success.any()
    assert not jl.fit_likelihood(stats.norm, constant).success.any()


def test_shares_are_those_of_the_counts():
    y = RANDOM.choice(3, (4, 60), p=[0.5, 0.2, 0.3])
    options = {"p0": {"p": np.ones(3) / 3}, "domains": {"p": "simplex"}}
    fit = jl.fit_likelihood(lambda y, p: np.log(p[y]), y, **options, backend="native")
    shares = np.mean(y[..., None] == np.arange(3), axis=1)
    assert_allclose(fit.params["p"], shares, 1e-6)
    assert_allclose(fit.stderr["p"], np.sqrt(shares * (1 - shares) / 60), 1e-5)


def test_a_covariance_matrix_has_the_errors_of_wishart():
    y = RANDOM.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]], 200)
    fit = jl.fit_likelihood(
        lambda y, mean, cov: stats.multivariate_normal.logpdf(y, mean, cov),
        y,
        {"mean": [0, 0], "cov": np.eye(2)},
        domains={"cov": "covariance"},
        axis=(0, 1),
        backend="native",
    )
    cov = np.cov(y.T, ddof=0)
    assert_allclose(fit.params["cov"], cov, 1e-6)
    assert_allclose(fit.stderr["cov"] ** 2, (cov**2 + np.outer(*2 * [np.diag(cov)])) / 200, 1e-5)


def test_a_mixture_with_ordered_means():
    def mixture(y, w, mu, s):
        return special.logsumexp(stats.norm.logpdf(y[:, None], mu, s), axis=1, b=w)

    y = np.r_[Y[0] - 8, Y[1:3].ravel()]
    p0 = {"w": [0.5, 0.5], "mu": [-1, 1], "s": 3}
    domains = {"w": "simplex", "mu": "ordered", "s": "positive"}
    fit = jl.fit_likelihood(mixture, y, p0, domains=domains, backend="native")
    theirs = optimize.minimize(
        lambda p: -mixture(y, [p[0], 1 - p[0]], p[1:3], p[3]).sum(),
        [0.3, -5, 3, 2],
        method="Nelder-Mead",
        tol=1e-9,
    )
    assert_allclose(np.delete(fit.x, 1), theirs.x, 1e-5)


def test_a_first_step_onto_a_bound_does_not_lose_a_component():
    def mixture(y, w, mu, s):
        return np.log(stats.norm.pdf(y[:, None], mu, s) @ w)

    y = np.random.default_rng(0).normal(4 * (np.arange(200) >= 140), 1, (10, 200))
    p0, domains = {"w": [0.5, 0.5], "mu": [0, 1], "s": 3}, {"w": "simplex", "mu": "ordered"}
    fit = jl.fit_likelihood(mixture, y, p0, domains=domains | {"s": "positive"})
    assert np.all(fit.log_likelihood > [mixture(own, [0.7, 0.3], [0, 4], 1).sum() for own in y])


def summed(y, mu, s):
    return normal(y, mu, s).sum()


def by_length(y, mu, s):
    return -len(y) * np.log(s) - np.nansum((y - mu) ** 2) / (2 * s**2)


def selected(y, mu, s):
    return summed(y[~np.isnan(y)], mu, s)


@pytest.mark.parametrize("loglike", [normal, summed, by_length, selected])
def test_padding_does_not_change_the_answer(loglike):
    y, by = Y.ravel()[:62], np.repeat(["a", "b", "c"], [20, 22, 20])
    fit = jl.fit_likelihood(loglike, y, [0, 1], by=by, backend="native")
    assert_allclose(fit.x, [(y[by == k].mean(), y[by == k].std()) for k in "abc"], 1e-6)


def test_too_many_lengths_for_a_function_that_needs_them_are_refused():
    y = np.where(np.arange(50) < np.arange(10, 50)[:, None], RANDOM.normal(size=(40, 50)), np.nan)
    with pytest.raises(ValueError, match="lengths"):
        jl.fit_likelihood(summed, y, [0, 1])
    assert_allclose(jl.fit_likelihood(normal, y, [0, 1]).params["s"], np.nanstd(y, axis=1), 1e-6)


def test_a_gap_in_a_series_is_not_closed_up():
    def lagged(y, phi, s):
        return normal(y[1:], phi * y[:-1], s)

    y = np.where(np.arange(40) == 7, np.nan, Y[0])
    with pytest.raises(ValueError, match="missing between others"):
        jl.fit_likelihood(lagged, y, [0, 1])
    fit = jl.fit_likelihood(lambda y, phi, s: np.nansum(lagged(y, phi, s)), y, [0, 1])
    pairs = y[1:] * y[:-1]
    assert_allclose(fit.x[0], np.nansum(pairs) / np.sum(y[:-1][pairs == pairs] ** 2), 1e-6)
    assert_allclose(jl.fit_likelihood(summed, y, [0, 1]).x[0], np.nanmean(y), 1e-6)


def test_a_long_table_takes_its_design_along():
    by, design = np.repeat([0, 1], 40)[:-5], np.tile(DESIGN, (2, 1))[:-5]
    y = COUNTS[:2].ravel()[:-5]
    fit = jl.fit_likelihood(poisson, y, {"beta": np.zeros(3)}, inputs={"design": design}, by=by)
    assert_allclose(fit.x[1], sm.Poisson(y[40:], DESIGN[:35]).fit(disp=False).params, 1e-6)


def test_profiles_are_drawn_beside_the_parabola():
    ax = jl.plot.fit(jl.fit_likelihood(normal, Y, [0, 1]).at(0), Figure().add_subplot())
    errors, fall = ax.lines[1].get_data()
    assert_allclose(fall, 20 * np.log1p(errors**2 / 40), 1e-3)
    sandwich = regress(errors="sandwich").at(0)
    assert_allclose(jl.plot.fit(sandwich, Figure().add_subplot()).lines[0].get_xdata(), sandwich.x)


def test_a_fit_is_kept_and_tabled(tmp_path):
    fit = regress(xarray.DataArray(COUNTS, dims=("gene", "sample")), axis="sample")
    fit.save(tmp_path / "fit.npz")
    for other in (jl.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal([other.aic, other.log_likelihood], [fit.aic, fit.log_likelihood])
        assert_array_equal(other.stderr["beta"], fit.stderr["beta"])
    assert_array_equal(fit.to_pandas()["beta[1]"], fit.x[:, 1])
    assert fit.to_xarray()["log_likelihood"].dims == ("gene",)


def test_estimates_and_errors_have_derivatives():
    def answers(y):
        fit = jl.fit_likelihood(normal, y, [0.0, 1.0])
        return fit.params["mu"], fit.stderr["mu"]

    with jax.enable_x64():
        found = jax.jit(jax.jacrev(answers))(y := Y[0])
    assert_allclose(found, [np.full(40, 1 / 40), stats.zscore(y) / 40**1.5], 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "robust"}, "errors must be"),
        ({"weights": -np.ones(40)}, "weights must not be negative"),
        ({"domains": {"s": "round"}}, "round"),
        ({"domains": {"t": "positive"}}, "'t'"),
        ({"loglike": lambda theta, y: normal(y, *theta)}, "the data first"),
        ({"y": Y * 1j}, "y must be real"),
        ({"loglike": summed, "errors": "sandwich"}, "each observation"),
        ({"shared": ["s"], "errors": "sandwich"}, "shared"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.fit_likelihood(**{"loglike": normal, "y": Y, "p0": [0, 1], **options})
