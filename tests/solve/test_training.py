"""What those who train small models expect."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 2))
Y = X @ [1.0, 2]


def misfit(b, x, y):
    return np.mean((x @ b - y) ** 2)


def test_a_batch_has_inverse_hessians():
    found = jl.minimize_batch(
        lambda x, a: a * x[0] ** 2 + (x[1] - x[0]) ** 2, [1.0, 0], ([1.0, 4],), in_axes=(None, 0)
    )
    expected = [np.linalg.inv([[2 * a + 2, -2], [-2, 2]]) for a in (1, 4)]
    assert_allclose(found.hess_inv, expected)
    assert_allclose(found.at(1).hess_inv, expected[1])


def test_aux_is_that_of_the_answer():
    def cost(x, a):
        return np.sum((x - a) ** 2), {"total": x.sum()}

    found = jl.minimize_batch(cost, [0.0, 0], ([1.0, 3],), in_axes=(None, 0), has_aux=True)
    assert_allclose(found.aux["total"], [2, 6])
    slope = jax.grad(lambda a: jl.minimize(lambda x: ((x - a) ** 2, x**3), 0.0, has_aux=True).aux)
    assert_allclose(slope(2.0), 12, 1e-4)


def test_a_module_comes_back_as_one():
    def cost(model):
        return jnp.mean((jax.vmap(model)(X.astype("f4")) - Y.astype("f4")) ** 2)

    model = equinox.nn.MLP(2, "scalar", 4, 0, key=jax.random.key(0))  # which holds functions too
    assert_allclose(jl.minimize(cost, model).x(jnp.array([3.0, 1])), 5, 1e-3)


def test_a_failure_that_is_masked_out_leaves_the_gradient_finite():
    def total(s):
        data = jnp.array([1, jnp.nan, -1, 2])
        found = jax.vmap(lambda d: jl.minimize(lambda x: jnp.exp(x) - s * d * x, 0.0))(data)
        return jnp.where(found.success, found.x, 0).sum()  # 2 log(s) + log(2)

    with jax.enable_x64():
        assert_allclose(jax.grad(total)(4.0), 0.5, 1e-6)


def test_minibatches_with_a_learning_rate_for_each_problem(backend):
    found = jl.minimize_batch(
        misfit,
        np.zeros((3, 2)),
        (X, Y),
        in_axes=(0, None, None),
        method=optax.sgd,
        hyperparams={"learning_rate": [1e-4, 0.1, 0.1]},
        minibatch=8,
        stop=jl.Stop(max_steps=200),
        backend=backend,
    )
    # On average the slow one follows the gradient of all the rows.
    rest = np.linalg.matrix_power(np.eye(2) - 1e-4 * X.T @ X / 100, 200) @ [1, 2]
    assert_allclose(found.x[0], [1, 2] - rest, 0.2)
    assert_allclose(found.x[1:], [[1, 2]] * 2, 1e-4)
    assert_allclose(found.fun[0], misfit(found.x[0], X, Y))
    with pytest.raises(ValueError, match="minibatch"):
        jl.minimize(misfit, np.zeros(2), (X, Y), minibatch=8)


def test_one_large_problem_goes_to_xla():
    x = RANDOM.normal(size=(20_000, 100))
    found = jl.minimize(misfit, np.zeros(100), (x, x.sum(axis=1)))
    assert found.backend == "xla" and found.success
    assert_allclose(found.x, 1, 1e-6)
    assert jl.minimize(misfit, np.zeros(2), (X, Y)).backend == "native"


def skipping(p, y):
    total = 0.0
    for v in y:
        if np.isnan(v):
            continue
        total += (v - p[0]) ** 2 * np.exp(-p[1]) + p[1]
    return total


@pytest.mark.parametrize(
    "cost",
    [
        skipping,
        lambda p, y: np.nansum((y - p[0]) ** 2 * np.exp(-p[1]) + p[1]),
        lambda p, y: np.sum((y[~np.isnan(y)] - p[0]) ** 2 * np.exp(-p[1]) + p[1]),
    ],
)
def test_idioms_for_missing_values_have_exact_derivatives(cost):
    y = np.where(np.eye(4, 9, dtype=bool), np.nan, X[:36, 0].reshape(4, 9))
    found = jl.minimize_batch(cost, [0.0, 0], (y,), in_axes=(None, 0), backend="native")
    assert found.success.all() and found.nfev.max() < 40
    assert_allclose(found.x, np.c_[np.nanmean(y, 1), np.log(np.nanvar(y, 1))], atol=1e-6)
