"""Every lowered primitive against XLA, on ordinary and special values."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.extend.core.primitives import closed_call_p

from jaxopt_lite.engine.native import rules
from jaxopt_lite.engine.native.lowering import RULES
from jaxopt_lite.host.jax_version import COMPOSITE, expand_composite
from tests.engine.native.differential import assert_same, check, reference, run

assert rules
SINCE_0_11 = ["one_minus_square", "log2", "sinpi", "cospi", "tanpi"]
UNARY = [
    *(
        getattr(lax, name)
        for name in [
            "neg",
            "abs",
            "sign",
            "sqrt",
            "rsqrt",
            "cbrt",
            "square",
            "floor",
            "ceil",
            "round",
            "is_finite",
            "exp",
            "expm1",
            "log",
            "log1p",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "logistic",
            "asin",
            "acos",
            "atan",
            "asinh",
            "acosh",
            "atanh",
            "erf",
            "stop_gradient",
            "optimization_barrier",
        ]
    ),
    jnp.round,
    jnp.copy,
    jnp.signbit,
    jax.nn.relu,
    *(functools.partial(lax.integer_pow, y=y) for y in (-3, -1, 0, 2, 5)),
    *(lambda x, y=y: x**y for y in (-1.0, 0.0, 0.5, 2.0, 3.0, 2.5)),
    *(getattr(lax, name) for name in SINCE_0_11 if hasattr(lax, name)),
    lambda x: lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST),
    lambda x: jnp.zeros_like(jnp.empty_like(x)),
]
BINARY = [
    *(
        getattr(lax, name)
        for name in [
            "add",
            "sub",
            "mul",
            "div",
            "rem",
            "max",
            "min",
            "pow",
            "atan2",
            "lt",
            "le",
            "gt",
            "ge",
            "eq",
            "ne",
        ]
    ),
    *([lambda a, b: lax.fmuladd(a, b, a * b)] if hasattr(lax, "fmuladd") else []),
    lambda a, b: lax.clamp(a, b, a + 1),
    lambda a, b: jnp.where(a < b, a, b),
]
INTEGER = [
    *(
        getattr(lax, name)
        for name in [
            "add",
            "sub",
            "mul",
            "div",
            "rem",
            "max",
            "min",
            "lt",
            "le",
            "gt",
            "ge",
            "eq",
            "ne",
            "bitwise_and",
            "bitwise_or",
            "bitwise_xor",
            "shift_left",
            "shift_right_logical",
            "shift_right_arithmetic",
        ]
    ),
    lambda a, b: [~a, -a, jnp.abs(a), jnp.sign(a), a**3, a // b, a % b],
    lambda a, b: [a.astype(kind) for kind in "?bBhiIlLfd"],
]


def floats(dtype):
    limits = np.finfo(dtype)
    special = [
        0.0,
        1,
        0.5,
        1.5,
        2,
        2.5,
        3,
        1e-20,
        1e7,
        1e30,
        80,
        100,
        700,
        800,
        4 * limits.tiny,
        limits.max / 4,
        np.inf,
    ]
    ordinary = np.random.default_rng(1).normal(0, [[1], [10]], (2, 8)).ravel()
    return np.array([*special, *np.negative(special), np.nan, *ordinary], dtype)


def pairs(values):
    return [np.array(column, values.dtype) for column in zip(*itertools.product(values, repeat=2))]


def all_of(functions):
    return lambda *args: [function(*args) for function in functions]


def compare_elementwise(functions, *arrays, ulps=16):
    # XLA's default code generator: the quicker one that the tests otherwise use has a rougher cbrt.
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else None
    in_xla = jax.jit(all_of(functions), compiler_options=options)
    with jax.enable_x64(True):
        expected = [np.asarray(a) for a in jax.tree.leaves(in_xla(*arrays))]
    assert_same(run(all_of(functions), *arrays), expected, ulps)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_unary_functions(dtype, processor):
    compare_elementwise([f for f in UNARY if f not in (lax.sinh, lax.cosh)], floats(dtype))
    # XLA adds log(1/2) to the argument of these, and multiplies that of exp2 by log(2).
    compare_elementwise([lax.sinh, lax.cosh, lax.exp2, lax.erfc], floats(dtype), ulps=512)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_log_gamma(dtype):
    x = floats(dtype)
    check(lax.lgamma, x[np.abs(x) != np.finfo(dtype).max / 4], ulps=64, scale=1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_binary_functions(dtype, processor):
    compare_elementwise(BINARY, *pairs(floats(dtype)))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_conversions_of_floats(dtype, processor):
    compare_elementwise([lambda a: [a.astype(kind) for kind in "?bBiIlLfd"]], floats(dtype))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_signs_of_zero(dtype):
    odd = [
        lax.neg,
        lax.sign,
        lax.sqrt,
        lax.sin,
        lax.tanh,
        lax.sinh,
        lax.atan,
        lax.erf,
        lax.expm1,
        lax.log1p,
    ]
    for found, function in zip(run(all_of(odd), np.array([0.0, -0.0], dtype)), odd):
        assert np.signbit(found).tolist() == (
            [True, False] if function is lax.neg else [False, True]
        )


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "i4", "u4", "i8", "u8"])
def test_integers(dtype, processor):
    limits = np.iinfo(dtype)
    values = [limits.min, limits.max, 0, 1, 2, 7, 31, 32, 64, 100] + (
        [-1, -7] if limits.min else []
    )
    compare_elementwise(INTEGER, *pairs(np.array(values, dtype)))


def test_booleans():
    logic = [
        lambda a, b: [
            a & b,
            a | b,
            a ^ b,
            ~a,
            a == b,
            a < b,
            jnp.maximum(a, b),
            jnp.minimum(a, b),
            a * 2.0,
        ]
    ]
    compare_elementwise(logic, *pairs(np.array([False, True])))


@jax.custom_vjp
def with_custom_gradient(x):
    return 2 * x


with_custom_gradient.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def stepped(p, v):
    return lax.scan(lambda c, a: (jnp.tanh(c * jnp.cos(p) + a), None), p, v)[0]


# Each takes a vector v of n entries, a matrix m of n x 3, and an index i that may be out of range.
def plain_call(function, v):
    """Before JAX 0.12 it is bound otherwise, and the gradients of checkpoints hold one."""
    if jax.__version_info__ < (0, 12):
        return function(v)
    return closed_call_p.bind(v, call_jaxpr=jax.make_jaxpr(function)(v))[0]


ARRAYS = {
    "slices": lambda v, m, i: [
        v[1:],
        v[::2],
        v[::-1],
        v[-1],
        m[:, 1],
        m[2],
        m.T,
        *jnp.split(v, [2]),
        *m.T,
    ],
    "reshapes": lambda v, m, i: [
        m.ravel(),
        m.reshape(3, -1),
        m.T.reshape(-1, 1),
        lax.reshape(m, (m.size,), (1, 0)),
    ],
    "joins": lambda v, m, i: [
        jnp.concatenate([v, v[:2], v]),
        jnp.stack([v, -v], 1),
        jnp.tile(m, (2, 2)),
        jnp.stack(list(v)),
    ],
    "pads": lambda v, m, i: [
        jnp.pad(m, 1),
        lax.pad(v, v[0], [(2, -1, 1)]),
        lax.pad(v, v[1], [(-1, 0, 0)]),
        jnp.roll(v, 2),
    ],
    "reductions": lambda v, m, i: [
        f(m, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)
    ],
    "logic": lambda v, m, i: [
        jnp.any(m > 1, 0),
        jnp.all(m > -1, 1),
        lax.reduce_xor(m > 0, (0,)),
        jnp.sum(v > 0),
    ],
    "extremes": lambda v, m, i: [
        jnp.argmax(v),
        jnp.argmin(m, 0),
        jnp.argmax(m, 1),
        jnp.argmax(v > 0),
    ],
    "stages": lambda v, m, i: [jnp.std(v), jax.nn.softmax(m, 0), v / jnp.linalg.norm(v)],
    "products": lambda v, m, i: [
        v @ m,
        m.T @ m,
        m @ m.T,
        m @ m[0],
        (m @ m.T) @ v,
        jnp.einsum("ij,ij->j", m, m),
    ],
    "squares": lambda v, m, i: [
        jnp.diag(v),
        jnp.diag(jnp.outer(v, v)),
        jnp.tril(v[:, None] - v),
        jnp.trace(m @ m.T),
    ],
    "running": lambda v, m, i: [
        jnp.cumsum(m, 0),
        jnp.cumprod(m, 1),
        lax.cummax(v, reverse=True),
        lax.cummin(v),
    ],
    "sorts": lambda v, m, i: [
        jnp.sort(v),
        jnp.argsort(jnp.round(v)),
        jnp.sort(m, 0),
        lax.sort((jnp.round(v), -v), num_keys=2),
    ],
    "dynamic": lambda v, m, i: [
        v[i],
        m[i],
        lax.dynamic_slice(v, (i,), (3,)),
        lax.dynamic_update_slice(m, m[:2, :2], (i, i)),
    ],
    "gathers": lambda v, m, i: [
        v[np.array([2, 0])],
        m[i + jnp.arange(3), 1],
        v.at[i + jnp.arange(len(v))].get(mode="fill"),
        jnp.take(m, i + jnp.arange(2), 1, mode="clip"),
        jnp.take_along_axis(m, jnp.argsort(m, 1), 1),
    ],
    "scatters": lambda v, m, i: [
        v.at[i].set(7),
        m.at[i].add(m[0]),
        m.at[1:3, i].mul(2),
        v.at[i].min(0.1, mode="clip"),
        v.at[i].max(0.1),
        v.at[jnp.arange(len(v)) // 2 + i].add(v),
        v.at[i].subtract(1),
        v.at[::2].set(v[0]),
    ],
    "interpolation": lambda v, m, i: [
        jnp.interp(m[0], jnp.linspace(-1, 1, len(v)), v),
        jnp.polyval(m[0], v),
        jnp.searchsorted(jnp.sort(v), m[0]),
    ],
    "branches": lambda v, m, i: [
        lax.cond(v[0] > 0, jnp.exp, jnp.sin, v),
        lax.switch(i, [jnp.sum, jnp.max, jnp.min], m),
    ],
    "scans": lambda v, m, i: [
        lax.scan(lambda c, row: (0.5 * c + row, c * v[0]), m[0], m, reverse=True),
        lax.scan(lambda c, a: ((c[1], c[0] + a), c[0]), (v, -v), v),
        lax.fori_loop(0, len(v), lambda k, c: c.at[k].set(c[k - 1] + m[k, 0]), v),
    ],
    "whiles": lambda v, m, i: [
        lax.while_loop(
            lambda c: c[0] < i, lambda c: (c[0] + 1, 0.9 * c[1].at[c[0]].add(1)), (i * 0, v)
        ),
        lax.cond(
            i >= 0, lambda: lax.while_loop(lambda k: k != i, lambda k: k + 1, i * 0), lambda: i
        ),
    ],
    "calls": lambda v, m, i: [
        with_custom_gradient(v),
        jax.grad(lambda v: jax.checkpoint(jnp.sin)(v) @ v)(v),
        plain_call(jnp.cos, v),
        jnp.unstack(m, axis=1),
    ],
    "derivatives": lambda v, m, i: [
        jax.hessian(lambda p: jnp.sum(jnp.tanh(m @ p) * v))(m[0]),
        jax.grad(lambda v: jnp.sum(jnp.diff(v) ** 2))(v),
        jax.grad(lambda v: lax.cond(i > 0, jnp.sin, jnp.square, v) @ v)(v),
        jax.grad(jax.checkpoint(lambda p: stepped(p, v)))(v[0]),
    ],
    "empties": lambda v, m, i: [
        jnp.sum(v[:0]),
        jnp.concatenate([v[:0], v]),
        m[:0].T @ m[:0],
        jnp.any(v[:0] > 0),
    ],
}


def array_inputs(length, dtype, special):
    random = np.random.default_rng(length)
    v = random.normal(size=(11, length)).astype(dtype)
    m = random.normal(size=(11, length, 3)).astype(dtype)
    if special:
        for row, value in enumerate([np.nan, np.inf, -np.inf, 0.0, -0.0, 1e30]):
            v[row, row % length] = m[row, -1, 1] = value
    return (
        v,
        m,
        np.array([0, 1, 2, length - 1, length, length + 5, -1, -length, -length - 1, 90, -(2**40)]),
    )


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(
    ("length", "dtype", "shared"), [(5, "f8", ()), (19, "f8", (1,)), (14, "f4", ())]
)
def test_array_operations(name, length, dtype, shared):
    # A product with a compile-time zero is zero here even against inf, as in derivatives.
    v, m, i = array_inputs(length, dtype, name not in ("derivatives", "interpolation"))
    check(ARRAYS[name], v, m[-1] if shared else m, i, shared=shared, ulps=64, scale=10)


@pytest.mark.parametrize("name", ["reductions", "gathers", "scatters", "whiles", "scans", "logic"])
def test_array_operations_on_each_processor(name, processor):
    check(ARRAYS[name], *array_inputs(17, "f8", True), ulps=64, scale=10)


@pytest.mark.parametrize(
    "name", ["slices", "pads", "reshapes", "extremes", "stages", "dynamic", "gathers", "running"]
)
def test_one_long_problem_uses_vectors_along_its_axis(name, processor):
    v, m, i = (a[-4:] for a in array_inputs(4099, "f8", False))
    check(ARRAYS[name], v, m, i, ulps=1024, scale=100)


@pytest.mark.parametrize("name", ARRAYS)
def test_xla_lanes_agree_too(name):
    check(ARRAYS[name], *array_inputs(5, "f8", False), backend="xla", ulps=64, scale=10)


def test_every_rule_is_tested_here():
    def primitives(jaxpr):
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name
            for inner in jaxprs_in_params(eqn.params):
                yield from primitives(inner)
            if eqn.primitive.name == COMPOSITE:
                yield from primitives(expand_composite(eqn))

    x, k = np.ones((), "f4"), np.ones((), "i4")
    calls = [
        (all_of([*UNARY, lax.exp2, lax.erfc, lax.lgamma]), x),
        (all_of(BINARY), x, x),
        (all_of(INTEGER), k, k),
    ]
    calls.append((all_of(ARRAYS.values()), *(a[0] for a in array_inputs(5, "f4", False))))
    with jax.enable_x64(True):
        used = {
            name
            for function, *args in calls
            for name in primitives(jax.make_jaxpr(function)(*args).jaxpr)
        }
    newer = {*SINCE_0_11, COMPOSITE, "fmuladd", "polynomial", "empty"}
    # `tests/science` has these.
    used |= set(
        """
        bessel_i0e bessel_i1e cholesky complex conj conv_general_dilated custom_linear_solve digamma
        eigh erf_inv fft igamma igamma_grad_a igammac imag lu lu_pivots_to_permutation polygamma
        real regularized_incomplete_beta scipy_special svd triangular_solve zeta
        """.split()
    )
    used |= {"jaxopt_lite_marked", "jaxopt_lite_rows"}  # every fit, and a solve within a solve
    assert set(RULES) - (newer if jax.__version_info__ < (0, 12) else set()) <= used


def test_a_stated_accuracy_is_left_to_xla():
    with pytest.raises(ValueError, match="'accuracy' has no native form"):
        run(lambda x: lax.exp(x, accuracy=lax.Tolerance(ulps=1)), np.ones(1))


@pytest.mark.parametrize("name", ["erf", "erfc", "ndtr", "log_ndtr", "ndtri"])
def test_special_functions_and_their_slopes(name):
    """Each version of JAX builds these from other primitives."""
    x = np.linspace(0.05, 0.95, 19)
    check(jax.value_and_grad(getattr(jax.scipy.special, name)), x, ulps=64, scale=1)


def test_a_compile_time_zero_wins_over_infinity():
    assert run(lambda x: x * np.array([0.0, 1.0]), np.array([np.inf]))[0].tolist() == [[0, np.inf]]
    assert np.isnan(reference(lambda x, y: x * y, np.array([np.inf]), np.zeros(1))[0])
    assert np.isnan(run(lambda x, y: x * y, np.array([np.inf]), np.zeros(1))[0])
