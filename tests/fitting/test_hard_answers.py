"""Inputs on which a fit is tempted to a wrong success, or to a wrong error bar."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxopt_lite as jl
from tests.cases import TIMES, decay, line

SIX = np.array([4, 4.31, 4.58, 4.92, 5.2, 5.49])
X = np.linspace(0, 4, 20)
PEAK_X = np.linspace(-5, 5, 41)
PEAK_Y = np.exp(-((PEAK_X - 0.5) ** 2) / 2) + np.random.default_rng(0).normal(0, 0.01, 41)


def rate(x, a, k):
    return a * jnp.exp(-k * x)


def peak(x, a, mu, s):
    return a * jnp.exp(-(((x - mu) / s) ** 2) / 2)


def errors(fit):
    return np.stack(list(fit.stderr.values()), axis=-1)


@pytest.mark.parametrize(
    ("dtype", "heights"),
    [("f4", [3e-9, 3e-19, 3e-33, 3e15, 3e33]), ("f8", [3e-19, 3e-100, 3e-250, 3e100, 3e250])],
)
def test_data_far_from_the_start(dtype, heights, backend):
    y = np.outer(heights, np.exp(-0.6 * X)).astype(dtype)
    fit = jl.curve_fit(rate, X.astype(dtype), y, [1, 1], backend=backend)
    assert fit.success.all() and fit.x.dtype == dtype
    assert_allclose(fit.x, np.c_[heights, np.full(5, 0.6)], rtol=1e-5)


@pytest.mark.parametrize("method", ["dogleg", "gauss-newton"])
def test_tiny_data_with_other_methods(method):
    fit = jl.curve_fit(rate, X, 3e-19 * np.exp(-0.6 * X), [1, 1], method=method)
    assert fit.success
    assert_allclose(fit.x, [3e-19, 0.6], rtol=1e-8)


@pytest.mark.parametrize(("dtype", "heights"), [("f4", [3e-9, 3e-30]), ("f8", [3e-19, 3e-200])])
def test_tiny_residuals(dtype, heights):
    x = X.astype(dtype)
    found = jl.least_squares_batch(
        lambda p, y: rate(x, *p) - y,
        np.ones((2, 2), dtype),
        np.outer(heights, np.exp(-0.6 * X)).astype(dtype),
    )
    assert found.success.all()
    assert_allclose(found.x, np.c_[heights, [0.6, 0.6]], rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "heights"),
    [("f4", [1e-30, 1e-19, 1e-17, 1e20, 1e30]), ("f8", [1e-290, 1e-160, 1e290])],
)
def test_a_peak_of_any_height(dtype, heights, backend):
    expected, covariance = optimize.curve_fit(
        lambda x, a, mu, s: a * np.exp(-(((x - mu) / s) ** 2) / 2), PEAK_X, PEAK_Y, [1, 0.4, 1.1]
    )
    units = np.c_[heights, np.ones((len(heights), 2))]
    y, p0 = np.outer(heights, PEAK_Y).astype(dtype), (units * [1.2, 0.4, 1.1]).astype(dtype)
    fit = jl.curve_fit(peak, PEAK_X.astype(dtype), y, p0, backend=backend)
    spread = np.sqrt(np.diag(covariance))
    assert fit.success.all() and np.all(fit.nit > 0)
    assert_allclose(fit.x, units * expected, rtol=1e-4)
    assert_allclose(errors(fit), units * spread, rtol=1e-3)
    assert_allclose(fit.correlation[0], covariance / np.outer(spread, spread), atol=1e-3)


def test_statistics_follow_tiny_units():
    x = PEAK_X.astype("f4")
    fits = [jl.curve_fit(peak, x, (h * PEAK_Y).astype("f4"), [h, 0.4, 1.1]) for h in (1, 2.0**-80)]
    for statistic, unit in [
        (lambda fit: fit.r_squared, 1),
        (lambda fit: fit.band(x, kind="prediction"), 2.0**-80),
        (lambda fit: np.diff(fit.band(x[15:25]), axis=0), 2.0**-80),
        (lambda fit: fit.intervals(method="profile")["a"], 2.0**-80),
        (lambda fit: fit.intervals(method="bootstrap", resamples=99)["a"], 2.0**-80),
    ]:
        assert_allclose(statistic(fits[1]), unit * np.array(statistic(fits[0])), rtol=2e-3)


def test_tiny_units_under_jit():
    x, y = PEAK_X.astype("f4"), PEAK_Y.astype("f4")
    solve = jax.jit(lambda h: errors_and_x(jl.curve_fit(peak, x, h * y, [h, 0.4, 1.1])))
    errors_and_x = lambda fit: jnp.stack([fit.x, jnp.stack(list(fit.stderr.values()))])
    for height in (1e-19, 1e25):
        assert_allclose(solve(height), solve(1.0) * np.array([height, 1, 1]), rtol=1e-3)


def test_tiny_units_with_a_shared_parameter():
    y = np.outer([1, 2, 3], np.exp(-0.6 * X)) + np.random.default_rng(0).normal(0, 0.01, (3, 20))
    plain, tiny = (
        jl.curve_fit(rate, X.astype("f4"), (h * y).astype("f4"), [h, 1], shared=["k"])
        for h in (1, 1e-22)
    )
    assert tiny.success.all() and tiny.x.dtype == "f4"
    assert_allclose(tiny.x, plain.x * [1e-22, 1], rtol=1e-3)
    assert_allclose(errors(tiny), errors(plain) * [1e-22, 1], rtol=1e-3)


@pytest.mark.parametrize("method", ["lm", "dogleg", "gauss-newton"])
def test_a_line_against_unix_times(method, backend):
    t = 1.7e9 + np.outer([1, 0.005], np.arange(6))
    fit = jl.curve_fit(line, t, np.tile(SIX, (2, 1)), method=method, backend=backend)
    assert fit.success.all()
    assert_allclose(fit.params["slope"], [0.298857, 59.7714], rtol=3e-5)
    error = np.polyfit(np.arange(6), SIX, 1, cov=True)[1][0, 0] ** 0.5
    assert_allclose(fit.stderr["slope"], [error, 200 * error], rtol=1e-2)


def test_times_that_are_nearly_equal_are_right_or_no_success():
    steps = np.array([1e-3, 1e-4, 1e-5, 3e-6])
    t = 1.7e9 + np.outer(steps, np.arange(6))
    fit = jl.curve_fit(line, t, np.tile(SIX, (4, 1)))
    assert fit.success[0]
    assert_allclose((fit.params["slope"] * steps)[fit.success], 0.298857, rtol=0.02)


def test_a_point_of_great_weight(backend):
    sigma = np.ones((3, 6))
    sigma[:, 2] = 1e-9, 1e-12, 1e-18
    fit = jl.curve_fit(line, np.arange(6.0), np.tile(SIX, (3, 1)), sigma=sigma, backend=backend)
    assert fit.success.all()
    assert_allclose(fit.params["slope"], 0.30211, atol=1e-5)


def test_a_quadratic_in_years_in_float32(backend):
    years = np.arange(2015, 2025, dtype="f4")
    y = (14 + 0.02 * (years - 2015) ** 2).astype("f4")
    fit = jl.curve_fit(lambda t, a, b, c: a * t**2 + b * t + c, years, y, backend=backend)
    assert fit.success and fit.x.dtype == "f4"
    assert_allclose(fit.params["a"], 0.02, rtol=1e-4)


@pytest.mark.parametrize("jac", [None, "2-point", "3-point"])
def test_redundant_parameters_by_any_derivatives(jac):
    y = 3 * np.exp(-X / 2) + np.random.default_rng(0).normal(0, 0.05, 20)
    fit = jl.curve_fit(lambda x, a, b, k: a * jnp.exp(b - k * x), X, y, jac=jac)
    expected = np.sqrt(optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), X, y)[1][1, 1])
    assert fit.success
    assert_allclose(errors(fit), [np.inf, np.inf, expected], rtol=1e-3)


YEARS, WAVES = np.arange(1960.0, 2019), np.linspace(400, 600, 60)
PLATEAUS = {
    "logistic": (lambda t, top, k, t0: top / (1 + jnp.exp(-k * (t - t0))), YEARS, (90, 0.1, 1990)),
    "peak": (lambda x, a, mu, s, c: peak(x, a, mu, s) + c, WAVES, (10, 500, 15, 2)),
    "peak on a slope": (
        lambda x, a, mu, s, c, d: peak(x, a, mu, s) + c + d * x,
        WAVES,
        (10, 500, 15, 2, 0.01),
    ),
    "late decay": (lambda t, k, c: jnp.exp(-k * t) + c, np.linspace(800, 2000, 13), (1e-3, 2)),
}


@pytest.mark.parametrize("name", PLATEAUS)
def test_a_plateau_is_the_fault_of_the_start(name, backend):
    model, x, truth = PLATEAUS[name]
    y = np.asarray(model(x, *truth), float) + np.random.default_rng(0).normal(0, 0.01, len(x))
    fit = jl.curve_fit(model, x, y, np.ones(len(truth)), backend=backend)
    if fit.success:
        assert_allclose(np.abs(fit.x), truth, rtol=0.1)
    else:
        assert fit.status == jl.Status.FLAT and "Start" in fit.message
    assert "simplify" not in fit.message


def test_a_peak_that_has_shrunk_onto_one_point():
    model, x, truth = PLATEAUS["peak"]
    y = np.asarray(model(x, *truth), float) + np.random.default_rng(0).normal(0, 0.01, len(x))
    starts = [[1, x[2] + offset, 0.5, 1] for offset in (0, 0.1, -0.3)]
    fit = jl.curve_fit(model, x, np.tile(y, (3, 1)), starts)
    assert not (fit.success & fit.undetermined["s"]).any()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_zeros_say_nothing_of_a_lifetime(dtype, backend):
    fit = jl.curve_fit(decay, TIMES.astype(dtype), np.zeros(20, dtype), [1, 7], backend=backend)
    assert fit.success and abs(fit.params["a"]) < 1e-30
    assert fit.undetermined == {"a": False, "tau": True}


def test_a_constant_says_nothing_of_a_lifetime():
    fit = jl.curve_fit(
        lambda t, a, tau, c: decay(t, a, tau) + c, TIMES, np.full(20, 5.3), [1, 2, 1]
    )
    assert fit.success and fit.undetermined["tau"]


def test_a_shunt_that_runs_off_is_undetermined(backend):
    volts = np.linspace(0, 0.6, 30)
    y = 1 - 1e-5 * np.exp(volts / 0.05) + np.random.default_rng(0).normal(0, 0.003, (200, 30))

    def by_conductance(v, light, dark, vt, g):
        return light - dark * np.exp(v / vt) - v * g

    free = np.array(
        [optimize.curve_fit(by_conductance, volts, c, [1, 1e-5, 0.05, 0])[0] for c in y]
    )
    fit = jl.curve_fit(
        lambda v, light, dark, vt, shunt: light - dark * jnp.exp(v / vt) - v / shunt,
        volts,
        y,
        [1, 1.2e-5, 0.05, 100],
        bounds=(0, np.inf),
        backend=backend,
    )
    runs_off = free[:, 3] < 0
    assert fit.success.all() and 50 < runs_off.sum() < 150
    assert np.array_equal(fit.undetermined["shunt"], runs_off)
    assert np.isfinite(errors(fit)[:, :3]).all()


def test_a_minimum_on_a_knot(backend):
    grid, t = np.linspace(-10, 30, 81), np.arange(0, 20, 0.5)
    pulse = np.exp(-np.maximum(grid, 0) / 4) * (1 - np.exp(-np.maximum(grid, 0)))
    y = 10 * np.interp(t - 4, grid, pulse) + 1 + np.random.default_rng(0).normal(0, 0.3, (60, 40))
    fit = jl.curve_fit(
        lambda t, a, t0, c: a * jnp.interp(t - t0, grid, pulse) + c,
        t,
        y,
        [8, 4.2, 0],
        backend=backend,
    )
    on_knot = np.flatnonzero(np.abs(fit.params["t0"] - 4) < 1e-7)
    assert fit.success.all() and len(on_knot)
    shape = np.interp(t - 4, grid, pulse)
    for row in on_knot:
        linear, (sse,) = np.linalg.lstsq(np.c_[shape, np.ones(40)], y[row])[:2]
        slopes = ((np.interp(t - 4 - h, grid, pulse) - shape) / h for h in (-0.1, 0.1))
        sides = (np.c_[shape, linear[0] * slope, np.ones(40)] for slope in slopes)
        covariance = np.linalg.inv(sum(j.T @ j for j in sides) / 2) * sse / 37
        assert_allclose(fit.x[row, [0, 2]], linear, rtol=1e-5)
        assert_allclose(errors(fit)[row], np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.random
def test_robust_errors_with_noise_far_above_f_scale(loss, backend):
    x = np.linspace(0, 10, 40)
    y = 3000 + 800 * x + np.random.default_rng(0).normal(0, 300, (1000, 40))
    fit = jl.curve_fit(line, x, y, loss=loss, backend=backend)
    low, high = fit.intervals()["slope"]
    if loss == "cauchy":
        assert np.isinf(high).all() and "f_scale" in fit.message and "simplify" not in fit.message
    else:
        assert fit.success.all() and 0.9 <= np.mean((low < 800) & (high > 800)) <= 0.98


def test_the_exchange_model_from_its_published_start(data_folder, backend):
    import pandas as pd

    table = pd.read_csv(data_folder / "fields/perfusion/2cxm_sd_0.001_delay_0.csv")
    t, ca, y = (np.array([s.split() for s in table[n]], float) for n in ("t", "cp_aif", "C_t"))
    t, ca = t[0] / 60, ca[0]

    def two_compartments(t, vp, ve, fp, ps):
        flow, dt = fp / 100, t[1] - t[0]
        whole, blood, tissue = (vp + ve) / flow, vp / flow, ve / ps
        root = jnp.sqrt((whole + tissue) ** 2 - 4 * blood * tissue)
        rates = (whole + tissue + jnp.array([-root, root])) / (2 * blood * tissue)
        share = (whole * rates[1] - 1) * rates[0] / (rates[1] - rates[0])
        step = lambda sums, c: (sums * jnp.exp(-dt * rates) + c,) * 2
        sums = jax.lax.scan(step, jnp.zeros(2), ca)[1]
        return flow * dt * (sums @ jnp.array([share, 1 - share]) - ca / 2)

    bounds = ([0, 0, 0, 0], [1, 1, 200, 5])
    fit = jl.curve_fit(two_compartments, t, y, [0.01, 0.2, 20, 0.6], bounds=bounds, backend=backend)
    truth = table[["vp", "ve", "fp", "ps"]].to_numpy()
    assert fit.success.all()
    assert np.all(np.abs(fit.x - truth) <= [0.025, 0.05, 5, 0.005] + truth * [0, 0, 0.1, 0.1])


def test_a_term_is_not_switched_off_on_the_way():
    """SciPy's `trf` stays inside the box, and is the reference."""
    random, b = np.random.default_rng(0), np.array([0, 10, 20, 40, 80, 150, 300, 500, 800, 1000.0])

    def two_pools(b, s, f, fast, slow):
        return s * (f * np.exp(-b * fast) + (1 - f) * np.exp(-b * slow))

    truths = [1, 0.1, 0.03, 1e-3] * 2 ** random.uniform(-1, 1, (60, 4))
    y = two_pools(b, *truths.T[..., None]) + random.normal(0, 0.01, (60, 10))
    start, bounds = [1, 0.3, 0.1, 2e-3], ([0, 0, 0, 0], [5, 1, 1, 0.005])
    fit = jl.curve_fit(two_pools, b, y, start, bounds=bounds)
    best = [
        2 * optimize.least_squares(lambda p, c=c: two_pools(b, *p) - c, start, bounds=bounds).cost
        for c in y
    ]
    assert np.mean(fit.success & (fit.sse <= 1.001 * np.array(best))) >= 0.95


def test_an_answer_on_a_bound_takes_no_extra_step():
    fit = jl.curve_fit(line, np.arange(6.0), SIX, [0.1, 4], bounds={"slope": (0, 0.2)})
    assert fit.nit == 1 and fit.at_bound["slope"]
    assert_allclose(fit.x, [0.2, SIX.mean() - 0.5])


@pytest.mark.parametrize("height", [1e-25, 1, 1e25])
def test_a_checkpoint_of_answers_from_float64_resumes(height, tmp_path):
    years = np.arange(2015, 2025, dtype="f4")
    y = height * (14 + np.outer([0.02, 0.03], (years - 2015) ** 2) + np.sin(years) / 100)
    model = lambda t, a, b, c: a * t**2 + b * t + c
    first, again = (jl.curve_fit(model, years, y.astype("f4"), checkpoint=tmp_path) for _ in "12")
    assert_allclose(again.params["a"], np.polyfit(years - 2015, y.T, 2)[0], rtol=1e-3)
    assert np.array_equal(errors(first), errors(jl.load(tmp_path)))


def offset_decay(t, a, tau, c):
    return a * jnp.exp(-t / tau) + c


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda x, a, k, c: a * jnp.tanh(k * x) + c, [2, 0.3, 1], [100, 5, 100]),
        (lambda x, a, k: a * (1 - jnp.exp(-k * x)), [2, 0.5], [4000, 0.04]),
        (offset_decay, [2e18, 2, 1e18], [1, 1, 1]),
    ],
)
def test_a_run_off_with_a_poor_fit_is_no_success(model, truth, start):
    x = np.linspace(0.5, 10.5, 40)
    with jax.enable_x64():
        y = np.asarray(model(x, *truth)) + truth[0] * np.random.default_rng(0).normal(0, 0.025, 40)
    fit = jl.curve_fit(model, x, y, start)
    assert not fit.success or fit.r_squared > 0.9


@pytest.mark.parametrize("least", [1e-8, 1e-15, 1e-20])
def test_the_rounding_of_a_heavy_point_hides_no_gain(least):
    t = np.linspace(0, 5, 30)
    y = 3 * np.exp(-t / 2) + 0.5 + np.random.default_rng(0).normal(0, 0.03, 30)

    def through_the_point(t, a, tau):
        return a * (np.exp(-t / tau) - np.exp(-t[7] / tau)) + y[7]

    expected, _ = optimize.curve_fit(through_the_point, t, y, [3, 2])
    fit = jl.curve_fit(offset_decay, t, y, [1, 1, 1], sigma=np.where(t == t[7], least, 0.03))
    assert fit.success == np.allclose(fit.x[:2], expected, rtol=1e-4)
    assert fit.success or least < 1e-10


def test_merged_terms_have_no_error_of_zero():
    x = np.linspace(0, 10, 31)
    y = 2 * np.exp(-x / 3) + np.random.default_rng(0).normal(0, 0.03, (300, 31))
    fit = jl.curve_fit(
        lambda x, a, t, b, u: a * jnp.exp(-x / t) + b * jnp.exp(-x / u),
        x,
        y,
        [1, 4, 1, 0.5],
        bounds=(0, np.inf),
    )
    assert np.all(errors(fit) > 0)


@pytest.mark.parametrize("points", [8, 12])
def test_robust_intervals_on_few_points(points):
    t = np.linspace(0, 8, points)
    y = 3 * np.exp(-t / 2) + 0.5 + np.random.default_rng(0).normal(0, 0.03, (2000, points))
    for f_scale in (1e-3, 3e-8):
        fit = jl.curve_fit(offset_decay, t, y, [2, 1, 0], loss="huber", f_scale=f_scale)
        low, high = fit.intervals()["tau"]
        assert np.isfinite(high).mean() > 0.95 and np.mean((low < 2) & (high > 2)) > 0.9


@pytest.mark.parametrize(("backend", "first", "degree"), [("python", 2010, 3), ("auto", 2017, 4)])
def test_a_polynomial_in_years_that_lacks_digits_is_no_success(backend, first, degree):
    def polynomial(year, *coefficients):
        return sum(c * year**k for k, c in enumerate(coefficients))

    year, u = np.linspace(first, 2020, 40), np.linspace(-1, 1, 40)
    y = np.random.default_rng(0).normal(1 + u + u**2 + (u**3 + u**4) / 3, 0.1, (2, 40))
    fit = jl.curve_fit(polynomial, year, y, np.ones(degree + 1), backend=backend)
    assert not np.any(fit.success & (fit.sse > 1.001 * np.polyfit(u, y.T, degree, full=True)[1]))


@pytest.mark.parametrize(("offset", "width"), [(4e14, 1e4), (9.192631770e9, 1.0), (1.7e9, 0.1)])
def test_a_narrow_line_far_from_zero_is_placed_as_it_is_about_zero(offset, width):
    line = lambda f, centre, width: 1 + 5 / (1 + ((f - centre) / width) ** 2)
    f, random = offset + width * np.linspace(-10, 10, 80), np.random.default_rng(0)
    y = random.normal(line(f, offset + width * random.uniform(-1, 1, (20, 1)), width), 0.1)
    fit = jl.curve_fit(line, f, y, [offset], fixed={"width": width})
    about_zero = [
        optimize.curve_fit(lambda u, c: line(u, c, 1), (f - offset) / width, row, [0])[0]
        for row in y
    ]
    assert fit.success.all()
    # A tenth of the standard error, which is about 0.01 widths.
    assert_allclose((fit.x[:, :1] - offset) / width, about_zero, atol=1e-3)


def test_an_undetermined_slope_leaves_the_plateau_its_error():
    y = np.array([0, 0, 0, 0.87, 1.0, 0.72, 0.69, 0.93, 0.74, 0.79])
    fit = jl.curve_fit(lambda c, top, m, s: top / (1 + (c / m) ** s), 0.05 / 3 ** np.arange(10), y)
    assert fit.success and fit.stderr["s"] == np.inf
    assert_allclose(fit.stderr["top"], np.std(y[3:], ddof=1) / 7**0.5, rtol=0.1)


def test_the_edges_of_a_window_are_found_to_the_point():
    def window(x, height, centre, width):
        return height * (abs(x - centre) < width / 2)

    x = np.arange(100.0)
    truths = np.r_[
        [[3, 60, 21]], np.random.default_rng(1).uniform((1, 20, 5), (5, 80, 30), (50, 3))
    ]
    fit = jl.curve_fit(window, x, window(x, *truths.T[..., None]))
    assert fit.success.all() and fit.sse.max() < 1e-20
