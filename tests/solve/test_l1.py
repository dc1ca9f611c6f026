"""Penalties that give exact zeros, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import lasso_path

import jaxopt_lite as jl

RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(30, 6)) + 0.7 * RANDOM.normal(size=(30, 1))
Y, PATH = RANDOM.normal(DESIGN[:, :3] @ [3, -2, 1]), np.geomspace(100, 0.1, 12)
ZEROS = np.zeros((12, 6))
DOORS = {
    "minimize": lambda: jl.minimize_batch(
        lambda b: np.sum((DESIGN @ b - Y) ** 2) / 2, ZEROS, l1=PATH
    ),
    "least_squares": lambda: jl.least_squares_batch(lambda b: DESIGN @ b - Y, ZEROS, l1=PATH),
    "curve_fit": lambda: jl.curve_fit(
        lambda x, *b: np.array(b) @ x, DESIGN.T, Y, ZEROS[0], l1=PATH
    ),
    "fit_likelihood": lambda: jl.fit_likelihood(
        lambda y, b: -((DESIGN @ b - y) ** 2) / 2, Y, {"b": ZEROS[0]}, l1={"b": PATH[:, None]}
    ),
}


@pytest.mark.parametrize("door", DOORS)
def test_a_path_is_one_batch(door):
    found, expected = DOORS[door](), lasso_path(DESIGN, Y, alphas=PATH / 30, tol=1e-14)[1].T
    assert found.success.all()
    assert_allclose(found.x, expected, atol=2e-6)
    assert_array_equal(found.x == 0, expected == 0)


def test_soft_thresholding_and_its_derivatives():
    def solve(centre, weight):
        return jl.minimize(lambda x: jnp.sum((x - centre) ** 2), jnp.ones(2), l1=weight).x

    assert_allclose(jl.maximize(lambda x: -((x + 3) ** 2), 1.0, l1=1).x, -2.5)
    with jax.enable_x64():
        by_centre, by_weight = jax.jacobian(solve, (0, 1))(jnp.array([-3, 0.1]), 1.0)
    assert_allclose(np.c_[by_centre, by_weight], [[1, 0, 0.5], [0, 0, 0]], atol=1e-9)


def test_a_lasso_that_is_typed_with_abs_is_told_of_the_option():
    def typed(b):
        return np.sum((DESIGN @ b - Y) ** 2) / 2 + 20 * abs(b).sum()

    found = jl.minimize(typed, np.ones(6), method="lbfgs")
    assert not found.success and "l1=" in found.message
    with pytest.raises(ValueError, match="l1"):
        jl.minimize(lambda x: x**2, 1.0, l1=-1)
