"""The methods by name."""

import difflib
from collections.abc import Mapping
from typing import Any

from ..core.method import Method
from ..methods.least_squares import LevenbergMarquardt
from ..methods.quasi_newton import BFGS

MINIMIZERS: dict[str, Method] = {"bfgs": BFGS()}
FITTERS: dict[str, Method] = {"lm": LevenbergMarquardt()}
_SCIPY_NAMES = {"trf": "lm"}


def find_method(method: Any, known: Mapping[str, Method], default: str) -> Method:
    if method is None:
        return known[default]
    if isinstance(method, tuple(type(m) for m in known.values())):
        return method
    name = method.lower() if isinstance(method, str) else ""
    name = name if name in known else _SCIPY_NAMES.get(name, name)
    if name not in known:
        close = difflib.get_close_matches(name, known, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown method {method!r} for this call.{hint} Choose from: {', '.join(known)}.")
    return known[name]
