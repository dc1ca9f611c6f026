"""Root finders and `quad` inside a function."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize

import jaxopt_lite as jl
from tests.engine.native.differential import run
from tests.science.comparing import cases, compare, in_jax, together, typed

POINTS = [[0.7, 1.3], [1.1, 0.4], [0.2, 2.9]]
NAMES = {"math": math, "inf": np.inf, **vars(optimize), **vars(integrate)}
ROOTS = cases("""
    brentq(lambda x: x - p[0] * math.sin(x) - p[1], 0, 7)
    bisect(lambda x, a: x**3 - a, -9, 9, p[0]); ridder(lambda x: np.exp(x) - p[1], -9, 9)

    brentq(lambda x: np.sin(5 * x) + x - p[0], -20, 31)
    brenth(lambda x: x - p[0] if x > 0 else x**3 - p[0], -1, 2, full_output=True)[1].root

    newton(lambda x: x * np.exp(x) - p[0], 1, tol=1e-14)
    newton(lambda x: x * x - p[1], -3, lambda x: 2 * x, tol=1e-14, fprime2=lambda x: 2)

    newton(lambda e: e - 0.5 * np.sin(e) - p[0] * np.arange(12), np.arange(12), tol=1e-14)
    newton(lambda z: z * z + p[0], 1j, tol=1e-14)

    root_scalar(lambda x: np.cos(x) - p[0] * x, bracket=[0, 2]).root
    root_scalar(lambda x: (x**3 - p[1], 3 * x * x), x0=1, fprime=True, xtol=1e-14).root

    fsolve(lambda v: [v[0] * v[1] - p[0], v[0] + v[1] ** 2 - p[1] - 3], [1, 2], xtol=1e-13)
    root(lambda x: x**3 + x - p[0], 0, tol=1e-13).x

    fsolve(lambda i, v: np.arctan(i - v) + i / 9, np.ones(80), p[0] * np.r_[0:1:80j], xtol=1e-13)

    [brentq(lambda x: x**3 + x - v * p[0], -9, 9) for v in range(-20, 40)]
    brentq(lambda b: quad(np.exp, 0, b)[0] - p[0], 0, 3)
""")


@pytest.mark.parametrize("line", ROOTS)
def test_roots(line):
    compare(together(line.split(";"), **NAMES), POINTS, 1e-11, 1e-6)


def _peng_robinson(p):
    """With one real root at the last of `POINTS`, and three at the others."""
    a, b = 0.2 * p[0], 0.01 * p[1] ** 2
    return np.roots([1, b - 1, a - 3 * b**2 - 2 * b, b**3 + b**2 - a * b])


def _vapour_or_only(p):
    roots = _peng_robinson(p)
    real = np.real(roots[roots.imag == 0])
    return real[0] if len(real) == 1 else np.amax(real[real > 0])


SELECTIONS = """
    max(r[np.isreal(r)].real); r[abs(r.imag) < 1e-9].real.min(); np.min(r[np.isreal(r)]).real
    np.sort(r.real[r.imag == 0])[-1]; sorted(np.real(r[np.isreal(r)]))[0]; r.real.max()
    np.where(np.isreal(r), r.real, 9).min(); 1.0 * r[np.isreal(r)].size
"""
LOOPS = "min(z.real for z in r if z.imag == 0)", "sorted([z.real for z in r if np.isreal(z)])[-1]"


@pytest.mark.parametrize("texts", [SELECTIONS, *LOOPS])
def test_a_choice_among_the_roots_of_a_polynomial(texts):
    texts = texts.strip().replace("\n", ";").split(";")
    choices = [f"(lambda r: {text})(_peng_robinson(p))" for text in texts] + ["_vapour_or_only(p)"]
    compare(together(choices, **globals()), POINTS, 1e-11, 1e-6, backends=["native"])


def test_roots_that_are_decades_apart_or_multiple():
    random = np.random.default_rng(0)
    wanted = random.choice([-1, 1], (300, 4)) * 10 ** random.uniform(-14, 14, (300, 4))
    wanted[:3] = [[0, 0, 1, 2], [1, 1, 1, -3], [-2, -2, 5, 5]]
    coefficients = np.array([np.convolve(np.poly(own), [1, 0, 4]) for own in wanted])
    sixth = in_jax(lambda c: [np.sort((r := np.roots(c)).real[r.imag == 0])[k] for k in range(4)])
    found = np.transpose(run(sixth, coefficients))
    np.testing.assert_allclose(found[3:], np.sort(wanted[3:]), 1e-10)
    np.testing.assert_allclose(found[:3], np.sort(wanted[:3]), 1e-4)


@pytest.mark.parametrize("choice", ["r[0].real", "[z.real for z in r if z.imag == 0][0]"])
def test_the_order_of_roots_is_left_to_python(choice):
    function = typed(f"((lambda r: {choice})(np.roots([1, -3, p[0]])) - 2) ** 2")
    found = jl.minimize(function, [1.0], bounds=[(0, 2.2)])
    assert found.backend == "python" and "order of np.roots" in found.backend_reason
    assert found.x == pytest.approx([2])


def test_a_root_that_is_not_found_is_nan():
    texts = "brentq(lambda x: x * x + p[0], -1, 2); newton(lambda x: x * x + p[0], 1)"
    texts += "; fsolve(lambda x: x * x + p[0], 1)"
    texts += "; fsolve(lambda v: [v[0] ** 2 + v[1] ** 2 + p[0], v[0] - v[1]], [1, 2])"
    (found,) = run(in_jax(together(texts.split(";"), **NAMES)), np.array([[1.0], [-2.0]]))
    assert np.isnan(found[0]).all() and found[1] == pytest.approx([2**0.5] * 3 + [1, 1])


# Each with its closed form.
INTEGRALS = {
    "quad(lambda x: x ** p[0], 0, p[1])[0]": "p[1] ** (p[0] + 1) / (p[0] + 1)",
    "quad(lambda x: p[0] / math.sqrt(p[1] - x), 0, p[1])[0]": "2 * p[0] * p[1] ** 0.5",
    "quad(np.log, p[0], 0)[0]": "p[0] - p[0] * np.log(p[0])",
    "quad(lambda x, k: k * np.exp(-k * x), p[1], inf, p[0] / 1e3)[0]": "np.exp(-p.prod() / 1e3)",
    "quad(lambda x: 1 / (1 + (x - p[0]) ** 2), -inf, p[1])[0]": "np.arctan2(1, p[0] - p[1])",
    "quad(lambda x: np.exp(-p[0] * (x - p[1]) ** 2), inf, -inf)[0]": "-(np.pi / p[0]) ** 0.5",
    "quad(lambda x: x ** -1.3, p[0], inf)[0]": "p[0] ** -0.3 / 0.3",
    "quad(lambda x: (p[0] + abs(x)) ** -1.3, -inf, inf)[0]": "p[0] ** -0.3 / 0.15",
    "quad(lambda x: 1 + np.exp(-p[0] * x * x), -300, 300)[0]": "600 + (np.pi / p[0]) ** 0.5",
    "quad(lambda x: abs(x - p[0]), 0, 2, points=[p[0]])[0]": "(p[0] ** 2 + (2 - p[0]) ** 2) / 2",
    "quad(lambda x: p[1] if x < p[0] else 0, 0, 2)[0]": "p[0] * p[1]",
    "quad(lambda x: 1, 0, 9, weight='cos', wvar=20 * p[0])[0]": "np.sin(180 * p[0]) / (20 * p[0])",
    "quad(lambda x: np.exp(1j * x), 0, p[0], complex_func=True)[0]": "(np.exp(1j * p[0]) - 1) / 1j",
    "dblquad(lambda y, x: x * y, 0, p[0], 0, lambda x: p[1] * x)[0]": "p[0] ** 4 * p[1] ** 2 / 8",
    "fixed_quad(lambda x: x**4, p[0], p[1])[0]": "(p[1] ** 5 - p[0] ** 5) / 5",
}


@pytest.mark.parametrize("text", INTEGRALS)
def test_integrals(text):
    compare(typed(text, **NAMES), POINTS, 1e-9, 1e-6, 1e-5, truth=typed(INTEGRALS[text]))


def test_an_integral_that_diverges_is_not_finite():
    function = in_jax(typed("quad(lambda x: x ** -p[0], 0, 1)[0]", **NAMES))
    assert np.isfinite(run(function, np.array([[0.5], [1], [2]]))[0]).tolist() == [
        True,
        False,
        False,
    ]


def test_a_function_that_reads_the_estimate_of_the_error_runs_in_python():
    def model(t, k):
        value, error = integrate.quad(lambda x: k * x, 0, 1)
        return t * (value if error < 1e-6 else 0)

    fit = jl.curve_fit(model, np.arange(5.0), np.arange(5.0))
    assert fit.backend == "python" and fit.x == pytest.approx([2])
