"""SciPy's calls and objects as operations of a trace, with SciPy's meaning or not at all.

Each module takes SciPy's signatures apart, and leaves the mathematics to `science`.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

from . import (
    distances,
    distributions,
    equations,
    examples,
    grids,
    integrals,
    matrices,
    roots,
    signals,
    solve_ivp,
    special,
    tables,
)

_MODULES = (
    distances,
    equations,
    examples,
    grids,
    integrals,
    matrices,
    roots,
    signals,
    solve_ivp,
    special,
    tables,
)
# By the module that exports them.
FUNCTIONS: dict[str, dict[str, Callable[..., Any]]] = {}
for _module in _MODULES:
    for _name, _own in _module.FUNCTIONS.items():
        FUNCTIONS.setdefault(_name, {}).update(_own)
CLASSES: dict[str, Callable[..., Any]] = tables.CLASSES | grids.CLASSES
# These are read only if they hold nothing traced.
BUILT_BEFOREHAND = ("Akima1DInterpolator", "LSQUnivariateSpline", *grids.READERS)


@functools.cache
def _by_identity(module: str) -> dict[int, Callable[..., Any]]:
    pairs = FUNCTIONS[module].items()
    return {
        id(found): own for name, own in pairs if (found := getattr(sys.modules[module], name, None))
    }


def of_function(function: Any) -> Callable[..., Any] | None:
    loaded = (_by_identity(module) for module in FUNCTIONS if module in sys.modules)
    return next((table[id(function)] for table in loaded if id(function) in table), None)


def of_object(value: Any) -> Any:
    """The stand-in for a distribution, an interpolator or the class of one; otherwise None."""
    kind = value if isinstance(value, type) else type(value)
    if kind.__module__.startswith("scipy.stats"):
        return distributions.stand_in(value)
    if not kind.__module__.startswith("scipy.interpolate"):
        return None
    if value is kind:
        return tables.class_stand_in(kind, CLASSES.get(kind.__name__), of_object)
    return tables.Known(value, grids.READERS.get(kind.__name__, tables.of_scipy), of_object)
