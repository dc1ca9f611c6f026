"""What float32 cannot see must not decide where a search ends."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl

# The minimum's place, a factor and a constant that float32 rounds, overflows or drowns in.
CASES = np.array(
    [[1, 1, 0], [1e9 + 0.25, 1, 0], [1, 1e60, 0], [1, 1e-60, 0], [1, 1, 1e7], [1 + 1e-9, 1, 0]]
)


def valley(x, case):
    u, v = x - case[0]
    return case[1] * (100 * (v - u**2) ** 2 + u**2) + case[2]


@pytest.mark.parametrize("method", [None, "bfgs", "lbfgs"])
def test_the_answer_is_that_of_float64(method):
    least = CASES[:, :1] + np.zeros(2)
    found = jl.minimize_batch(valley, least + np.array([-2, 1]), (CASES,), method=method)
    assert found.success.all() and found.backend == "native"
    assert_allclose(found.x - least, 0, atol=1e-4 * 5**0.5)  # `xtol`'s share of the way, at most
    assert_allclose(found.x[[0, 2, 3, 5]], least[[0, 2, 3, 5]], atol=1e-7)


def test_a_bound_that_float32_rounds_is_met_exactly():
    found = jl.minimize(lambda x: jnp.sum((x - 2) ** 4), [0, 0], bounds=[(-1, 0.1), (-1, 0.7)])
    assert found.success and found.x.tolist() == [0.1, 0.7]
