"""What must hold for any input, tried on seeded random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.intake.method_names import CONSTRAINED, FITTERS
from jaxopt_lite.methods.named import MINIMIZERS
from jaxopt_lite.methods.scalar import SCALAR_METHODS
from tests.cases import TIMES, decay, decays

pytestmark = pytest.mark.random

quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)
seeds, decades = st.integers(0, 2**31), st.integers(-12, 12)
COUNT = 24


def residuals(xp, x, centre):
    return xp.stack([3 * (x[-1] - x[0] ** 2 / 2), xp.sin(x[0] - centre), 0.3 * (x[-1] - centre)])


def sabotaged(x, centre, rate, salt, lower, upper):
    """NaN or inf at a share `rate` of all points, and -inf outside the box."""
    x = jnp.atleast_1d(x)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), np.uint64)
    draw = jnp.sum((bits ^ (bits >> 29) ^ salt) * np.uint64(0x9E3779B97F4A7C15)) >> 54
    poison = jnp.where(draw < 1024 * rate, jnp.where(draw % 2, np.nan, np.inf), 0)
    return residuals(jnp, x, centre) + poison, jnp.any((x < lower) | (x > upper))


def value(*given):
    found, outside = sabotaged(*given)
    return jnp.where(outside, -np.inf, found @ found)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (kind, name)
        for kind, names in zip("mfsc", (MINIMIZERS, FITTERS, SCALAR_METHODS, CONSTRAINED))
        for name in names
    ],
)
@quick
@given(seeds, st.sampled_from([0, 0.02, 0.3]))
def test_success_is_finite_feasible_and_no_worse_than_the_start(kind, method, seed, rate):
    random = np.random.default_rng(seed)
    shape = (COUNT,) if kind == "s" else (COUNT, 2)
    lower, upper = random.uniform(-3, 0.5, shape), random.uniform(0.5, 3, shape)
    x0, centre = np.clip(random.uniform(-1, 1, shape), lower, upper), random.normal(size=COUNT)
    args = (
        centre,
        np.full(COUNT, float(rate)),
        random.integers(0, 2**63, COUNT, np.uint64),
        lower,
        upper,
    )
    options = {
        "bounds": jl.Box(lower, upper),
        "method": method,
        "stop": jl.Stop(max_evals=20_000 if rate else None),
    }
    if kind == "f":
        found = jl.least_squares_batch(
            lambda *given: sabotaged(*given)[0], x0, args, history=True, **options
        )
        assert not np.any((found.history.x < lower[:, None]) | (found.history.x > upper[:, None]))
    elif kind == "s":
        found = jl.minimize_scalar_batch(value, args, x0=x0, **options)
    else:
        constraints = [jl.Constraint(lambda x, *_: x @ x, upper=2.1)] * (kind == "c")
        found = jl.minimize_batch(value, x0, args, constraints=constraints, **options)
    before, after = (
        np.sum(residuals(np, x.reshape(COUNT, -1).T, centre) ** 2, 0) for x in (x0, found.x)
    )
    good = found.success
    assert not np.any(found.status == jl.Status.UNBOUNDED), "it was evaluated outside its bounds"
    assert np.all((found.x >= lower) & (found.x <= upper)) and np.all(
        after[good] <= before[good] * (1 + 1e-12)
    )
    assert_allclose((found.sse if kind == "f" else found.fun)[good], after[good], atol=1e-12)
    assert kind != "c" or np.all(np.sum(found.x**2, 1)[good] <= 2.1 + 1e-7)
    assert rate or good.mean() > 0.9


@quick
@given(seeds, st.integers(1, 700), st.integers(1, 4))
def test_an_answer_ignores_its_place_its_neighbours_and_the_threads(seed, count, threads):
    random, y = np.random.default_rng(seed), decays(700, seed, noise=0.5)
    y[random.random(y.shape) < 0.01] = np.nan
    starts, rows = random.normal(size=(700, 2)), random.integers(0, 700, count)
    for solve in (
        lambda rows, **options: jl.curve_fit(decay, TIMES, y[rows], **options),
        lambda rows, **options: jl.minimize_batch(
            lambda x: jnp.sum(residuals(jnp, x, 1.0) ** 2), starts[rows], **options
        ),
    ):
        whole, some = solve(slice(None), threads=1), solve(rows, threads=threads)
        for ours, theirs in zip(jax.tree.leaves(some), jax.tree.leaves(whole.at(rows))):
            assert_array_equal(ours, theirs)


@quick
@given(seeds, decades, decades)
def test_a_fit_changes_only_by_its_units(seed, of_x, of_y):
    y, units = decays(COUNT, seed), np.array([10.0**of_y, 10.0**of_x])
    plain = jl.curve_fit(decay, TIMES, y, [1, 1])
    scaled = jl.curve_fit(decay, TIMES * units[1], y * units[0], units)
    assert scaled.success.all()
    assert_allclose(scaled.x / units, plain.x, rtol=1e-7)
    assert_allclose(scaled.covariance / np.outer(units, units), plain.covariance, rtol=1e-6)


@pytest.mark.parametrize("method", MINIMIZERS)
@quick
@given(seeds, decades, decades, decades)
def test_a_minimum_changes_only_by_its_units(method, seed, first, second, of_f):
    def fun(x, units, factor):
        u, v = x / units
        return factor * (jnp.cosh(u - 2) + jnp.cosh(u - v + 1))

    units = 10.0 ** np.array([first, second])
    starts = np.random.default_rng(seed).uniform(0.5, 4, (COUNT, 2))
    found = jl.minimize_batch(
        fun, starts * units, (units, 10.0**of_f), in_axes=(0, None, None), method=method
    )
    assert found.success.all()
    assert_allclose(found.x / units, np.tile([2, 3], (COUNT, 1)), rtol=1e-5)
