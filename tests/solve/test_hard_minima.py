"""Functions on which a minimisation or a search is tempted to a wrong status."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxopt_lite as jl

X = np.linspace(0, 4, 20)


@pytest.mark.parametrize("method", [None, "bfgs", "nelder-mead"])
def test_a_tiny_answer_is_not_taken_for_zero(method):
    y = 3e-19 * np.exp(-0.6 * X)
    found = jl.minimize(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * X) - y) ** 2), [1.0, 1.0], method=method
    )
    assert found.success
    assert_allclose(found.x, [3e-19, 0.6], rtol=1e-4)


@pytest.mark.parametrize("method", [None, "bfgs", "newton", "nelder-mead"])
def test_a_minimum_beside_zero(method):
    found = jl.minimize_batch(lambda x: (x - 1e-20) ** 2, [0.0, 1.0], method=method)
    assert found.success.all()
    assert_allclose(found.x, 1e-20, rtol=1e-6)


@pytest.mark.parametrize("method", [None, "bfgs", "lbfgs", "newton", "dogleg", "cg"])
def test_one_underflow_is_no_proof_of_a_missing_bound(method, backend):
    features = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]])
    found = jl.minimize(
        lambda x: jnp.log(jnp.sum(jnp.exp(features @ x))) - np.array([1, 0.3, 0.5]) @ x,
        np.zeros(3),
        method=method,
        backend=backend,
    )
    assert found.success
    assert_allclose(found.fun, 1.5591321673, rtol=1e-9)


@pytest.mark.parametrize("method", [None, "bfgs", "nelder-mead"])
@pytest.mark.parametrize(
    ("fun", "bounds"), [(jnp.log, [(0, 2)]), (lambda x: -jnp.exp(x), None)], ids=["log", "exp"]
)
def test_a_true_plunge_is_unbounded(fun, bounds, method):
    found = jl.minimize(lambda x: fun(x[0]), [1.0], bounds=bounds, method=method)
    assert found.status == jl.Status.UNBOUNDED and np.isfinite(found.x)


def test_meyer_as_a_plain_sum_of_squares(backend):
    t = 45 + 5 * np.arange(1, 17)
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820]
    y = np.array([*y, 3307, 2872])
    found = jl.minimize(
        lambda b: jnp.sum((b[0] * jnp.exp(b[1] / (t + b[2])) - y) ** 2),
        [2, 400_000, 25_000],
        backend=backend,
    )
    assert found.success
    assert_allclose(found.fun, 87.9458, rtol=1e-5)


def test_two_minima_in_a_wide_box(backend):
    found = jl.multistart(
        lambda p: (p[0] ** 2 - 1) ** 2 + 0.1 * p[0] + p[1] ** 2,
        [(-1e5, 1e5)] * 2,
        constraints=jl.Constraint(lambda p: p[1], lower=1),
        backend=backend,
    )
    assert_allclose(found.x, np.c_[np.sort(np.roots([4, 0, -4, 0.1]))[[0, 2]], [1, 1]], rtol=1e-6)


@pytest.mark.random
def test_a_hessian_that_overflows():
    t = np.arange(12) / 10
    found = jl.multistart(
        lambda p: jnp.sum((p[0] * jnp.cos(t * jnp.exp(p[1])) * p[2] ** t - np.cos(2 * t)) ** 2),
        [(-5, 5), (-400, 400), (1, 50)],
        2048,
    )
    assert found.fun[0] < 1e-12


@pytest.mark.random
@pytest.mark.parametrize("seed", range(3))
def test_no_slope_is_listed_as_a_minimum(seed):
    t = np.arange(1, 100) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)

    def gulf(p, xp=jnp):
        return xp.sum((xp.exp(-(xp.abs(y - p[1]) ** p[2]) / p[0]) - t) ** 2)

    found = jl.multistart(gulf, [(0, 50)] * 3, 1024, seed=seed)
    assert_allclose(found.x[0], [50, 25, 1.5], rtol=1e-4)
    for x, value in zip(found.x[1:], found.fun[1:]):
        simplex = np.r_[[x], x + np.diag(np.where(x > 25, -1e-4, 1e-4) * x)]
        with np.errstate(all="ignore"):
            lowered = optimize.minimize(
                gulf,
                x,
                (np,),
                "Nelder-Mead",
                bounds=[(0, 50)] * 3,
                options={"initial_simplex": simplex},
            )
        assert not lowered.fun < value * 0.999


@pytest.mark.random
def test_the_zeros_of_a_kinked_function_are_flat_minima(backend):
    found = jl.multistart(
        lambda p: jnp.abs(p[0] * jnp.sin(p[1]) - p[2]), [(-3, 3)] * 3, 1024, backend=backend
    )
    assert jl.Status.SADDLE not in found.failures
    assert set(found.kind) == {"flat"} and found.fun.max() < 1e-8


@pytest.mark.parametrize(("dtype", "start"), [("f8", 700), ("f4", 85)])
def test_a_start_near_overflow(dtype, start):
    found = jl.minimize(lambda x: jnp.cosh(x[0] - 1) + x[1] ** 2, np.array([start, 1], dtype))
    assert found.success
    assert_allclose(found.x, [1, 0], atol=1e-5)


@pytest.mark.parametrize("method", [None, "bfgs", "newton", "nelder-mead"])
def test_a_pole_at_zero_is_unbounded(method):
    found = jl.minimize(lambda x: -1 / (x[0] ** 2 + x[1] ** 2), [1.0, 2.0], method=method)
    assert found.status == jl.Status.UNBOUNDED


def test_a_curved_valley_with_a_kink_is_one_minimum():
    found = jl.multistart(lambda p: abs(p[0] ** 2 + p[1] ** 2 - 1), [(-3, 3)] * 2, 256)
    assert list(found.kind) == ["flat"]


@pytest.mark.parametrize("method", [None, "bfgs"])
def test_a_step_is_not_small_merely_because_x_is_a_date(method):
    well = lambda t: -np.exp(-(((t - 1.7e9) / 0.1) ** 2))
    starts = 1.7e9 + np.array([[0.03], [0.05], [-0.06], [0.12]])
    found = jl.minimize_batch(lambda x: well(x[0]), starts, method=method)
    assert found.success.all()
    assert_allclose(found.fun, -1, rtol=1e-7)
    bracketed = jl.minimize_scalar(well, bounds=(1.7e9 - 0.1, 1.7e9 + 0.2))
    assert_allclose(bracketed.fun, -1, rtol=1e-7)


@pytest.mark.parametrize(("size", "method"), [(120, None), (40, "lbfgs")])
def test_an_offset_in_many_variables_does_not_end_the_search_early(size, method):
    random = np.random.default_rng(1)
    turned = np.linalg.qr(random.normal(size=(size, size)))[0]
    turned *= np.logspace(-2.5, 2.5, size)[:, None]
    least = 1e6 + random.normal(size=size)
    starts = least + random.normal(size=(8, size))
    found = jl.minimize_batch(lambda x: np.sum((turned @ (x - least)) ** 2), starts, method=method)
    assert found.success.all() and np.abs(found.x - least).max() < 0.1
