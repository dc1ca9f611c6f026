"""Under the user's transformations a solve is one operation, with native code on a CPU."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.engine import backends
from tests.cases import TIMES, decay, decays, rosenbrock

pytestmark = pytest.mark.usefixtures("double_precision")


@pytest.fixture
def double_precision():
    with jax.enable_x64(True):
        yield


def fit(y, p0=(3.0, 2.0), **options):
    return jl.curve_fit(decay, TIMES, y, p0, **options)


@pytest.mark.parametrize("count", [6, 200])
def test_traced_and_plain_calls_have_the_same_bits_after_second_passes(count):
    y = decays(count)
    y[1, 3], y[2], y[3, 0] = np.nan, np.nan, np.inf
    plain = fit(y)
    for traced in (jax.jit(fit)(y), jax.jit(jax.vmap(fit))(y), jax.vmap(fit)(y)):
        assert traced.backend == "native"
        for name in ("x", "covariance", "status", "nfev"):
            assert_array_equal(getattr(traced, name), getattr(plain, name))


def test_nested_maps_with_shared_arguments_are_one_call():
    y, starts = decays(4), np.array([[3.0, 2], [1, 1], [5, 3]])
    grid = jax.jit(jax.vmap(jax.vmap(fit, (None, 1)), (0, None)))
    assert grid.lower(y, starts.T).as_text().count("custom_call") == 1
    assert_allclose(grid(y, starts.T).x, np.repeat(fit(y).x[:, None], 3, 1), rtol=1e-7)


def test_each_problem_may_have_limits_of_its_own():
    def steps(most):
        return jl.minimize(rosenbrock, jnp.array([-1.2, 1]), stop=jl.Stop(max_steps=most))

    found = jax.vmap(steps)(jnp.array([2, 3, 500]))
    assert list(found.nit[:2]) == [2, 3] and list(found.success) == [False, False, True]


def test_a_scan_under_a_checkpoint_and_its_gradient():
    def root(a):
        return jl.minimize(lambda x: x**3 / 3 - a * x, 1.0, bounds=jl.Box(0)).x

    def thrice(a):
        return jax.lax.scan(jax.checkpoint(lambda a, _: (root(a), None)), a, length=3)[0]

    assert_allclose(jax.jit(jax.value_and_grad(thrice))(256.0), (2, 2 / 256 / 8), rtol=1e-7)


def test_derivatives_in_lanes_are_those_of_a_closed_form():
    y = decays(40)

    def loss(solve, y, power):
        return jnp.sum(jnp.sin(solve(y, power)))

    def ours(y, power):
        return jl.curve_fit(lambda t, a, b: a + b * (t + 1) ** power, TIMES, y, [1, 1]).x

    def exact(y, power):
        design = jnp.stack([TIMES * 0 + 1, (TIMES + 1) ** power])
        return jnp.linalg.solve(design @ design.T, design @ y.T).T

    def derivatives(solve):
        second = jax.grad(jax.grad(loss, 2), 2)(solve, y, 0.5)
        return *jax.grad(loss, (1, 2))(solve, y, 0.5), second

    compiled = jax.jit(lambda: derivatives(ours)).lower()
    assert "lapack" not in compiled.as_text()
    for found, expected in zip(compiled.compile()(), derivatives(exact)):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_a_function_that_calls_a_solver(backend):
    def outer(a):
        return (jl.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x - 1) ** 2

    found = jl.minimize(outer, 2.0, method="bfgs", bounds=jl.Box(1, 9), backend=backend)
    assert_allclose(found.x, np.e, rtol=1e-6)


def test_an_exported_solve_runs_in_xla_and_says_so():
    y = decays(5)
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("n"), y.shape[1]), y.dtype)
    found = jax.export.export(jax.jit(jax.vmap(fit)))(shape).call(y)
    assert found.backend == "xla" and "exported" in found.backend_reason
    assert_allclose(found.x, fit(y).x, rtol=1e-7)
    with pytest.raises(ValueError, match=r"backend='native' cannot run this.*exported"):
        jax.export.export(jax.jit(lambda y: fit(y, backend="native").x))(y)


def test_what_has_no_native_form_runs_in_lanes(tmp_path):
    def solve(x):
        return jl.minimize(lambda x: jnp.sum(jnp.nextafter(x, 9) ** 2), x, method="nelder-mead")

    found = jax.jit(jax.vmap(solve))(jnp.ones((3, 1)))
    assert found.backend == "xla" and "nextafter" in found.backend_reason
    assert_allclose(found.x, 0, atol=1e-6)
    found.save(tmp_path / "result.npz")
    assert jl.load(tmp_path / "result.npz").backend == "xla"


def test_code_outlives_our_own_caches():
    y = decays(3)
    executable = jax.jit(lambda y: fit(y).x).lower(y).compile()
    backends._cache.clear()
    gc.collect()
    assert_array_equal(executable(y), fit(y).x)


def test_products_are_exact_unless_the_user_chose():
    def text(precision):
        def solve(x):
            wanted = jl.Constraint(lambda x: jnp.dot(np.ones((2, 3)), x, precision=precision), 1)
            return jl.minimize(lambda x: x @ x, x, constraints=wanted).x

        exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(jnp.ones(3, "f4"))
        return [line for line in exported.mlir_module().splitlines() if ".dot_general" in line]

    assert all("HIGHEST" in line for line in text(None))
    assert any("[HIGH, HIGH]" in line for line in text("high"))
