"""Solvers under jit, vmap and grad, with Optax, and with the parameters of neural networks."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.cases import TIMES, decay, decays, rosenbrock


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def by_differences(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def test_jit_and_vmap_follow_the_users_precision():
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda x: jl.minimize(rosenbrock, x, method="bfgs")))(
            jnp.zeros((3, 2))
        )
        assert found.x.dtype == np.float32 and found.backend == "native" and found.success.all()
        assert_allclose(found.x, 1, rtol=1e-4)
        with pytest.raises(ValueError, match="python"):
            jax.jit(lambda x: jl.minimize(rosenbrock, x, backend="python"))(jnp.zeros(2))


def test_first_and_second_derivatives_of_an_argmin():
    def argmin(a):
        return jl.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x

    def derivatives(a):
        return jax.jacfwd(argmin)(a), jax.grad(argmin)(a), jax.grad(jax.grad(argmin))(a)

    found = jax.jit(jax.vmap(derivatives))(jnp.array([2.0, -1.0]))
    assert_allclose(np.array(found)[:, 0], [0.5, 0.5, -0.25], rtol=1e-7)
    assert np.isnan(np.array(found)[:, 1]).all()


def test_e2_the_settling_pond():
    def peak(given):
        found = jl.maximize(
            lambda t, inflow, tau: inflow * t * jnp.exp(-t / tau), 1.0, tuple(given), method="bfgs"
        )
        return jnp.stack([found.x, found.fun])

    assert_allclose(peak(np.array([100.0, 4])), [4, 147.151776])
    assert_allclose(
        jax.jacrev(peak)(jnp.array([100.0, 4])), [[0, 1], [1.4715178, 36.787944]], atol=1e-6
    )


def bounded(p):
    starts, bounds = np.zeros((2, 2)), jl.Box(upper=jnp.stack([p, 9.0]))
    found = jl.minimize_batch(
        lambda x, c: rosenbrock(x) + c * p * x[1],
        starts,
        np.array([0.1, 9]),
        bounds=bounds,
        method="bfgs",
    )
    return found.x.ravel(), found.fun


def constrained(p):
    constraints = [
        jl.Constraint(lambda x, c: x @ x * c, upper=1 + p),
        jl.Constraint(lambda x, c: x[0], lower=-9),
    ]
    found = jl.minimize(
        lambda x, c: -x[0] - c * x[1] - x[2],
        np.zeros(3),
        p,
        constraints=constraints,
        bounds=jl.Box(upper=jnp.array([9, 9, p])),
    )
    return found.x, found.fun, found.multipliers[0], found.bound_multipliers


def fitted(p):
    y = (decays(2) + p * jnp.sin(TIMES)).at[0, 3].set(np.nan)
    fit = jl.curve_fit(decay, TIMES * (1 + p), y, sigma=1 + p * TIMES)
    return fit.x.ravel(), fit.sse, fit.stderr["tau"]


def robust(p):
    found = jl.least_squares(
        lambda x: decay(TIMES, *x) - decays(1)[0], [3, 2], loss="soft_l1", f_scale=p / 10
    )
    return found.x, found.cost


def scalar(p):
    return (jl.minimize_scalar(lambda x: jnp.exp(x) - p * x, bounds=(-5, 5), method="cubic").x,)


@pytest.mark.parametrize("solve", [bounded, constrained, fitted, robust, scalar])
def test_derivatives_agree_with_finite_differences(solve):
    def function(p):
        return jnp.hstack(solve(p))

    @jax.jit
    def everything(p):
        value, forward = jax.jvp(function, (p,), (1.0,))
        return value, forward, jax.jacrev(function)(p), jax.jacfwd(jax.jacrev(function))(p)

    _, forward, reverse, second = everything(0.5)
    assert_allclose(forward, by_differences(lambda p: everything(p)[0], 0.5), rtol=1e-4, atol=1e-5)
    assert_allclose(reverse, forward, rtol=1e-9, atol=1e-12)
    assert_allclose(second, by_differences(lambda p: everything(p)[1], 0.5), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.1, momentum=0.5),
        optax.chain(optax.clip(1.0), optax.adam(optax.exponential_decay(0.1, 100, 0.8))),
        optax.lbfgs(),
    ],
)
def test_optax_optimizers(optimizer):
    found = jl.minimize_batch(
        lambda p, to: jnp.sum((p["w"] - to) ** 2) + 1,
        {"w": np.zeros((3, 2))},
        np.array([1.0, 2, -1]),
        method=optimizer,
        bounds=jl.Box(0),
    )
    assert found.success.all()
    assert_allclose(found.x["w"], [[1, 1], [2, 2], [0, 0]], atol=1e-5)


def test_optax_takes_the_steps_that_it_takes_alone(backend):
    optimizer, x = optax.adam(0.05), jnp.array([-1.2, 1])
    found = jl.minimize(
        rosenbrock, x, method=optimizer, stop=jl.Stop(max_steps=5), history=True, backend=backend
    )
    state = optimizer.init(x)
    for ours in found.history.x[1:]:
        updates, state = optimizer.update(jax.grad(rosenbrock)(x), state)
        x += updates
        assert_allclose(ours, x, rtol=1e-9)


def test_equinox_parameters(backend):
    weights, rest = equinox.partition(
        equinox.nn.Linear(1, 1, key=jax.random.key(0)), equinox.is_array
    )
    found = jl.least_squares(
        lambda w: jax.vmap(equinox.combine(w, rest))(TIMES[:, None])[:, 0] - 2 * TIMES - 1,
        weights,
        backend=backend,
    )
    assert_allclose([found.x.weight[0, 0], found.x.bias[0]], [2, 1])


def test_flax_parameters(backend):
    from flax import linen

    layer = linen.Dense(1, param_dtype=float)
    start = layer.init(jax.random.key(0), TIMES[:1])
    found = jl.minimize(
        lambda weights: jnp.sum((layer.apply(weights, TIMES[:, None])[:, 0] - 2 * TIMES - 1) ** 2),
        start,
        bounds=jl.Box(-5, 5),
        backend=backend,
    )
    assert found.success and jax.tree.structure(found.x) == jax.tree.structure(start)
    assert_allclose([found.x["params"]["kernel"][0, 0], found.x["params"]["bias"][0]], [2, 1])


def test_a_diffrax_model_runs_through_xla():
    import diffrax

    def model(t, a, tau):
        term, steps = diffrax.ODETerm(lambda t, y, _: -y / tau), diffrax.PIDController(1e-9, 1e-9)
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            t[-1],
            None,
            a,
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=steps,
        ).ys

    fit = jl.curve_fit(model, TIMES, decays(2), [3, 2])
    expected = jl.curve_fit(decay, TIMES, decays(2))
    assert fit.success.all() and fit.backend == "xla"
    assert_allclose(fit.covariance, expected.covariance, rtol=1e-4)
