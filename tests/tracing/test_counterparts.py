"""Each counterpart against the function that it stands for."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks.random_functions import hunt
from jaxopt_lite.tracing.errors import UntraceableError
from jaxopt_lite.tracing.symbolic import by_symbols, functions, numbers, ufuncs
from jaxopt_lite.tracing.symbolic.counterparts import special

RANDOM = np.random.default_rng(0)
ODD = [0.0, -0.0, 1, -1, 0.5, -0.5, 2, -3, 2.5, 1e-12, 40, -40, 700, -700, np.inf, -np.inf, np.nan]
VALUES = np.r_[ODD, RANDOM.normal(size=40), RANDOM.uniform(0, 1, 20), RANDOM.normal(0, 20, 20)]


def traced(function, *arrays):
    def run(x, *values):
        like = [np.dtype(float)] * len(values)
        return by_symbols(function, lambda x, values: (x, *values), x, values, like, loose=False)

    with jax.enable_x64():
        return jax.tree.map(np.asarray, jax.jit(run)(*arrays))


def assert_same(function, *arrays, rtol=1e-12, atol=1e-300):
    with np.errstate(all="ignore"):
        expected = function(*(array.copy() for array in arrays))
    for ours, theirs in zip(
        *map(jax.tree.leaves, (traced(function, *arrays), expected)), strict=True
    ):
        assert ours.shape == np.shape(theirs) and ours.dtype == np.asarray(theirs).dtype
        assert_allclose(ours, theirs, rtol, atol)


BITWISE = ("bitwise_and", "bitwise_or", "bitwise_xor", "invert")


@pytest.mark.parametrize("name", ufuncs.OF_ANY_TYPE + ufuncs.OF_FLOATS)
def test_ufuncs(name):
    ufunc = getattr(np, name)
    grids = np.meshgrid(*[VALUES] * ufunc.nin)
    assert_same(lambda *a: ufunc(*(v > 0 if name in BITWISE else v for v in a)), *grids)


@pytest.mark.parametrize("name", special.AS_IN_JAX)
def test_special_functions(name):
    """Where SciPy's value is finite; either kind of value that is not refuses a trial."""
    ufunc = getattr(scipy.special, name)
    grids = np.meshgrid(*[VALUES[np.isfinite(VALUES)][:: ufunc.nin]] * ufunc.nin)
    ours, theirs = traced(ufunc, *grids), ufunc(*grids)
    finite = np.isfinite(theirs)
    assert not np.isfinite(ours[~finite]).any()
    assert_allclose(ours[finite], theirs[finite], rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize(
    "function", [f for f in numbers.MATH if f.__module__ == "math" and f is not math.fsum], ids=str
)
def test_math(function):
    count = 2 if function.__name__ in ("atan2", "copysign", "fmod", "hypot", "pow") else 1
    points = RANDOM.permutation(np.tile(VALUES[np.isfinite(VALUES)][:40], count)).reshape(-1, count)

    def in_python(point):
        try:
            return function(*point)
        except (ValueError, OverflowError):
            return np.nan

    ours = traced(lambda points: np.array([function(*p) for p in points], float), points)
    assert_allclose(ours, [float(in_python(point)) for point in points], rtol=1e-11, atol=1e-15)


CALLS = (
    """
    all(m > 0, 1); any(m > 1, axis=0, keepdims=True); argmax(m, 1); argmin(v)
    angle(v + 1j * w, True); amax(m, 0); amin(m); max(m, axis=(0, 1)); min(m, 1, keepdims=True)
    sum(m, 0); sum(v, where=w > 0); sum([v[0], 1, v[1]]); sum(v > 0); sum(v, dtype=float)
    prod(m, 1); mean(m, 0); ptp(m, 0); std(v, ddof=1); var(m, 1); average(v, weights=w**2)
    median(m, 1); median(v); nansum(sqrt(v)); nanmean(log(v)); nanmax(sqrt(v)); nanmin(sqrt(v))
    cumsum(m); cumprod(m, 1); count_nonzero(v > 0); sort(m, 0); trace(m, 1); diff(v, 2)
    diff(m, axis=0); diff(v, prepend=0); gradient(v); gradient(v, 0.3); gradient(v, cumsum(w**2))
    gradient(m); trapezoid(v, w); trapezoid(m, dx=0.1, axis=0); searchsorted(sort(v), w, "right")
    dot(m, v[:3]); dot(v[0], w); vdot(v, w); inner(v, w); outer(v, w); matmul(m, m.T)
    tensordot(m, m, 2); kron(m, m); cross(v[:3], w[:3]); einsum("ij,j->i", m, v[:3])
    interp(w, sort(v), w); interp(3 * w, sort(v), v, left=7, right=w[0])
    interp(w[0], [0, 1], v[:2]); sinc(v); i0(v); real(v * 1j + w); imag(v * 1j); round(v, 1)
    around(9 * v); isclose(v, w, atol=1); linspace(v[0], v[1], 7)
    linspace(0, v[1], 7, endpoint=False); logspace(v[0], 1, 4); vander(v, 3); linalg.norm(m)
    linalg.norm(v, 1); linalg.norm(m, axis=1); linalg.solve(m, v[:3]); linalg.inv(m); linalg.det(m)
    linalg.matrix_power(m, 3); linalg.cholesky(tril(m) + 9 * eye(3)); linalg.eigvalsh(m)
    fft.fft(v); fft.ifft(v, 8); fft.rfft(v); fft.irfft(v); special.logsumexp(m, 1)
    fft.fft2(m); fft.ifft2(m); fft.rfft2(m); fft.irfft2(m); fft.fftn(m, axes=(1,)); fft.ifftn(m)
    fft.rfftn(m, norm="forward"); fft.irfftn(m); linalg.slogdet(m); linalg.pinv(m)
    linalg.svdvals(m); special.softmax(m); special.log_softmax(m, 1)
    special.logsumexp(m, 0, b=m**2)
    where(v > 0, v, 1); where(v > 0, 1, 0); select([v > 1, w > 0], [v, w], 3)
    clip(v, None, w); clip(v, -0.5, 0.5); polyval(v[:3], w)
    polynomial.polynomial.polyval(w, v[:3]); nan_to_num(sqrt(v))
    piecewise(v, [v < 0, v > 1], [exp, 2, lambda z: z * w[0]]); add.reduce(m)
    multiply.accumulate(v); subtract.outer(v, w); maximum.reduce([v, w]); r_[0, v, 2:4]; c_[v, w]
    append(v, 1); insert(v, 2, w[0]); pad(v, (1, 2), "reflect"); pad(m, 1, constant_values=v[0])
    tile(v, 2); repeat(m, 2, 0); delete(v, 1); diag(v[:3], 1); triu(m); rot90(m); roll(m, 1, 1)
    meshgrid(v, w); hsplit(m, 3); vstack([v, w]); dstack([m, m]); take(m, [8, 0])
    broadcast_to(v, (2, 6)); full_like(m, v[0]); array(v, ndmin=2); m[::-1, 1:].T
    m[[0, 2], [1, 1]]; m[None, :, 0]; m[argmax(v[:3])]; m[:, argmin(w[:3])]; m.flatten("F")
    (9 * v).astype(int) // 2; (9 * v).astype(int) % 3; (v > 0) + (w > 0); v[v > 0].sum()
    v[w > 0].mean()
""".strip()
    .replace("\n", ";")
    .split(";")
)


@pytest.mark.parametrize("text", [call.strip() for call in CALLS])
def test_functions(text):
    function = eval(f"lambda v, w, m: {text}", {**vars(np), "special": scipy.special})
    random = np.random.default_rng(1)
    assert_same(function, *random.normal(size=(2, 6)), random.normal(size=(3, 3)), atol=1e-14)


def test_every_function_of_the_table_is_compared():
    listed = (name for module in functions.EXACT for name, *_ in functions.exact_entries(module))
    assert all(any(f"{name}(" in call for call in CALLS) for name in listed)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: scipy.special.ive(1, v * 1j),
        lambda v: np.unique(v),
        lambda v: np.gradient(v, edge_order=2),
        lambda v: np.exp(v, where=v > 0, out=None),
        lambda v: v[v > 0],
        lambda v: [1, 2][int(v[0])],
        lambda v: int(v[0]) ** 30,
        lambda v: np.ma.array([1.0, 2, 3], mask=[0, 1, 0]) * v,
        lambda v: np.ones((1, 3)).view(np.matrix) * v[:, None],
        lambda v: np.vectorize(lambda z: z if z > 0 else 0)(v),
    ],
)
def test_what_has_no_exact_counterpart_is_not_traced(function):
    with pytest.raises(UntraceableError, match=r"test_counterparts\.py, line"):
        traced(function, np.array([0.5, -1, 2]))


def test_under_jit_a_namesake_serves_with_a_warning():
    def solve(function, start):
        return jl.minimize(lambda x: (function(x * np.ones(3)) - 0.5) ** 2, start).x

    with pytest.warns(UserWarning, match=r"jax\.numpy\.nanmedian"):
        assert_allclose(jax.jit(lambda x: solve(lambda v: np.nanmedian(v), x))(1.5), 0.5, rtol=1e-3)
    with pytest.raises(TypeError, match=r"cannot run under jax.jit.*skew has no exact.*line"):
        jax.jit(lambda x: solve(lambda v: scipy.stats.skew(v), x))(jnp.array(3.0))


@pytest.mark.parametrize("first", range(0, 100, 25))
@pytest.mark.random
def test_random_functions(first):
    with warnings.catch_warnings(action="ignore"):
        verdicts = [hunt.verdict(seed) for seed in range(first, first + 25)]
    assert hunt.DIFFERS not in verdicts and verdicts.count(hunt.SAME) >= 15


def test_a_row_with_an_extreme_answer_is_checked_too(monkeypatch):
    """A counterpart that is wrong for one value stands for any fault of ours."""
    from jaxopt_lite.science import tables

    right, x = tables.interp, np.linspace(0, 1, 9)
    monkeypatch.setattr(tables, "interp", lambda at, *rest: right(at, *rest) * (1 + (at > 50) / 9))
    levels = np.where(np.arange(1000) == 617, 90, np.linspace(1, 9, 1000))
    with pytest.warns(UserWarning, match="runs in Python"):
        fit = jl.curve_fit(
            lambda x, a: x * np.interp(a, [0, 200], [0, 200]), x, np.outer(levels, x), [2]
        )
    assert fit.backend == "python" and fit.x[:, 0] == pytest.approx(levels)
