"""The usual stiff problems, with their derivatives, against Radau and LSODA at tight tolerances."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp

import jaxopt_lite as jl
from tests.engine.native.differential import run
from tests.science.comparing import compare, slopes_in_python, with_slopes


def hires(t, y, a, b):
    bound = 280 * b * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * a * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -bound + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound - 1.81 * y[6],
        1.81 * y[6] - bound,
    ]


def van_der_pol(t, y, a, b):
    return [y[1], 1000 * a * (1 - y[0] ** 2) * y[1] - b * y[0]]


def robertson(t, y, a, b):
    slow, fast = 0.04 * a * y[0] - 1e4 * y[1] * y[2], 3e7 * b * y[1] ** 2
    return [-slow, slow - fast, fast]


PROBLEMS = {
    hires: ([1, 0, 0, 0, 0, 0, 0, 0.0057], np.r_[0, 1, 10, 100, 321.8122]),
    van_der_pol: ([2, 0], np.r_[0, 400, 1200, 2000]),
    robertson: ([1, 0, 0], np.r_[0, np.geomspace(1e-3, 1e9, 7)]),
}


@pytest.mark.parametrize("peer", ["LSODA", pytest.param("Radau", marks=pytest.mark.random)])
@pytest.mark.parametrize("rates", PROBLEMS)
def test_the_method_changes_in_time(rates, peer):
    (y0, t), points = PROBLEMS[rates], [[1.0, 1.0]]
    # At each of van der Pol's jumps the derivatives grow a millionfold, and keep that error.
    limits = {"rtol": 1e-10, "max_steps": 20_000} if rates is van_der_pol else {"max_steps": 1500}
    ours = lambda p: jl.odeint(rates, y0, t, tuple(p), tfirst=True, atol=1e-12, **limits)

    def truth(p):
        if peer == "LSODA":
            return odeint(rates, y0, t, tuple(p), tfirst=True, rtol=1e-12, atol=1e-15, mxstep=10**6)
        return solve_ivp(rates, t[[0, -1]], y0, peer, t, args=p, rtol=1e-10, atol=1e-13).y.T

    values, slopes = run(with_slopes(ours), np.array(points))
    assert_allclose(values[0], truth(points[0]), 1e-5, 1e-8)
    assert_allclose(slopes, slopes_in_python(truth, np.array(points), 1e-3), 1e-4, 1e-6)


def test_a_fast_mode_that_has_died_away_or_is_born_late():
    def chain(p):
        k = 10.0**p
        rates = lambda y, t: [-k[0] * y[0], k[0] * y[0] - k[1] * y[1], 1 - k[2] * y[1] ** 2 * y[2]]
        return jl.odeint(rates, jnp.array([1.0, 0, 0]), np.linspace(0, 180, 8), max_steps=700)

    points = np.random.default_rng(0).uniform(-5, 6, (200, 3))
    (k1, k2), t = 10 ** points.T[:2, :, None], np.linspace(0, 180, 8)
    found = run(chain, points)[0]
    assert_allclose(found[..., 1], k1 * (np.exp(-k2 * t) - np.exp(-k1 * t)) / (k1 - k2), 0, 1e-7)


def test_a_sparse_system_with_many_parameters():
    """Its pivots are reordered, and its directions are a loop."""

    def hub(p, **options):
        def rates(y, t):
            flows = [10.0 ** (k / 3) * (p[k % 5] * y[0] ** 2 - y[k]) for k in range(1, 14)]
            return [-sum(flows), *flows]

        return odeint(rates, np.eye(14)[0], [0, 0.01, 1, 3], **options)

    truth = lambda p: hub(p, rtol=1e-12, atol=1e-14, mxstep=10**5)
    compare(hub, [[0.5, 1, 2, 3, 0.1]], 3e-7, 3e-6, 1e-3, truth, ["native"])
