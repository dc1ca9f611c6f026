"""`scipy.stats`, inside and outside of each support."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import gamma

import jaxopt_lite as jl
from jaxopt_lite.science.distributions import FAMILIES
from tests.engine.native.differential import run
from tests.science.comparing import compare, in_jax, in_python

SHAPES = {
    "genpareto": [[-0.4], [0.7], [0.0]],
    "genextreme": [[-0.4], [0.7], [0.0]],
    "skewnorm": [[-0.4], [0.5]],
    "truncnorm": [[-1, 2.2], [0.6, 9]],
    "binom": [[7, 0.3], [2, 0.9]],
    "nbinom": [[2.5, 0.3]],
    "bernoulli": [[0.3]],
    "geom": [[0.3], [1.3]],
}
X = np.array([-np.inf, -4, -1.3, 0, 0.01, 0.37, 0.9, 1, 1.7, 3, 5.2, np.inf, np.nan])


@pytest.mark.parametrize("name", FAMILIES)
def test_values_and_slopes(name):
    family, is_discrete = getattr(stats, name), FAMILIES[name].is_discrete
    methods = ["pmf" if is_discrete else "pdf", "cdf", "sf"]
    shapes = SHAPES.get(name, [[k, 3.4][: family.numargs] for k in (0.6, 2.3, -1)])
    places = [[0]] if is_discrete else [[0, 1], [0.2, 1.5], [0, -1]]
    points = np.array([[*shape, *place] for shape in shapes for place in places], float)

    def function(p):
        return np.array([getattr(family, log + m)(X, *p) for m in methods for log in ("", "log")])

    expected = in_python(function, points)
    # SciPy's density at infinity is often NaN, and that of some at the edge of the support a limit.
    usable = ~np.isinf(X) & (X != 0) | (np.arange(6) > 1)[:, None]
    usable &= ~(np.isinf(X) & is_discrete)
    for backend in ("native", "xla") if name in ("norm", "gamma", "poisson") else ("native",):
        (found,) = run(in_jax(function), points, backend=backend)
        assert_allclose(found[:, usable], expected[:, usable], 1e-8, 1e-14)

    def inside(p):
        first = [7] if name == "binom" else []
        x = np.array([0, 1, 3]) if is_discrete else np.array([-0.83, 0.37, 0.83, 1.8])
        return np.array([getattr(family(*first, *p), m)(x) for m in methods])

    compare(
        inside, points[0, name == "binom" : -1] if is_discrete else points[1], backends=["native"]
    )


def test_far_tails_keep_their_digits():
    def function(p):
        skewed = stats.skewnorm.logcdf(-2 * p[0], 5), stats.skewnorm.logsf(0.7 * p[0], -5)
        return np.array(
            [
                *skewed,
                stats.invgauss.logsf(5 * p[0], 0.05),
                stats.truncnorm.logsf(46 * p[0], -1, 90),
            ]
        )

    compare(function, [1.0], 1e-8, backends=["native"])


def test_frozen_imported_and_named():
    frozen, density, x = stats.lognorm(0.5, scale=2), gamma.pdf, np.linspace(0.1, 5, 30)

    def model(x, a, mu):
        return frozen.sf(x * a) + density(x, a=a) + stats.norm(loc=mu).cdf(x) * frozen.mean()

    fit = jl.curve_fit(model, x, model(x, 1.3, 2), [1, 1.5], backend="native")
    assert fit.x == pytest.approx([1.3, 2])
    fit = jl.curve_fit(lambda x, a: stats.norm.ppf(x / 6, a), x, stats.norm.ppf(x / 6, 2))
    assert fit.x == pytest.approx([2]) and "scipy.stats.norm.ppf has no" in fit.backend_reason
