import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from tests.cases import himmelblau, rosenbrock, two_peaks

SQUARE = [(-2, 2), (-2, 2)]


def camel(p):
    x, y = p
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def rastrigin(x):
    return 10 * len(x) + jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x))


def double_well(p):
    return (p[0] ** 2 - 1) ** 2 + p[1] ** 2


def test_the_two_maxima_of_problem_6_45(backend):
    found = jl.multistart(two_peaks, [(0, 5), (0.5, 6)], 500, maximize=True, backend=backend)
    assert_allclose(found.x, [[4, 2], [1, 2]], atol=1e-6)
    assert_allclose(found.fun, [3.42849384, 2.21047629], rtol=1e-8)
    assert found.kind.tolist() == ["maximum"] * 2 and found.backend == backend
    assert (found.hits.sum(), found.n_starts, found.failed, found.stopped) == (
        500,
        500,
        0,
        "n_starts",
    )
    assert found.best.success and found.best.fun == found.fun[0] and "2 optima" in str(found)


@pytest.mark.parametrize(
    ("fun", "bounds", "count"),
    [
        (himmelblau, [(-5, 5)] * 2, 4),
        (camel, [(-3, 3), (-2, 2)], 6),
        (rastrigin, [(-5.12, 5.12)] * 2, 121),
    ],
)
@pytest.mark.parametrize("sampler", ["sobol", "latin-hypercube", "uniform"])
def test_it_knows_when_it_is_done(fun, bounds, count, sampler):
    found = jl.multistart(fun, bounds, sampler=sampler)
    assert (len(found), found.stopped, found.failed) == (count, "unseen", 0)
    assert found.unseen == pytest.approx(
        count * (count + 1) / found.n_starts / (found.n_starts - 1)
    )
    assert set(found.kind) == {"minimum"} and np.all(np.diff(found.fun) >= 0)


@pytest.mark.parametrize(
    ("units", "factor", "offset"),
    [([1e-9, 1e6], 1, 0), ([1, 1], 1e-12, 0), ([1, 1], 1e12, 0), ([1, 1], 1, 1e6)],
)
def test_units_change_nothing(units, factor, offset):
    units = np.array(units, float)
    found = jl.multistart(
        lambda x: factor * camel(x / units) + offset, jl.Box(-units * [3, 2], units * [3, 2])
    )
    assert len(found) == 6 and set(found.kind) == {"minimum"} and not found.failed


@pytest.mark.parametrize(
    ("fun", "bounds", "count"),
    [
        (lambda x: jnp.sum(x**4), SQUARE, 1),
        (lambda x: jnp.sum((x - 0.3) ** 4) + 1, SQUARE, 1),
        (rosenbrock, [(-1e3, 1e3)] * 2, 1),
        (lambda p: (p[0] ** 2 - 1e-6) ** 2 + p[1] ** 2, SQUARE, 2),
        (double_well, [(-1e5, 1e5)] * 2, 2),
        (lambda p: -jnp.sum(p**2), SQUARE, 4),
        (lambda p: p[0] ** 3 + p[1] ** 2, SQUARE, 1),
    ],
)
def test_one_minimum_is_not_split_nor_close_ones_joined(fun, bounds, count):
    found = jl.multistart(fun, bounds)
    assert found.kind.tolist() == ["minimum"] * count


@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (lambda p: (p[0] - p[1]) ** 2, 1),
        (lambda p: (p @ p - 1) ** 2 + 3, 1),
        (lambda p: (p[0] ** 2 - 1) ** 2 + 0 * p[1], 2),
        (lambda p: ((p @ p - 0.5) * (p @ p - 2)) ** 2, 2),
    ],
)
def test_a_valley_is_one_flat_entry(fun, count):
    found = jl.multistart(fun, SQUARE)
    assert found.kind.tolist() == ["flat"] * count and found.stopped == "unseen"


def test_starts_on_a_saddle_are_pushed_off(backend):
    found = jl.multistart(
        double_well, SQUARE, sampler=[[0, 0.5], [0, -1], [0, 0]], method="bfgs", backend=backend
    )
    assert_allclose(sorted(found.x.tolist()), [[-1, 0], [1, 0]], atol=1e-7)
    assert_allclose(found.saddles, [[0, 0]], atol=1e-7)
    assert found.hits.sum() == 3 and found.saddle_fun == pytest.approx(1)


def test_failed_starts_are_counted_and_never_best():
    found = jl.multistart(lambda x: x - jnp.log(x), jl.Box(-3, 3), 256)
    assert found.failures == {jl.Status.NONFINITE_VALUE: 128} and found.failed == 128
    assert_allclose(found.x, [1])
    nothing = jl.multistart(jnp.log, jl.Box(-3, -1), 16)
    assert len(nothing) == 0 and not nothing.best.success and nothing.unseen == 1


def test_a_seed_fixes_the_result_whatever_the_threads():
    a, b, c = (
        jl.multistart(rastrigin, [(-5, 5)] * 3, 5000, seed=seed, threads=n)
        for seed, n in ((1, 1), (1, 3), (2, 1))
    )
    assert_array_equal(a.x, b.x)
    assert_array_equal(a.hits, b.hits)
    assert not np.array_equal(a.hits, c.hits)


def test_rates_that_span_decades():
    found = jl.multistart(
        lambda k: jnp.cos(2 * np.pi * jnp.log10(k[0])), [(1e-6, 1e3)], sampler="log-uniform"
    )
    assert_allclose(np.sort(np.log10(found.x[:, 0])), np.arange(-5.5, 3), atol=1e-6)


def test_the_cap_and_hopping():
    box = jl.Box(-5.12, np.full(10, 5.12))
    blind = jl.multistart(lambda x: rastrigin(x - 1.3), box, max_starts=3000)
    assert (blind.stopped, blind.n_starts) == ("max_starts", 3000)
    hopped = jl.multistart(lambda x: rastrigin(x - 1.3), box, hopping=True)
    assert hopped.stopped == "no_gain" and hopped.fun[0] < 1e-9 < blind.fun[0]


def test_pytrees_args_and_float32():
    box = jl.Box({"u": -2, "v": [-2, -2]}, 2)
    found = jl.multistart(
        lambda p, c: (p["u"] ** 2 - c) ** 2 + p["v"] @ p["v"], box, args=np.float32(1)
    )
    assert found.x["v"].shape == (2, 2) and found.fun.dtype == np.float32
    assert_allclose(np.sort(found.x["u"]), [-1, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(0, None)] * 2}, "finite"),
        ({"bounds": None}, "needs bounds"),
        ({"n_starts": 0}, "n_starts"),
        ({"sampler": "halton"}, "sobol"),
        ({"sampler": "log-uniform"}, "above 0"),
        ({"seed": -1}, "seed"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jl.multistart(**{"fun": camel, "bounds": SQUARE, **options})


def test_minima_on_kinks_are_listed():
    def fun(x):
        return jnp.abs(x[0] ** 2 - 1) + 0.1 * x[0] + jnp.abs(x[1] - 0.3) - 0.1 * x[1] ** 2

    found = jl.multistart(fun, [(-2, 2), (-2, 2)], 64)
    assert_allclose(found.x, [[-1, 0.3], [1, 0.3]], atol=1e-6)
    assert list(found.kind) == ["minimum"] * 2 and found.best.success and not found.failed


def test_a_box_far_from_zero_keeps_its_minima_apart():
    def rastrigin(p):
        return jnp.sum((p - 1e6) ** 2 - 10 * jnp.cos(2 * np.pi * (p - 1e6)))

    assert len(jl.multistart(rastrigin, [(1e6 - 3.3, 1e6 + 3.3)] * 2).x) == 7 * 7
