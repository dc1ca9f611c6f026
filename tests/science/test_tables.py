"""Interpolators, built beforehand and inside the function."""

import numpy as np
import pytest
from scipy import interpolate
from scipy.sparse.linalg import spsolve

import jaxopt_lite as jl
from tests.engine.native.differential import run
from tests.science.comparing import cases, compare, in_jax, in_python, together, typed

KNOTS = np.array([0, 0.5, 1.3, 2, 2.2, 3.1, 4, 5.0])
VALUES, AT = np.sin(1.3 * KNOTS), np.linspace(-1.03, 6.07, 23)
GRID = (KNOTS, KNOTS[:6][::-1] * 2)
NAMES = {"x": KNOTS, "at": AT, "grid": GRID, **vars(interpolate)}
POINTS = [[0.11, 1.3], [-0.27, 0.4]]
TABLES = cases("""
    interp1d(x, y, bounds_error=False); interp1d(x[::-1], y, fill_value="extrapolate")
    interp1d(x, y, "cubic", bounds_error=False, fill_value=(1, 2))

    interp1d(x, y, "nearest", fill_value="extrapolate")
    interp1d(x, y, "previous", bounds_error=False); interp1d(x, y, "next", bounds_error=False)

    interp1d(x, y, "quadratic", fill_value="extrapolate")
    interp1d(x, y, "zero", fill_value="extrapolate")
    interp1d(x, np.array([y, y**2]), 3, bounds_error=False)

    CubicSpline(x, y); CubicSpline(x, y, bc_type="natural", extrapolate=False)
    CubicSpline(x, y, bc_type=((1, 2.0), (2, -1.0))); CubicSpline(x[:3], y[:3])

    CubicSpline(x, np.r_[y[:-1], y[0]], bc_type="periodic")
    CubicSpline(x, np.array([y, 1j * y]), 1).derivative(); CubicSpline(x, y).antiderivative()

    PchipInterpolator(x, y); PchipInterpolator(x[:2], y[:2]); CubicHermiteSpline(x, y, y**2)
    PPoly(np.array([y[1:], y[:-1]]), x)

    make_interp_spline(x, y); make_interp_spline(x, y, 5)
    make_interp_spline(x, y, bc_type="clamped"); BSpline(np.arange(11.0) - 2, y, 2, False)

    UnivariateSpline(x, y, s=0, ext=1); InterpolatedUnivariateSpline(x, y, k=1, ext="const")
    InterpolatedUnivariateSpline(x, y).derivative(2)
""")


@pytest.mark.parametrize("line", TABLES)
def test_built_beforehand(line):
    tables = [eval(text.strip(), {**NAMES, "np": np, "y": VALUES}) for text in line.split(";")]
    compare(lambda p: np.concatenate([np.ravel(p[1] * f(AT - p[0])) for f in tables]), POINTS)


@pytest.mark.parametrize("line", TABLES)
def test_built_inside(line):
    texts = [f"(lambda y: {text}(at - p[0]))(np.sin(p[1] * x))" for text in line.split(";")]
    compare(together(texts, **NAMES), POINTS, backends=["native"])


OTHERS = cases("""
    np.interp(at, x * p[1], np.sin(x + p[0])); np.interp(at + p[0], x, 1j * x**2, p[1], 7)
    np.interp(at + p[0], x, x**2, period=5.5); np.interp(p[0], [1], p[1:])

    CubicSpline(x * p[1] + p[0], np.sin(x))(at, 1)
    interp1d(p[0] - x * p[1], x**2, "cubic", fill_value="extrapolate")(at)
    PchipInterpolator(x + p[0], x**2)(at)

    splev(at + p[0], splrep(x, np.sin(x), s=0.1), 1); splev(at, splrep(x, np.sin(p[1] * x)), ext=3)
    UnivariateSpline(x, np.sin(x), k=2, s=0.1)(at * p[1])

    UnivariateSpline(x, np.sin(x), s=0)(at + p[0], 0, 1)
    UnivariateSpline(x, np.sin(x * p[1]), s=0, ext=3)(at + p[0], 1)
    UnivariateSpline(x, np.sin(x * p[1]), s=0, ext=3).derivative(n=1)(at + p[0])

    CubicSpline(x, np.sin(x)).integrate(*p)
    UnivariateSpline(x, np.sin(x * p[1]), s=0).integral(p[0], 9)
    Akima1DInterpolator(x, np.sin(x))(at + p[0]); pchip_interpolate(x, x * p[1], at)

    RegularGridInterpolator(grid, np.sin(np.outer(*grid)), bounds_error=False)((at + p[0], p[1]))
    RegularGridInterpolator(grid, np.outer(*grid) * p[1], "nearest")([p[0] + 1, 2])

    interpn(grid, np.sin(np.outer(*grid) * p[1]), np.c_[at, at] + p[0], 'linear', False, None)
    RectBivariateSpline(x, x, np.sin(np.outer(x, x)))(at + p[0], p[1])
""")


@pytest.mark.parametrize("line", OTHERS)
def test_others(line):
    compare(together(line.split(";"), **NAMES), POINTS, step=1e-5)


def test_a_gap_in_a_table_spoils_no_more_than_in_numpy():
    tables = np.array([[1, 2, np.nan, 3, 4], [-np.inf, 2, np.inf, np.inf, 4], [1, 2, 3, np.nan, 4]])

    def function(values):
        return np.interp(np.arange(-1, 10) / 2, np.arange(5), values)

    np.testing.assert_array_equal(run(in_jax(function), tables)[0], in_python(function, tables))


def test_cubics_on_a_grid():
    text = "RegularGridInterpolator(grid, np.sin(np.outer(*grid)), 'cubic'{})((p[0] + 1, p[1]))"
    exact = typed(text.format(", solver=spsolve"), **NAMES, spsolve=spsolve)
    compare(typed(text.format(""), **NAMES), POINTS, truth=exact)


def test_a_trial_beyond_a_table_that_raises_is_refused():
    table = interpolate.interp1d(KNOTS, (KNOTS - 6) ** 2)
    found = jl.minimize(lambda x: table(x[0]), [1.0], backend="native")
    assert 4.99 < found.x[0] <= 5


def test_a_smoothing_spline_of_the_parameters_runs_in_python():
    def model(t, k):
        return interpolate.UnivariateSpline(KNOTS, KNOTS * k, s=1)(t)

    fit = jl.curve_fit(model, AT, 2 * AT)
    assert fit.backend == "python" and fit.x == pytest.approx([2])
