"""Differential equations, against closed forms and SciPy at tight tolerances."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.integrate import odeint, solve_ivp

import jaxopt_lite as jl
from jaxopt_lite.science.ode import steps
from tests.engine.native.differential import run
from tests.science.comparing import compare, in_jax

T = np.linspace(0, 6, 13)
POINTS = [[0.7, 1.3], [1.1, 0.4]]
TIGHT = {"rtol": 1e-12, "atol": 1e-14}
accurate = functools.partial(compare, values=3e-7, slopes=3e-6, step=1e-3)
NATIVE = {"backends": ["native"]}


def chain(t, k1, k2):
    return k1 * (np.exp(-k2 * t) - np.exp(-k1 * t)) / (k1 - k2)


def rates(y, t, k1, k2):
    return [-k1 * y[0], k1 * y[0] - k2 * y[1]]


@pytest.mark.parametrize("method", [steps.explicit, steps.implicit])
def test_the_order_of_a_step_and_of_its_curve(method):
    def errors(h):
        f, y = lambda t, y: y * y * jnp.cos(t), jnp.array([1 / (2 - np.sin(0.3))])
        step = method(f, jnp.asarray(0.3), h, y)
        a, b, c, d = step.curve
        found = step.y[0], (y + 0.4 * (a + 0.6 * (b + 0.4 * (c + 0.4 * d))))[0]
        return np.abs(np.array(found) - 1 / (2 - np.sin(0.3 + h * np.array([1, 0.4]))))

    with jax.enable_x64():
        assert np.all(np.log2(errors(0.04) / errors(0.02)) > [5.5, 4.5])


def test_odeint():
    accurate(
        lambda p: odeint(rates, [1, 0], T, tuple(p))[:, 1], POINTS, truth=lambda p: chain(T, *p)
    )


@pytest.mark.parametrize("method", ["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"])
def test_solve_ivp(method):
    def prey(p, **options):
        f = lambda t, y, a, b: [a * y[0] - y[0] * y[1], y[0] * y[1] - b * y[1] + np.sin(t) / 9]
        return solve_ivp(f, (0, 6), [1, p[0]], t_eval=T[1:], args=p, **options).y

    truth = functools.partial(prey, method="DOP853", **TIGHT)
    accurate(functools.partial(prey, method=method), POINTS, truth=truth, **NATIVE)


def robertson(p, **options):
    def f(y, t):
        slow, fast = 0.04 * p[0] * y[0] - 1e4 * y[1] * y[2], 3e7 * p[1] * y[1] ** 2
        return -slow, slow - fast, fast

    return odeint(f, [1, 0, 0], np.r_[0, np.geomspace(1e-3, 1e7, 11)], **options)


def lagged(p, **options):
    f = lambda y, t: (1 if p[0] < t < p[0] + 0.01 else 0) * 100 - p[1] * y
    return odeint(f, 0, T, **options)[:, 0]


def lagged_exactly(p):
    return np.where(p[0] < T, 100 * np.expm1(0.01 * p[1]) / p[1] * np.exp(-p[1] * (T - p[0])), 0)


def filling(p):
    return odeint(lambda y, t: p[0] if y[0] < p[1] else 0.1, 0, T)[:, 0]


def matrix(p):
    return np.diag(np.full(11, p[0]), -1) - np.diag(np.linspace(p[0], 900 * p[1], 12))


# Each with the same function in closed form, or at tight tolerances.
CASES = {
    "stiff": (robertson, functools.partial(robertson, mxstep=10**5, **TIGHT)),
    "stiff and forced": (
        lambda p: odeint(lambda y, t: p[1] * np.cos(p[1] * t) - 1e7 * (y - np.sin(p[1] * t)), 0, T),
        lambda p: np.sin(p[1] * T)[:, None],
    ),
    "a short pulse at a fitted time": (lagged, lagged_exactly),
    "doses each day": (
        lambda p: odeint(lambda y, t: p[0] * (t % 1 < 0.01), 0, 10 * T + 0.25)[:, 0],
        lambda p: p[0] * 0.1 * T,
    ),
    "at rest, while its derivatives are not": (
        lambda p: odeint(lambda y, t: 9 * (p[0] - 0.7) * (p[0] - 1.1) - 9 * y, 0, T)[:, 0] + 1,
        lambda p: 1 - (p[0] - 0.7) * (p[0] - 1.1) * np.expm1(-9 * T),
    ),
    "backwards, with times that repeat and move": (
        lambda p: odeint(lambda t, y: t * y, p[1], p[0] * np.array([2, 2, 1, 1, -1]), tfirst=True)[
            :, 0
        ],
        lambda p: p[1] * np.exp(p[0] ** 2 * np.array([0, 0, -1.5, -1.5, -1.5])),
    ),
    "a matrix of rates": (
        lambda p: odeint(
            lambda y, t, a: a @ y, np.eye(12)[0], T, (matrix(p),), tcrit=[1.2], hmax=0.4
        ),
        lambda p: linalg.expm(matrix(p) * T[:, None, None])[..., 0],
    ),
    "tiny units": (
        lambda p: odeint(rates, [1e-12, 0], T, tuple(p))[:, 1],
        lambda p: 1e-12 * chain(T, *p),
    ),
    "complex, to its end": (
        lambda p: solve_ivp(lambda t, y: 1j * p[0] * y, (0, p[1]), [1 + 0j], max_step=0.1).y[0, -1],
        lambda p: np.exp(1j * p[0] * p[1]),
    ),
    "dense output": (
        lambda p: solve_ivp(lambda t, y: rates(y, t, *p), (0, 6), [1, 0], dense_output=True).sol(
            T[::-1]
        )[1],
        lambda p: chain(T[::-1], *p),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_hard_cases(name):
    function, truth = CASES[name]
    accurate(function, POINTS, truth=truth, **({} if name == "stiff" else NATIVE))


def test_a_jump_at_a_fitted_level_has_derivatives_by_differences():
    exact = lambda p: np.minimum(p[0] * T, p[1] + 0.1 * (T - p[1] / p[0]))
    compare(filling, POINTS, 3e-6, 1e-4, truth=exact, **NATIVE)


@pytest.mark.parametrize("doses", [2, 5, 12])
def test_doses_in_a_loop(doses):
    def model(p):
        y, found = np.zeros(2), []
        for _ in range(doses):
            y[0] += 1
            y = odeint(rates, y, [0, 1], tuple(p))[-1].copy()
            found.append(y[1])
        return np.array(found)

    accurate(model, POINTS, truth=lambda p: np.cumsum(chain(np.arange(doses) + 1, *p)), **NATIVE)


def test_a_failure_is_nan_for_its_problem_alone():
    function = in_jax(lambda p: odeint(lambda y, t: p[0] * y * y, 1, T)[:, 0])
    (found,) = run(function, np.array([[-1.0], [0.45], [np.nan], [0.1]]))
    assert_allclose(found[[0, 3]], 1 / (1 - np.outer([-1, 0.1], T)), 1e-6)
    assert (
        np.isfinite(found[1]).tolist() == (T < 1 / 0.45).tolist() and np.isnan(found[2, 1:]).all()
    )


def by_odeint(t, k1, k2):
    return odeint(rates, [1, 0], np.r_[0, t], (k1, k2))[1:, 1]


def by_solve_ivp(t, k1, k2):
    return solve_ivp(lambda t, y: rates(y, t, k1, k2), (0, t[-1]), [1, 0], t_eval=t).y[1]


def in_jax_itself(t, k1, k2):
    return jl.odeint(rates, [1.0, 0.0], jnp.append(0, t), (k1, k2))[1:, 1]


@pytest.mark.parametrize("model", [by_odeint, by_solve_ivp, in_jax_itself])
def test_fits_with_times_of_their_own_and_gaps(model):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0.1, 8, (12, 15)))
    y = chain(t, 1.2, 0.3) + random.normal(0, 0.01, t.shape)
    t[np.arange(12), np.arange(12)], t[::2, -1], y[::3, -2] = np.nan, np.nan, np.nan
    fit = jl.curve_fit(model, t, y, [1, 0.5], backend="native")
    for row in range(12):
        best, covariance = optimize.curve_fit(chain, t[row], y[row], [1, 0.5], nan_policy="omit")
        assert_allclose(fit.x[row], best, 1e-5)
        assert_allclose(fit.covariance[row], covariance, 1e-3, 1e-9)
    assert fit.success.all()


def test_times_out_of_order_fail_their_curve():
    t = np.tile(T[1:], (20, 1))
    t[3, [2, 5]] = t[3, [5, 2]]
    assert np.flatnonzero(jl.curve_fit(by_odeint, t, chain(t, 1.2, 0.3), [1, 0.5]).status) == [3]


@pytest.mark.parametrize("model", [by_odeint, in_jax_itself])
def test_float32_data(model):
    y = chain(T[1:], 1.2, 0.3) + np.random.default_rng(0).normal(0, 0.01, (40, 12))
    fit = jl.curve_fit(model, T[1:].astype("f4"), y.astype("f4"), [1, 0.5], backend="native")
    assert fit.success.all()
    assert_allclose(fit.x, jl.curve_fit(chain, T[1:], y, [1, 0.5]).x, 1e-3)


def test_jl_odeint_under_transformations():
    def end(k):
        return jl.odeint(
            lambda y, t: {"a": -k * y["a"]}, {"a": k}, jnp.array([0, 2.0]), method="explicit"
        )["a"][-1]

    with jax.enable_x64():
        k = jnp.array([0.3, 1.5])
        orders = jax.jit(jax.vmap(lambda k: (end(k), jax.grad(end)(k), jax.grad(jax.grad(end))(k))))
        assert_allclose(orders(k), np.exp(-2 * k) * np.array([k, 1 - 2 * k, 4 * k - 4]), 1e-6)


def test_jl_odeint_on_plain_arrays():
    found = jl.odeint(
        lambda t, y: rates(y, t, 2, 1), [1, 0], T, tfirst=True, method="implicit", **TIGHT
    )
    assert type(found) is np.ndarray
    assert_allclose(found[:, 1], chain(T, 2, 1), 1e-10)
    assert np.isnan(jl.odeint(lambda y, t: -y, 1.0, T, max_steps=3, method="explicit")[-1])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"t": [0, 2, 1]}, "t must rise or fall"),
        ({"t": 3.0}, "vector of times"),
        ({"method": "RK45"}, "method must be"),
        ({"args": 2.0}, "args must be a tuple"),
        ({"rtol": -1}, "rtol must be positive"),
        ({"atol": [1, 1, 1]}, "there are 2 states"),
        ({"max_steps": 0}, "max_steps"),
        ({"func": lambda y, t: y[0]}, "must return 2 real rates"),
        ({"func": lambda y, t: np.exp(y)}, "written with jax.numpy"),
    ],
)
def test_jl_odeint_names_a_mistake(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.odeint(**{"func": lambda y, t: -y, "y0": [1, 0], "t": T, **changes})


def test_the_method_of_lines():
    def rates(t, u, spread):
        change = np.zeros(14)
        change[1:-1] = spread * (u[2:] - 2 * u[1:-1] + u[:-2])
        return change

    first = np.sin(np.pi * np.arange(14) / 13)
    decay = 4 * np.sin(np.pi / 26) ** 2  # of the lowest mode
    model = in_jax(lambda p: solve_ivp(rates, (0, 6), first, t_eval=T, args=(p[0],)).y[5])
    assert_allclose(run(model, np.array([[3.0]]))[0][0], first[5] * np.exp(-3 * decay * T), 1e-6)
