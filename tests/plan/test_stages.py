"""What each stage adds, where options meet and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.core.outcome import Fields

T, KNOTS = np.linspace(0, 4, 30), np.linspace(-3, 7, 14)
TABLE = np.exp(-((KNOTS - 2) ** 2)) + 0.2 * np.sin(3 * KNOTS)
RANDOM = np.random.default_rng(0)
Y = 5 * np.exp(-T) + 1 + 0.1 * RANDOM.normal(size=(4, 30))


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64():
        yield


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def shifted(t, a, shift):
    return a * np.interp(t - shift, KNOTS, TABLE)


def squares(model, y):
    return (model - y) ** 2 / (2 * 0.3**2)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": {"a": (2, 1e3)}},
        {"constraints": [jl.Constraint(lambda a: a, upper=50)]},
        {"loss": squares},
    ],
)
def test_an_option_that_changes_nothing_keeps_the_look_beyond_knots(options):
    random = np.random.default_rng(1)
    y = shifted(T, 2, random.uniform(-0.5, 0.5, (600, 1))) + 0.3 * random.normal(size=(600, 30))

    def sse(y, **options):
        return jl.curve_fit(shifted, T, y, [1, 0], **options).sse

    def more_often_higher(found):
        return np.sum(found > plain * 1.00001) - np.sum(found < plain / 1.00001)

    plain = sse(y)
    assert more_often_higher(sse(y, stop=jl.Stop(max_steps=999))) >= 10  # a limit turns it off
    assert more_often_higher(sse(y, **options)) <= 5
    assert_array_equal(jax.jit(sse)(y), plain)


def test_an_export_tries_its_starts_and_refuses_rounds():
    def wave(y, **options):
        return jl.curve_fit(lambda t, w: np.sin(w * t), T, y, [0.5], bounds=(0, 6), **options).x

    y = np.sin([[4.0], [5.0]] * T)
    exported = jax.export.export(jax.jit(lambda y: wave(y, starts=12)))(y)
    assert_allclose(exported.call(y), [[4], [5]])
    with pytest.raises(ValueError, match=r"A function as sigma .* is exported"):
        jax.export.export(jax.jit(lambda y: wave(y, sigma=np.exp)))(y)


def test_one_fit_under_vmap_has_derivatives_by_all_that_its_functions_close_over():
    def rate(y, settings):
        power, mean, most = settings
        return jl.curve_fit(
            decay,
            T,
            y,
            [4, 1, 1],
            sigma=lambda model, floor: floor + model**power,
            inputs={"floor": power / 2},
            prior={"a": (mean, 0.05)},
            constraints=[jl.Constraint(lambda k, c: k + c, upper=most)],
        ).params["k"]

    settings, step = np.tile([0.5, 5.2, 1.9], (4, 1)), 1e-4 * np.eye(3)
    found = jax.vmap(jax.grad(rate, 1))(Y, settings)
    for row in (0, 3):
        changes = [rate(Y[row], settings[0] + d) - rate(Y[row], settings[0] - d) for d in step]
        assert_allclose(found[row], np.array(changes) / 2e-4, rtol=1e-3)


def test_curves_under_a_traced_mask_add_nothing_to_a_gradient():
    def total(level, y, mask=None):
        return jnp.nansum(jl.curve_fit(decay, T, y, [4, 1, 1], fixed={"c": level}, mask=mask).sse)

    mask = np.array([True, False, True, False])
    found = jax.jit(jax.grad(total))(1.0, np.where(mask[:, None], Y, np.nan), mask)
    assert_allclose(found, (total(1.0001, Y[mask]) - total(0.9999, Y[mask])) / 2e-4, rtol=1e-5)


def test_complex_groups_are_reweighted_under_jit():
    by, t = np.repeat([0, 1], [12, 18]), T + 0.1
    z = 3 / (1 + 2j * t) * (1 + 0.02 * RANDOM.normal(size=30))

    def fit(z):
        return jl.curve_fit(
            lambda w, r, tau: r / (1 + 1j * w * tau), t, z, [1, 1], by=by, sigma=abs
        )

    assert_allclose(jax.jit(lambda z: fit(z).covariance)(z), fit(z).covariance, rtol=1e-6)


def test_x_scale_shapes_the_steps_of_a_likelihood():
    def after_a_step(**options):
        one = jl.Stop(max_steps=1)
        return jl.curve_fit(decay, T, Y[0], [1, 1, 0], loss=squares, stop=one, **options).x

    moved = np.abs(after_a_step(x_scale=[1, 1, 1e-6]) - [1, 1, 0])
    assert moved[2] < 1e-6 and moved[:2].max() > 0.1
    assert abs(after_a_step()[2]) > 0.01


def test_rows_are_never_left_unwritten():
    whole = Fields(x=np.zeros((2, 1)), sse=np.zeros(2))
    with pytest.raises(ValueError, match="'sse'"):
        whole.put([0], Fields(x=np.ones((1, 1))))
