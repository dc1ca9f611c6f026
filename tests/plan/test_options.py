"""Each option of each door, in each place, gives the plain call's answer or is refused by name."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl

T = np.linspace(0, 4, 12)
RANDOM = np.random.default_rng(0)
Y = RANDOM.uniform(20, 40, (6, 1)) * np.exp(-RANDOM.uniform(0.6, 1.4, (6, 1)) * T) + 3
Y += 0.4 * RANDOM.normal(size=Y.shape)
KNOTS = np.linspace(-3, 7, 14)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def table(t, a, k, c):
    return a * np.interp(k * t, KNOTS, np.exp(-KNOTS)) + c


def times(y):
    return T.astype(y.dtype)


def fit(y, model=decay, mask=False, **options):
    options |= {"mask": y[:, 0] > 32} if mask else {}
    found = jl.curve_fit(model, times(y), y, {"a": 20, "k": 1, "c": 2}, **options)
    errors = [found.stderr[name] for name in "ak"]
    return found.status, [*found.params.values(), *errors, found.sse]


def likelihood(y, mask=False, **options):
    def loglike(y, a, k, c, t):
        return -((decay(t, a, k, c) - y) ** 2) / 2

    options |= {"mask": y[:, 0] > 32} if mask else {}
    p0 = {"a": 20, "k": 1, "c": 2}
    found = jl.fit_likelihood(loglike, y, p0, inputs={"t": times(y)}, **options)
    return found.status, [*found.params.values(), found.stderr["a"], found.log_likelihood]


def residuals(p, t, y):
    return decay(t, 10 * p[0], p[1], p[2]) - y


def misfit(p, t, y):
    return np.mean(residuals(p, t, y) ** 2) / 10


def search(door, function, y, **options):
    x0 = np.array([2, 1, 2], y.dtype)
    found = door(function, x0, (times(y), y), in_axes=(None, None, 0), **options)
    return found.status, [*found.x.T, found.cost if function is residuals else found.fun]


def scalar(y, **options):
    def rate(k, t, y):
        return misfit((3, k, 3), t, y)

    x0 = y.dtype.type(1)
    found = jl.minimize_scalar_batch(rate, (times(y), y), x0=x0, in_axes=(None, 0), **options)
    return found.status, [found.x, found.fun]


def everywhere(y, **options):
    found = jl.multistart(misfit, [(1, 5), (0.2, 3), (0, 6)], 16, (times(y), y[0]), **options)
    return found.best.status[None], [*found.best.x[:, None], found.best.fun[None]]


class DampedNewton:
    needs = "hessian"

    def init(self, start):
        return None

    def step(self, state, at):
        damping = 3 * jnp.linalg.norm(at.gradient) * jnp.eye(len(at.x))
        return state, at.x - jnp.linalg.solve(at.hessian + damping, at.gradient)


def rho(z):
    return np.array([2 * ((1 + z) ** 0.5 - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])


PRIOR, BOX = {"prior": {"k": (1, 0.02)}}, jl.Box([0, 0.9, 0], [50, 3, 9])
LIKELIHOOD = {"loss": lambda model, y: model - y * np.log(model)}
BY_NAME = {"constraints": [jl.Constraint(lambda k, c: k * c, upper=2.8)]}
BY_PLACE = {"constraints": [jl.Constraint(lambda p, *_: p[1] * p[2], upper=2.8)]}
OF_SEARCHES = {"none": {}, "bounds": {"bounds": BOX}, "starts": {"starts": 4, "bounds": BOX}}
DOORS = {
    "curve_fit": (
        fit,
        {
            **OF_SEARCHES,
            "sigma": {"sigma": 1 + T, "absolute_sigma": True, **PRIOR},
            "robust": {"loss": "soft_l1", "fixed": {"c": 3.0}},
            "poisson": {"loss": "poisson"},
            "mask": {"mask": True},
            "prior": PRIOR,
            "sigma function": {"sigma": lambda model: np.sqrt(1 + model)},
            "loss function": LIKELIHOOD,
            "constraints": BY_NAME,
            "all of those": {**BY_NAME, **PRIOR, "sigma": lambda m: m, "mask": True, "starts": 2},
            "x_scale": {**LIKELIHOOD, **BY_NAME, "x_scale": [10, 1, 1]},
            "knots": {"model": table},
            "shared": {"shared": ["c"]},
            "auto": {"starts": "auto"},
        },
    ),
    "fit_likelihood": (
        likelihood,
        {
            "errors": {"errors": "sandwich", "weights": 1 + T, "domains": {"k": "positive"}},
            "limits": {**BY_NAME, **PRIOR, "mask": True, "starts": 2},
        },
    ),
    "minimize_batch": (
        functools.partial(search, jl.minimize_batch, misfit),
        {
            **OF_SEARCHES,
            "constraints": {**BY_PLACE, "starts": 2},
            "history": {"history": True, "starts": 2, "stop": jl.Stop(max_steps=200)},
            "own method": {"method": DampedNewton()},
        },
    ),
    "least_squares_batch": (
        functools.partial(search, jl.least_squares_batch, residuals),
        {**OF_SEARCHES, "loss function": {"loss": rho}},
    ),
    "minimize_scalar_batch": (scalar, {"none": {}, "bounds": {"bounds": (0.9, 3)}}),
    "multistart": (everywhere, {"none": {}, "hopping": {"hopping": True}, "constraints": BY_PLACE}),
}


def traced(transformed):
    def call(solve, folder):
        with jax.enable_x64():
            return transformed(solve)(Y)

    return call


def in_halves(solve):
    def whole(y):
        return jax.tree.map(jnp.ravel, jax.vmap(solve)(y.reshape(2, -1, len(T))))

    return jax.jit(whole)


def on_an_executor(solve, folder):
    with ThreadPoolExecutor(1) as executor:
        return solve(Y, executor=executor)


def from_a_checkpoint(solve, folder):
    solve(Y, checkpoint=folder)
    return solve(Y, checkpoint=folder)


PLACES = {
    "jit": traced(jax.jit),
    "vmap": traced(in_halves),
    "lanes": traced(lambda solve: jax.jit(functools.partial(solve, backend="xla"))),
    "xla": lambda solve, folder: solve(Y, backend="xla"),
    "float32": lambda solve, folder: solve(Y.astype(np.float32)),
    "float32 jit": lambda solve, folder: jax.jit(solve)(Y.astype(np.float32)),
    "python": lambda solve, folder: solve(Y, backend="python"),
    "executor": on_an_executor,
    "checkpoint": from_a_checkpoint,
}
TRANSFORMED = ("jit", "vmap", "lanes", "float32 jit", "grad")
IN_ROUNDS = {
    "prior": "A prior",
    "sigma function": "A function as sigma",
    "loss function": "A function as loss",
    "constraints": "constraints=",
    "all of those": "A function as sigma",
    "x_scale": "A function as loss",
}


def refusal(door, option, place):
    if door == "multistart" and place in TRANSFORMED:
        return "multistart cannot run under"
    if option in ("shared", "auto") and place in TRANSFORMED:
        return f"{option}.* depend on the other curves"
    if option == "shared" and place in ("executor", "checkpoint"):
        return f"{place}= .* needs the whole batch"
    if door == "curve_fit" and place == "lanes" and option in IN_ROUNDS:
        return f"{IN_ROUNDS[option]}.* XLA's lanes cannot"
    return None


def cells(*places):
    """The suite takes what only a plan under `jit` can do, and the long run all the rest."""
    return [
        pytest.param(door, option, place, marks=[] if is_quick else [pytest.mark.random])
        for door, (_, options) in DOORS.items()
        for option in options
        for place in places
        for is_quick in [option in ("all of those", "history") and place in ("vmap", "grad")]
    ]


def solver(door, option):
    function, options = DOORS[door]
    return functools.partial(function, **options[option])


@functools.cache
def plain(door, option):
    status, values = solver(door, option)(Y)
    assert set(status) - {jl.Status.MASKED} == {jl.Status.CONVERGED}
    return status, values


@pytest.mark.parametrize(("door", "option", "place"), cells(*PLACES))
def test_a_cell_has_the_plain_answer(door, option, place, tmp_path):
    call = functools.partial(PLACES[place], solver(door, option), tmp_path / "checkpoint")
    if message := refusal(door, option, place):
        with pytest.raises(ValueError, match=message):
            call()
        return
    (status, values), expected = call(), plain(door, option)
    assert_array_equal(status, expected[0])
    tolerance = 5e-3 if "float32" in place else 1e-4 if place == "python" else 1e-6
    assert_allclose(values, expected[1], rtol=tolerance)


@pytest.mark.parametrize(("door", "option", "place"), cells("grad"))
def test_a_gradient_is_that_of_differences(door, option, place):
    solve, direction = solver(door, option), np.random.default_rng(1).normal(size=Y.shape)

    def totals(y):
        status, values = solve(y)
        return jnp.where(status == 0, jnp.stack(values), 0).sum(axis=1)

    with jax.enable_x64():
        if message := refusal(door, option, place):
            with pytest.raises(ValueError, match=message):
                jax.jacrev(totals)(Y)
            return
        found = np.tensordot(jax.jit(jax.jacrev(totals))(Y), direction)
        expected = (totals(Y + 1e-3 * direction) - totals(Y - 1e-3 * direction)) / 2e-3
    assert_allclose(found, expected, rtol=2e-3, atol=2e-5)
