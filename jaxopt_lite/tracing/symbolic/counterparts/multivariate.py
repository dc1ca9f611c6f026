"""The multivariate distributions of `scipy.stats`, by NumPy's functions on symbols."""

import functools
import math
import sys
from typing import Any

import numpy as np

from ..operations import raises_if
from ..symbols import as_node, holding, is_traced, real
from ..tape import give_up
from .calls import array, only_if
from .matrices import solve_triangular


def _normal(x: Any, mean: Any = None, cov: Any = 1, allow_singular: Any = False) -> Any:
    is_plain = not real(allow_singular) and not hasattr(cov, "log_pdet")
    only_if(is_plain, "multivariate_normal", "with allow_singular or a Covariance")
    x, cov = array(x, float), array(cov, float)
    size = np.size(mean) if mean is not None else len(cov) if cov.ndim == 2 else 1
    cov = cov if cov.ndim == 2 else cov * np.eye(size)
    x = x[..., None] if x.ndim == 0 or (x.ndim == 1 == size) else x
    gaps = x if mean is None else x - np.ravel(array(mean, float))
    factor = np.linalg.cholesky(cov)
    whitened = solve_triangular(
        factor, gaps.T if gaps.ndim < 3 else gaps.reshape(-1, size).T, lower=True
    )
    squares = np.reshape(np.sum(whitened**2, axis=0), gaps.shape[:-1])
    found = -(squares + size * math.log(2 * math.pi)) / 2 - np.sum(np.log(np.diagonal(factor)))
    return np.squeeze(found)[()]


def _multinomial(x: Any, n: Any, p: Any) -> Any:
    """As in SciPy, the last share is what the others leave."""
    from scipy.special import gammaln, xlogy

    x, n, p = array(x, float), array(n, float)[()], array(p, float)
    p = np.concatenate(
        [p[..., :-1], np.maximum(1 - np.sum(p[..., :-1], axis=-1, keepdims=True), 0)], axis=-1
    )
    found = gammaln(n + 1) + np.sum(xlogy(x, p) - gammaln(x + 1), axis=-1)
    is_possible = (np.sum(x, axis=-1) == n) & np.all((x >= 0) & (x == np.floor(x)), axis=-1)
    return np.where(np.any(p < 0, axis=-1), np.nan, np.where(is_possible, found, -np.inf))[()]


def _dirichlet(x: Any, alpha: Any) -> Any:
    """The shares lie along the first axis."""
    from scipy.special import gammaln, xlogy

    x, alpha = array(x, float), array(alpha, float)
    if len(x) == len(alpha) - 1:
        x = np.concatenate([x, 1 - np.sum(x, axis=0, keepdims=True)])
    raises_if(as_node(np.any(alpha <= 0)))
    scale = gammaln(np.sum(alpha)) - np.sum(gammaln(alpha))
    return np.squeeze(scale + np.sum(xlogy(alpha - 1, x.T), axis=-1).T)[()]


# With the name of the logarithm of its density, and the attributes of a frozen one.
FAMILIES: dict[str, tuple[Any, str, tuple[str, ...]]] = {
    "multivariate_normal": (_normal, "logpdf", ("mean", "cov")),
    "multinomial": (_multinomial, "logpmf", ("n", "p")),
    "dirichlet": (_dirichlet, "logpdf", ("alpha",)),
}


class Multivariate:
    """A frozen one holds its arguments."""

    def __init__(self, name: str, frozen: tuple[Any, Any] | None = None) -> None:
        self._name, self._frozen = name, frozen

    def __call__(self, *args: Any, **options: Any) -> "Multivariate":
        return Multivariate(self._name, (args, options))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in (own := FAMILIES[self._name][1], own.removeprefix("log")):
            return functools.partial(self._density, name)
        if is_traced(self._frozen):
            give_up(f"scipy.stats.{self._name}.{name} has no counterpart")
        return getattr(self._real(), name)

    def _real(self) -> Any:
        family = getattr(sys.modules["scipy.stats"], self._name)
        return family(*real(self._frozen[0]), **real(self._frozen[1])) if self._frozen else family

    def _density(self, name: str, *args: Any, **options: Any) -> Any:
        if not is_traced((args, options, self._frozen)):
            return holding(getattr(self._real(), name)(*real(args), **real(options)))
        held, named = self._frozen or ((), {})
        found = FAMILIES[self._name][0](*args, *held, **options, **named)
        return found if name.startswith("log") else np.exp(found)


def stand_in(value: Any) -> Multivariate | None:
    for name, (_, _, attributes) in FAMILIES.items():
        if type(value).__name__ == f"{name}_gen":
            return Multivariate(name)
        if type(value).__name__ == f"{name}_frozen" and not getattr(value, "allow_singular", False):
            return Multivariate(name, (tuple(getattr(value, a) for a in attributes), {}))
    return None
