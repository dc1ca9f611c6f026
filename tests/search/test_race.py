"""The search of a function that integrates ODEs."""

from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.integrate import odeint

import jaxopt_lite as jl
from jaxopt_lite.core.walk import equations
from jaxopt_lite.science.ode.effort import is_integration

T = np.linspace(0, 8, 12)
BOX = [(1e-4, 1e4)] * 3


def rates(y, t, k1, k2):
    return [-k1 * y[0], k1 * y[0] - k2 * y[1]]


def chain(t, k1, k2):
    return k1 * (np.exp(-k2 * t) - np.exp(-k1 * t)) / (k1 - k2)


def sse(p, y):
    return np.sum((p[2] * odeint(rates, [1, 0], T, (p[0], p[1]))[:, 1] - y) ** 2)


NOISY = 3 * chain(T, 1.5, 0.3) + np.random.default_rng(0).normal(0, 0.05, len(T))


@pytest.mark.parametrize(
    "y", [NOISY, 3 * chain(T, 1.5, 0.3), 1e-9 * NOISY], ids=["noisy", "exact", "tiny"]
)
def test_both_twins_of_a_flip_flop_are_found(y):
    unit = 1e-9 if y.max() < 1e-6 else 1
    model = lambda t, k1, k2, size: size * chain(t, k1, k2)
    k1, k2, size = optimize.curve_fit(model, T, y / unit, [1, 0.5, 3], xtol=1e-14)[0]
    found = jl.multistart(sse, np.array(BOX) * [[1], [1], [unit]], 150, (y,))
    twins = found.x[np.argsort(found.x[:2, 0])] / [1, 1, unit]
    assert_allclose(twins, [[k2, k1, size * k1 / k2], [k1, k2, size]], 1e-4)
    assert found.kind[:2].tolist() == ["minimum"] * 2 and found.backend == "native"
    assert found.hits.sum() + found.failed == 150 and len(found.unfinished) == found.failed


def test_a_large_constant_hides_no_optimum():
    found = jl.multistart(lambda p: 1e6 + sse(p, NOISY), BOX, 100)
    assert_allclose(np.sort(found.x[:2, 0]), np.sort(found.x[:2, 1]), 1e-2)
    assert found.fun[:2] - 1e6 == pytest.approx(jl.multistart(sse, BOX, 50, (NOISY,)).fun[0], 1e-3)


def test_threads_executors_and_checkpoints_change_nothing(tmp_path):
    plain = jl.multistart(sse, BOX, 100, (NOISY,), threads=1)
    with ThreadPoolExecutor(2) as pool:
        sent = jl.multistart(sse, BOX, 100, (NOISY,), executor=pool, checkpoint=tmp_path)
    for path in sorted(tmp_path.glob("chunk*"))[::3]:
        path.unlink()
    resumed = jl.multistart(sse, BOX, 100, (NOISY,), checkpoint=tmp_path)
    for other in (sent, resumed, jl.load(tmp_path)):
        for name in ("x", "hits", "unfinished"):
            assert np.array_equal(getattr(other, name), getattr(plain, name))
    with pytest.raises(ValueError, match="other data"):
        jl.multistart(sse, BOX, 100, (2 * NOISY,), checkpoint=tmp_path)


def test_an_unfinished_start_is_no_optimum_and_is_not_lost():
    starts = np.array([[1e4, 1e4, 1e-4], [1.0, 0.2, 2.0]])
    found = jl.multistart(sse, BOX, args=(NOISY,), sampler=starts, stop=jl.Stop(max_steps=1))
    assert not found.best.success and found.best.fun == found.unfinished[0] < sse(starts[1], NOISY)
    assert np.all(found.fun > 1)


@pytest.fixture
def integrations(monkeypatch):
    """How many there are in each program that is compiled."""
    from jaxopt_lite.tracing.traced import Traced

    counts, init = [], Traced.__init__

    def counting(self, *args):
        init(self, *args)
        counts.append(sum(map(is_integration, equations(self.jaxpr))))

    monkeypatch.setattr(Traced, "__init__", counting)
    return counts


@pytest.mark.parametrize("xp, integrate", [(np, odeint), (jnp, jl.odeint)], ids=["scipy", "jax"])
def test_all_conditions_share_one_integration(xp, integrate, integrations):
    def simulated(p, solve):
        conditions = [(1.0, p[0], p[1], T), (p[2], p[0], 0.0, T[:7]), (2.0, p[1], 1.0, T[:9])]
        return [solve(*condition) for condition in [*conditions, (p[2], p[0], p[0] / 2, T)]]

    data = np.concatenate(simulated([1.5, 0.3, 3], lambda a, k1, k2, t: a * chain(t, k1, k2)))
    data += np.random.default_rng(0).normal(0, 0.05, len(data))

    def likelihood(p):
        solve = lambda a, k1, k2, t: integrate(rates, xp.array([a, 0]), t, (k1, k2))[:, 1]
        return -xp.sum(
            ((xp.concatenate(simulated(p, solve)) - data) / p[3]) ** 2 / 2 + xp.log(p[3])
        )

    found = jl.multistart(likelihood, [(1e-3, 1e3)] * 4, 40, maximize=True)
    closed = lambda p: (
        np.concatenate(simulated(p, lambda a, k1, k2, t: a * chain(t, k1, k2))) - data
    )
    best = optimize.least_squares(closed, [1.4, 0.4, 3], xtol=1e-14)
    assert_allclose(found.x[0], [*best.x, np.sqrt(2 * best.cost / len(data))], 1e-4)
    assert found.backend == "native" and max(integrations) == 1


def test_a_reactor_shares_its_integrations_with_its_constraints(integrations):
    def rates(y, t, heat):
        k1, k2 = 4000 * np.exp(-25 / heat), 620000 * np.exp(-50 / heat)
        return [-k1 * y[0] ** 2, k1 * y[0] ** 2 - k2 * y[1]]

    def states(u):
        found = [np.array([1.0, 0])]
        for k, heat in enumerate(u):
            found.append(odeint(rates, found[-1], [k / 6, (k + 1) / 6], (heat,), rtol=1e-10)[-1])
        return np.array(found)

    waste = {"type": "ineq", "fun": lambda u: states(u).sum(axis=1) - 0.9}
    call = lambda u: -states(u)[-1, 1], np.full(6, 3.2)
    options = {"bounds": [(2.98, 3.98)] * 6, "constraints": [waste]}
    found, expected = jl.minimize(*call, **options), optimize.minimize(*call, **options, tol=1e-11)
    assert found.success and found.backend == "native" and max(integrations) == 1
    assert found.fun == pytest.approx(expected.fun, 1e-6)
