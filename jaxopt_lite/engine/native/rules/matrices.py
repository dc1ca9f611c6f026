"""The factorisations that XLA leaves to LAPACK, in plain array operations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ....science.matrices import factors, spectra
from .. import blocked
from ..graph import UnsupportedError
from ..lowering import Site, lower, rule
from ..tensor import Tensor

_LARGEST, _LARGEST_IN_BLOCKS = 64, 160  # rows and columns; beyond them LAPACK's blocks win


def _for_each_matrix(site: Site, function: Callable[..., Any], *operands: Tensor) -> list[Tensor]:
    avals: list[Any] = [v.aval for v in site.eqn.invars]
    if min(avals[0].shape[-2:]) > _LARGEST or any(0 in aval.shape for aval in avals):
        raise UnsupportedError(f"'{site.eqn.primitive.name}' of this size has no native form")
    for _ in avals[0].shape[:-2]:
        function = jax.vmap(function)
    return site.defined_as(function, *operands)


def _is_for_blocks(site: Site) -> bool:
    matrix: Any = site.eqn.invars[0].aval
    is_plain = matrix.ndim == 2 and matrix.dtype.kind == "f"
    return is_plain and blocked.suits(*matrix.shape) and matrix.shape[0] <= _LARGEST_IN_BLOCKS


@rule("lu", complex_too=True)
def _lu(site: Site, a: Tensor) -> list[Tensor]:
    return _for_each_matrix(site, factors.lu, a)


@rule("lu_pivots_to_permutation", knows="permutation_size")
def _permutation(site: Site, pivots: Tensor) -> list[Tensor]:
    function = functools.partial(factors.permutation, size=site("permutation_size"))
    return site.defined_as(jnp.vectorize(function, signature="(k)->(m)"), pivots)


@rule("cholesky", complex_too=True)
def _cholesky(site: Site, a: Tensor) -> list[Tensor]:
    if _is_for_blocks(site):
        return [blocked.cholesky(a)]
    return _for_each_matrix(site, factors.cholesky, a)


@rule(
    "triangular_solve",
    knows="left_side lower transpose_a conjugate_a unit_diagonal",
    complex_too=True,
)
def _triangular_solve(site: Site, a: Tensor, b: Tensor) -> list[Tensor]:
    left = site("left_side")
    transposed = site("transpose_a") == left
    if _is_for_blocks(site) and 0 not in b.shape:
        options = {"lower": site("lower"), "unit": site("unit_diagonal")}
        return [blocked.triangular_solve(a, b, left=left, transposed=transposed, **options)]

    def solve(a: Any, b: Any) -> Any:
        a = a.conj() if site("conjugate_a") else a
        options = {"lower": site("lower") != transposed, "unit": site("unit_diagonal")}
        x = factors.solve_triangular(a.T if transposed else a, b if left else b.T, **options)
        return x if left else x.T

    return _for_each_matrix(site, solve, a, b)


@rule("custom_linear_solve", knows="const_lengths jaxprs", complex_too=True)
def _custom_linear_solve(site: Site, *operands: Tensor) -> list[Tensor]:
    lengths = site("const_lengths")
    first = lengths.matvec + lengths.vecmat
    given = [*operands[first : first + lengths.solve], *operands[sum(lengths) :]]
    return lower(site("jaxprs").solve, given, site.active)


@rule("eigh", knows="lower sort_eigenvalues subset_by_index algorithm", complex_too=True)
def _eigh(site: Site, a: Tensor) -> list[Tensor]:
    wanted = slice(*site("subset_by_index") or [None])

    def eigh(a: Any) -> Any:
        values, vectors = spectra.eigh(a if site("lower") else a.conj().T)
        return vectors[:, wanted], values[wanted]

    return _for_each_matrix(site, eigh, a)


@rule("svd", knows="full_matrices compute_uv subset_by_index algorithm", complex_too=True)
def _svd(site: Site, a: Tensor) -> list[Tensor]:
    rows, columns = site.eqn.invars[0].aval.shape[-2:]  # type: ignore[attr-defined]
    if site("subset_by_index") or (
        site("compute_uv") and site("full_matrices") and rows != columns
    ):
        raise UnsupportedError("a full or partial SVD has no native form")
    return _for_each_matrix(site, lambda a: spectra.svd(a)[: 3 if site("compute_uv") else 1], a)
