"""A success needs evidence: poles, noise, run-offs, plateaus and saddles give none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxopt_lite as jl

COUNTS = np.array([5, 8, 5, 5, 5, 9, 8, 5, 6, 5, 5, 6.0])
DOSES = np.arange(1, 9.0)


def pole(x):
    return jnp.log(1 - x)


@pytest.mark.parametrize(
    "options", [{}, {"method": "bfgs"}, {"backend": "xla"}, {"backend": "python"}], ids=str
)
def test_a_pole_is_unbounded(options):
    assert jl.minimize(pole, 0.3, **options).status == jl.Status.UNBOUNDED


def test_steps_in_float32_that_land_on_the_minimum_need_no_verdict():
    starts = np.random.default_rng(0).uniform(-2, 2, (64, 2))
    found = jl.minimize_batch(lambda x: jnp.sum((x - 1) ** 2), starts)
    # Its stencil in two variables would take 10 more.
    assert found.success.all() and np.all(found.nfev < found.nit + 10)


def test_a_pole_under_jit():
    assert jax.jit(lambda x: jl.minimize(pole, x).status)(0.3) == jl.Status.UNBOUNDED


def test_the_first_test_within_the_kernel_of_a_scan_judges_as_the_verdict_does():
    def solve(solver, start):
        found = solver(lambda x: x**3 * (x - 4), start, method="bfgs")
        return found.x, found.status, found.nfev

    starts = np.array([-1.0, -1e-3, 2.0, 5.0])  # from the first two it meets the inflection at 0
    with jax.enable_x64():
        x, *counts = jax.lax.map(lambda start: solve(jl.minimize, start), starts)
    assert_allclose(x, 3, rtol=1e-8)
    assert_allclose(counts, solve(jl.minimize_batch, starts)[1:])


def test_rounding_noise_is_no_minimum():
    def negative_binomial(p):
        r, mu = np.exp(p)
        terms = special.gammaln(COUNTS + r) - special.gammaln(r) - special.gammaln(COUNTS + 1)
        return -np.sum(terms + r * np.log(r / (r + mu)) + COUNTS * np.log(mu / (r + mu)))

    found = jl.minimize(negative_binomial, [0.0, 0.0])
    assert not found.success or found.fun == pytest.approx(23.675, abs=1e-3)


def test_variables_that_run_off_are_named(tmp_path):
    def separated(p):
        z = p["a"] + p["b"] * DOSES
        return jnp.sum(jnp.logaddexp(0, z) - (DOSES > 4.5) * z) + (p["c"] - 1) ** 2

    found = jl.minimize(separated, {"a": 0.0, "b": 0.0, "c": 0.0})
    assert found.status == jl.Status.RUNS_OFF and "Running off: a, b." in found.message
    assert found.runs_off == {"a": True, "b": True, "c": False}
    found.save(tmp_path / "result")
    assert jl.load(tmp_path / "result").message == found.message


def test_a_likelihood_fit_that_runs_off_stays_a_success():
    x, y = np.arange(20, 80, 10.0), np.array([[0, 0, 1, 0, 1, 1], [0, 0, 0, 1, 1, 1.0]])
    fit = jl.curve_fit(
        lambda x, a, b: special.expit(a + b * x),
        x,
        y,
        loss=lambda p, y: -special.xlogy(y, p) - special.xlog1py(1 - y, -p),
    )
    assert fit.success.all() and fit.backend == "native"
    assert_allclose(fit.x[0], [-5.463124, 0.121403], rtol=1e-5)
    assert np.isinf(fit.stderr["b"]).tolist() == [False, True]


def test_a_step_off_a_plateau_finds_the_minimum():
    found = jl.minimize(lambda k: (np.exp(-k) - 0.5) ** 2, 100.0, method="powell")
    assert found.success
    assert_allclose(found.x, np.log(2), rtol=1e-6)


def test_an_inflection_is_no_minimum():
    def cubic(x):
        return (x - 100) ** 3

    assert not jl.minimize(cubic, 200.0).success
    assert jl.classify(cubic, 100 + 1e-5).kind == "inflection"
    assert jl.classify(lambda p: cubic(p[0]) + p[1] ** 2, [100 + 1e-5, 0]).kind == "saddle"
    assert jl.classify(lambda x: (x - 100) ** 4, 100 + 1e-5).kind == "minimum"


def test_least_squares_leave_a_saddle():
    def residuals(p, c):
        return jnp.array([p[0] * p[1] - 6, p[0] - 2 * p[1], c * p[0], c * p[1]])

    # With c the Jacobian has full rank. By symmetry x = 2 y, which leaves one variable.
    found = jl.least_squares_batch(residuals, np.zeros((2, 2)), (np.array([0, 1e-4]),))
    assert found.success.all()
    assert_allclose(np.abs(found.x), [[12**0.5, 3**0.5]] * 2, rtol=1e-6)
    watched = jl.least_squares(residuals, [0.0, 0.0], args=(0.0,), history=True)
    assert watched.status == jl.Status.SADDLE


def test_a_term_that_a_bound_switched_off_is_switched_on_again():
    def perfusion(t, v, f, k):
        return f * np.exp(-f / v * t) + k * np.exp(-k * t)

    rng, t = np.random.default_rng(0), np.linspace(0.2, 6, 40) / 3
    truths = rng.uniform((0.02, 0.1, 0.02), (0.2, 0.6, 0.2), (200, 3))
    exact = perfusion(t, *truths.T[..., None])
    noise = rng.normal(0, 4e-4, exact.shape)
    noise[::2, 7] = np.nan
    fit = jl.curve_fit(perfusion, t, exact + noise, [0.01, 0.2, 0.6], bounds=(0, [1, 5, 5]))
    assert fit.success.all() and np.all(fit.sse <= np.nansum(noise**2, axis=1))


def test_parameters_that_a_bound_made_one_are_parted_again():
    rng, x = np.random.default_rng(0), np.linspace(0, 3, 30)
    found = jl.minimize_batch(
        lambda p: jnp.sum((p[0] + p[1] * jnp.exp(-p[2] * x**2) - 1 - 2 * np.exp(-(x**2))) ** 2),
        rng.uniform((-3, -3, 0.01), 3, (100, 3)),
        bounds=[(None, None), (None, None), (0, None)],
    )
    assert found.success.all()
    assert_allclose(found.x, [[1, 2, 1]] * 100, rtol=1e-6)


@pytest.mark.parametrize("least", [0, 1e-50])
def test_large_multipliers_excuse_nothing(least):
    g = np.array([4.61, 28.249, 40.604, -94.61, -47.942, 0, 0, -46.03, 26.13]) / 1.9872
    atoms = [[0, 0, 0, 2, 1, 2, 0, 1, 0], [4, 4, 2, 0, 0, 0, 2, 2, 6], [1, 2, 2, 1, 1, 0, 0, 0, 2]]
    found = jl.minimize(
        lambda n: np.sum(n * (g + np.log(n / np.sum(n)))),
        np.ones(9),
        bounds=[(least, None)] * 9,
        constraints=optimize.LinearConstraint(atoms, *[[2.25, 10.5, 2]] * 2),
    )
    assert found.success
    assert_allclose(found.fun, -59.892937, rtol=1e-7)


def test_a_kink_with_a_constraint():
    def distance(x):
        return np.sum((x - np.array([3, 1, 0.2])) ** 2)

    diamond = jl.Constraint(lambda x: np.sum(np.abs(x)), upper=2)
    found = jl.minimize(distance, np.full(3, 0.1), constraints=diamond)
    assert found.success and found.fun == pytest.approx(2.04)
    assert_allclose(jl.multistart(distance, [(-5, 5)] * 3, 64, constraints=diamond).fun, [2.04])


def test_a_scalar_search_finds_a_finite_start():
    edges = np.array([1, 5, 7.9, 11])
    found = jl.minimize_scalar_batch(
        lambda s, edge: (s - 8) ** 2 if s > edge else np.inf, (edges,), bounds=(0, 10)
    )
    assert_allclose(found.x[:3], 8, rtol=1e-7)
    assert found.status.tolist() == [0, 0, 0, jl.Status.NONFINITE_VALUE]


def test_hess_inv_on_a_bound_and_along_a_valley():
    found = jl.minimize(
        lambda p: (p[0] - 3) ** 2 + p[1] - p[1] ** 2 / 9 + (p[2] + p[3]) ** 2,
        [0.0, 1, 1, 1],
        bounds=[(None, None), (0, 2), (None, None), (None, None)],
    )
    assert found.success
    assert_allclose(found.hess_inv, np.diag([0.5, 0, np.inf, np.inf]))


def test_a_saddle_in_many_variables_and_one_of_third_order():
    def many(p):
        return jnp.sum((p[2:] - 1) ** 2) + 2 * p[0] * p[1] + (p[0] ** 2 + p[1] ** 2) ** 2

    assert_allclose(jl.minimize(many, np.zeros(51)).fun, -1 / 4)
    assert_allclose(jl.minimize(lambda p: np.prod(p) + np.sum(p**4), np.zeros(3)).fun, -1 / 256)


def test_a_tiny_bound_does_not_blind_the_differences():
    atoms, energies = np.array([[2, 0, 2], [0, 2, 1]]), np.array([0, 0, -6])
    found = jl.minimize(
        lambda n: np.sum(n * (energies + np.log(n / np.sum(n)))),
        [0.5, 0.25, 0.5],
        bounds=jl.Box(1e-30),
        constraints=jl.Constraint(lambda n: atoms @ n, [2, 1], [2, 1]),
        backend="python",
    )
    assert found.success
    assert_allclose(found.fun, -6.034415, rtol=1e-7)  # by SciPy's SLSQP


def test_a_variable_far_below_its_start_hides_no_valley():
    def badly_scaled(p):  # Powell's. Its valley falls toward 1e-8 as p[1] grows
        return (1e4 * p[0] * p[1] - 1) ** 2 + (np.exp(-p[0]) + np.exp(-p[1]) - 1.0001) ** 2

    found = jl.minimize(badly_scaled, [0.0, 100], method="grid")
    assert not found.success or found.fun < 1.001e-8


def test_a_start_in_a_valley_of_zeros_is_a_minimum():
    assert jl.minimize(lambda p: (p[0] - p[1]) ** 2, [1.0, 1.0], method="nelder-mead").success
