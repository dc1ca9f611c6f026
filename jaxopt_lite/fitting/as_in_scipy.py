"""What SciPy's `curve_fit` does on request: refuse gaps, and return more."""

from typing import Any

import numpy as np

from ..core.status import Status
from ..engine.program import Rows
from ..intake.scipy_calls import ScipyExtras
from ..intake.stacks import in_blocks
from .answers.fitted_curves import FittedCurves
from .arguments.data import Data
from .fit import Fit
from .starting.programs import Linearised

_MINPACK_CODES = {Status.CONVERGED: 1, Status.MAX_EVALS: 5, Status.MAX_STEPS: 5}


def check_gaps(extras: ScipyExtras, data: Data) -> None:
    policy = extras.nan_policy
    if policy == "propagate":
        raise ValueError(
            "`nan_policy='propagate'` is not supported by this function: NaN is a gap."
        )
    if policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{'raise', 'omit', None}}; got {policy!r}.")
    if not extras.check_finite and policy != "raise":
        return
    option, test = (
        ("check_finite", np.isfinite) if extras.check_finite else ("nan_policy", _is_number)
    )
    for block in data.blocks:
        for name, leaf in (("ydata", block.observed.y), *(("xdata", x) for x in block.predictors)):
            parts = in_blocks(leaf.array) if isinstance(leaf, Rows) else [leaf]
            faults = sum(np.count_nonzero(~test(part)) for part in parts)
            if faults > (_padding(data, block) if name == "ydata" else 0):
                what = "nan or inf" if extras.check_finite else "nan"
                raise ValueError(f"The input contains {what} in {name}, which {option} refuses.")


def _is_number(values: np.ndarray) -> np.ndarray:
    return np.asarray(~np.isnan(values))


def _padding(data: Data, block: Any) -> int:
    """The NaN by which short groups were made as long as the others."""
    if data.codes is None:
        return 0
    lengths = np.bincount(data.codes)[block.members]
    return int(np.sum(block.observed.y.shape[0] // lengths.max() * (lengths.max() - lengths)))


def full_output(fit: Fit) -> tuple[Any, ...]:
    """With MINPACK's entries: J P = Q R, where `fjac` is R' and `ipvt` counts from 0."""
    from scipy import linalg

    source, _ = fit._source("full_output")
    assert isinstance(source, FittedCurves)
    residuals, rows = (a[0] for a in source.curves.starting(source.x).compute(Linearised))
    info = {"nfev": fit.nfev, "fvec": residuals}
    if np.isfinite(rows).all() and np.isfinite(residuals).all():
        q, r, order = linalg.qr(rows.T, mode="economic", pivoting=True)
        info |= {"fjac": r.T, "ipvt": order, "qtf": q.T @ residuals}
    return fit.x, fit.covariance, info, fit.message, _MINPACK_CODES.get(Status(int(fit.status)), 0)
