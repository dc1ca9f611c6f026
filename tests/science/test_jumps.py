"""Doses, lags, events and steady states, with their derivatives, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp

import jaxopt_lite as jl
from tests.engine.native.differential import run
from tests.science.comparing import assert_close, compare, slopes_in_python, with_slopes

T = np.linspace(0, 6, 13)
POINTS = np.array([[0.7, 1.3], [1.1, 0.4]])
exact = functools.partial(compare, values=1e-6, slopes=3e-6, step=1e-4, backends=["native"])


def bateman(t, ka, ke):
    t = np.maximum(t, 0)
    return ka * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)


def oral(y, t, ka, ke):
    return {"gut": -ka * y["gut"], "blood": ka * y["gut"] - ke * y["blood"]}


def dosed(p, **options):
    times = jnp.array([2.1, 0, np.nan, 2.1]) + p[0]
    amounts = {"gut": jnp.array([1, 2, 9, p[1]]), "blood": 0}
    y0 = {"gut": 0.0, "blood": 0.0}
    return jl.odeint(oral, y0, T, (3.0, p[1]), doses=(times, amounts), **options)["blood"]


def dosed_exactly(p):
    return 2 * bateman(T - p[0], 3, p[1]) + (1 + p[1]) * bateman(T - p[0] - 2.1, 3, p[1])


def bouncing(p):
    bounce = jl.Event(lambda y, t: y[0], lambda y, t: y * jnp.array([1, -0.9]), -1)
    return jl.odeint(lambda y, t: [y[1], -p[1]], jnp.array([p[0], 0]), T, events=bounce)[:, 0]


def bouncing_exactly(p):
    speed = np.sqrt(2 * p[0] * p[1]) * 0.9 ** np.arange(9)
    leaps = np.r_[0, np.cumsum(2 * speed / p[1])[:-1]] - speed[0] / p[1]
    k = np.searchsorted(leaps, T, "right") - 1
    return speed[k] * (T - leaps[k]) - p[1] * (T - leaps[k]) ** 2 / 2


def firing(p):
    """The reset of the first state pushes the second over its own threshold."""
    fire = jl.Event(lambda y, t: y[0] - p[0], lambda y, t: jnp.array([0, y[1] + 2, y[2]]), 1)
    count = jl.Event(lambda y, t: y[1] - 1, lambda y, t: jnp.array([y[0], 0, y[2] + t]), 1)
    rates = lambda y, t: [p[1] * (2 - y[0]), 0, 0]
    return jl.odeint(rates, jnp.zeros(3), T, events=[count, fire], method="implicit")


def firing_exactly(p):
    period = np.log(2 / (2 - p[0])) / p[1]
    k = T // period
    return np.c_[2 - 2 * np.exp(-p[1] * (T % period)), 0 * T, period * k * (k + 1) / 2]


def binding(y, t, on, off):
    """It keeps y[0] + y[2] and y[1] + y[2]. The last state is ten billion times as slow."""
    net = 1e4 * (on * y[0] * y[1] - off * y[2])
    return jnp.array([-net, -net, net, 1e-6 * (y[2] - y[3])])


def from_rest(p):
    y0 = jnp.array([p[0], 2, 0, 0])
    return jl.odeint(binding, y0, T, (0.0, 1e-4), steady=(p[1], 1.0))[:, 2:]


def from_rest_exactly(p):
    half = (p[0] + 2 + 1 / p[1]) / 2
    bound = half - np.sqrt(half**2 - 2 * p[0])
    return bound * np.c_[np.exp(-T), (np.exp(-1e-6 * T) - 1e-6 * np.exp(-T)) / (1 - 1e-6)]


IN_JAX = {
    "doses after a lag": (dosed, dosed_exactly),
    "a ball": (bouncing, bouncing_exactly),
    "an event that sets off another": (firing, firing_exactly),
    "a steady state with conservation laws": (from_rest, from_rest_exactly),
}


@pytest.mark.parametrize("name", IN_JAX)
def test_jl_odeint(name):
    function, truth = IN_JAX[name]
    for backend in ("native", "xla")[: 1 + (function is dosed)]:
        values, slopes = run(with_slopes(function), POINTS, backend=backend)
        assert_close(values, np.array(list(map(truth, POINTS))), 1e-6)
        assert_close(slopes, slopes_in_python(truth, POINTS, 1e-5), 1e-6)


def test_second_derivatives_across_a_jump():
    with jax.enable_x64():
        found = jax.hessian(lambda p: dosed(p, method="explicit")[-1])(POINTS[0])
    slope = lambda p: slopes_in_python(dosed_exactly, p[None], 1e-3)[0, :, -1]
    assert_allclose(found, slopes_in_python(slope, POINTS[:1], 1e-3)[0], 1e-5)


def test_what_cannot_be_integrated_is_nan():
    def trouble(p):
        circling = jl.odeint(lambda y, t: [y[1], -y[0]], [1.0, 0], T, steady=(), max_steps=2000)
        growing = jl.odeint(lambda y, t: p[0], 0.0, T, steady=())
        early = jl.odeint(lambda y, t: -y, 0.0, T, doses=(-p[0], 1))
        return jnp.array([circling[1, 0], growing[1], early[1]])

    assert np.isnan(run(trouble, POINTS)[0]).all()


def test_each_curve_has_its_own_doses():
    def model(x, lag, ke):
        t, given = x
        doses = given[:2] + lag, {"gut": 1.0, "blood": 0.0}
        return jl.odeint(oral, {"gut": 0.0, "blood": 0.0}, t, (3.0, ke), doses=doses)["blood"]

    given = np.random.default_rng(0).uniform(0, 3, (20, len(T)))
    y = sum(bateman(T - given[:, [k]] - 0.3, 3, 0.5) for k in range(2))
    fit = jl.curve_fit(model, (np.tile(T, (20, 1)), given), y, [0.25, 0.7], bounds=(0, 2))
    assert fit.backend == "native" and fit.success.all()
    assert_allclose(fit.x, np.tile([0.3, 0.5], (20, 1)), 1e-5)


def test_an_infusion_whose_times_all_move():
    def infused(p):
        rate = lambda y, t: (t > p[0]) * ((t - p[0]) % (2 * p[1]) < p[1] / 2) * 1.0
        return odeint(rate, 0, T + 0.01)[:, 0]

    def truth(p):
        rounds, rest = np.divmod(np.maximum(T + 0.01 - p[0], 0), 2 * p[1])
        return rounds * p[1] / 2 + np.minimum(rest, p[1] / 2)

    exact(infused, POINTS + 0.013, truth=truth, slopes=1e-9, step=1e-5)


def empty(t, y, *_):
    return y[0] - 0.3


empty.terminal, empty.direction = True, -1


def refilled(p, **options):
    options |= {"dense_output": True, "args": (p[0],)}
    first = solve_ivp(lambda t, y, k: -k * y, (0, 6), [1], events=empty, **options)
    if first.status != 1:
        return first.sol(T)[0]
    when, y = first.t_events[0][0], first.y_events[0][0] + p[1]
    second = solve_ivp(lambda t, y, k: -k * y, (when, 6), y, **options)
    found = np.where(when > T, first.sol(T)[0], 0)
    found[when <= T] = second.sol(T[when <= T])[0]
    return found


def swinging(p, **options):
    def late(t, y):
        return t - 9 * p[0] ** 2

    late.terminal = True
    events = [lambda t, y: y[0], late]
    f = lambda t, y: [y[1], -9 * p[1] * y[0]]
    found = solve_ivp(f, (0, 6), [1, 0], t_eval=T, events=events, **options)
    times = found.t_events[0]
    last = found.t[-1], *found.y[:, -1], np.sum(found.y[0]), found.y_events[0][1][1]
    return np.array([times[0], times[-1], times.size, found.status, *last])


@pytest.mark.parametrize("function", [refilled, swinging])
def test_the_events_of_solve_ivp(function):
    points = [*POINTS, [0.1, 1]] if function is refilled else POINTS
    exact(function, points, truth=functools.partial(function, rtol=1e-12, atol=1e-14))


def test_a_loop_until_the_last_event_runs_in_python():
    def model(t, k):
        start, refills = 0, 0
        while (found := solve_ivp(lambda t, y: -k * y, (start, 6), [1], events=empty)).status:
            start, refills = found.t[-1], refills + 1
        return t * start / refills

    fit = jl.curve_fit(model, T, T * np.log(1 / 0.3) / 0.7, [0.75])
    assert fit.x == pytest.approx([0.7], 1e-2) and "a loop ends on a traced" in fit.backend_reason


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"doses": [1.0]}, "a pair"),
        ({"doses": ([-1], [1, 0])}, "before t"),
        ({"doses": ([1], [1, 0]), "t": T[::-1]}, "rising times"),
        ({"doses": ([1, 2, 3], [1, 0, 0])}, r"shape \(2,\) or \(3, 2\)"),
        ({"steady": 1.0}, "steady must be a tuple"),
        ({"events": lambda y, t: y[0]}, "jl.Event"),
        ({"events": jl.Event(lambda y, t: y[0] > 1, lambda y, t: y)}, "one number"),
        ({"events": jl.Event(lambda y, t: y[0], lambda y, t: y[0])}, "2 real states"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.odeint(**{"func": lambda y, t: -y, "y0": [1, 0], "t": T, **changes})


def test_events_of_the_time_alone_are_not_passed_over():
    def counted(p):
        once = lambda condition: jl.Event(condition, lambda y, t: y + 1, 1)
        swings = jl.odeint(
            lambda y, t: 0.0, 0.0, [0, 100], events=once(lambda y, t: jnp.sin(9 * t - 1))
        )
        late = jl.odeint(lambda y, t: 0.0, 0.0, [0], events=once(lambda y, t: t - 1e4), steady=())
        return jnp.array([swings[1], late[0], *bouncing(p)[-2:]])

    # The ball comes to rest at the time 5.7.
    counts, (before, after) = np.split(run(counted, np.array([[0.045, 1.0]]))[0][0], 2)
    assert counts.tolist() == [144, 1] and before >= 0 and np.isnan(after)
