"""The CUDA back end, with its PTX run on the CPU. `make test-cuda` has the rest."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import jaxopt_lite as jl
from jaxopt_lite.batches.operation import lowering, primitive
from jaxopt_lite.engine import backends
from jaxopt_lite.engine.cuda import backend, kernels
from tests.cases import TIGHT, TIMES, decay, decays, numpy_decay, rosenbrock
from tests.engine.cuda import emulation


@pytest.fixture
def card(monkeypatch):
    emulation.install(monkeypatch)
    monkeypatch.setattr(backends, "_cache", type(backends._cache)())


def test_without_a_gpu_the_error_says_what_is_missing(monkeypatch):
    def no_cards(backend=None):
        raise RuntimeError("Unknown backend cuda")

    monkeypatch.setattr(jax, "local_devices", no_cards)
    with pytest.raises(ValueError, match=r"needs a GPU.*(\[cuda\]|nvidia-smi)"):
        jl.minimize(rosenbrock, [0.0, 0], backend="cuda")


@pytest.mark.random
@pytest.mark.parametrize("way", ["host", "device", "jit", "vmap"])
def test_fits_agree_with_scipy_and_gaps_get_their_second_pass(card, way, monkeypatch):
    monkeypatch.setattr(backend, "_MOST_IN_PLACE", 100)
    y = decays(150)
    y[::7, 3], y[5] = np.nan, np.nan
    fit = lambda y: jl.curve_fit(decay, TIMES, y, [2, 1], backend="cuda")
    with jax.enable_x64(True):
        solve = {"jit": jax.jit(fit), "vmap": jax.vmap(fit)}.get(way, fit)
        found = solve(y if way == "host" else jnp.asarray(y))
        x, errors = np.asarray(found.x), np.asarray(found.stderr["tau"])
    assert found.backend == "cuda"
    assert_array_equal(np.flatnonzero(~np.asarray(found.success)), [5])
    for k in (0, 1, 77, 149):
        there = np.isfinite(y[k])
        best, spread = optimize.curve_fit(numpy_decay, TIMES[there], y[k, there], [2, 1], **TIGHT)
        assert_allclose(x[k], best, rtol=1e-6)
        assert_allclose(errors[k], spread[1, 1] ** 0.5, rtol=1e-4)


@pytest.mark.random
def test_racing_threads_solve_each_problem_and_its_bits_do_not_depend_on_which(card):
    starts = np.random.default_rng(0).uniform(-2, 2, (700, 2))
    solve = lambda x0: jl.minimize_batch(rosenbrock, x0, method="bfgs", backend="cuda")
    found = solve(starts)
    assert found.success.all()
    assert_allclose(found.x, 1, rtol=1e-5)
    assert_array_equal(solve(starts[:40:-1]).x, found.x[:40:-1])
    assert_array_equal(solve(starts[:1]).x, found.x[:1])


@pytest.mark.random
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_card_that_computes_otherwise_is_found_out(card, monkeypatch, transform):
    right = kernels.to_ptx
    monkeypatch.setattr(kernels, "to_ptx", lambda s: re.sub(r"sqrt\.rn", "abs", right(s)))
    solve = transform(lambda y: jl.curve_fit(decay, TIMES, y, [2, 1], backend="cuda").x)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="GPU and the CPU disagree"):
            np.asarray(solve(decays(9)))


@pytest.mark.random
@pytest.mark.parametrize("way", ["cuda", "auto"])
def test_the_verdict_is_given_under_jit(card, way):
    def solve(starts):
        return jl.minimize_batch(lambda x: x**3 * (x - 4), starts, method="bfgs", backend=way)

    starts = np.array([-1.0, -1e-3, 2.0, 5.0])  # from the first two it meets the inflection at 0
    mlir.register_lowering(primitive.ROWS, lowering.lower_for_any, platform="cpu")
    try:
        with jax.enable_x64(True):
            found = jax.jit(solve)(starts)
    finally:
        mlir.register_lowering(primitive.ROWS, lowering.lower_for_cpu, platform="cpu")
    assert found.backend == {"auto": "xla"}.get(way, way)
    assert_allclose(found.x, 3, rtol=1e-8)


@pytest.mark.random
def test_a_function_that_fades_into_subnormals_has_no_minimum(card, monkeypatch):
    monkeypatch.setattr(kernels, "_THREAD", kernels._THREAD._replace(flushes=False))  # as in XLA
    fades, starts = lambda x: jnp.exp(-x[0]) + x[1] ** 2, np.float32([[0, 0], [0.5, 1]])
    assert_array_equal(jl.minimize_batch(fades, starts, backend="cuda").status, jl.Status.RUNS_OFF)


@pytest.mark.random
def test_shared_parameters_of_data_on_the_card(card):
    y = numpy_decay(TIMES, np.c_[1.0:5], 2)
    with jax.enable_x64():
        fit = jl.curve_fit(decay, TIMES, jnp.asarray(y), [1, 1], shared=["tau"], backend="cuda")
    assert_allclose(fit.params["tau"], 2)


@pytest.mark.random
def test_what_a_kernel_cannot_take_is_refused_by_name(card):
    with pytest.raises(ValueError, match=r"cuda.*scipy\.special\.airy is C code"):
        jl.minimize(lambda x: special.airy(x[0])[0], [-3.0], method="nelder-mead", backend="cuda")
    with pytest.raises(ValueError, match=r"cuda.* KB of stack"):
        jl.minimize(rosenbrock, np.zeros(60), method="bfgs", backend="cuda")
    with pytest.raises(ValueError, match=r"cuda.*exported"):
        solve = jax.jit(lambda x: jl.minimize(rosenbrock, x, backend="cuda").x)
        jax.export.export(solve, platforms=["cuda"])(jnp.zeros(2))
