"""`scipy.special`: its ufuncs, and the functions in Python around them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....science import distributions
from ....science.special import bessel, entries, error, exponential, gamma, slopes
from ..nodes import Op, Term
from ..operations import elementwise
from ..symbols import real, result
from .calls import applied, array, float_type, floats, only_if

_FAR_ABOVE = 40  # in logarithms: the slope by a weight of 0 is steep enough there
# JAX has more of these names, with other values, limits or costs.
AS_IN_JAX = """
    entr erf erfc expit gammaln i0 i0e i1 i1e logit ndtri rel_entr xlog1py xlogy
""".split()
OURS: dict[str, Callable[..., Any]] = {
    "erfcx": error.erfcx,
    "exp1": exponential.exp1,
    "j0": bessel.j0,
    "j1": bessel.j1,
    "log_ndtr": distributions.log_ndtr,
    "ndtr": distributions.ndtr,
    "psi": gamma.digamma,
    "voigt_profile": lambda *args: error.voigt_profile(*jnp.broadcast_arrays(*args)),
    "wofz": error.wofz,
}


def _by_scipy(*args: Any, name: str, part: int) -> Any:
    return entries.call(name, *args)[part]


def by_scipy(name: str, part: int = 0) -> Op:
    return Op(_by_scipy, (("name", name), ("part", part)))


def ufunc_ops(name: str, types: Sequence[Any], outputs: int) -> list[Op] | None:
    """An operation for each result, for arguments of these types."""
    kinds = "".join({"f": "d", "c": "D"}.get(t.kind, "p") for t in types)
    if name in AS_IN_JAX and set(kinds) == {"d"}:
        from jax.scipy import special

        return [Op(getattr(special, name))]
    if name in OURS and (name == "wofz" or set(kinds) == {"d"}):
        return [Op(OURS[name])]
    if entries.entry(name, kinds) is None or ("D" in kinds and not slopes.is_analytic(name)):
        return None
    return [by_scipy(name, part) for part in range(outputs)]


def _each(function: Any, args: Sequence[Term], dtype: Any = float, /, **params: Any) -> Any:
    return result(elementwise(Op(function, tuple(params.items())), tuple(args), np.dtype(dtype)))


def lambertw(z: Any, k: Any = 0, tol: Any = 1e-8) -> Any:
    only_if(not np.ndim(k), "lambertw", "for several branches")
    return _each(exponential.lambertw(int(real(k))), [floats(z, float_type(z))], complex)


def _broadcast(*args: Any, function: Any) -> Any:
    return function(*jnp.broadcast_arrays(*args))


def zeta(x: Any, q: Any = None) -> Any:
    if q is None:
        return _each(_by_scipy, [floats(x)], name="zetac", part=0) + 1
    return _each(_broadcast, [floats(x), floats(q)], function=gamma.zeta)


def polygamma(n: Any, x: Any) -> Any:
    return _each(_broadcast, [floats(real(n)), floats(x)], function=gamma.polygamma)


def factorial(n: Any) -> Any:
    return np.where(array(n) < 0, 0, _each(_by_scipy, [floats(array(n) + 1)], name="gamma", part=0))


def comb(N: Any, k: Any) -> Any:
    N, k = array(N), array(k)
    value = _each(_by_scipy, [floats(N), floats(k)], name="binom", part=0)
    return np.where((k <= N) & (N >= 0) & (k >= 0), value, 0)


def _log_of_sum(a: Any, b: Any = None, *, axis: Any, keepdims: bool) -> Any:
    """A weight of 0 drops its term, and keeps its derivative, by which an estimate leaves 0."""
    a, b = jnp.broadcast_arrays(a, 1 if b is None else b)
    top = lax.stop_gradient(jnp.max(jnp.where(b != 0, a, -np.inf), axis, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0)
    gaps = a - top
    gaps = jnp.where((b == 0) & ~(gaps < _FAR_ABOVE), _FAR_ABOVE, gaps)
    found = jnp.log(jnp.sum(b * jnp.exp(gaps), axis, keepdims=True)) + top
    return found if keepdims else jnp.squeeze(found, axis)


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: Any = False) -> Any:
    only_if(float_type(a, 0 if b is None else b).kind == "f", "logsumexp", "for complex numbers")
    nodes = [floats(np.atleast_1d(array(each))) for each in ((a,) if b is None else (a, b))]
    options = {"axis": real(axis), "keepdims": bool(real(keepdims))}
    shape = np.sum(
        np.broadcast_to(0, np.broadcast_shapes(*(n.shape for n in nodes))), **options
    ).shape
    return applied(_log_of_sum, nodes, shape, **options)


def _spherical(kind: str) -> Any:
    def spherical(n: Any, z: Any, derivative: Any = False) -> Any:
        n, z = array(n), array(z)
        only_if(n.dtype.kind in "iu", f"spherical_{kind}n", "for an order that is a float")
        if real(derivative):
            above = (-1 if kind in "jy" else 1) * (n + 1) * spherical(n + 1, z)
            slope = (n * spherical(np.maximum(n - 1, 0), z) + above) / (2 * n + 1)
            return -slope if kind == "k" else slope
        dtype, is_odd = float_type(z), (n + (kind == "y")) % 2 == 1
        is_mirrored = np.real(z) < 0 if kind != "k" else False
        args = [floats(n, int), floats(np.where(is_mirrored, -z, z), dtype)]
        value = _each(_by_scipy, args, dtype, name=f"spherical_{kind}n", part=0)
        return np.where(is_mirrored & is_odd, -value, value)[()]

    return spherical


def _derivative(name: str, below: int, above: int) -> Any:
    def derivative(v: Any, z: Any, n: int = 1) -> Any:
        dtype = float_type(z)
        return sum(
            math.comb(n, k)
            * below ** (n - k)
            * above**k
            / 2**n
            * _each(
                _by_scipy,
                [floats(array(v) - n + 2 * k), floats(z, dtype)],
                dtype,
                name=name,
                part=0,
            )
            for k in range(n + 1)
        )

    return derivative


FUNCTIONS = {
    "scipy.special": {
        **{f.__name__: f for f in (lambertw, zeta, polygamma, factorial, comb, logsumexp)},
        **{f"spherical_{kind}n": _spherical(kind) for kind in "jyik"},
        "jvp": _derivative("jv", 1, -1),
        "yvp": _derivative("yv", 1, -1),
        "ivp": _derivative("iv", 1, 1),
        "kvp": _derivative("kv", -1, -1),
    }
}
