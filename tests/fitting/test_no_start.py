"""Fits with no `p0`. A fit is right if it is as low as SciPy's from the truth."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.integrate import odeint

import jaxopt_lite as jl
from benchmarks.start_families import FAMILIES, peak
from jaxopt_lite.fitting import plan
from jaxopt_lite.fitting.starting.search import StartSearch

PEAK = FAMILIES["peak"]
X, (Y, TRUTH) = PEAK.x, PEAK.curves(40)


def lowest(model, x, y, truth):
    def sse(curve, start):
        known = np.isfinite(curve)
        found = optimize.curve_fit(model, x[known], curve[known], start)[0]
        return np.sum((model(x[known], *found) - curve[known]) ** 2)

    return 1.0001 * np.array([sse(*pair) for pair in zip(y, truth)])


@pytest.mark.parametrize("name", ["peak", "two_rates", "sine", "growth", "dose", "two_peaks"])
def test_a_batch_and_one_curve(name):
    family = FAMILIES[name]
    y, truth = family.curves(60)
    fit, expected = jl.curve_fit(family.model, family.x, y), lowest(*family[:2], y, truth)
    assert fit.success.all() and np.all(fit.sse <= expected)
    assert jl.curve_fit(family.model, family.x, y[0]).sse <= expected[0]
    if name == "sine":
        assert_allclose(fit.x, truth, atol=0.1)
    if name == "two_peaks":
        assert_allclose(fit.x, truth, rtol=0.15)


def test_widths_are_positive_beside_blanks_noise_and_gaps():
    y = np.r_[Y, np.zeros((20, 100)), np.full((5, 100), np.nan)]
    y[40:50] = np.random.default_rng(0).normal(100, 5, (10, 100))
    y[:40:2, ::7] = np.nan
    fit = jl.curve_fit(peak, X, y)
    assert np.all(fit.sse[:40] <= lowest(peak, X, y[:40], TRUTH))
    assert np.all(fit.params["width"][:40] > 0) and not fit.success[-5:].any()


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": np.linspace(1, 2, 100)},
        {"bounds": {"width": (1, 50), "height": (0, None)}},
        {"fixed": {"base": TRUTH[:, 3]}},
        {"p0": {"centre": TRUTH[:, 1]}},
        {"p0": [1, 1, 1, 1], "starts": "auto"},
        {"loss": "soft_l1", "f_scale": 50},
        {"backend": "python"},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(options):
    assert_allclose(jl.curve_fit(peak, X, Y, **options).x[:, :3], TRUTH[:, :3], rtol=0.1)


def test_groups_with_an_x_of_their_own():
    shifts = np.arange(40)[:, None] * 30.0
    fit = jl.curve_fit(peak, (X + shifts).ravel(), Y.ravel(), by=np.repeat(np.arange(40), 100))
    assert_allclose(fit.params["centre"], TRUTH[:, 1] + shifts[:, 0], atol=1)


def test_counts_with_a_shared_width():
    truth = TRUTH[:12] * [1, 1, 0, 1] + [0, 0, 6, 0]
    y = np.random.default_rng(0).poisson(peak(X, *truth.T[..., None]))
    fit = jl.curve_fit(peak, X, y, loss="poisson", shared=["width"])
    assert_allclose(fit.x[:, 1:3], truth[:, 1:3], atol=1)


def test_a_differential_equation():
    def left(t, rate):
        return odeint(lambda y, t: -rate * y**2, 1.0, t)[:, 0]

    t, rates = np.linspace(0, 5e4, 12), np.array([1e-4, 3e-4])
    assert_allclose(jl.curve_fit(left, t, 1 / (1 + rates[:, None] * t)).x[:, 0], rates, 1e-5)


def test_the_data_and_the_seed_fix_the_result(tmp_path, monkeypatch):
    y = PEAK.curves(3000)[0]
    plain = jl.curve_fit(peak, X, y, threads=1)
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(jl.curve_fit(peak, X, y, executor=pool).x, plain.x)
    assert_array_equal(jl.curve_fit(peak, X, y, checkpoint=tmp_path).x, plain.x)
    with monkeypatch.context() as patch:
        patch.delattr(plan, "make_survey")
        assert_array_equal(jl.curve_fit(peak, X, y, checkpoint=tmp_path).x, plain.x)
    for lost in (sorted(tmp_path.glob("*.npz"))[0], tmp_path / "starts.npz"):
        lost.write_bytes(lost.read_bytes()[:100])
        with warnings.catch_warnings(action="ignore"):
            assert_array_equal(jl.curve_fit(peak, X, y, checkpoint=tmp_path).x, plain.x)
    with pytest.raises(ValueError, match="seed"):
        jl.curve_fit(peak, X, y, checkpoint=tmp_path, seed=1)


def test_where_ones_are_good_their_answer_stands():
    def decay(t, a, tau):
        return a * np.exp(-t / tau)

    t = np.linspace(0, 5, 20)
    y = np.random.default_rng(0).normal(decay(t, 3, 2), 0.05, (500, 20))
    assert_array_equal(jl.curve_fit(decay, t, y).x, jl.curve_fit(decay, t, y, [1, 1]).x)
    with pytest.raises(ValueError, match=r"starts='auto' cannot run under jax\.jit"):
        jax.jit(lambda y: jl.curve_fit(decay, t, y, starts="auto").x)(y)


def test_ones_that_suit_each_curve_may_not_suit_a_joint_fit():
    dose = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
    model = lambda dose, top, half: top * dose / (half + dose)
    fit = jl.curve_fit(model, dose, model(dose, 100, np.c_[[1, 1, 5]]), shared=["top"])
    assert_allclose(fit.x, [[100, 1], [100, 1], [100, 5]], rtol=1e-6)


@pytest.mark.parametrize("form", ["NaN in y", "NaN in x", "by"])
def test_gaps_bring_neither_aliases_nor_wrong_frequencies(form):
    def ringing(t, a, f, phase, tau):
        return a * np.exp(-t / tau) * np.cos(2 * np.pi * f * t + phase)

    random, t = np.random.default_rng(0), np.linspace(0, 2, 101)
    truth = random.uniform([1, 2, -3, 0.5], [2, 15, 3, 4], (200, 4))
    y = random.normal(ringing(t, *truth.T[..., None]), 0.05)
    kept = random.random(y.shape) > 0.3
    groups, points = np.nonzero(kept)
    x, y, by = {
        "NaN in y": (t, np.where(kept, y, np.nan), None),
        "NaN in x": (np.where(kept, t, np.nan), y, None),
        "by": (t[points], y[kept], groups),
    }[form]
    assert_allclose(jl.curve_fit(ringing, x, y, by=by).x[:, 1], truth[:, 1], atol=0.1)


def test_a_parameter_beside_a_tiny_constant():
    def speeds(v, a, mass):
        return a * v**2 * np.exp(-mass * v**2 / (2 * 1.380649e-23 * 300))

    v = np.linspace(10, 1500, 60)
    assert_allclose(jl.curve_fit(speeds, v, speeds(v, 1e-3, 4.65e-26)).x, [1e-3, 4.65e-26], 1e-6)


def test_noise_alone_does_not_call_for_pilots(monkeypatch):
    monkeypatch.setattr(StartSearch, "run", lambda *_: pytest.fail("a hard search was run"))
    x = np.linspace(0, 5, 20)
    y = np.random.default_rng(0).normal(3 * np.exp(-x / 2), 0.05, (100_000, 20))
    for seed in range(6):
        fit = jl.curve_fit(lambda x, a, tau: a * np.exp(-x / tau), x, y, seed=seed)
        assert np.all(np.abs(fit.x - [3, 2]) < 0.3)


def test_bad_data_have_the_status_that_they_have_from_a_start():
    x = np.linspace(0, 5, 20)
    y = np.where(x == 5, np.inf, 3 * np.exp(-x / 2))
    assert jl.curve_fit(lambda x, a, k: a * np.exp(-k * x), x, y).status == jl.Status.NONFINITE_DATA
    with np.errstate(divide="ignore"):
        fit = jl.curve_fit(lambda x, a, b: a * np.log(x) + b, x, x)
    assert fit.status == jl.Status.NONFINITE_VALUE
