"""`response ~ genextreme`: a distribution of SciPy's in place of a formula."""

import difflib
from typing import Any

from ..fitting.likelihood.distributions import Family, is_distribution
from .equations import System
from .formula import Expression

_OF_CURVES = ("sigma", "absolute_sigma", "quantile")


def family_in(model: Expression | System, fixed: Any) -> Family | None:
    """A lone name is no model of a curve, which needs both a column and a parameter."""
    if isinstance(model, System) or len(model.steps) != 1 or not model.names:
        return None
    from scipy import stats

    name = model.names[0].text
    if is_distribution(found := vars(stats).get(name)):
        return Family.of(found, fixed)
    known = [own for own, value in vars(stats).items() if is_distribution(value)]
    spelt = {"normal": "norm", "gev": "genextreme", "weibull": "weibull_min"}.get(name.lower())
    if close := difflib.get_close_matches(spelt or name.lower(), known, 1, 0.75):
        raise ValueError(f"{name} is no distribution of scipy.stats. Did you mean {close[0]}?")
    return None


def check_options(given: dict[str, Any]) -> None:
    used = [name for name in _OF_CURVES if given[name]] + ["loss"] * (given["loss"] != "linear")
    if used:
        raise ValueError(
            f"--{used[0].replace('_', '-')} belongs to a curve, not to a distribution."
        )
