"""`scipy.stats`, inside and outside of each support."""

import mpmath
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
    "betabinom": [[7, 0.6, 3.4]],
}
X = np.array([-np.inf, -4, -1.3, 0, 0.01, 0.37, 0.9, 1, 1.7, 3, 5.2, np.inf, np.nan])


@pytest.mark.parametrize("name", FAMILIES)
def test_values_and_slopes(name):
    family, is_discrete = getattr(stats, name), FAMILIES[name].is_discrete
    methods = ["pmf" if is_discrete else "pdf", *(["cdf", "sf"] if FAMILIES[name].cdf else [])]
    shapes = SHAPES.get(name, [[k, 3.4][: family.numargs] for k in (0.6, 2.3, -1)])
    places = [[0]] if is_discrete else [[0, 1], [0.2, 1.5], [0, -1]]
    points = np.array([[*shape, *place] for shape in shapes for place in places], float)

    def function(p):
        return np.array([getattr(family, log + m)(X, *p) for m in methods for log in ("", "log")])

    expected = in_python(function, points)
    # SciPy's density at infinity is often NaN, and that of some at the edge of the support a limit.
    usable = ~np.isinf(X) & (X != 0) | (np.arange(2 * len(methods)) > 1)[:, None]
    usable &= ~((name == "invweibull") & (X == 0.01))  # where SciPy's logarithms underflow
    usable &= ~(np.isinf(X) & is_discrete)
    for backend in ("native", "xla") if name in ("norm", "gamma", "poisson") else ("native",):
        (found,) = run(in_jax(function), points, backend=backend)
        assert_allclose(found[:, usable], expected[:, usable], 1e-8, 1e-14)

    has_trials = name in ("binom", "betabinom")

    def inside(p):
        first = [7] if has_trials else []
        x = np.array([0, 1, 3]) if is_discrete else np.array([-0.83, 0.37, 0.83, 1.8])
        return np.array([getattr(family(*first, *p), m)(x) for m in methods])

    compare(inside, points[0, has_trials:-1] if is_discrete else points[1], backends=["native"])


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


def _gamma(a, low, high=mpmath.inf):
    return mpmath.gammainc(a, low, high, regularized=True)


def _beta(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


TAILS = [
    (lambda u: stats.gamma.logsf(2000 * u, 2.5), lambda: _gamma(2.5, 2000)),
    (lambda u: stats.gamma.logcdf(1e-3 * u, 200), lambda: _gamma(200, 0, 1e-3)),
    (lambda u: stats.t.logcdf(-15 * u, 300), lambda: _beta(150, 0.5, 300 / 525) / 2),
    (lambda u: stats.beta.logsf(0.99 * u, 3, 400), lambda: _beta(400, 3, 0.01)),
    (lambda u: stats.poisson.logcdf(3, 2000 * u), lambda: _gamma(4, 2000)),
    (lambda u: stats.binom.logsf(900, 1000, 0.1 * u), lambda: _beta(901, 100, 0.1)),
    (lambda u: stats.gumbel_r.logsf(900 * u), lambda: mpmath.exp(-900)),
    (lambda u: stats.invweibull.logcdf(0.01 * u, 2), lambda: mpmath.exp(-1e4)),
]


def test_tails_beyond_the_smallest_float():
    function = in_jax(lambda p: np.array([ours(p[0]) for ours, _ in TAILS]))
    (found,) = run(function, np.ones((1, 1)), backend="native")
    assert_allclose(found[0], [float(mpmath.log(exact())) for _, exact in TAILS], 1e-11)


def test_distributions_of_vectors():
    def function(p):
        shares, cov = p / p.sum(), np.diag(p) + 0.1
        return np.r_[
            stats.multivariate_normal.logpdf(np.eye(3), p, cov),
            stats.multinomial.logpmf([1, 0, 4], 5, shares),
            stats.dirichlet.logpdf([0.2, 0.3, 0.5], p),
        ]

    compare(function, [0.7, 1.2, 2.0], backends=["native"])


def test_frozen_imported_and_named():
    frozen, density, x = stats.lognorm(0.5, scale=2), gamma.pdf, np.linspace(0.1, 5, 30)

    def model(x, a, mu):
        return frozen.sf(x * a) + density(x, a=a) + stats.norm(loc=mu).cdf(x) * frozen.mean()

    fit = jl.curve_fit(model, x, model(x, 1.3, 2), [1, 1.5], backend="native")
    assert fit.x == pytest.approx([1.3, 2])
    fit = jl.curve_fit(lambda x, a: stats.norm.ppf(x / 6, a), x, stats.norm.ppf(x / 6, 2))
    assert fit.x == pytest.approx([2]) and "scipy.stats.norm.ppf has no" in fit.backend_reason
