import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.cases import TIGHT, TIMES, decay, decays, line, numpy_decay

TRUTH = {"a": 3.0, "tau": 2.0}
CURVE = numpy_decay(TIMES, **TRUTH)
SIGMA = 0.03 + 0.05 * CURVE


def simulated(kind, count):
    """A fit of noisy curves, and the truth."""
    random = np.random.default_rng(1)
    noise = random.normal(size=(count, len(TIMES)))
    if kind == "poisson":
        return jl.curve_fit(
            decay, TIMES, random.poisson(3 * CURVE, noise.shape), [5, 1], loss="poisson"
        ), {**TRUTH, "a": 9}
    if kind in ("weighted", "absolute"):
        return jl.curve_fit(
            decay, TIMES, CURVE + SIGMA * noise, sigma=SIGMA, absolute_sigma=kind == "absolute"
        ), TRUTH
    if kind == "plain":
        return jl.curve_fit(decay, TIMES, CURVE + 0.15 * noise), TRUTH
    outliers = np.where(random.random(noise.shape) < 0.1, 5, 1)
    return jl.curve_fit(
        decay, TIMES, CURVE + 0.05 * noise * outliers, [3, 2], loss=kind, f_scale=0.1
    ), TRUTH


def assert_covers(covered):
    """Within three standard deviations of the simulation, plus one point for the asymptotics."""
    assert abs(np.mean(covered) - 0.95) < 0.01 + 3 * np.sqrt(0.95 * 0.05 / np.size(covered))


@pytest.mark.parametrize(
    "kind", ["plain", "weighted", "absolute", "poisson", "huber", "soft_l1", "cauchy"]
)
@pytest.mark.random
def test_each_interval_covers_the_truth(kind):
    fit, truth = simulated(kind, 1500)
    assert fit.success.all()
    for intervals in (
        fit.intervals(),
        fit.intervals(method="profile"),
        fit.intervals(method="bootstrap", resamples=199),
    ):
        for name, (low, high) in intervals.items():
            assert_covers((low <= truth[name]) & (truth[name] <= high))


@pytest.mark.parametrize("kind", ["plain", "weighted"])
def test_bands_cover_the_curve_and_new_points(kind):
    fit, _ = simulated(kind, 3000)
    low, high = fit.band(TIMES)
    assert_covers(((low <= CURVE) & (high >= CURVE))[:, 7])
    new = CURVE + np.random.default_rng(2).normal(size=low.shape) * (
        SIGMA if kind == "weighted" else 0.15
    )
    low, high = fit.band(TIMES, kind="prediction", sigma=SIGMA if kind == "weighted" else None)
    assert_covers(((low <= new) & (new <= high))[:, 7])


def test_a_straight_line_has_closed_forms(backend):
    y = 2 * TIMES + decays(1)[0]
    fit, theirs = jl.curve_fit(line, TIMES, y, backend=backend), scipy.stats.linregress(TIMES, y)
    quantile = scipy.stats.t.ppf(0.95, 18)
    ends = theirs.slope + np.array([-1, 1]) * quantile * theirs.stderr
    assert_allclose(fit.intervals(0.9)["slope"], ends)
    assert_allclose(fit.intervals(0.9, "profile")["slope"], ends, rtol=1e-6)
    assert_allclose(fit.r_squared, theirs.rvalue**2)
    assert_allclose(fit.correlation[0, 1], -TIMES.mean() / np.sqrt(np.mean(TIMES**2)))
    residuals = y - theirs.slope * TIMES - theirs.intercept
    likelihood = scipy.stats.norm.logpdf(residuals, scale=residuals.std()).sum()
    assert_allclose([fit.aic, fit.bic], -2 * likelihood + 3 * np.array([2, np.log(20)]))
    leverage = 1 / 20 + (7 - TIMES.mean()) ** 2 / (20 * TIMES.var())
    for kind, extra in (("confidence", 0), ("prediction", 1)):
        reach = quantile * np.sqrt(np.sum(residuals**2) / 18 * (leverage + extra))
        assert_allclose(
            fit.band(7.0, 0.9, kind),
            7 * theirs.slope + theirs.intercept + np.array([-reach, reach]),
        )


def test_a_profile_ends_where_the_refit_has_risen_enough():
    y = decays(1, noise=0.8)[0]
    fit = jl.curve_fit(decay, TIMES, y)
    low, high = fit.intervals(method="profile")["tau"]
    for tau in (low, high):
        sse = np.linalg.lstsq(np.exp(-TIMES / tau)[:, None], y)[1][0]
        assert_allclose((sse / fit.sse - 1) * 18, scipy.stats.f.ppf(0.95, 1, 18), rtol=1e-4)
    assert high - fit.params["tau"] > 1.3 * (fit.params["tau"] - low)


def test_a_profile_that_never_rises_enough_ends_at_the_bound():
    x, y = np.arange(1.0, 7), [1.1, 1.9, 3.2, 3.8, 5.1, 5.8]
    for limit in (np.inf, 500):
        fit = jl.curve_fit(lambda x, v, k: v * x / (k + x), x, y, bounds={"k": (0, limit)})
        assert fit.intervals(method="profile")["k"][1] == limit


def test_poisson_fits_maximise_the_likelihood(backend):
    counts = np.random.default_rng(0).poisson(CURVE)
    fit = jl.curve_fit(decay, TIMES, [counts, -counts], loss="poisson", backend=backend)
    assert fit.status[1] == jl.Status.NEGATIVE_COUNTS and 0 in counts
    fit = fit.at(0)
    theirs = scipy.optimize.minimize(
        lambda p: -scipy.stats.poisson.logpmf(counts, numpy_decay(TIMES, *p)).sum(),
        [3, 2],
        method="Nelder-Mead",
        tol=1e-12,
    )
    assert_allclose(fit.x, theirs.x, rtol=1e-6)
    assert_allclose(fit.aic, 2 * theirs.fun + 4)
    (a, tau), mean = theirs.x, numpy_decay(TIMES, *theirs.x)
    scores = np.stack([np.full(20, 1 / a), TIMES / tau**2])
    assert_allclose(fit.covariance, np.linalg.inv(scores * mean @ scores.T), rtol=1e-5)
    assert_allclose(fit.sse, np.sum((counts - mean) ** 2), rtol=1e-6)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses_are_scipys(loss, backend):
    y = decays(1)[0]
    y[[3, 11]] += 1.5
    options = {"loss": loss, "f_scale": 0.1}
    theirs = scipy.optimize.least_squares(
        lambda p: numpy_decay(TIMES, *p) - y, [3, 2], **options, **TIGHT
    )
    ours = jl.least_squares(lambda p: decay(TIMES, *p) - y, [1, 1], backend=backend, **options)
    assert_allclose([ours.cost, ours.sse], [theirs.cost, theirs.fun @ theirs.fun], rtol=1e-7)
    assert_allclose(
        jl.curve_fit(decay, TIMES, y, backend=backend, **options).x, theirs.x, rtol=1e-6
    )


def test_a_robust_loss_with_a_wide_scale_has_the_plain_covariance():
    for absolute in (False, True):
        fit = functools.partial(
            jl.curve_fit, decay, TIMES, decays(1)[0], sigma=0.05, absolute_sigma=absolute
        )
        assert_allclose(fit(loss="soft_l1", f_scale=1e5).covariance, fit().covariance, rtol=1e-6)


def shared_data(count, seed, noise=0.1):
    random = np.random.default_rng(seed)
    heights = random.uniform(1, 4, count)
    return heights, numpy_decay(TIMES, heights[:, None], 2) + random.normal(0, noise, (count, 20))


def test_shared_parameters_equal_one_large_fit(backend):
    _, y = shared_data(6, 0)
    y[1, 4:9] = y[5] = np.nan
    fit = jl.curve_fit(decay, TIMES, y, shared=["tau"], sigma=SIGMA, backend=backend)
    assert fit.status.tolist() == [0] * 5 + [jl.Status.TOO_FEW_POINTS]
    curve, point = np.nonzero(np.isfinite(y))
    popt, pcov = scipy.optimize.curve_fit(
        lambda t, *p: numpy_decay(t, np.array(p)[curve], p[5]),
        TIMES[point],
        y[curve, point],
        np.ones(6),
        SIGMA[point],
        **TIGHT,
    )
    for k in range(5):
        assert fit.dof[k] == len(curve) - 6
        assert_allclose(fit.x[k], popt[[k, 5]], rtol=1e-6)
        assert_allclose(fit.covariance[k], pcov[np.ix_([k, 5], [k, 5])], rtol=1e-5)


def test_shared_parameters_alone_on_bounds_or_undetermined():
    _, y = shared_data(4, 0)
    pooled = jl.curve_fit(decay, np.tile(TIMES, 4), y.ravel())
    everything = jl.curve_fit(decay, TIMES, y, shared=["a", "tau"], starts=3)
    assert_allclose(everything.at(2).covariance, pooled.covariance, rtol=1e-5)
    assert_allclose(everything.aic, pooled.aic)
    bounded = jl.curve_fit(decay, TIMES, y, shared="tau", bounds={"tau": (0, 1.5)})
    assert bounded.success.all() and bounded.at_bound["tau"].all()
    assert_allclose(bounded.x, jl.curve_fit(decay, TIMES, y, fixed={"tau": 1.5}).x)
    twin = jl.curve_fit(
        lambda t, a, b, tau: a * b * jnp.exp(-t / tau), TIMES, y, shared=["b", "tau"]
    ).at(0)
    assert twin.undetermined == {"a": True, "b": True, "tau": False}


@pytest.mark.random
def test_intervals_of_shared_fits_cover_the_truth():
    covered = {(method, name): [] for method in ("t", "profile", "bootstrap") for name in TRUTH}
    for seed in range(200):
        heights, y = shared_data(3, seed)
        fit = jl.curve_fit(decay, TIMES, y, [2, 2], shared=["tau"]).at(0)
        for method, count in (("t", 200), ("profile", 80), ("bootstrap", 30)):
            if seed < count:
                options = {"resamples": 39, "seed": seed} if method == "bootstrap" else {}
                for (name, (low, high)), truth in zip(
                    fit.intervals(method=method, **options).items(), (heights[0], 2)
                ):
                    covered[method, name].append(low <= truth <= high)
    for flags in covered.values():
        assert_covers(flags)


def test_reports():
    fit = jl.curve_fit(decay, TIMES, np.vstack([decays(3), np.full(20, np.nan)]))
    assert "3 converged, 1 too_few_points" in str(fit) and "median" in str(fit)
    assert all(word in str(fit.at(0)) for word in ("tau", "95% interval", "18 degrees of freedom"))
    for method in ("t", "profile", "bootstrap"):
        assert fit.at(3).intervals(method=method)["a"] == (-np.inf, np.inf)
