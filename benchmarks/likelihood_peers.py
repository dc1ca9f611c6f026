"""One data set of a likelihood, fitted by SciPy's minimize or by its field's own tool."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from .likelihood_jobs import DEPTHS, GENE_DESIGN, Job


class Answer(NamedTuple):
    x: np.ndarray | None  # None if its parameters are other ones than the job's
    errors: np.ndarray | None = None  # from the observed information, if it has such


class Flat:
    """One data set's negative log-likelihood in Python, of a flat vector."""

    def __init__(self, job: Job, y: np.ndarray, inputs: dict[str, np.ndarray]) -> None:
        self.job, self.y, self.inputs = job, y, inputs
        self._shapes = [np.shape(start) for start in job.p0.values()]
        self._ends = np.cumsum([np.size(start) for start in job.p0.values()])[:-1]
        self.start = self.joined(job.p0)
        self.lower, self.upper = (
            np.nan_to_num(
                self.joined({n: job.bounds.get(n, (None, None))[k] for n in job.p0}), nan=far
            )
            for k, far in enumerate((-np.inf, np.inf))
        )
        self.has_shares = "domains" in job.options  # which come first
        if self.has_shares:
            self.lower[:3], self.upper[:3] = 0, 1

    def joined(self, values: dict[str, Any]) -> np.ndarray:
        pairs = zip(values.values(), self._shapes)
        return np.concatenate([np.broadcast_to(np.array(v, float), s).ravel() for v, s in pairs])

    def __call__(self, x: np.ndarray) -> float:
        parts = (a.reshape(s)[()] for a, s in zip(np.split(x, self._ends), self._shapes))
        try:
            return -float(np.sum(self.job.loglike(self.y, *parts, **self.inputs)))
        except np.linalg.LinAlgError:
            return np.inf

    def errors(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By central differences, with the variables on bounds held."""
        ways = np.diag(steps * ((x - steps > self.lower) & (x + steps < self.upper)))
        if self.has_shares:
            ways[:, 2] -= ways[:, :3].sum(axis=1)
        ways = ways[ways.any(axis=1)]
        hessian = np.zeros((len(ways), len(ways)))
        for i, j in zip(*np.triu_indices(len(ways))):
            a, b = ways[i], ways[j]
            bend = self(x + a + b) - self(x + a - b) - self(x - a + b) + self(x - a - b)
            hessian[i, j] = hessian[j, i] = bend / 4
        return np.sqrt(np.diag(ways.T @ np.linalg.pinv(np.nan_to_num(hessian)) @ ways))


def by_scipy(cost: Flat) -> Answer:
    options: dict[str, Any] = {"bounds": optimize.Bounds(cost.lower, cost.upper)}
    if cost.has_shares:
        options["constraints"] = {"type": "eq", "fun": lambda x: x[:3].sum() - 1}
    x = optimize.minimize(cost, cost.start, **options).x
    return Answer(x, cost.errors(x, 1e-4 * np.maximum(np.abs(x), 0.01)))


def _by_minuit(cost: Flat) -> Answer:
    import iminuit

    search = iminuit.Minuit(cost.__call__, cost.start)
    search.errordef, search.limits = 0.5, list(zip(cost.lower, cost.upper))
    search.migrad().hesse()
    return Answer(np.array(search.values), np.array(search.errors))


def _negative_binomial(cost: Flat) -> Answer:
    import statsmodels.api as sm

    found = sm.NegativeBinomial(cost.y, GENE_DESIGN, offset=DEPTHS).fit(disp=False, maxiter=200)
    return Answer(np.maximum(found.params, cost.lower), found.bse)


def _logit(cost: Flat) -> Answer:
    import statsmodels.api as sm

    try:
        found = sm.Logit(cost.y, cost.inputs["design"]).fit(disp=False)
    except np.linalg.LinAlgError:
        return Answer(None)
    return Answer(found.params, found.bse)


def _censored(cost: Flat) -> Answer:
    data = stats.CensoredData.right_censored(cost.y, ~cost.inputs["failed"])
    return Answer(np.array(stats.weibull_min.fit(data, floc=0))[[0, 2]])


def _arch(cost: Flat) -> Answer:
    from arch import arch_model

    found = arch_model(cost.y).fit(disp="off", cov_type="classic")
    return Answer(found.params.to_numpy())  # its first variance is another, and so are its errors


def _unobserved(cost: Flat) -> Answer:
    from statsmodels.tsa.api import UnobservedComponents

    found = UnobservedComponents(cost.y, "llevel", use_exact_diffuse=True).fit(
        disp=False, cov_type="approx"
    )
    return Answer(np.maximum(found.params, cost.lower), found.bse)


def _ets(cost: Flat) -> Answer:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    found = ETSModel(cost.y, trend="add", seasonal="add", seasonal_periods=12).fit(disp=False)
    alpha, beta, gamma, level, trend = found.params[:5]
    season = np.asarray(found.initial_seasonal)
    rates = np.clip([alpha, beta / alpha, gamma / (1 - alpha)], 1e-4, 0.9999)
    return Answer(np.r_[rates, level + season.mean(), trend, (season - season.mean())[:11]])


def _process(cost: Flat) -> Answer:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    regressor = GaussianProcessRegressor(1.0 * RBF(1.0) + WhiteKernel(np.exp(-1)), alpha=0)
    return Answer(regressor.fit(cost.inputs["x"][:, None], cost.y).kernel_.theta)


def _mixture(cost: Flat) -> Answer:
    from sklearn.mixture import GaussianMixture

    shares, means, spreads = cost.start.reshape(3, 3)
    starts = {"weights_init": shares, "means_init": means[:, None], "precisions_init": spreads**-2}
    found = GaussianMixture(3, covariance_type="spherical", **starts).fit(cost.y[:, None])
    return Answer(np.r_[found.weights_, found.means_[:, 0], found.covariances_**0.5])


_TOOLS: dict[str, tuple[str, Callable[[Flat], Answer]]] = {
    "nbglm": ("statsmodels", _negative_binomial),
    "logistic": ("statsmodels", _logit),
    "gev": ("scipy.stats", lambda cost: Answer(np.array(stats.genextreme.fit(cost.y)))),
    "weibull": ("scipy.stats", _censored),
    "garch": ("arch", _arch),
    "kalman": ("statsmodels", _unobserved),
    "ets": ("statsmodels", _ets),
    "gp50": ("scikit-learn", _process),
    "gp100": ("scikit-learn", _process),
    "mixture": ("scikit-learn", _mixture),
}


def tool_for(job: str) -> tuple[str, Callable[[Flat], Answer]]:
    return _TOOLS.get(job.partition("_")[0], ("iminuit", _by_minuit))
