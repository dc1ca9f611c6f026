"""A float32 problem of least squares, solved in float64 and brought back."""

import dataclasses
from typing import Any

import numpy as np

from ..core.outcome import Fields
from ..core.problem import Problem
from ..core.status import Status
from ..core.stop import Limits, resolve_stop
from ..core.units import safe_range
from ..engine.driver import Driver
from ..engine.program import Rows
from ..tracing.widened import Widened, widened_data


def in_float64(driver: Driver) -> Driver:
    objective: Any = driver.objective
    wide = dataclasses.replace(objective, function=Widened(objective.function))
    wide = wide if wide.rho is None else dataclasses.replace(wide, rho=Widened(wide.rho))
    return dataclasses.replace(driver, objective=wide)


def limits_in_float64(own: Limits, *, squares: bool) -> Limits:
    """Tolerances that were left to float32's defaults become float64's."""
    kind = "autodiff" if own.noise is None else "python"
    narrow, wide = (
        resolve_stop(None, t, steps=0, squares=squares, derivatives=kind)
        for t in (np.float32, np.float64)
    )
    shared = (n for n in ("gtol", "xtol", "ftol", "ctol") if not isinstance(getattr(own, n), Rows))
    names = (n for n in shared if getattr(own, n) == getattr(narrow, n))
    return own._replace(**{name: getattr(wide, name) for name in names})


def data_in_float64(problem: Problem) -> Problem:
    limits = limits_in_float64(problem.limits, squares=True)
    widened: Problem = widened_data(problem._replace(limits=limits))
    return widened


def in_float32(wide: Fields) -> Fields:
    """An answer from float64. A variance that float32 cannot hold gets a unit."""
    with np.errstate(all="ignore"):
        if wide.covariance is not None:
            errors = np.sqrt(np.diagonal(wide.covariance, axis1=1, axis2=2)) * wide.covariance_unit
            low, high = np.sqrt(safe_range(np.float32(1)))
            extreme = (errors > 0) & (errors < np.inf) & ((errors < low) | (errors > high))
            unit = np.where(extreme, np.ldexp(1.0, np.frexp(errors)[1].clip(-126, 126)), 1)
            change = wide.covariance_unit / unit
            covariance = wide.covariance * change[:, None] * change[:, :, None]
            wide = wide._replace(covariance=covariance, covariance_unit=unit)
        narrow = wide.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a)
    overflowed = np.any(np.isinf(narrow.x) & np.isfinite(wide.x), axis=1)
    narrow.status[overflowed] = Status.FLAT
    narrow.x[overflowed] = np.nan_to_num(narrow.x[overflowed])
    if narrow.covariance is not None:
        narrow.covariance[overflowed] = np.where(narrow.covariance[overflowed] == 0, 0, np.inf)
    return narrow
