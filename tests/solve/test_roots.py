"""Roots, against closed forms and SciPy; and what is no root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special

import jaxopt_lite as jl


def crossing(x, units):
    return units * np.array([x[0] ** 2 + x[1] ** 2 - 4, np.exp(x[0]) + x[1] - 1])


@pytest.mark.parametrize(
    "backend", ["native", pytest.param("xla", marks=pytest.mark.random), "python"]
)
def test_a_system_agrees_with_scipy_whatever_the_units_of_its_equations(backend):
    expected = optimize.fsolve(crossing, [1, -1.5], (1,), xtol=1e-13)
    units = np.array([[1, 1], [1e-30, 1e25], [1e-200, 1e-200], [np.nan, 1]])
    found = jl.root_batch(crossing, [1, -1.5], (units,), in_axes=(None, 0), backend=backend)
    assert_array_equal(found.status, [0, 0, 0, jl.Status.NONFINITE_VALUE])
    assert_allclose(found.x[:3], [expected] * 3, rtol=1e-12)
    if backend != "python":  # where it is by differences
        assert_allclose(found.jac[0], [2 * expected, [np.exp(expected[0]), 1]], rtol=1e-11)


def test_a_minimum_of_the_norm_is_no_root_and_a_double_root_is_one():
    heights = np.array([1, 1e-8, 1e-13, 0, -0.01, -4])
    found = jl.root_batch(
        lambda x, c: x * x - 0.2 * x + 0.1 * 0.1 + c, np.r_[[1] * 5, 0.1], heights
    )
    assert_array_equal(found.status, [jl.Status.NO_ROOT] * 3 + [0] * 3)
    assert_allclose(np.abs(found.x[3:] - 0.1), [0, 0.1, 2], atol=1e-8)


@pytest.mark.random
@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x: np.exp(-x * x), 30.0),
        (lambda x: np.exp(-x), 600.0),
        (lambda x: 1 / (x - 1), 1 + 2e-16),
        (lambda x: np.sin(x) + 2, np.pi / 2),
        (lambda x: x**2 + 1e-24, 1.0),
        (lambda x: np.abs(x - 1) + 1e-10, 3.0),
        (lambda x: np.sign(x - 1) + 0.5 + 0.1 * (x - 1), 2.0),
    ],
)
def test_underflows_poles_kinks_and_jumps_are_no_roots(f, x0):
    assert not jl.root(f, x0).success


@pytest.mark.random
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: [0.1 * x[0] + 0.3 * x[1] - 1, 0.7 * x[0] + 2.1 * x[1] - 2],
        lambda x: [x[0] ** 2 - x[1] ** 2 - 1, x[0] - x[1]],
        lambda x: [x[0] - x[1] - 1, x[0] - x[1] + np.exp(-x[0])],
        lambda x: [np.cos(x[0]) + np.cos(x.sum()) - 2.5, np.sin(x[0]) + np.sin(x.sum()) - 0.5],
    ],
)
def test_a_search_that_runs_off_finds_no_root_in_the_rounding_out_there(f, dtype):
    starts = np.random.default_rng(0).uniform(-5, 5, (2000, 2)).astype(dtype)
    assert not jl.root_batch(f, starts).success.any()


@pytest.mark.random
def test_roots_that_are_tiny_far_or_shot_at():
    found = jl.root_scalar_batch(lambda h, a: h / a - 1, [6.626e-34, 1e-200], bracket=(0, 1e-30))
    assert_allclose(found.x, [6.626e-34, 1e-200], rtol=1e-14)
    assert_allclose(jl.root_scalar(lambda x: np.log(x) + 100, x0=1.0).x, np.exp(-100), rtol=1e-12)
    far = jl.root(lambda x: [x[0] - x[1] - 1.3, x[0] - 1.1e12], [0, 0])
    assert far.success and far.x[0] == 1.1e12

    def miss(k, end):
        return integrate.solve_ivp(lambda t, y: -k * y**2, (0, 2), [1.0]).y[0, -1] - end

    ends = np.linspace(0.2, 0.8, 50)
    shots = jl.root_scalar_batch(miss, ends, bracket=(0.01, 5))
    assert shots.success.all()
    assert_allclose(shots.x, (1 / ends - 1) / 2, rtol=1e-3)


@pytest.mark.random
def test_singular_and_badly_scaled_systems():
    def singular(x):
        return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]

    def scaled(x):
        return [1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001]

    found = jl.root(singular, [3, -1, 0, 1])
    assert found.success
    assert_allclose(found.x, 0, atol=1e-20)
    for method in ("hybr", "lm"):
        found = jl.root(scaled, [0, 1], method=method)
        assert found.success
        assert_allclose(found.x, [1.098159e-5, 9.106146], rtol=1e-6)
    assert_allclose(jl.root(lambda x: np.exp(x) - 1 - 1e-6, 1.0).x, np.log1p(1e-6), rtol=1e-9)


def test_brackets():
    a = np.array([0.5, 3, 1e4, -1])
    found = jl.root_scalar_batch(lambda x, a: np.log(x) + x - a, a, bracket=(0, [9, 9, 9, 9]))
    assert_array_equal(found.status, [0, 0, jl.Status.NO_SIGN_CHANGE, 0])
    assert_allclose(found.root[found.converged], special.wrightomega(a[found.success]), rtol=1e-15)
    assert found.function_calls.max() < 15
    assert jl.root_scalar(np.tan, bracket=[2, 4]).root == pytest.approx(np.pi, rel=1e-15)
    assert jl.root_scalar(np.tan, bracket=[1, 2]).status == jl.Status.NO_ROOT
    with pytest.raises(ValueError, match="different signs"):
        jl.root_scalar(np.tan, bracket=[0.1, 1])


def test_derivatives_of_roots_with_a_pytree_and_at_the_end_of_a_bracket():
    def second(a):
        equations = lambda x: {"square": x["p"] ** 2 - a, "equal": x["q"] - x["p"]}
        return jl.root(equations, {"p": 1.0, "q": 0.0}).x["q"]

    bracketed = lambda a: jl.root_scalar(lambda x: x**2 - a, bracket=(0, 3)).root
    with jax.enable_x64():
        for solve in (second, bracketed):
            assert_allclose(jax.jit(jax.vmap(jax.grad(solve)))(jnp.array([4.0, 9])), [1 / 4, 1 / 6])


def test_all_roots_lists_each_once():
    found = jl.all_roots(lambda x: [x[0] ** 2 + x[1] ** 2 - 1, x[0] * x[1]], [(-2, 2)] * 2)
    assert_allclose(
        found.x[np.lexsort(found.x.round(9).T)], [[0, -1], [-1, 0], [1, 0], [0, 1]], atol=1e-14
    )
    close = jl.all_roots(lambda x: (x - 1) * (x - 1 - 1e-7) * x**2, (-5, 5))
    assert_allclose(close.x, [0, 1, 1 + 1e-7], rtol=1e-14)


@pytest.mark.random
def test_all_roots_of_many_of_a_noisy_one_and_of_none():
    assert_allclose(jl.all_roots(np.sin, (1, 300)).x, np.pi * np.arange(1, 96))
    assert_allclose(jl.all_roots(lambda x: x**3 - 3 * x * x + 3 * x - 1, (-5, 5)).x, [1], rtol=1e-4)
    assert_allclose(jl.all_roots(lambda x: x - np.sin(x), (-1, 1)).x, [0], atol=1e-7)
    assert jl.all_roots(lambda x: np.exp(-x * x), [(-50, 50)], n_starts=100).x.shape == (0, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jl.root(lambda x: x[:1], [1, 2]), "each of the 2 variables.*least_squares"),
        (lambda: jl.root(np.sin, 1, method="hybrid"), "hybrid"),
        (lambda: jl.root(np.sin, 1, callback=print), "'callback' is not available"),
        (lambda: jl.root(np.sin, 1, options={"factor": 1}), "'factor' is not available"),
        (lambda: jl.root(np.sin, 1, stop=jl.Stop(ftol=1e-3)), "ftol has no meaning"),
        (lambda: jl.root_scalar(np.sin), "a bracket, or x0"),
        (lambda: jl.root_scalar(np.sin, bracket=(0, np.inf)), "finite"),
        (lambda: jl.all_roots(np.sin, (0, np.inf)), "finite bounds"),
    ],
)
def test_a_bad_call_names_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
