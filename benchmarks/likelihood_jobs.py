"""Likelihoods of a dozen fields, typed as their users would, with data that are simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from jax.scipy import stats as jax_stats
from scipy import linalg, special, stats

import jaxopt_lite as jl

Data = tuple[np.ndarray, dict[str, np.ndarray]]  # y, and the inputs that each data set has


@dataclasses.dataclass(frozen=True)
class Job:
    loglike: Callable[..., Any]
    simulate: Callable[..., Data]  # of a generator, the number of data sets and the truth
    truth: dict[str, Any]
    p0: dict[str, Any]
    bounds: dict[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    twin_of: str | None = None  # the job that types the same likelihood in plain NumPy

    def data(self, count: int) -> Data:
        truth = {name: np.asarray(value, float) for name, value in self.truth.items()}
        return self.simulate(np.random.default_rng(0), count, **truth)

    def fit(self, data: Data, **options: Any) -> jl.Fit:
        y, inputs = data
        options = {"inputs": inputs, "bounds": self.bounds or None, **self.options, **options}
        return jl.fit_likelihood(self.loglike, y, self.p0, **options)


GENE_DESIGN = np.c_[np.ones(24), np.arange(24) >= 12, np.arange(24) % 2]
DEPTHS = np.random.default_rng(1).normal(0, 0.2, 24)


def counts(y: Any, beta: Any, alpha: Any) -> Any:
    mean = np.exp(GENE_DESIGN @ beta + DEPTHS)
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))


def counts_in_jax(y: Any, beta: Any, alpha: Any) -> Any:
    mean = jnp.exp(GENE_DESIGN @ beta + DEPTHS)
    return jax_stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))


def _genes(random: Any, count: int, beta: Any, alpha: Any) -> Data:
    mean = np.exp(GENE_DESIGN @ beta + DEPTHS)
    return random.negative_binomial(1 / alpha, 1 / (1 + alpha * mean), (count, 24)), {}


def logit(y: Any, beta: Any, design: Any) -> Any:
    score = design @ beta
    return y * score - np.logaddexp(0, score)


def _outcomes(rows: int) -> Callable[..., Data]:
    def simulate(random: Any, count: int, beta: Any) -> Data:
        design = np.insert(random.normal(size=(count, rows, len(beta) - 1)), 0, 1, axis=2)
        return random.binomial(1, special.expit(design @ beta)), {"design": design}

    return simulate


def maxima(y: Any, c: Any, loc: Any, scale: Any) -> Any:
    return stats.genextreme.logpdf(y, c, loc=loc, scale=scale)


def _years(random: Any, count: int, c: Any, loc: Any, scale: Any) -> Data:
    return stats.genextreme(c, loc, scale).rvs((count, 50), random), {}


def lives(t: Any, shape: Any, scale: Any, failed: Any) -> Any:
    life = stats.weibull_min(shape, scale=scale)
    return life.logpdf(t[failed]).sum() + life.logsf(t[~failed]).sum()


def lives_by_where(t: Any, shape: Any, scale: Any, failed: Any) -> Any:
    life = stats.weibull_min(shape, scale=scale)
    return np.where(failed, life.logpdf(t), life.logsf(t))


def _units(random: Any, count: int, shape: Any, scale: Any) -> Data:
    life, seen = (
        scale * random.weibull(shape, (count, 100)),
        2 * scale * random.random((count, 100)),
    )
    return np.minimum(life, seen), {"failed": life <= seen}


def _intensity(x: Any, signal: Any, background: Any, mass: Any, width: Any, tau: Any) -> Any:
    slope = stats.expon.pdf(x, scale=tau) / stats.expon.cdf(10, scale=tau)
    return signal * stats.norm.pdf(x, mass, width) + background * slope


def peak(x: Any, signal: Any, background: Any, mass: Any, width: Any, tau: Any) -> Any:
    rates = _intensity(x[~np.isnan(x)], signal, background, mass, width, tau)
    return np.log(rates).sum() - signal - background


def peak_by_where(x: Any, signal: Any, background: Any, mass: Any, width: Any, tau: Any) -> Any:
    is_event = ~np.isnan(x)
    rates = _intensity(np.where(is_event, x, 1.0), signal, background, mass, width, tau)
    return np.sum(is_event * np.log(rates)) - signal - background


def _events(random: Any, count: int, **truth: Any) -> Data:
    signal, background, mass, width, tau = truth.values()
    peaked, shape = random.poisson(signal, (count, 1)), (count, 700)
    slope = stats.truncexpon(10 / tau, scale=tau).rvs(shape, random)
    x = np.where(np.arange(700) < peaked, random.normal(mass, width, shape), slope)
    return np.where(np.arange(700) < peaked + random.poisson(background, (count, 1)), x, np.nan), {}


def garch(returns: Any, mu: Any, omega: Any, alpha: Any, beta: Any) -> Any:
    shocks, variance = returns - mu, np.empty(len(returns))
    variance[0] = omega + (alpha + beta) * np.var(returns)
    for day in range(1, len(returns)):
        variance[day] = omega + alpha * shocks[day - 1] ** 2 + beta * variance[day - 1]
    return stats.norm.logpdf(shocks, scale=np.sqrt(variance))


def garch_by_scan(returns: Any, mu: Any, omega: Any, alpha: Any, beta: Any) -> Any:
    def day(variance: Any, shock: Any) -> tuple[Any, Any]:
        term = jax_stats.norm.logpdf(shock, scale=jnp.sqrt(variance))
        return omega + alpha * shock**2 + beta * variance, term

    return jax.lax.scan(day, omega + (alpha + beta) * jnp.var(returns), returns - mu)[1]


def _returns(random: Any, count: int, mu: Any, omega: Any, alpha: Any, beta: Any) -> Data:
    shocks, variance = random.normal(size=(1000, count)), omega / (1 - alpha - beta)
    for shock in shocks:
        shock *= np.sqrt(variance)
        variance = omega + alpha * shock**2 + beta * variance
    return np.ascontiguousarray(mu + shocks.T), {}


def local_level(y: Any, noise: Any, drift: Any) -> Any:
    level, doubt, total = y[0], noise, 0.0
    for value in y[1:]:
        spread, surprise = doubt + drift + noise, value - level
        total -= (np.log(2 * np.pi * spread) + surprise**2 / spread) / 2
        gain = (doubt + drift) / spread
        level, doubt = level + gain * surprise, gain * noise
    return total


def local_level_with_gaps(y: Any, noise: Any, drift: Any) -> Any:
    level, doubt, total = y[0], noise, 0.0
    for value in y[1:]:
        doubt = doubt + drift
        if np.isnan(value):
            continue
        spread, surprise = doubt + noise, value - level
        total -= (np.log(2 * np.pi * spread) + surprise**2 / spread) / 2
        level, doubt = level + doubt / spread * surprise, doubt / spread * noise
    return total


def _walks(lacking: float) -> Callable[..., Data]:
    def simulate(random: Any, count: int, noise: Any, drift: Any) -> Data:
        y = random.normal(random.normal(0, drift**0.5, (count, 200)).cumsum(axis=1), noise**0.5)
        return np.where((random.random(y.shape) < lacking) & (np.arange(200) > 0), np.nan, y), {}

    return simulate


def smoothing(y: Any, rates: Any, level: Any, trend: Any, months: Any) -> Any:
    (alpha, beta, gamma), season, squares = rates, [*months, -np.sum(months)], 0.0
    for month, value in enumerate(y):
        error = value - level - trend - season[month % 12]
        level, trend = level + trend + alpha * error, trend + alpha * beta * error
        season[month % 12] += (1 - alpha) * gamma * error
        squares += error**2
    return -len(y) / 2 * (1 + np.log(2 * np.pi * squares / len(y)))


def _sales(random: Any, count: int, rates: Any, level: Any, trend: Any, months: Any) -> Data:
    (alpha, beta, gamma), season, y = rates, [*months, -months.sum()], []
    for month, error in enumerate(random.normal(size=(120, count))):
        y.append(level + trend + season[month % 12] + error)
        level, trend = level + trend + alpha * error, trend + alpha * beta * error
        season[month % 12] = season[month % 12] + (1 - alpha) * gamma * error
    return np.stack(y, axis=1), {}


def learning(choices: Any, rate: Any, greed: Any, rewards: Any) -> Any:
    values, total = np.zeros(2), 0.0
    for arm, reward in zip(choices, rewards):
        odds = np.exp(greed * values)
        total += np.log(odds[arm] / odds.sum())
        values[arm] += rate * (reward - values[arm])
    return total


def learning_by_scan(choices: Any, rate: Any, greed: Any, rewards: Any) -> Any:
    def trial(values: Any, seen: Any) -> tuple[Any, Any]:
        (arm, reward), chances = seen, jax.nn.log_softmax(greed * values)
        return values.at[arm].add(rate * (reward - values[arm])), chances[arm]

    return jax.lax.scan(trial, jnp.zeros(2), (choices, rewards))[1]


def _subjects(random: Any, count: int, rate: Any, greed: Any) -> Data:
    values, everyone, choices, rewards = np.zeros((2, count)), np.arange(count), [], []
    for trial in range(200):
        choices.append(arm := random.binomial(1, special.expit(greed * (values[1] - values[0]))))
        rewards.append(1.0 * random.binomial(1, 0.2 + 0.6 * (arm == trial // 40 % 2)))
        values[arm, everyone] += rate * (rewards[-1] - values[arm, everyone])
    return np.stack(choices, axis=1), {"rewards": np.stack(rewards, axis=1)}


def hidden(y: Any, stay: Any, means: Any, spreads: Any) -> Any:
    moves = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    belief, total = (1 - stay[::-1]) / (2 - stay.sum()), 0.0
    for densities in stats.norm.pdf(y[:, None], means, spreads):
        belief = belief @ moves * densities
        total += np.log(belief.sum())
        belief = belief / belief.sum()
    return total


def hidden_by_scan(y: Any, stay: Any, means: Any, spreads: Any) -> Any:
    moves = jnp.log(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))

    def step(belief: Any, densities: Any) -> tuple[Any, None]:
        return jax_special.logsumexp(belief[:, None] + moves, 0) + densities, None

    first = jnp.log((1 - stay[::-1]) / (2 - stay.sum()))
    densities = jax_stats.norm.logpdf(y[:, None], means, spreads)
    return jax_special.logsumexp(jax.lax.scan(step, first, densities)[0])


def _regimes(random: Any, count: int, stay: Any, means: Any, spreads: Any) -> Data:
    states = [random.binomial(1, (1 - stay[0]) / (2 - stay.sum()), count)]
    for _ in range(300):
        states.append(states[-1] ^ (random.random(count) > stay[states[-1]]))
    path = np.stack(states[1:], axis=1)
    return random.normal(means[path], spreads[path]), {}


def kernel(xp: Any, logs: Any, x: Any) -> Any:
    variance, length, noise = xp.exp(logs)
    return variance * xp.exp(-((x[:, None] - x) ** 2) / (2 * length**2)) + noise * xp.eye(len(x))


def process(y: Any, logs: Any, x: Any) -> Any:
    factor = linalg.cholesky(kernel(np, logs, x), lower=True)
    misfit = y @ linalg.cho_solve((factor, True), y)
    return -(misfit + len(y) * np.log(2 * np.pi)) / 2 - np.sum(np.log(np.diag(factor)))


def process_by_density(y: Any, logs: Any, x: Any) -> Any:
    return stats.multivariate_normal.logpdf(y, cov=kernel(np, logs, x))


def process_in_jax(y: Any, logs: Any, x: Any) -> Any:
    return jax_stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), kernel(jnp, logs, x))


def _draws(points: int) -> Callable[..., Data]:
    def simulate(random: Any, count: int, logs: Any) -> Data:
        x = np.sort(10 * random.random((count, points)))
        factors = (np.linalg.cholesky(kernel(np, logs, own)) for own in x)
        return np.array([factor @ random.normal(size=points) for factor in factors]), {"x": x}

    return simulate


def mixture(y: Any, shares: Any, means: Any, spreads: Any) -> Any:
    return special.logsumexp(stats.norm.logpdf(y[:, None], means, spreads), b=shares, axis=1)


def mixture_by_densities(y: Any, shares: Any, means: Any, spreads: Any) -> Any:
    return np.log(stats.norm.pdf(y[:, None], means, spreads) @ shares)


def _clusters(random: Any, count: int, shares: Any, means: Any, spreads: Any) -> Data:
    members = random.choice(len(shares), (count, 300), p=shares)
    return random.normal(means[members], spreads[members]), {}


HOURS = np.array([0.5, 1, 2, 4, 8, 12, 24])
_NODES, _WEIGHTS = special.roots_hermitenorm(40)


def _plasma(uptake: Any, clearance: Any, volume: Any) -> Any:
    decay = clearance / volume
    return (
        100
        / volume
        * uptake
        / (uptake - decay)
        * (np.exp(-decay * HOURS) - np.exp(-uptake * HOURS))
    )


def population(y: Any, logs: Any) -> Any:
    uptake, clearance, volume, between, within = np.exp(logs)
    curves = _plasma(uptake, clearance * np.exp(between * _NODES[:, None]), volume)
    at_nodes = stats.norm.logpdf(y[:, None], curves, within).sum(axis=2)
    return special.logsumexp(at_nodes + np.log(_WEIGHTS / _WEIGHTS.sum()), axis=1)


def _patients(random: Any, count: int, logs: Any) -> Data:
    uptake, clearance, volume, between, within = np.exp(logs)
    own = clearance * random.lognormal(0, between, (count, 20, 1))
    return random.normal(_plasma(uptake, own, volume), within), {}


def _job(loglike: Any, simulate: Any, options: Any = None, **parameters: tuple[Any, ...]) -> Job:
    """Each parameter is (truth, start), and then any bounds."""
    truth, p0 = ({name: given[k] for name, given in parameters.items()} for k in (0, 1))
    bounds = {name: given[2:] for name, given in parameters.items() if given[2:]}
    return Job(loglike, simulate, truth, p0, bounds, options or {})


_SLOPES = [-0.5, 2, -1.5, 1, 0], np.zeros(5)
_VARIANCES = {"noise": (1, 0.5, 1e-10, None), "drift": (0.1, 0.5, 1e-10, None)}
_LOGS = [0.5, 0.3, -3], [0, 0, -1], -11.5, 11.5
_EDGE = 1e-6
# fmt: off
JOBS = {
    "nbglm": _job(counts, _genes, beta=([4, 1, -0.3], [1, 0, 0]), alpha=(0.2, 0.5, 1e-8, None)),
    "nbglm_low": _job(
        counts, _genes, beta=([0.5, 1, -0.3], [1, 0, 0]), alpha=(0.05, 0.5, 1e-8, None)),
    "logistic": _job(logit, _outcomes(200), beta=_SLOPES),
    "logistic_separable": _job(logit, _outcomes(20), beta=_SLOPES),
    "gev": _job(maxima, _years, c=(-0.1, 0, -1, 1), loc=(40, 35), scale=(10, 15, _EDGE, None)),
    "weibull": _job(lives, _units, shape=(1.5, 1, _EDGE, None), scale=(1e3, 500, _EDGE, None)),
    "sigbkg": _job(
        peak, _events, signal=(60, 30, 0, None), background=(500, 400, 0, None),
        mass=(5, 4.9, 4, 6), width=(0.3, 0.4, 0.05, 2), tau=(4, 3, 0.1, None)),
    "garch": _job(
        garch, _returns, mu=(0.05, 0), omega=(0.05, 0.1, 1e-8, None), alpha=(0.1, 0.05, 0, 1),
        beta=(0.85, 0.8, 0, 1)),
    "kalman": _job(local_level, _walks(0), **_VARIANCES),
    "kalman_gaps": _job(local_level_with_gaps, _walks(0.1), **_VARIANCES),
    "ets": _job(
        smoothing, _sales, rates=([0.4, 0.1, 0.2], [0.2, 0.05, 0.05], 1e-4, 0.9999),
        level=(50, 48), trend=(0.2, 0),
        months=(5 * np.sin(np.arange(11) * np.pi / 6), np.zeros(11))),
    "qlearn": _job(learning, _subjects, rate=(0.3, 0.5, 0, 1), greed=(4, 1, 0, 50)),
    "hmm": _job(
        hidden, _regimes, stay=([0.95, 0.9], [0.8, 0.8], _EDGE, 1 - _EDGE),
        means=([0, 2], [-0.5, 1.5]), spreads=([0.7, 1], [1, 1], 0.01, None)),
    "gp50": _job(process, _draws(50), logs=_LOGS),
    "gp100": _job(process, _draws(100), logs=_LOGS),
    "mixture": _job(
        mixture, _clusters, {"domains": {"shares": "simplex"}},
        shares=([0.5, 0.3, 0.2], np.full(3, 1 / 3)), means=([-2, 1, 4], [-3, 0, 3]),
        spreads=([0.8, 0.6, 1], [1, 1, 1], 0.05, None)),
    "nlme": _job(
        population, _patients, {"axis": (-2, -1)},
        logs=([0.4, 1, 3.4, -1.2, -1.2], [0, 0.7, 3, -1.5, -0.5], [-3, -3, 0, -6, -6],
              [3, 3, 6, 0, 3])),
}
_TWINS = {
    "nbglm_jax": counts_in_jax, "weibull_where": lives_by_where, "sigbkg_where": peak_by_where,
    "garch_scan": garch_by_scan, "qlearn_scan": learning_by_scan, "hmm_scan": hidden_by_scan,
    "gp50_mvn": process_by_density, "gp50_jax": process_in_jax, "gp100_jax": process_in_jax,
    "mixture_pdf": mixture_by_densities,
}
# fmt: on
for _name, _loglike in _TWINS.items():
    _plain = _name.rpartition("_")[0]
    JOBS[_name] = dataclasses.replace(JOBS[_plain], loglike=_loglike, twin_of=_plain)
