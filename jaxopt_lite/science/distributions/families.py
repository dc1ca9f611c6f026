"""The common distributions of `scipy.stats`, in their standard forms and with its parameters."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from ..special import entries
from ..special.error import erfcx
from ..special.gamma import log_rising
from ..special.series import with_slopes

_LOG_ROOT_TWO_PI, _ROOT_HALF = math.log(2 * math.pi) / 2, math.sqrt(0.5)
_FAR_IN_THE_TAIL, _NODES = 3, 24  # from there on, so many of Laguerre's nodes give 11 digits
_Formula = Callable[..., Any]


def _special(name: str) -> _Formula:
    return lambda *args: entries.call(name, *args)[0]


_lower, _upper, _betainc, _betaincc, _stdtr, _betaln = map(
    _special, ("gammainc", "gammaincc", "betainc", "betaincc", "stdtr", "betaln")
)


def _log_phi(x: Array) -> Array:
    return -x * x / 2 - _LOG_ROOT_TWO_PI


@with_slopes(lambda _, x: jnp.exp(_log_phi(x)))
def ndtr(x: Array) -> Array:
    return lax.erfc(-_ROOT_HALF * x) / 2


@with_slopes(lambda _, x: math.sqrt(2 / math.pi) / erfcx(-_ROOT_HALF * x))
def log_ndtr(x: Array) -> Array:
    return jnp.where(x < -1, jnp.log(erfcx(-_ROOT_HALF * x) / 2) - x * x / 2, jnp.log1p(-ndtr(-x)))


def _positive(*shapes: Array) -> Any:
    return functools.reduce(operator.and_, [s > 0 for s in shapes], True)


def _anything(*shapes: Array) -> Any:
    return functools.reduce(operator.and_, map(jnp.isfinite, shapes), True)


class Family(NamedTuple):
    """The formulas take x and then the shapes, and need to hold within the support only."""

    logpdf: _Formula
    cdf: _Formula | None
    sf: _Formula | None
    support: _Formula = lambda *_: (-np.inf, np.inf)
    is_valid: _Formula = _positive
    logcdf: _Formula | None = None
    logsf: _Formula | None = None
    is_discrete: bool = False
    # A count's tails are those of a continuous family: (k, *shapes) -> its name, x and shapes.
    below_as_above: _Formula | None = None


def _above(low: float) -> _Formula:
    return lambda *_: (low, np.inf)


def _symmetric(logpdf: _Formula, cdf: _Formula, logcdf: _Formula | None = None) -> Family:
    logsf = logcdf and (lambda x: logcdf(-x))
    return Family(logpdf, cdf, lambda x, *s: cdf(-x, *s), logcdf=logcdf, logsf=logsf)


def _by_hazard(logpdf: _Formula, total: _Formula, support: _Formula, **more: Any) -> Family:
    """`total` is -log(sf)."""
    cdf, sf = (lambda *a: -jnp.expm1(-total(*a))), (lambda *a: jnp.exp(-total(*a)))
    return Family(logpdf, cdf, sf, support, logsf=lambda *a: -total(*a), **more)


def _log_of_rest(log: Array) -> Array:
    """log(1 - exp(log))."""
    is_near = log > -math.log(2)
    near, far = jnp.where(is_near, log, -1), jnp.where(is_near, -1, log)
    return jnp.where(is_near, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def _by_log_cdf(logpdf: _Formula, logcdf: _Formula, support: _Formula) -> Family:
    cdf, sf = (lambda *a: jnp.exp(logcdf(*a))), (lambda *a: -jnp.expm1(logcdf(*a)))
    return Family(logpdf, cdf, sf, support, logcdf=logcdf)


def _by_normal(z: _Formula, log_slope: _Formula, **more: Any) -> Family:
    """`z` of it is normal."""
    more |= {"logcdf": lambda *a: log_ndtr(z(*a)), "logsf": lambda *a: log_ndtr(-z(*a))}
    cdf, sf = (lambda *a: ndtr(z(*a))), (lambda *a: ndtr(-z(*a)))
    return Family(lambda *a: _log_phi(z(*a)) + log_slope(*a), cdf, sf, **more)


def _by_gamma(logpdf: _Formula, arguments: _Formula) -> Family:
    cdf, sf = (lambda *a: _lower(*arguments(*a))), (lambda *a: _upper(*arguments(*a)))
    return Family(logpdf, cdf, sf, _above(0))


def _mirrored(f: Family) -> Family:
    def flipped(formula: _Formula | None) -> Any:
        return formula and (lambda x, *s: formula(-x, *s))

    def support(*shapes: Array) -> Any:
        return tuple(-end for end in f.support(*shapes)[::-1])

    logs = {"logcdf": flipped(f.logsf), "logsf": flipped(f.logcdf)}
    return Family(flipped(f.logpdf), flipped(f.sf), flipped(f.cdf), support, f.is_valid, **logs)


def _gamma(x: Any, a: Any) -> Any:
    return xlogy(a - 1, x) - x - lax.lgamma(a)


def _chi(x: Array, df: Any) -> Any:
    return xlogy(df - 1, x) - x * x / 2 - (df / 2 - 1) * math.log(2) - lax.lgamma(df / 2)


def _generalised(x: Array, c: Array) -> Array:
    """log(1 + c x) / c, which is x where c is 0."""
    is_small = jnp.abs(c * x) < 1e-5
    series = x * (1 - c * x / 2 + (c * x) ** 2 / 3)
    return jnp.where(is_small, series, jnp.log1p(c * x) / jnp.where(is_small, 1, c))


def _end(c: Array, where: Array, otherwise: float) -> Array:
    return jnp.where(where, 1 / jnp.where(where, c, 1), otherwise)


def _log_delayed(x: Array, k: Array) -> Array:
    return (0.5 / k - x) / k + log_ndtr(x - 1 / k)


def _wald(x: Array, mu: Array) -> tuple[Array, Array]:
    root = lax.rsqrt(x)
    return root * (x / mu - 1), 2 / mu + log_ndtr(-root * (x / mu + 1))


def _wald_logcdf(x: Array, mu: Array) -> Array:
    z, more = _wald(x, mu)
    return jnp.logaddexp(log_ndtr(z), more)


def _wald_logsf(x: Array, mu: Array) -> Array:
    z, less = _wald(x, mu)
    return log_ndtr(-z) + jnp.log1p(-jnp.exp(less - log_ndtr(-z)))


def _mass(a: Array, b: Array) -> Array:
    """The log of the normal's, from the tail that is nearer."""
    low, high = (
        log_ndtr(jnp.clip(jnp.where(a > 0, -q, p), -1e4, 1e4)) for p, q in ((a, b), (b, a))
    )
    return high + jnp.log(-jnp.expm1(low - high))


def _choose(n: Array, k: Array) -> Array:
    return lax.lgamma(n + 1) - lax.lgamma(k + 1) - lax.lgamma(n - k + 1)


def _rising(n: Array, k: Array) -> Array:
    return log_rising(*jnp.broadcast_arrays(n, k))


def _is_share(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _rice_cdf(x: Array, b: Array) -> Array:
    return entries.call("chndtr", x * x, 2, b * b)[0]


def _skewed(x: Array, a: Array) -> Array:
    """Where its two terms cancel, it is the rest of Owen's integral, from a to infinity."""
    is_far = (x < 0) & (a * x < -_FAR_IN_THE_TAIL)
    squared, slant = jnp.where(is_far, x * x, 1), jnp.where(is_far, a, _FAR_IN_THE_TAIL)

    def add(total: Array, row: Any) -> tuple[Array, None]:
        t2 = slant * slant + 2 * row[0] / squared
        return total + row[1] * lax.rsqrt(t2) / (1 + t2), None

    rule = [part.astype(squared.dtype) for part in np.polynomial.laguerre.laggauss(_NODES)]
    rest = lax.scan(add, jnp.zeros_like(squared * slant), rule)[0]
    rest *= jnp.exp(-squared * (1 + slant * slant) / 2) / (math.pi * squared)
    return jnp.where(is_far, rest, jnp.maximum(ndtr(x) - 2 * entries.call("owens_t", x, a)[0], 0))


_WEIBULL = _by_hazard(lambda x, c: jnp.log(c) + xlogy(c - 1, x) - x**c, jnp.power, _above(0))
_GUMBEL = _by_hazard(lambda x: x - jnp.exp(x), jnp.exp, _above(-np.inf))
# fmt: off
FAMILIES = {
    "norm": _symmetric(_log_phi, ndtr, log_ndtr),
    "cauchy": _symmetric(
        lambda x: -jnp.log(math.pi * (1 + x * x)), lambda x: jnp.arctan2(1, -x) / math.pi
    ),
    "laplace": _symmetric(
        lambda x: -jnp.abs(x) - math.log(2),
        lambda x: (x > 0) + jnp.where(x > 0, -0.5, 0.5) * jnp.exp(jnp.where(x > 0, -x, x)),
        lambda x: jnp.where(x > 0, jnp.log1p(-jnp.exp(-jnp.abs(x)) / 2), x - math.log(2)),
    ),
    "logistic": _symmetric(
        lambda x: jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x), lax.logistic, jax.nn.log_sigmoid
    ),
    "t": _symmetric(
        lambda x, df: -(df + 1) / 2 * jnp.log1p(x * x / df) - _betaln(df / 2, 0.5)
        - jnp.log(df) / 2,
        lambda x, df: _stdtr(df, x),
    ),
    "uniform": Family(jnp.zeros_like, lambda x: x, lambda x: 1 - x, lambda: (0, 1)),
    "expon": _by_hazard(lambda x: -x, lambda x: x, _above(0)),
    "rayleigh": _by_hazard(lambda x: jnp.log(x) - x * x / 2, lambda x: x * x / 2, _above(0)),
    "weibull_min": _WEIBULL,
    "weibull_max": _mirrored(_WEIBULL),
    "gumbel_l": _GUMBEL,
    "gumbel_r": _mirrored(_GUMBEL),
    "pareto": _by_hazard(
        lambda x, b: jnp.log(b) - (b + 1) * jnp.log(x), lambda x, b: b * jnp.log(x), _above(1)
    ),
    "fisk": _by_hazard(
        lambda x, c: jnp.log(c) + xlogy(c - 1, x) - 2 * jnp.log1p(x**c),
        lambda x, c: jnp.log1p(x**c), _above(0),
    ),
    "genpareto": _by_hazard(
        lambda x, c: -(1 + c) * _generalised(x, c), _generalised,
        lambda c: (0, -_end(c, c < 0, -np.inf)), is_valid=_anything,
    ),
    "genextreme": _mirrored(_by_hazard(
        lambda x, c: (1 - c) * _generalised(x, c) - jnp.exp(_generalised(x, c)),
        lambda x, c: jnp.exp(_generalised(x, c)),
        lambda c: (-_end(c, c > 0, np.inf), -_end(c, c < 0, -np.inf)), is_valid=_anything,
    )),
    "gamma": _by_gamma(_gamma, lambda x, a: (a, x)),
    "chi2": _by_gamma(
        lambda x, df: _gamma(x / 2, df / 2) - math.log(2), lambda x, df: (df / 2, x / 2)
    ),
    "chi": _by_gamma(_chi, lambda x, df: (df / 2, x * x / 2)),
    "maxwell": _by_gamma(
        lambda x: 2 * jnp.log(x) + _log_phi(x) + math.log(2), lambda x: (1.5, x * x / 2)
    ),
    "halfnorm": Family(
        lambda x: _log_phi(x) + math.log(2), lambda x: lax.erf(_ROOT_HALF * x),
        lambda x: 2 * ndtr(-x), _above(0),
    ),
    "invgamma": Family(
        lambda x, a: _gamma(1 / x, a) - 2 * jnp.log(x), lambda x, a: _upper(a, 1 / x),
        lambda x, a: _lower(a, 1 / x), _above(0),
    ),
    "lognorm": _by_normal(
        lambda x, s: jnp.log(x) / s, lambda x, s: -jnp.log(x) - jnp.log(s), support=_above(0)
    ),
    "beta": Family(
        lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - _betaln(a, b),
        lambda x, a, b: _betainc(a, b, x), lambda x, a, b: _betaincc(a, b, x), lambda a, b: (0, 1),
    ),
    "f": Family(
        lambda x, n, m: xlogy(n / 2 - 1, x) + n / 2 * jnp.log(n / m)
        - (n + m) / 2 * jnp.log1p(n * x / m) - _betaln(n / 2, m / 2),
        lambda x, n, m: _betainc(n / 2, m / 2, n * x / (m + n * x)),
        lambda x, n, m: _betainc(m / 2, n / 2, m / (m + n * x)), _above(0),
    ),
    "invgauss": Family(
        lambda x, mu: _log_phi(_wald(x, mu)[0]) - 1.5 * jnp.log(x),
        lambda *a: jnp.exp(_wald_logcdf(*a)), lambda *a: jnp.exp(_wald_logsf(*a)), _above(0),
        logcdf=_wald_logcdf, logsf=_wald_logsf,
    ),
    "exponnorm": Family(
        lambda x, k: _log_delayed(x, k) - jnp.log(k),
        lambda x, k: ndtr(x) - jnp.exp(_log_delayed(x, k)),
        lambda x, k: ndtr(-x) + jnp.exp(_log_delayed(x, k)),
    ),
    "skewnorm": Family(
        lambda x, a: math.log(2) + _log_phi(x) + log_ndtr(a * x), _skewed,
        lambda x, a: _skewed(-x, -a), is_valid=_anything,
    ),
    "rice": Family(
        lambda x, b: jnp.log(x * lax.bessel_i0e(x * b)) - (x - b) ** 2 / 2, _rice_cdf,
        lambda x, b: 1 - _rice_cdf(x, b), _above(0), lambda b: b >= 0,
    ),
    "truncnorm": Family(
        lambda x, a, b: _log_phi(x) - _mass(a, b),
        lambda x, a, b: jnp.exp(_mass(a, x) - _mass(a, b)),
        lambda x, a, b: jnp.exp(_mass(x, b) - _mass(a, b)), lambda a, b: (a, b), lambda a, b: a < b,
        logcdf=lambda x, a, b: _mass(a, x) - _mass(a, b),
        logsf=lambda x, a, b: _mass(x, b) - _mass(a, b),
    ),
    "lomax": _by_hazard(
        lambda x, c: jnp.log(c) - (c + 1) * jnp.log1p(x), lambda x, c: c * jnp.log1p(x), _above(0)
    ),
    "burr12": _by_hazard(
        lambda x, c, d: jnp.log(c * d) + xlogy(c - 1, x) - (d + 1) * jnp.log1p(x**c),
        lambda x, c, d: d * jnp.log1p(x**c), _above(0),
    ),
    "gompertz": _by_hazard(
        lambda x, c: jnp.log(c) + x - c * jnp.expm1(x), lambda x, c: c * jnp.expm1(x), _above(0)
    ),
    "invweibull": _by_log_cdf(
        lambda x, c: jnp.log(c) - (c + 1) * jnp.log(x) - x**-c, lambda x, c: -(x**-c), _above(0)
    ),
    "exponweib": _by_log_cdf(
        lambda x, a, c: jnp.log(a) + (a - 1) * _log_of_rest(-(x**c)) + _WEIBULL.logpdf(x, c),
        lambda x, a, c: a * _log_of_rest(-(x**c)), _above(0),
    ),
    "powerlaw": _by_log_cdf(
        lambda x, a: jnp.log(a) + xlogy(a - 1, x), lambda x, a: a * jnp.log(x), lambda a: (0, 1)
    ),
    "nakagami": _by_gamma(
        lambda x, nu: _chi(x * jnp.sqrt(2 * nu), 2 * nu) + jnp.log(2 * nu) / 2,
        lambda x, nu: (nu, nu * x * x),
    ),
    "gengamma": Family(
        lambda x, a, c: jnp.log(jnp.abs(c)) + xlogy(c * a - 1, x) - x**c - lax.lgamma(a),
        lambda x, a, c: jnp.where(c > 0, _lower(a, x**c), _upper(a, x**c)),
        lambda x, a, c: jnp.where(c > 0, _upper(a, x**c), _lower(a, x**c)), _above(0),
        lambda a, c: (a > 0) & (c != 0),
    ),
    "loggamma": _by_gamma(
        lambda x, c: c * x - jnp.exp(x) - lax.lgamma(c), lambda x, c: (c, jnp.exp(x))
    )._replace(support=_above(-np.inf)),
    "gennorm": _symmetric(
        lambda x, b: jnp.log(b / 2) - lax.lgamma(1 / b) - jnp.abs(x) ** b,
        lambda x, b: (x > 0) + jnp.where(x > 0, -0.5, 0.5) * _upper(1 / b, jnp.abs(x) ** b),
    ),
    "halfcauchy": Family(
        lambda x: math.log(2 / math.pi) - jnp.log1p(x * x), lambda x: 2 / math.pi * jnp.arctan(x),
        lambda x: 2 / math.pi * jnp.arctan2(1, x), _above(0),
    ),
    "johnsonsu": _by_normal(
        lambda x, a, b: a + b * jnp.arcsinh(x), lambda x, a, b: jnp.log(b) - jnp.log1p(x * x) / 2,
        is_valid=lambda a, b: (b > 0) & jnp.isfinite(a),
    ),
    "fatiguelife": _by_normal(
        lambda x, c: (x - 1) * lax.rsqrt(x) / c,
        lambda x, c: jnp.log((x + 1) / (2 * c)) - 1.5 * jnp.log(x), support=_above(0),
    ),
    "vonmises": Family(
        lambda x, kappa: -2 * kappa * jnp.sin(x / 2) ** 2
        - jnp.log(2 * math.pi * lax.bessel_i0e(kappa)), None, None, is_valid=lambda k: k >= 0,
    ),
    "betabinom": Family(
        lambda k, n, a, b: _choose(n, k) + _rising(a, k) + _rising(b, n - k) - _rising(a + b, n),
        None, None, lambda n, a, b: (0, n),
        lambda n, a, b: (n >= 0) & (n == jnp.floor(n)) & _positive(a, b), is_discrete=True,
    ),
    "poisson": Family(
        lambda k, mu: xlogy(k, mu) - lax.lgamma(k + 1) - mu, lambda k, mu: _upper(k + 1, mu),
        lambda k, mu: _lower(k + 1, mu), _above(0), lambda mu: mu >= 0, is_discrete=True,
        below_as_above=lambda k, mu: ("gamma", mu, k + 1),
    ),
    "binom": Family(
        lambda k, n, p: _choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
        lambda k, n, p: _betaincc(k + 1, n - k, p), lambda k, n, p: _betainc(k + 1, n - k, p),
        lambda n, p: (0, n), lambda n, p: (n >= 0) & (n == jnp.floor(n)) & _is_share(p),
        is_discrete=True, below_as_above=lambda k, n, p: ("beta", p, k + 1, n - k),
    ),
    "bernoulli": Family(
        lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p), lambda k, p: 1 - p, lambda k, p: p,
        lambda p: (0, 1), _is_share, is_discrete=True,
    ),
    "nbinom": Family(
        lambda k, n, p: _rising(n, k) - lax.lgamma(k + 1) + n * jnp.log(p) + xlog1py(k, -p),
        lambda k, n, p: _betainc(n, k + 1, p), lambda k, n, p: _betaincc(n, k + 1, p), _above(0),
        lambda n, p: (n > 0) & (p > 0) & (p <= 1), is_discrete=True,
        below_as_above=lambda k, n, p: ("beta", 1 - p, k + 1, n),
    ),
    "geom": _by_hazard(
        lambda k, p: xlog1py(k - 1, -p) + jnp.log(p), lambda k, p: -k * jnp.log1p(-p), _above(1),
        is_valid=lambda p: (p > 0) & (p <= 1), is_discrete=True,
    ),
}
# fmt: on
