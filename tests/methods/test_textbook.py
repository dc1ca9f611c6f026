"""Worked cases from Edgar, Himmelblau and Lasdon, Antoniou and Lu, and Arora."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.cases import rosenbrock, two_peaks

EXACT = {"search": jl.Exact(), "scaling": None}
PURE_NEWTON = jl.Newton(modify=False, search=jl.FixedStep())
ROSENBROCK_START = [-1.2, 1]


def spread(fun):
    return lambda p: fun(*p)


def path(fun, x0, method, gatol=1e-6):
    stop = jl.Stop(gatol=gatol, gtol=0, xtol=0, ftol=0, max_steps=100)
    return jl.minimize(fun, x0, method=method, stop=stop, history=True)


def trials(solve, fun):
    """Every point at which `solve(function)` evaluates, in order."""
    seen = []

    def recorded(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), jax.lax.stop_gradient(x))
        return fun(x)

    with jax.enable_x64(True):
        solve(recorded)
    # A Hessian takes a second call at the same point.
    return np.array([x for k, x in enumerate(seen) if k == 0 or np.any(x != seen[k - 1])])


def quadratic(hessian, linear=0.0):
    return lambda x: x @ np.array(hessian, float) @ x / 2 + jnp.sum(np.array(linear, float) * x)


Q1 = quadratic([[101, -99], [-99, 101]])
Q1_STEEPEST = [
    [1.48454114, 1.48543213],
    [0.16184992, 0.08092496],
    [0.12013643, 0.12020854],
    [0.013097698, 0.006548849],
]


@pytest.mark.parametrize("search", [jl.Exact(), jl.QuadraticStep()])
def test_q1_steepest_descent(search):
    found = path(Q1, [2, 1], jl.SteepestDescent(search=search, scaling=None))
    assert_allclose(found.history.x[1:5], Q1_STEEPEST, rtol=1e-7)
    assert_allclose(found.history.fun[7], 1.2387223e-6, rtol=1e-7)
    assert_allclose(found.history.step[1] / found.history.grad_norm[0], 0.005004455, rtol=1e-7)
    assert found.nit == 15 and found.history.order() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "method",
    [jl.ConjugateGradient(formula=f, **EXACT) for f in ("fletcher-reeves", "polak-ribiere")]
    + [kind(**EXACT) for kind in (jl.OneStepBFGS, jl.LBFGS, jl.BFGS, jl.DFP, jl.SR1)]
    + [jl.BFGS(form="direct", **EXACT)],
)
def test_q1_ends_in_two_steps(method):
    found = path(Q1, [2, 1], method)
    assert_allclose(found.history.x[1:], [Q1_STEEPEST[0], [0, 0]], atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "length"),
    [
        (jl.BFGS, 0.49955490),
        (jl.OneStepBFGS, 0.49955490),
        (jl.DFP, 0.49999555),
        (jl.SR1, 0.49999776),
    ],
)
def test_q1_tells_the_updates_apart(kind, length):
    """A second step of fixed length shows the size of the direction, which an exact one hides."""
    first = (103**2 + 97**2) / (101 * (103**2 + 97**2) + 198 * 103 * 97)
    steps = path(Q1, [2, 1], kind(search=jl.FixedStep(first))).history.step
    assert_allclose(first * np.linalg.norm(Q1_STEEPEST[0]) / steps[2], length, rtol=3e-8)


def test_q2():
    fun = quadratic([[2, 2, 0], [2, 4, 2], [0, 2, 4]])
    found = path(fun, [2, 4, 10], jl.ConjugateGradient(formula="fletcher-reeves", **EXACT))
    expected = [
        [0.09535759, -2.34880803, 2.38143036],
        [1.45782380, -1.14515382, 0.62143159],
        [0, 0, 0],
    ]
    assert_allclose(found.history.x[1:], expected, atol=1e-8)
    assert path(fun, [2, 4, 10], jl.SteepestDescent(**EXACT), 0.005).nit == 35


def test_q3_q4_q5_q6():
    steepest = jl.SteepestDescent(**EXACT)
    q3 = path(quadratic([[4, 0], [0, 2]]), [1, 1], jl.ConjugateGradient(**EXACT))
    assert_allclose(q3.history.x[1:], [[-1 / 9, 4 / 9], [0, 0]], atol=1e-10)
    assert_allclose(
        path(quadratic([[2, -2], [-2, 2]]), [1, 0], steepest).history.x[1:], [[0.5, 0.5]]
    )
    q5 = quadratic([[50, 0], [0, 2]])
    assert path(q5, [1, 1], steepest, 0.005).nit == 5
    for scaling in ("diagonal", [50**-0.5, 2**-0.5]):
        assert path(q5, [1, 1], jl.SteepestDescent(search=jl.Exact(), scaling=scaling)).nit == 1
    q6 = quadratic([[12, -6], [-6, 4]], [-5, 4])
    found = path(q6, [-1, -2], jl.SteepestDescent(search=jl.Exact(), scaling="hessian"))
    assert_allclose(found.history.x[1:], [[-1 / 3, -3 / 2]])
    assert_allclose(jl.classify(q6, found.x).eigenvalues, [0.78889745, 15.2111026])


@pytest.mark.parametrize(
    ("hessian", "linear", "start", "answer", "status"),
    [
        ([[101, -99], [-99, 101]], 0, [2, 1], [0, 0], 0),
        ([[8, -2], [-2, 2]], 0, [1, 1], [0, 0], 0),
        ([[6, 2], [2, 4]], 0, [5, 10], [0, 0], 0),
        ([[10, 2], [2, 2]], [-12, -4], [0, -2], [1, 1], 0),
        ([[8, 0], [0, 2]], [-40, -12], [1, 1], [5, 6], 0),
        ([[16, 4], [4, 10]], 0, [10, 10], [0, 0], 0),
        (np.eye(4) + 1, 1, [-3, -30, -4, -0.1], [-0.2] * 4, 0),
        ([[2, 4], [4, 2]], [1, 2], [3, -1], [-0.5, 0], jl.Status.SADDLE),
    ],
)
def test_q7_one_newton_step(hessian, linear, start, answer, status):
    found = jl.minimize(
        quadratic(hessian, np.broadcast_to(linear, len(start))),
        start,
        method=PURE_NEWTON,
        history=True,
    )
    assert_allclose([found.history.x[1], found.x], [answer, answer], atol=1e-12)
    assert found.status == status


def test_q7_maximum():
    found = jl.maximize(
        spread(lambda x, y: 100 - (10 - x) ** 2 - (5 - y) ** 2),
        [0, 0],
        method=PURE_NEWTON,
        history=True,
    )
    assert_allclose([*found.x, found.fun, found.nit, *found.history.fun], [10, 5, 100, 1, -25, 100])


def test_d1_nelder_mead():
    method = jl.NelderMead(expansion=3, simplex=[[3, 2], [2, 2]])
    seen = trials(
        lambda f: jl.minimize(f, [3, 3], method=method, stop=jl.Stop(max_steps=5)),
        lambda x: jnp.sum((x - 1) ** 2),
    )
    assert_allclose(
        seen[[3, 5, 8, 10, 12]], [[2, 1], [1, 1], [1.25, 0.5], [0.6875, 0.625], [1.046875, 0.65625]]
    )


def test_d2_regular_simplex():
    stop = jl.Stop(max_evals=5)
    seen = trials(
        lambda f: jl.minimize(f, [0, 0, 0], method=jl.Spendley(size=0.2), stop=stop), jnp.sum
    )
    assert_allclose(seen[1:4], 0.04714045 + (0.18856181 - 0.04714045) * np.eye(3), atol=1e-8)
    # The book's simplex, mirrored, with its values 4, 7, 10 and 5.
    slopes = np.linalg.solve((np.ones((3, 3)) + 3 * np.eye(3)) / 3, [3, 6, 1])
    seen = trials(
        lambda f: jl.minimize(f, [0, 0, 0], method=jl.Spendley(size=2**0.5), stop=stop),
        lambda x: 4 + slopes @ x,
    )
    assert_allclose(-seen[4], np.array([-7, 8, -7]) / 9)


def test_d3_coordinate_search():
    found = jl.minimize(
        quadratic([[2, 1], [1, 2]], [3, 0]), [0, 0], method="coordinate", history=True
    )
    assert_allclose(
        found.history.x[1:5], [[-1.5, 0], [-1.5, 0.75], [-1.875, 0.75], [-1.875, 0.9375]], atol=1e-9
    )
    assert_allclose([*found.x, found.fun], [-2, 1, -3], rtol=1e-7)


def test_n1_newton_converges_quadratically():
    found = path(
        spread(lambda x, y: (x - 2) ** 4 + (x - 2) ** 2 * y**2 + (y + 1) ** 2),
        [1, 1],
        PURE_NEWTON,
        1e-9,
    )
    expected = [
        [1, -0.5],
        [1.39130435, -0.69565217],
        [1.74594412, -0.94879809],
        [1.98627834, -1.04820809],
        [1.99873420, -1.00016999],
        [1.99999957, -1.00000160],
    ]
    assert_allclose(found.history.x[1:7], expected, atol=1e-8)
    assert 1.7 < found.history.order() < 2.3


def test_n2_rosenbrock():
    pure = path(rosenbrock, ROSENBROCK_START, PURE_NEWTON)
    expected = [
        [-1.17528090, 1.38067416],
        [0.76311487, -3.17503385],
        [0.76342968, 0.58282478],
        [0.99999531, 0.94402732],
        [0.99999570, 0.99999139],
    ]
    assert_allclose(pure.history.x[1:6], expected, atol=1e-8)
    assert pure.nit == 6
    assert path(rosenbrock, ROSENBROCK_START, jl.Newton(modify=False, **EXACT)).nit == 13
    for method, steps in (
        (jl.BFGS(**EXACT), 22),
        (jl.ConjugateGradient(formula="fletcher-reeves", **EXACT), 29),
    ):
        found = path(rosenbrock, ROSENBROCK_START, method)
        assert_allclose(
            found.history.x[1:3], [[-1.03010667, 1.06934422], [-0.92951277, 0.82816474]], atol=1e-8
        )
        assert found.success and abs(found.nit - steps) <= 1


def test_n3_marquardt_with_a_search():
    found = path(rosenbrock, ROSENBROCK_START, jl.Marquardt(damping=1000, **EXACT))
    expected = [
        [-1.03427556, 1.07774228],
        [-0.81772083, 0.62763847],
        [-0.77530677, 0.61521583],
        [0.00266380, -0.03623657],
        [0.73920083, 0.53196109],
        [1.00101845, 1.00205722],
    ]
    assert_allclose(found.history.x[[1, 2, 3, 6, 9, 12]], expected, atol=1e-7)
    assert found.nit == 14


def test_n4_marquardt_without_one():
    found = path(rosenbrock, ROSENBROCK_START, jl.Marquardt(damping=1000, search=None))
    expected = [
        [-1.11562208, 1.03958216],
        [-1.06189795, 1.06391325],
        [-1.03729283, 1.06900559],
        [-0.46066627, 0.18861480],
    ]
    assert_allclose(found.history.x[[1, 2, 3, 10]], expected, atol=1e-8)
    assert (found.nit, found.nfev) == (26, 1 + 26 + 7)


def test_n5_n6_n7():
    n5 = path(
        spread(lambda x, y: x**4 - 2 * y * x**2 + y**2 + x**2 - 2 * x + 5), [1, 2], jl.BFGS(**EXACT)
    )
    assert_allclose(
        n5.history.x[1:3], [[1.31872930, 1.84063535], [0.96395952, 1.03080632]], atol=1e-8
    )
    newton = jl.Newton(modify=False, **EXACT)
    n6 = path(spread(lambda x, y: 10 * (x**2 - y) ** 2 + x**2 - 2 * x + 5), [-1, 3], newton, 0.005)
    assert_allclose(n6.history.x[1], [-1.05108065, 1.11001597], atol=1e-8)
    n7 = spread(lambda x, y: 50 * (y - x**2) ** 2 + (2 - x) ** 2)
    reeves = jl.ConjugateGradient(formula="fletcher-reeves", restart=3, **EXACT)
    assert [
        n5.nit,
        n6.nit,
        path(n7, [5, -5], newton, 0.005).nit,
        path(n7, [5, -5], reeves, 0.005).nit,
    ] == [6, 7, 12, 16]


def test_n8_further_optima():
    @spread
    def wood(x, y, z, w):
        pairs = 100 * (y - x**2) ** 2 + (1 - x) ** 2 + 90 * (w - z**2) ** 2 + (1 - z) ** 2
        return pairs + 10.1 * ((y - 1) ** 2 + (w - 1) ** 2) + 19.8 * (y - 1) * (w - 1)

    assert_allclose(jl.minimize(wood, [-3, -1, -3, -1]).x, 1)
    assert jl.classify(wood, [-0.96797402, 0.94713914, -0.96951631, 0.95124767]).kind == "saddle"
    tank = jl.minimize(
        spread(lambda r, h: 1 / (np.pi * r**2 * h) + 2 * np.pi * r * h + 10 * np.pi * r**2),
        [1, 1],
        bounds=jl.Box(0),
    )
    assert_allclose([*tank.x, tank.fun], [0.21924720, 2.1924720, 7.5507133], rtol=1e-7)
    assert_allclose(
        jl.minimize(spread(lambda x, y: 1 + x + y + 4 / x + 9 / y), [1, 1]).x, [2, 3], rtol=1e-7
    )
    peak = jl.maximize(
        lambda x: jnp.prod(x ** np.arange(1, 5)) * jnp.exp(-jnp.sum(x)), [3, 4, 0.5, 1]
    )
    assert_allclose([*peak.x, peak.fun], [1, 2, 3, 4, 1.25521726], rtol=1e-7)


def lengths_tried(search, factor=1.0):
    method = jl.SteepestDescent(search=search, scaling=None if factor == 1 else [factor**0.5] * 2)
    seen = trials(
        lambda f: jl.minimize(f, ROSENBROCK_START, method=method, stop=jl.Stop(max_steps=1)),
        rosenbrock,
    )
    return (seen[1:, 0] + 1.2) / 215.6


def test_l1_line_searches():
    assert_allclose(lengths_tried(jl.Exact())[-1], 7.8800245e-4, rtol=1e-7)
    assert_allclose(lengths_tried(jl.Armijo(backtracking="halving")), 0.5 ** np.arange(11))
    assert_allclose(lengths_tried(jl.Armijo()), [1, 0.1, 0.05, 0.025, 0.0125])
    assert 1.3545211e-4 <= lengths_tried(jl.Goldstein(), 1e-5)[-1] <= 1.4823371e-3
    assert 6.9447370e-4 <= lengths_tried(jl.Wolfe(curvature=0.1), 1e-5)[-1] <= 8.8636151e-4
    assert_allclose(
        lengths_tried(jl.Fletcher()), [1, 0.1, 0.01, 4.4346622e-3, 1.3502003e-3], rtol=1e-7
    )
    assert_allclose(lengths_tried(jl.Fletcher(), 1e-5), [1e-5, 1e-4, 6.7986104e-4], rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "radius", "step"),
    [
        (jl.CauchyPoint, 1, [0.14330256, 0.05849084]),
        (jl.Dogleg, 1, [0.02471910, 0.38067416]),
        (jl.Dogleg, 0.25, [0.07732764, 0.23774027]),
    ],
)
def test_l2_trust_region_steps(kind, radius, step):
    points = path(rosenbrock, ROSENBROCK_START, kind(radius=radius, scaling=None)).history.x
    assert_allclose(points[1] - points[0], step, atol=1e-8)


def scalar_trials(fun, **options):
    return trials(lambda f: jl.minimize_scalar(f, **options), fun)


def test_u1_brackets_and_sections():
    def fun(x):
        return (x - 100) ** 2

    assert_allclose(
        scalar_trials(fun, bracket=(30, 35), method="equally-spaced")[:8],
        [30, 35, 45, 65, 105, 185, 145, 100],
    )
    assert_allclose(
        scalar_trials(fun, bounds=(60, 150), method="halving")[:6],
        [105, 82.5, 127.5, 93.75, 116.25, 99.375],
    )
    assert_allclose(
        scalar_trials(fun, bounds=(60, 150), method="golden")[:4],
        [94.376941, 115.623059, 81.246118, 102.492236],
    )
    assert_allclose(
        scalar_trials(fun, bounds=(60, 150), method=jl.Fibonacci(5))[:4], [93.75, 116.25, 82.5, 105]
    )


@pytest.mark.parametrize(
    ("method", "start", "given", "iterates"),
    [
        ("newton", {"x0": 1}, 1, [1.3333333, 1.5428571, 1.5861281, 1.5874000]),
        ("quadratic", {"bracket": (1, 2, 3)}, 3, [1.7142857, 1.65, 1.6121372]),
        ("bisection", {"bracket": (1, 5)}, 2, [3, 2, 1.5]),
        ("secant", {"bracket": (1, 5)}, 2, [2.5306122, 1.9359630, 1.7257940]),
        ("cubic", {"bracket": (1, 5)}, 2, [1.8659668, 1.5616677, 1.5877598]),
    ],
)
def test_u2(method, start, given, iterates):
    seen = scalar_trials(lambda x: 2 * x**2 + 16 / x, method=method, **start)
    assert_allclose(seen[given : given + len(iterates)], iterates, rtol=1e-7)
    assert_allclose(seen[-1], 1.58740105, rtol=1e-3)


def test_u3_u4():
    cubic = path(lambda x: (x - 100) ** 3, 0.0, PURE_NEWTON)
    assert_allclose(cubic.history.x[1:4], [50, 75, 87.5])
    assert not cubic.success and jl.classify(lambda x: (x - 100) ** 3, 100.0).kind == "inflection"
    found = jl.minimize_scalar(lambda a: 4 * a**2 / 3 - 4 * a / 15)
    assert_allclose([found.x, found.fun], [0.1, -1 / 75], rtol=1e-7)


@spread
def beale(x, y):
    return sum((c - x * (1 - y**k)) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1))


@pytest.mark.parametrize("method", ["newton", "marquardt", "trust-region"])
def test_s1_leaves_an_exact_saddle(method):
    found = jl.minimize(beale, [0, 1], method=method)
    assert found.success
    assert_allclose(found.x, [3, 0.5])


def test_s1_gradient_methods_need_a_nudge():
    assert jl.classify(beale, [0, 1]).kind == "saddle"
    assert_allclose(jl.minimize(beale, [0.1, 0.9], method="bfgs").x, [3, 0.5])


def test_s2_in_three_variables():
    def fun(p):
        return two_peaks(p[:2]) * p[2] * jnp.exp(-p[2] - 1)

    found = jl.maximize_batch(fun, [[4.5, 1, 0.5], [0.5, 1, 0.5]])
    assert_allclose(found.x, [[4, 2, 1], [1, 2, 1]], rtol=1e-7)
    assert_allclose(found.fun, [0.46399619, 0.29915544], rtol=1e-7)
    assert [jl.classify(two_peaks, [x, 2]).kind for x in (4, 1, 2)] == [
        "maximum",
        "maximum",
        "saddle",
    ]


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x, y: x**3 + x * y - x**2 * y**2, -3.2426407),
        (lambda x, y: 2 * x**2 - 2 * y**2 - x * y, -4.1231056),
        (lambda x, y: 2 * x**2 - 4 * x * y + y**2, -1.1231056),
        (lambda x, y: 2 * x**3 - 6 * x * y + y**2, -0.8102497),
    ],
)
def test_s3_indefinite_hessians(fun, least):
    assert_allclose(jl.classify(spread(fun), [1, 1]).eigenvalues[0], least, rtol=1e-7)
    found = jl.minimize(spread(fun), [1, 1], method="marquardt")
    assert (
        found.status == jl.Status.UNBOUNDED or jl.classify(spread(fun), found.x).kind == "minimum"
    )


@pytest.mark.parametrize("method", [None, "bfgs", "lbfgs", "cg", "newton", "nelder-mead", "powell"])
def test_e1_a_cost_whose_gradient_is_tiny_in_its_units(method):
    @spread
    def cost(t, q):
        u = 2 * t + 1.2 * q
        fixed = 13.9 + (20900 * t**-0.3017 + 5042 * q**-0.1899 + 0.1049 * q**0.671) / 360
        return fixed + (212800 * t**0.4925 + 8484 * t**0.7952 + 1269.1 * u**0.861 + 850 * u) / (
            52.47 * 360 * q
        )

    found = jl.minimize(cost, [1e5, 1e5], method=method)
    assert found.success
    assert_allclose(found.x, [446967.51, 179845.38], rtol=3e-6)
    assert_allclose(found.fun, 17.8849087, rtol=1e-8)
