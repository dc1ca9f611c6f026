"""Small linear algebra, as typed for NumPy and SciPy and as written in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.spatial import distance

import jaxopt_lite as jl
from jaxopt_lite.science.matrices import exponential
from tests.engine.native.differential import check, run
from tests.science.comparing import cases, compare, together

RANDOM = np.random.default_rng(0)
CALLS = cases("""
    np.linalg.solve(a, a[0]); linalg.solve(a, s); np.linalg.inv(a); linalg.inv(s); np.linalg.det(a)
    linalg.det(s); np.linalg.slogdet(a)[1]

    np.linalg.cholesky(s); linalg.cholesky(s); linalg.cho_solve(linalg.cho_factor(s), a[0])
    linalg.solve_triangular(a, s[0], "T", True); linalg.solve(s, a[0], assume_a="pos")

    np.linalg.eigvalsh(a); np.abs(np.linalg.eigh(s)[1])
    linalg.eigh(s, eigvals_only=True, subset_by_index=[0, 0]); linalg.eigvalsh(s)

    np.r_[np.linalg.lstsq(a[:, 1:], a[:, 0])[:2]]; linalg.lstsq(a[1:], s[1:])[0]
    np.linalg.svdvals(a); np.linalg.pinv(a[1:]); linalg.norm(a)

    linalg.expm(a); linalg.expm(-20 * s) @ a[0]; linalg.expm(np.array([a, 0 * a]))
""")


@pytest.mark.parametrize("size, imaginary", [(2, 0), (3, 1j), (4, 0), (9, 0)])
@pytest.mark.parametrize("line", CALLS)
def test_calls(line, size, imaginary):
    first, second = np.random.default_rng(size).normal(size=(2, size, size))

    def matrices(p):
        a = first * p[0] + second * (p[1] + imaginary)
        return a, a @ np.conjugate(a.T) / size + np.eye(size) / 10

    texts = [f"(lambda a, s: {text})(*matrices(p))" for text in line.split(";")]
    backends = ["native", "xla"][: 1 + (size == 3)]
    points = [[0.7, 1.3], [-1.1, 0.4]]
    compare(together(texts, matrices=matrices), points, 1e-11, 1e-6, 1e-5, backends=backends)


def test_singular_indefinite_and_degenerate_matrices():
    def function(a):
        return jnp.linalg.solve(a, a[0] + 1), jnp.linalg.cholesky(a), jnp.linalg.eigvalsh(a)

    matrices = np.array([np.ones((3, 3)), np.eye(3), np.zeros((3, 3)), 1e200 * np.eye(3)[::-1]])
    solved, roots, values = run(function, matrices)
    assert np.isfinite(solved).all(axis=1).tolist() == [False, True, False, True]
    assert np.isfinite(roots).all(axis=(1, 2)).tolist() == [False, True, False, False]
    assert_allclose(values, np.linalg.eigvalsh(matrices), 1e-14, 1e-15)


def test_exponentials_of_tiny_and_huge_matrices():
    rates = np.array([[-1, 0, 0], [1, -1e-3, 0], [0, 1e-3, 0]])
    matrices = np.array([rates * t for t in (0, 1e-9, 1, 1e3, 1e6)])
    assert_allclose(run(exponential.expm, matrices)[0], linalg.expm(matrices), 1e-9, 1e-15)
    assert np.isnan(run(exponential.expm, np.array([rates * np.nan, rates * 1e40]))[0]).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_jaxs_own_functions(dtype):
    def function(a):
        factors, pivots, order = lax.linalg.lu(a[:, :3])
        again = lax.linalg.lu_pivots_to_permutation(pivots, 4)
        right = lax.linalg.triangular_solve(a + 9 * jnp.eye(4, dtype=dtype), a, transpose_a=True)
        both = jnp.stack([a @ a.T + jnp.eye(4, dtype=dtype), a + a.T])
        least = jnp.linalg.lstsq(a[:, :2], a[:, 3])[0]
        return (
            factors,
            pivots,
            order,
            again,
            right,
            jnp.linalg.eigvalsh(both),
            least,
            jax.scipy.linalg.expm(a),
        )

    check(function, RANDOM.normal(size=(5, 4, 4)).astype(dtype), ulps=256, scale=4)


def test_products_in_blocks_that_overlap_and_in_pieces():
    def function(a):
        pairs = a[:36, :256].reshape(2, 18, -1)
        single = (a[:17, :n] @ a[17:, :n].T for n in (16, 128, 129, 300))
        return *single, a[17:] @ a[:17].T, pairs @ pairs[::-1].mT

    a = RANDOM.normal(size=(5, 39, 400))
    for found, expected in zip(run(function, a), zip(*map(function, a))):
        assert_allclose(found, expected, 0, 1e-12)


def test_errors_of_a_model_whose_eigenvalues_meet():
    ring = 2 * np.eye(5) - np.roll(np.eye(5), 1, 0) - np.roll(np.eye(5), -1, 0)

    def survival(t, rate, size):
        values, vectors = np.linalg.eigh(rate * ring)
        return size * vectors[0] ** 2 @ np.exp(-np.outer(values, t))

    t = np.linspace(0, 3, 12)
    curves = survival(t, 1, 2) + RANDOM.normal(0, 0.01, (6, 12))
    fit = jl.curve_fit(survival, t, curves, [1.2, 1.8], backend="native")
    expected = [np.diag(optimize.curve_fit(survival, t, y, [1, 2])[1]) ** 0.5 for y in curves]
    assert_allclose(fit.stderr["rate"], np.array(expected)[:, 0], 1e-3)


def test_distances_between_points():
    calls = [
        "distance.pdist(p.reshape(3, 2))",
        "distance.pdist(p.reshape(2, 3), 'sqeuclidean')",
        "distance.cdist(p.reshape(3, 2), p.reshape(3, 2))",
        "distance.cdist(p[None, :3], [[0, 0, 1]], 'cityblock')",
        "distance.squareform(distance.pdist(p.reshape(3, 2), metric='chebyshev'))",
    ]
    compare(together(calls, distance=distance), [0.1, 0.5, 1.7, -0.3, 0.9, 2.6])
