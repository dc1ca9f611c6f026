"""`scipy.linalg`, by NumPy's functions of the same meaning, and least squares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....science.matrices import exponential
from ..symbols import real
from ..tape import current
from .calls import Missing, applied, array, as_a_loop, float_type, floats, only_if


def _expm(a: Any, *, in_reverse: bool) -> Any:
    if in_reverse:
        return jax.scipy.linalg.expm(a, max_squarings=32)
    if a.ndim == 2:
        return exponential.expm(a)
    return jax.lax.map(exponential.expm, a.reshape(-1, *a.shape[-2:])).reshape(a.shape)


def expm(A: Any) -> Any:
    """Under a transformation it may have to run backwards, which only JAX's own can."""
    node = floats(A, dtype := float_type(A))
    only_if(len(node.shape) > 1, "expm", "for a number")
    return as_a_loop(applied(_expm, [node], node.shape, dtype, in_reverse=current().loose))


def _whole(a: Any, lower: Any) -> Any:
    """The Hermitian matrix that has this triangle."""
    a = array(a) if lower else _adjoint(a)
    return np.tril(a) + _adjoint(np.tril(a, -1))


def _adjoint(a: Any) -> Any:
    return np.conjugate(np.swapaxes(array(a), -1, -2))


def solve(
    a: Any, b: Any, lower: Any = False, overwrite_a: Any = False, overwrite_b: Any = False,
    check_finite: Any = True, assume_a: Any = None,
) -> Any:  # fmt: skip
    is_general = assume_a in (None, "gen", "general")
    is_hermitian = assume_a in ("pos", "her") or (assume_a == "sym" and float_type(a).kind == "f")
    only_if(is_general or is_hermitian, "solve", f"with assume_a={assume_a!r}")
    return np.linalg.solve(array(a) if is_general else _whole(a, lower), b)


def solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: Any = False, *, check_finite: Any = True
) -> Any:
    dtype, options = float_type(a, b), {"trans": real(trans), "lower": bool(real(lower))}
    a, b = floats(a, dtype), floats(b, dtype)
    only_if(len(a.shape) == 2 >= len(b.shape), "solve_triangular", "for a stack")
    current().may_raise = True
    return applied(jax.scipy.linalg.solve_triangular, (a, b), b.shape, dtype, **options)


def cholesky(a: Any, lower: Any = False, overwrite_a: Any = False, check_finite: Any = True) -> Any:
    return np.linalg.cholesky(array(a)) if lower else _adjoint(np.linalg.cholesky(_adjoint(a)))


def cho_factor(
    a: Any, lower: Any = False, overwrite_a: Any = False, check_finite: Any = True
) -> Any:
    return cholesky(a, lower), lower


def cho_solve(c_and_lower: Any, b: Any, overwrite_b: Any = False, check_finite: Any = True) -> Any:
    c, lower = c_and_lower
    half = solve_triangular(c, b, 0 if lower else 2, lower)
    return solve_triangular(c, half, 2 if lower else 0, lower)


def eigh(
    a: Any, *, lower: Any = True, eigvals_only: Any = False, check_finite: Any = True,
    subset_by_index: Any = None,
) -> Any:  # fmt: skip
    wanted = (
        slice(None)
        if subset_by_index is None
        else slice(subset_by_index[0], subset_by_index[1] + 1)
    )
    a = array(a) if lower else _adjoint(a)
    if eigvals_only:
        return np.linalg.eigvalsh(a)[..., wanted]
    return tuple(part[..., wanted] for part in np.linalg.eigh(a))


def _least_squares(a: Any, b: Any, *, cutoff: float | None) -> Any:
    return jnp.matmul(jnp.linalg.pinv(a, cutoff), b, precision="highest")


def _lstsq(a: Any, b: Any, cutoff: float) -> Any:
    """The sums of squares are those of a matrix of full rank."""
    dtype, (rows, columns) = float_type(a, b), np.shape(a)
    both = floats(a, dtype), floats(b, dtype)
    x = applied(_least_squares, both, (columns, *np.shape(b)[1:]), dtype, cutoff=cutoff)
    sums = np.sum(np.abs(array(a) @ x - b) ** 2, axis=0) if rows > columns else np.zeros(0)
    return x, sums, Missing("lstsq's rank"), Missing("lstsq's singular values")


def numpy_lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    eps = np.finfo(float).eps
    x, sums, *rest = _lstsq(
        a, b, eps * max(np.shape(a)) if rcond is None else max(real(rcond), eps)
    )
    return x, np.atleast_1d(sums), *rest


def lstsq(
    a: Any, b: Any, cond: Any = None, *, check_finite: Any = True, lapack_driver: Any = None
) -> Any:
    return _lstsq(a, b, max(real(cond or 0), np.finfo(float).eps))


FUNCTIONS = {
    "numpy.linalg": {"lstsq": numpy_lstsq},
    "scipy.linalg": {
        **{
            f.__name__: f
            for f in (expm, solve, solve_triangular, cholesky, cho_factor, cho_solve, eigh, lstsq)
        },
        "eigvalsh": lambda a, *, lower=True: eigh(a, lower=lower, eigvals_only=True),
        "inv": lambda a, *, check_finite=True: np.linalg.inv(array(a)),
        "det": lambda a, *, check_finite=True: np.linalg.det(array(a)),
        "norm": lambda a, ord=None, axis=None: np.linalg.norm(array(a), ord, axis),
    },
}
