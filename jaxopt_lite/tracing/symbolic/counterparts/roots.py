"""The root finders of `scipy.optimize`, and `np.roots`."""

from typing import Any

import numpy as np

from ....science import polynomials, roots
from ..operations import raises_if
from ..selections import MaskedEntries
from ..subroutines import argument, as_given, traced_callback
from ..symbols import Scalar, as_node
from ..tape import current
from .calls import (
    Missing,
    Record,
    applied,
    array,
    as_a_loop,
    as_tuple,
    asked_for,
    float_type,
    floats,
    only_if,
    sees_all_calls,
)

_BRACKETING = {
    **dict.fromkeys(("brentq", "brenth", "ridder", "toms748"), roots.brent),
    "bisect": roots.bisection,
}
_MOST_UNKNOWNS = 64  # of a system whose equations are coupled


def _root(function: Any, args: Any, search: Any, *starts: Any, is_python: bool = False) -> Any:
    dtype = float_type(*starts)
    only_if(
        dtype.kind == "f" or search in (roots.newton, roots.secant),
        "a root finder",
        "for complex numbers",
    )
    x = argument(np.shape(starts[0]), dtype)

    def compute() -> Any:
        found = array(function(as_given(x, is_python=is_python), *as_tuple(args)), dtype)
        return found.reshape(x.shape).node

    callback = traced_callback(compute, x)
    if search is roots.powell and callback.is_elementwise:
        search = roots.damped_newton
    if search is roots.powell:
        only_if(x.size <= _MOST_UNKNOWNS, "fsolve", f"for over {_MOST_UNKNOWNS} coupled unknowns")
    elif x.shape:
        only_if(callback.is_elementwise, "newton", "for unknowns that are coupled")
    # Where it fails SciPy raises, or returns its last point, and a function may act on either.
    current().may_raise = True
    inputs = [*(floats(start, dtype) for start in starts), *callback.operands]
    params = {"function": callback.function, "search": search, "starts": len(starts)}
    found = as_a_loop(applied(roots.root, inputs, x.shape, dtype, **params))
    return Scalar(found.node, True) if is_python else found


def _with_record(call: str, root: Any, full_output: Any) -> Any:
    return (
        (root, Record(call, root=root, converged=True, flag="converged")) if full_output else root
    )


def _within(name: str) -> Any:
    @sees_all_calls
    def find(
        f: Any, a: Any, b: Any, args: Any = (), xtol: Any = 2e-12, rtol: Any = 0,
        maxiter: Any = 100, full_output: Any = False, disp: Any = True,
    ) -> Any:  # fmt: skip
        asked_for(xtol, rtol)
        ends = (array(end).reshape(()) for end in (a, b))
        return _with_record(
            name, _root(f, args, _BRACKETING[name], *ends, is_python=True), full_output
        )

    return find


@sees_all_calls
def newton(
    func: Any, x0: Any, fprime: Any = None, args: Any = (), tol: Any = 1.48e-8, maxiter: Any = 50,
    fprime2: Any = None, x1: Any = None, rtol: Any = 0, full_output: Any = False, disp: Any = True,
) -> Any:  # fmt: skip
    """The derivatives are our own, so those that are given only choose the method."""
    asked_for(tol, rtol)
    x0 = array(x0) * 1.0
    only_if(not (full_output and np.size(x0) > 1), "newton", "with the full output of an array")
    if fprime is not None:
        found = _root(func, args, roots.newton if fprime2 is None else roots.halley, x0)
    else:
        share = np.finfo(float).eps ** 0.33 if np.size(x0) > 1 else 1e-4
        if x1 is None or np.size(x0) > 1:
            x1 = x0 * (1 + share) + np.where(np.real(x0) >= 0, share, -share)
        found = _root(func, args, roots.secant, x0, x1)
    return _with_record("newton", found, full_output)


@sees_all_calls
def root_scalar(
    f: Any, args: Any = (), method: Any = None, bracket: Any = None, fprime: Any = None,
    fprime2: Any = None, x0: Any = None, x1: Any = None, xtol: Any = None, rtol: Any = None,
    maxiter: Any = None,
) -> Any:  # fmt: skip
    if method is None:
        slopes = "secant" if x1 is not None and not fprime else "newton"
        method = "brentq" if bracket is not None else "halley" if fprime and fprime2 else slopes
    method, limits = method.lower(), {"rtol": rtol or 0}
    value = (lambda *a: f(*a)[0]) if fprime is True or fprime2 is True else f
    if method in _BRACKETING:
        return _within(method)(
            value, *bracket[:2], args, xtol or 2e-12, full_output=True, **limits
        )[1]
    given = {"newton": {"fprime": True}, "halley": {"fprime": True, "fprime2": True}}.get(
        method, {"x1": x1}
    )
    return newton(value, x0, args=args, tol=xtol or 1.48e-8, full_output=True, **limits, **given)[1]


@sees_all_calls
def fsolve(
    func: Any, x0: Any, args: Any = (), fprime: Any = None, full_output: Any = 0,
    col_deriv: Any = 0, xtol: Any = 1.49012e-8, maxfev: Any = 0,
) -> Any:  # fmt: skip
    asked_for(xtol)
    found = _root(func, args, roots.powell, array(x0).reshape(-1))
    more = Missing("fsolve's full output")
    return (found, more, 1, more) if full_output else found


@sees_all_calls
def root(
    fun: Any, x0: Any, args: Any = (), method: str = "hybr", jac: Any = None, tol: Any = None
) -> Any:
    only_if(method.lower() == "hybr", "root", f"with the method {method!r}")
    value = (lambda *a: fun(*a)[0]) if jac is True else fun
    found = fsolve(value, x0, args, xtol=tol or 1.49012e-8)
    return Record("root", x=found.reshape(np.shape(x0) or -1), success=True, status=1)


def of_polynomial(p: Any) -> MaskedEntries:
    """A first coefficient that is 0 only for some values makes the roots NaN."""
    node = array(p)
    only_if(node.ndim == 1 and node.dtype.kind != "c", "roots", "for these coefficients")
    only_if(1 < len(node) <= polynomials.MOST_DEGREE + 1, "roots", f"of degree {len(node) - 1}")
    found = applied(polynomials.roots, [floats(node)], (len(node) - 1,), complex)
    raises_if(as_node(np.any(np.isnan(found.real))))
    return MaskedEntries(found, as_node(np.ones(len(node) - 1, bool)), has_order=False)


FUNCTIONS = {
    "numpy": {"roots": of_polynomial},
    "scipy.optimize": {
        **{name: _within(name) for name in _BRACKETING if name != "toms748"},
        **{f.__name__: f for f in (newton, root_scalar, fsolve, root)},
    },
}
