"""Integrals of a function, and of samples."""

import itertools
from typing import Any

import numpy as np

from ....science.quadrature import Quadrature
from ..subroutines import argument, as_given, traced_callback
from ..symbols import Scalar, as_node, is_traced, real
from .calls import Missing, array, as_tuple, asked_for, floats, looped, only_if, sees_all_calls

_DEFAULT = 1.49e-8
_WIDEST_OF_ENDLESS = 1 / 8  # a panel, as a share of the whole


def _endless(limit: Any) -> int:
    return 0 if is_traced(limit) or np.isfinite(real(limit)) else int(np.sign(real(limit)))


def _integral(integrand: Any, a: Any, b: Any, absolute: Any, relative: Any) -> Any:
    asked_for(absolute, relative)
    x, endless = argument(()), (_endless(a), _endless(b))
    if endless[0] == endless[1] != 0:
        return 0.0
    callback = traced_callback(lambda: floats(array(integrand(as_given(x))).reshape(())), x)

    def part(sign: int, widest: float, *ends: Any) -> Any:
        limits = [array(end).reshape(()) for end in ends]
        operands = [*map(floats, (*limits, absolute, relative)), *callback.operands]
        rule = Quadrature(callback.function, sign, widest)
        return Scalar(as_node(looped(rule, operands, ())), True)

    if all(endless):
        first, second = (part(sign, 2 * _WIDEST_OF_ENDLESS, 0.0, 0.0) for sign in endless)
        return first - second
    if endless[1]:
        return -part(endless[1], _WIDEST_OF_ENDLESS, 0.0, a)
    return part(endless[0], _WIDEST_OF_ENDLESS, 0.0, b) if endless[0] else part(0, 1, a, b)


@sees_all_calls
def quad(
    func: Any, a: Any, b: Any, args: Any = (), full_output: Any = 0, epsabs: Any = _DEFAULT,
    epsrel: Any = _DEFAULT, limit: Any = 50, points: Any = None, weight: Any = None,
    wvar: Any = None, wopts: Any = None, maxp1: Any = 50, limlst: Any = 50,
    complex_func: Any = False,
) -> Any:  # fmt: skip
    is_wave = weight in ("cos", "sin") and not (_endless(a) or _endless(b))
    only_if(weight is None or is_wave, "quad", f"with the weight {weight!r}")
    ends = [a, b]
    if points is not None:
        inner = np.sort(np.clip(array(points), np.minimum(a, b), np.maximum(a, b)))
        ends[1:1] = np.where(a < b, inner, inner[::-1])

    def whole(part: Any) -> Any:
        def integrand(x: Any) -> Any:
            value = part(func(x, *as_tuple(args)))
            return value * getattr(np, weight)(wvar * x) if is_wave else value

        return sum(_integral(integrand, *pair, epsabs, epsrel) for pair in itertools.pairwise(ends))

    value = whole(np.real) + 1j * whole(np.imag) if complex_func else whole(lambda value: value)
    return value, *[Missing("quad's estimate of its error")] * (2 if full_output else 1)


@sees_all_calls
def dblquad(
    func: Any, a: Any, b: Any, gfun: Any, hfun: Any, args: Any = (), epsabs: Any = _DEFAULT,
    epsrel: Any = _DEFAULT,
) -> Any:  # fmt: skip
    def inner(x: Any) -> Any:
        low, high = (end(x) if callable(end) else end for end in (gfun, hfun))
        return quad(func, low, high, args=(x, *args), epsabs=epsabs, epsrel=epsrel)[0]

    return quad(inner, a, b, epsabs=epsabs, epsrel=epsrel)


@sees_all_calls
def fixed_quad(func: Any, a: Any, b: Any, args: Any = (), n: int = 5) -> Any:
    nodes, weights = np.polynomial.legendre.leggauss(n)
    values = func((b - a) * (array(nodes) + 1) / 2 + a, *args)
    return (b - a) / 2 * np.sum(weights * values, axis=-1), None


def _samples(y: Any, x: Any, dx: Any, axis: int) -> tuple[Any, Any]:
    """The values and the steps between them, along the last axis."""
    y = np.moveaxis(array(y), axis, -1)
    if x is None:
        return y, dx * np.ones(y.shape[-1] - 1)
    x = array(x)
    return y, np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))


def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y, steps = _samples(y, x, dx, axis)
    return np.sum(steps * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)


def cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    y, steps = _samples(y, x, dx, axis)
    sums = np.cumsum(steps * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)
    if initial is not None:
        only_if(real(initial) == 0, "cumulative_trapezoid", "with an initial value other than 0")
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], axis=-1)
    return np.moveaxis(sums, -1, axis)


def _quotient(a: Any, b: Any) -> Any:
    """0 where a point repeats, as in SciPy."""
    return np.where(b == 0, 0, a / np.where(b == 0, 1, b))


def simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    """With an even number of points, a parabola through the last three gives the last step."""
    if array(y).shape[axis] < 3:
        return trapezoid(y, x, dx, axis)
    y, steps = _samples(y, x, dx, axis)
    end = (y.shape[-1] - 1) // 2 * 2
    a, b = steps[..., 0:end:2], steps[..., 1:end:2]
    ratio = _quotient(a, b)
    sums = y[..., 0:end:2] * (2 - _quotient(1, ratio)) + y[..., 2 : end + 1 : 2] * (2 - ratio)
    total = np.sum((a + b) / 6 * (sums + y[..., 1:end:2] * _quotient((a + b) ** 2, a * b)), axis=-1)
    if y.shape[-1] % 2:
        return total
    a, b = steps[..., -2], steps[..., -1]
    last = (
        _quotient(2 * b * b + 3 * a * b, a + b) * y[..., -1]
        + _quotient(b * b + 3 * a * b, a) * y[..., -2]
    )
    return total + (last - _quotient(b**3, a * (a + b)) * y[..., -3]) / 6


FUNCTIONS = {
    "scipy.integrate": {
        f.__name__: f for f in (quad, dblquad, fixed_quad, trapezoid, cumulative_trapezoid, simpson)
    }
}
