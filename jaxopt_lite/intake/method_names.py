"""The methods by name, and the default for each kind of problem."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.layout import Layout
from ..core.method import Algorithm
from ..engine.python.function import PythonFunction
from ..methods.constrained.sequential import (
    AugmentedLagrangian,
    InverseBarrier,
    LogBarrier,
    Penalty,
)
from ..methods.constrained.sqp import SQP
from ..methods.least_squares import GaussNewton, LevenbergMarquardt
from ..methods.named import MINIMIZERS
from ..methods.optax import OptaxMethod, is_optax
from ..methods.trust_region import CauchyPoint, Dogleg
from ..tracing.traced import Traced
from .own_method import adapted, is_own

FITTERS: dict[str, Algorithm] = {
    "lm": LevenbergMarquardt(),
    "dogleg": Dogleg(),
    "gauss-newton": GaussNewton(),
}
CONSTRAINED: dict[str, Algorithm] = {
    "sqp": SQP(),
    "augmented-lagrangian": AugmentedLagrangian(),
    "penalty": Penalty(),
    "log-barrier": LogBarrier(),
    "inverse-barrier": InverseBarrier(),
}
_SCIPY_NAMES = {
    "l-bfgs-b": "lbfgs",
    "slsqp": "sqp",
    "trust-constr": "sqp",
    "trust-exact": "trust-region",
    "trust-ncg": "trust-region",
    "trust-krylov": "trust-region",
    "newton-cg": "newton",
    "tnc": "lbfgs",
    "cobyla": "sqp",
    "cobyqa": "sqp",
    "trf": "lm",
    "dogbox": "dogleg",
    "bounded": "brent",
}
# The most variables for which a Hessian, and then a dense guess at it, is worth its cost.
_HESSIAN_SIZE, _DENSE_SIZE = 50, 200
_DENSE_SIZE_IN_LANES = 100  # beyond it the guesses of a vector of problems leave the cache


def is_for_squares(method: Any) -> bool:
    """Whether it can do nothing else."""
    is_named = isinstance(method, str) and method.lower() in ("lm", "gauss-newton")
    return is_named or isinstance(method, LevenbergMarquardt | GaussNewton)


def find_method(
    method: Any, known: Mapping[str, Algorithm], default: str, where: str = "for this call"
) -> Any:
    if method is None:
        return known[default]
    if isinstance(method, tuple(type(m) for m in known.values())):
        return method
    if is_own(method):
        raise ValueError(
            f"{type(method).__name__} cannot be the method {where}: one of your own minimises a "
            f"function without constraints. Choose from: {', '.join(known)}."
        )
    name = method.lower() if isinstance(method, str) else ""
    name = name if name in known else _SCIPY_NAMES.get(name, name)
    if name not in known:
        close = difflib.get_close_matches(name, known, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"There is no method {method!r} {where}.{hint} Choose from: {', '.join(known)}."
        )
    return known[name]


def find_minimizer(
    method: Any,
    layout: Layout,
    dtype: np.dtype[Any],
    function: Traced | PythonFunction,
    *,
    constrained: bool,
    cheap: bool,
    many_starts: bool,
) -> Any:
    """`cheap` asks for a default that needs no Hessian."""
    if constrained:
        return find_method(method, CONSTRAINED, "sqp", "that takes constraints")
    if isinstance(method, str) and method.lower() in ("cobyla", "cobyqa"):
        return MINIMIZERS["nelder-mead"]  # without constraints, values can do as they do there
    if is_optax(method):
        return OptaxMethod(method, layout)
    if is_own(method):
        return adapted(method, layout.size, dtype)
    if isinstance(method, CauchyPoint):
        return method
    size = layout.size
    cheap |= not function.primitives.isdisjoint({"custom_vjp_call", "while"})
    default = "trust-region" if size <= _HESSIAN_SIZE and not cheap else "bfgs"
    # As in SciPy, a method for constraints may be asked to do without any.
    known = {**MINIMIZERS, **CONSTRAINED}
    is_large = size > (_DENSE_SIZE_IN_LANES if many_starts else _DENSE_SIZE)
    return find_method(method, known, "lbfgs" if is_large else default)
