"""SciPy's keywords: each means the same here, or is refused by name."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

from ..core.stop import Stop

_LIMITS = {
    "maxiter": "max_steps",
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "max_nfev": "max_evals",
}
_ABSOLUTE = {"xatol": "xatol", "fatol": "fatol", "final_tr_radius": "xatol"}
_SCIPYS_ABSOLUTE = 1e-4  # of the two that is not given
# Values that ask for what we do anyway.
_AS_WE_DO: dict[str, tuple[Any, ...]] = {
    "disp": (False,), "verbose": (0,), "full_output": (False,), "check_finite": (False,),
    "nan_policy": ("omit",), "x_scale": ("jac",), "adaptive": (True,),
    "tr_solver": ("exact", "lsmr"),  # as with a method's name, our nearest stands in
}  # fmt: skip
_INSTEAD = {
    "callback": "Only a single call of minimize, maximize or least_squares takes one.",
    "args": "In curve_fit, give further arguments by name, in inputs=.",
    "eps": "Leave it out, or give the relative step finite_diff_rel_step.",
    "return_all": "Use history=True.",
    "iprint": "Use disp=True, or history=True.",
    "xatol": "It belongs to methods that read values only. Use xtol, which is relative.",
    "fatol": "It belongs to methods that read values only. Use ftol, which is relative.",
    "initial_simplex": "Use method=jl.NelderMead(simplex=...).",
    "tr_options": "Each step is solved exactly, with a dense Jacobian.",
    "jac_sparsity": "The Jacobian is dense.",
    "workers": "Use a batch call, with threads= or executor=.",
}
_DIFFERENCES = {"2-point": "forward", "3-point": "central"}
_DEFAULT_XTOL = 1e-10


def _tolerances(tol: Any, kind: str) -> dict[str, Any]:
    """SciPy's `tol` is relative in fits and in one variable, and absolute elsewhere."""
    xtol = tol
    if kind == "values" and isinstance(tol, numbers.Real):  # as strict up to |x| = 1 / tol
        xtol = min(float(tol), max(float(tol) ** 2, _DEFAULT_XTOL))
    # ftol bounds a decrease, which is the square of an error in x.
    relative = {"xtol": xtol, "ftol": xtol * xtol}
    if kind not in ("gradient", "constraints"):
        return relative
    is_strict = isinstance(tol, numbers.Real) and float(tol) < _DEFAULT_XTOL
    return {"gatol": tol, **(relative if is_strict else {})}


def read_options(stop: Stop | None, given: Mapping[str, Any], kind: str) -> Stop | None:
    """The `Stop` that SciPy's keywords describe, for a method of this `kind`.

    That is "squares", "scalar", "values", "gradient" or "constraints".
    """
    given, squares = {n: value for n, value in given.items() if n != "jac"}, kind == "squares"
    given.update(given.pop("options", None) or {})
    if squares:  # least_squares turns a test off by None, and curve_fit's maxfev=0 is its default
        given |= {name: 0.0 for name in ("xtol", "ftol", "gtol") if given.get(name, 0) is None}
        if isinstance(given.get("maxfev"), numbers.Real) and given["maxfev"] == 0:
            del given["maxfev"]
    given = {name: value for name, value in given.items() if value is not None}
    # In scipy.optimize.minimize the gradient test is absolute.
    names = {**_LIMITS, "xtol": "xtol", "ftol": "ftol", "gtol": "gtol" if squares else "gatol"}
    if kind in ("values", "scalar"):
        names |= _ABSOLUTE if kind == "values" else {"xatol": "xatol"}
        if kind == "values" and given.keys() & {"xatol", "fatol"}:
            given = dict.fromkeys(("xatol", "fatol"), given.get("tol", _SCIPYS_ABSOLUTE)) | given
    names |= {"catol": "ctol"} if kind == "constraints" else {}
    if kind == "constraints" and "ftol" in given:  # SLSQP's is absolute, and overrides its tol
        given["tol"] = given.pop("ftol")
    fields = _tolerances(given.pop("tol"), kind) if "tol" in given else {}
    if given.get("tr_solver", "exact") not in _AS_WE_DO["tr_solver"]:
        raise ValueError(f"tr_solver must be 'exact' or 'lsmr'; got {given['tr_solver']!r}.")
    for name, value in given.items():
        if name in names:
            fields[names[name]] = value
        elif not (isinstance(value, str | int) and value in _AS_WE_DO.get(name, ())):
            raise TypeError(
                f"The option {name!r} is not available. {_INSTEAD.get(name, '')}".strip()
            )
    if not fields:
        return stop
    if stop is not None and (
        twice := [name for name in fields if getattr(stop, name, None) is not None]
    ):
        raise ValueError(
            f"{twice[0]} is set both by stop= and by one of SciPy's keywords; keep one."
        )
    return dataclasses.replace(stop or Stop(), **fields)


def read_derivatives(derivatives: Any, jac: Any) -> tuple[str, Any]:
    """How derivatives are found, and the user's own `jac` if there is one."""
    if derivatives not in ("autodiff", "forward", "central"):
        raise ValueError(
            f"derivatives must be 'autodiff', 'forward' or 'central'; got {derivatives!r}."
        )
    if jac is None or jac is False or (isinstance(jac, str) and jac == "cs"):  # both are exact
        return derivatives, None
    if derivatives != "autodiff":
        raise ValueError("Give either jac or derivatives, not both.")
    if isinstance(jac, str) and jac in _DIFFERENCES:
        return _DIFFERENCES[jac], None
    if not (jac is True or callable(jac)):
        raise ValueError(
            f"jac must be a function, True, '2-point', '3-point' or 'cs'; got {jac!r}."
        )
    return derivatives, jac
