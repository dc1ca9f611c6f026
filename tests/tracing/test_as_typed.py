"""The function that is solved is the one that Python computes."""

import math
import subprocess
import sys
import textwrap
import warnings

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxopt_lite as jl

T = np.linspace(0, 5, 20)
BUFFER = np.zeros(20)


def add_decay(y, t, a):
    y += a * np.exp(-t)


def by_subroutine(t, a, b):
    y = a * t + b
    add_decay(y, t, a)
    return y


def through_rows(t, a, b):
    rows = np.array([a * t + b, b * t])
    rows[0][:10] = 0
    return rows[0] + rows[1] ** 2


def through_aliases(t, a, b):
    y = a * t + b
    v = y[:3]
    v[:] = 0
    z = y
    z *= a
    return y


def sorted_in_place(t, a, b):
    y = a * np.cos(t) + b
    y.sort()
    return y


def into_a_buffer(t, a, b):
    np.exp(-t, out=BUFFER)
    return a * BUFFER + b


def by_types(t, a, b):
    return a * t + b if isinstance(t, np.ndarray) and np.isscalar(a) else a + b + 0 * t


def point_by_point(t, a, b):
    y = []
    for u in t:
        if u < b + 0.1:
            y.append(a * u)
        elif u > 2 * a + 0.1:
            y.append(a * (b + 0.1) + b * (u - 2 * a - 0.1))
        else:
            y.append(a * (b + 0.1))
    return np.array(y)


def filled(t, a, b):
    if a < 0:
        raise ValueError("a must be positive")
    y = np.empty(len(t))
    for i in range(len(t)):
        y[i] = max(a * (t[i] - float(b)), math.exp(-t[i]))
    return y


def masked_by_a_parameter(t, a, b):
    y = np.zeros_like(t)
    y[t > b] = a * np.sqrt(t[t > b] - b)
    return y


def by_the_day(t, a, b):
    return np.array([a * (int(u + b) % 2) + b * (u - 2 * math.floor(u / 2 + a)) for u in t])


def density_beyond_a_parameter(t, a, b):
    y = np.zeros_like(t)
    y[t > b] = stats.norm.pdf(t[t > b], b, 1 + a * a)
    return y


class Instrument:
    def __init__(self):
        self.gain, self.calls = np.cos(T), []

    def response(self, t, a):
        y = self.gain.copy()
        y[1:] *= math.sqrt(a) * t[1:]
        return y

    def __call__(self, t, a, b):
        self.calls.append(a)
        return self.response(t, a) + b


@pytest.mark.parametrize(
    "model",
    [
        *(by_subroutine, through_rows, through_aliases, sorted_in_place, into_a_buffer, by_types),
        *(point_by_point, filled, masked_by_a_parameter, by_the_day, density_beyond_a_parameter),
        lambda t, a, b: np.piecewise(t, [t < b], [lambda t: a * t, lambda t: a * b + t - b]),
        lambda t, *p: np.polyval(p, t),
        lambda t, a, b: np.divide(a, t, out=np.zeros(20), where=t > 0) + np.array([a, b], float)[1],
        lambda t, a, b: np.vectorize(lambda u: a * u if u < b else a * b + u - b)(t),
        lambda t, a, b: [a * (u - b) if u > b else u - b for u in t],
        lambda t, a, b: np.exp(-jnp.abs(b) * t) * a if a > 0 else np.zeros(20),
    ],
)
def test_models_are_compiled_as_python_means_them(model):
    with jax.enable_x64():
        y = np.array(model(T.copy(), 2.0, 1.0))
    fit = jl.curve_fit(model, T, y, [1.9, 1.03])
    assert fit.success and fit.backend == "native"
    assert_allclose(fit.x, [2, 1], rtol=1e-7)


def test_an_object_is_traced_and_keeps_no_symbols():
    instrument = Instrument()
    fit = jl.curve_fit(instrument, T, np.tile(instrument(T, 2.0, 1.0), (3, 1)), [1, 0])
    assert fit.backend == "native" and all(isinstance(a, float) for a in instrument.calls)
    assert_allclose(fit.x, [[2, 1]] * 3)


def test_each_curve_has_its_own_masks_and_branches():
    t = T * np.array([[1], [0.5], [2]])
    for model in (point_by_point, masked_by_a_parameter):
        fit = jl.curve_fit(model, t, [model(row, 2.0, 1.0) for row in t], [1.9, 1.01])
        assert fit.backend == "native"
        assert_allclose(fit.x, [[2, 1]] * 3, rtol=1e-7)


def guarded(x):
    try:
        m = np.sum((np.exp(x) - 5) ** 2)
    except Exception:
        m = 1e3
    return m + 0.01 * x[0] ** 2


def swallowing(x):
    try:
        m = (special.jv(0, x[0]) - 0.5) ** 2
    except:  # noqa: E722
        m = 1e3
    return m + 0.01 * x[0] ** 2


@pytest.mark.parametrize("fun", [guarded, swallowing])
def test_an_except_clause_swallows_nothing_of_ours(fun):
    assert_allclose(jl.minimize(fun, [1.0]).x, optimize.minimize(fun, [1.0], tol=1e-9).x, rtol=1e-5)


SERIES = pd.Series([10, 20, 30], index=[1, 2, 3])


@pytest.mark.parametrize(
    ("target", "argument"),
    [
        (lambda flag: 1.0 if flag is True else 2.0, True),
        (lambda s: s[1], SERIES),
        (lambda s: s.std(), SERIES),
        (lambda frame: frame.mean().iloc[1], pd.DataFrame({"a": [1, 2], "b": [5, 9]})),
        (lambda frame: frame.b[frame.a == "x"].sum(), pd.DataFrame({"a": ["x", "y"], "b": [5, 9]})),
        (lambda n: 10**-n, 2),
        (lambda n: 10**n / 1e20, 20),
        (lambda values: len(values + [1]), [3, 4]),  # noqa: RUF005
        (lambda values: values.mean(), np.ma.array([1.0, 5, 9], mask=[0, 0, 1])),
    ],
)
def test_arguments_mean_what_they_do_in_python(target, argument):
    found = jl.minimize(lambda x, given: (x[0] - target(given)) ** 2, [0.0], (argument,))
    assert found.backend == "native"
    assert_allclose(found.x, target(argument), rtol=1e-9)


def test_a_list_still_serves_as_an_array():
    assert_allclose(jl.minimize(lambda x, c: ((x - c**2) ** 2).sum(), [0, 0], ([1, 2],)).x, [1, 4])


def test_an_index_out_of_range_is_the_users_bug():
    with pytest.raises(IndexError):
        jl.minimize(lambda x: x[0] ** 2 + (x[2] - 1) ** 2, np.ones(2))


def test_a_table_as_xdata():
    frame = pd.DataFrame({"x": T, "kind": ["a", "b"] * 10}, index=np.arange(20) + 7)

    def model(frame, *p):
        return p[0] * (frame.kind == "a") + p[1] * frame.x

    fit = jl.curve_fit(model, frame, model(frame, 2, 1), [1, 0])
    assert fit.backend == "native"
    assert_allclose(fit.x, [2, 1])
    assert_allclose(fit.predict(frame[:3]), model(frame[:3], 2, 1))


@pytest.mark.parametrize(
    "value",
    [
        lambda z: special.hyp1f1(1, 0.5, -40 * z),
        lambda z: special.hyp2f1(1, 2, 3, -1.5 * z),
        lambda z: special.beta(9 * z, 1),
        lambda z: special.exp1(z * 1e-4),
        lambda z: np.linalg.cholesky([[1, 0], [0.8 * z, 1]])[1, 0],
    ],
)
def test_a_namesake_in_jax_is_not_trusted(value):
    assert_allclose(jl.least_squares(lambda x: value(x[0]) / value(1.0) - 1, [1.1]).x, 1, rtol=1e-7)


N = np.arange(0, 100000, 5000)


def test_integers_keep_their_bits_beside_float32():
    y = (3 + 2e-9 * N**2).astype("f4")

    def residual(p, n, y):
        return p[0] + p[1] * n**2 - y

    answers = [
        jl.curve_fit(lambda n, a, b: a + b * n**2, N, y).x,
        jl.curve_fit(lambda _, a, b: a + b * N**2, T.astype("f4"), y).x,
        jl.least_squares(residual, [1, 0], args=(N, y)).x,
        jl.least_squares_batch(residual, [1, 0], (N[None], y[None]), in_axes=(None, 0, 0)).x[0],
    ]
    assert_allclose(answers, [[3, 2e-9]] * 4, rtol=1e-5)


@pytest.mark.parametrize("form", [np.array, list, lambda t: [float(v) for v in t]])
def test_float32_data_do_not_narrow_unix_times(form):
    t = 1_700_000_000 + 7 * np.arange(20)
    y = (2 + 0.01 * (t - t[0])).astype("f4")
    slope = np.polyfit(t - t[0], y.astype(float), 1)[0]
    assert_allclose(jl.curve_fit(lambda t, a, b: a * t + b, form(t), y).x[0], slope, rtol=1e-6)
    closed_over = jl.least_squares(lambda p, y: p[0] * t + p[1] - y, [1, 1], args=(y,))
    assert_allclose(closed_over.x[0], slope, rtol=1e-6)


class Packed:
    """As a netCDF variable: int16 on the disk, and scaled and masked when it is read."""

    scale_factor, dtype = 0.001, np.dtype("i2")

    def __init__(self, values):
        self._stored = np.ma.masked_equal(
            np.round(values.filled(-9.999) * 1000).astype("i2"), -9999
        )
        self.shape = values.shape

    def __getitem__(self, index):
        return self._stored[index] * self.scale_factor

    def __array__(self, dtype=None, copy=None):
        return self[...]


class Masked(np.ndarray):
    """As astropy's."""

    @staticmethod
    def of(values):
        array = values.data.view(Masked)
        array.mask = values.mask
        return array

    @property
    def unmasked(self):
        return self.view(np.ndarray)

    def __getitem__(self, index):
        return Masked.of(np.ma.array(self.unmasked, mask=self.mask)[index])


@pytest.mark.parametrize("container", [list, dask.array.from_array, Masked.of, Packed])
def test_masks_survive(container):
    y = np.ma.array(np.tile(2 * T.round(2) + 1, (3, 1)), mask=np.eye(3, 20, 4, bool))
    y.data[y.mask] = 30
    for given, dof in ((container(y), [17] * 3), (container(y[1]), 17)):
        with warnings.catch_warnings(action="error"):
            fit = jl.curve_fit(lambda t, a, b: a * t + b, T.round(2), given)
        assert_allclose(fit.x, np.broadcast_to([2, 1], fit.x.shape))
        assert_allclose(fit.dof, dof)


def test_packed_arguments_are_unpacked():
    targets = np.ma.array([[0.25, 1.5], [2.125, -3]])
    found = jl.minimize_batch(lambda x, c: ((x - c) ** 2).sum(), np.zeros((2, 2)), Packed(targets))
    assert_allclose(found.x, targets)


def test_a_parameter_with_a_default_can_be_fixed():
    fit = jl.curve_fit(
        lambda x, a, b, c=0.0: a * x + b * x**2 + c, T, 2 * T + T**2 + 0.5, [1, 1], fixed={"c": 0.5}
    )
    assert_allclose(fit.x, [2, 1, 0.5])


@pytest.mark.parametrize("fun", [lambda x: x[0] >= 1, lambda x: jnp.all(x >= 1)])
def test_a_constraint_that_returns_a_bool_is_refused(fun):
    with pytest.raises(TypeError, match="bool"):
        jl.minimize(lambda x: x @ x, [2.0], constraints={"type": "ineq", "fun": fun})


def drifting(x):
    """Not even the tracer's own stand-in for `isinstance` sees this."""
    return (x[0] - (1 if x.__class__ is np.ndarray else 2)) ** 2


def test_a_wrong_trace_is_redone_in_python(tmp_path):
    with pytest.warns(UserWarning, match="runs in Python.*where Python computes"):
        found = jl.minimize(drifting, [0.0])
    assert found.backend == "python" and abs(found.x[0] - 1) < 1e-7
    for backend in ("native", "xla"):
        with pytest.raises(ValueError, match="where Python computes"):
            jl.minimize(drifting, [0.0], backend=backend)
    with pytest.warns(UserWarning, match="runs in Python"):
        assert_allclose(jl.multistart(drifting, [(-3, 3)], 16).x, [[1]], rtol=1e-6)


def test_a_trace_that_is_wrong_only_at_the_answers_leaves_no_chunks(tmp_path):
    def solve():
        starts = np.full((40, 1), 1.5)  # where both agree
        return jl.minimize_batch(drifting, starts, checkpoint=tmp_path)

    with pytest.warns(UserWarning, match="runs in Python"):
        first = solve()
    for found in (first, solve(), jl.load(tmp_path)):
        assert found.backend == "python"
        assert_allclose(found.x, 1, rtol=1e-6)


@pytest.mark.parametrize("xp", [np, jnp])
def test_random_numbers_are_not_frozen(xp):
    random = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="two values at one point"):
        found = jl.minimize(
            lambda x: xp.sum((x - random.normal()) ** 2), [0.0], options={"maxfev": 50}
        )
    assert found.backend == "python"


def test_the_check_compiles_nothing(compilations):
    y = np.tile(2 * np.cos(T) ** 3 + T, (99, 1))
    jl.curve_fit(lambda t, a, b: a * np.cos(t) ** 3 + b * t, T, y, [1, 1], method="lm")
    assert len(compilations) == 1


MIXTURE = """
    import sys
    import jax.numpy, numpy as np, scipy.optimize
    import jaxopt_lite as jl

    xp, count, is_regular = sys.modules[sys.argv[1]], int(sys.argv[2]), sys.argv[3] == "regular"
    random = np.random.default_rng(0)
    y = random.normal(random.choice([130, 160, 215], count), 12)
    odd = random.integers(0, 2, count) * (not is_regular)

    def f(x, xp=xp):
        total = 0.0
        for v, other in zip(y, odd):
            a = x[0] / x[5] * xp.exp(-((v - x[2]) ** 2) / (2 * x[5] ** 2))
            b = x[1] / x[6] * xp.exp(-((v - x[3]) ** 2) / (2 * x[6] ** 2))
            c = (1 - x[0] - x[1]) / x[7] * xp.exp(-((v - x[4]) ** 2) / (2 * x[7] ** 2))
            total -= xp.log(a + b + c + 1e-9 if other else a + b + c)
        return total / count

    box = [(0.001, 0.499)] * 2 + [(100, 180), (130, 210), (170, 240)] + [(5, 25)] * 3
    start = [0.1, 0.2, 120, 155, 205, 11.2, 13.2, 15.8]
    given = dict(bounds=box, constraints={"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]})
    found = jl.minimize(f, start, **given)
    polished = scipy.optimize.minimize(f, found.x, (np,), tol=1e-12, **given)
    assert found.success and found.fun < polished.fun + 1e-8
    # The peak that getrusage gives is inherited from the parent.
    print(found.backend, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of memory")
@pytest.mark.random
@pytest.mark.parametrize(
    ("case", "backend"),
    [
        ("numpy 2350 regular", "native"),
        ("jax.numpy 235 regular", "native"),
        ("numpy 235 odd", "python"),
    ],
)
def test_a_long_loop_does_not_disappear_into_a_compiler(case, backend):
    command = [sys.executable, "-c", textwrap.dedent(MIXTURE), *case.split()]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert ended.stdout.split()[0] == backend and int(ended.stdout.split()[1]) < 2 << 20


def test_xdata_that_are_no_numbers_and_a_constant_model():
    t, groups = np.linspace(0, 5, 20), pd.Series(["x", "y"] * 10)
    assert jl.curve_fit(lambda _, a: a * t, None, 2 * t).x == pytest.approx([2])
    assert jl.curve_fit(lambda x, c: c, t, t).x == pytest.approx([2.5])
    fit = jl.curve_fit(lambda g, a, b: np.where(g == "x", a, b), groups, np.arange(20.0) % 2 + 3)
    assert fit.x == pytest.approx([3, 4])


def test_a_table_with_empty_cells_names_their_column():
    frame = pd.DataFrame({"t": [1.0, 2, 3, 4], "pH": [7, np.nan, 7, 7]})
    with pytest.warns(UserWarning, match="1 points are left out.* in pH"):
        jl.curve_fit(lambda d, a: a * d["t"], frame, 2 * frame.t)


@pytest.mark.parametrize("made", [np.array, lambda y: 2 * np.array(y), np.zeros_like])
def test_an_array_that_is_of_integers_in_some_ways_only(made):
    def model(t, a, b):
        y = made([0 if u < a else u - a for u in t])
        y[0] = b
        return y

    fit = jl.curve_fit(model, T, model(T, 2.1, 0.5), [2, 1])
    assert fit.backend == "python" and "one of integers" in fit.backend_reason


def test_such_an_array_may_be_added_to():
    def model(t, a, b):
        y = np.array([0 if u < a else u - a for u in t])
        y += b
        y[0] = a
        return y

    fit = jl.curve_fit(model, T, model(T, 2.1, 0.5), [2, 1], backend="native")
    assert_allclose(fit.x, [2.1, 0.5])


def test_terms_that_cancel_to_their_last_digits_are_no_mismatch():
    def slow_rate(p):
        fast, whole = p[0], p[1] * p[2]
        return (whole + 1 - np.sqrt((whole + 1) * (p[2] * p[1] + 1) - 4 * fast)) / fast

    starts = np.random.default_rng(0).uniform([1e-10, 1, 1], [2e-10, 2, 2], (64, 3))
    for start in starts[:12]:
        found = jl.minimize(slow_rate, start, method="powell", stop=jl.Stop(max_evals=1))
        assert found.backend == "native"
