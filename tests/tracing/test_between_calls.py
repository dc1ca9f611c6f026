"""What one call leaves behind for the next."""

import gc
import os
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.engine import backends
from jaxopt_lite.engine.native import compiler, machine, runner
from tests.cases import TIMES, decay, decays, rosenbrock

TARGET = 2.0


def test_new_data_bounds_tolerances_and_lambdas_compile_nothing(compilations, backend):
    def solve(k):
        shift, stop = 0.5 + k, jl.Stop(xtol=10.0 ** -(8 + k), max_steps=50 + k)
        return jl.curve_fit(
            lambda t, a, tau: decay(t, a, tau) + shift,
            TIMES + 0 * k,
            decays(3 + k, k) + shift,
            bounds=(0, 9 + k),
            stop=stop,
            backend=backend,
        )

    solve(0)
    compilations.clear()
    assert_allclose(solve(1).x, np.tile([3, 2], (4, 1)), rtol=0.1)
    assert not compilations


def test_changed_globals_and_closures_are_seen(monkeypatch):
    offsets, picks = np.zeros(2), np.array([0, 1])

    def fun(x):
        inner = jax.lax.fori_loop(0, 2, lambda _, total: total + TARGET, 0.0)
        return jnp.sum((x[picks] - offsets - TARGET - inner) ** 2)

    assert_allclose(jl.minimize(fun, [0, 0]).x, 6)
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    offsets[0], picks[:] = 1, [1, 0]
    assert_allclose(jl.minimize(fun, [0, 0]).x, [9, 10])


def test_a_changed_derivative_rule_is_seen():
    def gradient(factor):
        fun = jax.custom_jvp(lambda x: x * x)
        fun.defjvp(lambda x, dx: (fun(*x), factor * dx[0]))
        return jl.minimize(fun, 1.0, method="bfgs", stop=jl.Stop(max_steps=0)).grad

    assert [gradient(2.0), gradient(5.0)] == [2, 5]


def test_the_users_own_float32_jit_before_and_after(backend):
    target = np.array([0.1, 0.2, 1 / 3])

    def fun(x):
        return jnp.sum((x - target) ** 2)

    before = jax.jit(fun)
    assert before(jnp.zeros(3)).dtype == np.float32
    assert_allclose(jl.minimize(fun, np.zeros(3), backend=backend).x, target, rtol=1e-14)
    for function in (before, jax.jit(lambda x: fun(x))):
        assert_allclose(function(jnp.zeros(3)), target @ target, rtol=1e-6)


def test_four_threads_at_once():
    def solve(k):
        return jl.minimize_batch(
            lambda x: jnp.sum((x - k) ** (2 + k % 2 * 2) + (x - k) ** 2),
            np.zeros((500, k), "f4" if k == 2 else "f8"),
        ).x

    with ThreadPoolExecutor(4) as pool:
        for k, x in enumerate(pool.map(solve, range(1, 5)), 1):
            assert_allclose(x, k, rtol=1e-5)


def test_ctrl_c_ends_a_kernel_that_would_never_end(monkeypatch):
    entered, left, run = [], threading.Semaphore(0), runner.Kernel.__call__

    def fun(x, turns):
        return rosenbrock(x) + jax.lax.while_loop(lambda k: k < turns, lambda k: k + 1, 0 * turns)

    def solve(turns):
        return jl.minimize_batch(fun, np.zeros((64, 2)), np.full(64, turns), backend="native")

    solve(1)
    monkeypatch.setattr(
        runner.Kernel, "__call__", lambda *args: (entered.append(0), run(*args), left.release())
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        solve(2**62)
    assert entered and all(left.acquire(timeout=60) for _ in entered)
    assert solve(1).success.all()


def test_old_programs_are_freed(monkeypatch):
    made, build = [], machine.MachineCode
    monkeypatch.setattr(
        machine,
        "MachineCode",
        lambda *args: (code := build(*args), made.append(weakref.ref(code)))[0],
    )
    monkeypatch.setattr(backends, "_CACHED_PROGRAMS", 2)
    backends._cache.clear()
    for power in range(2, 8):
        jl.minimize_scalar(lambda x, power=power: jnp.abs(x - 1) ** power)
    gc.collect()
    assert len(made) >= 6 and sum(code() is not None for code in made) == 2


def test_what_cannot_be_lowered_runs_in_xla_and_says_why():
    def fun(x):
        return jnp.linalg.qr(x[:, None] - 1, "r")[0, 0] ** 2

    found = jl.minimize(fun, [0, 3], method="nelder-mead")
    assert found.success and found.backend == "xla" and "qr" in found.backend_reason
    with pytest.raises(ValueError, match="qr"):
        jl.minimize(fun, [0, 3], method="nelder-mead", backend="native")


def test_a_program_too_large_to_unroll_is_not_even_lowered(monkeypatch):
    @jax.jit
    def stride(y):
        for _ in range(30):
            y = y + 1e-4 * jnp.sin(y)
        return y

    def fun(x):
        for _ in range(30):
            x = stride(x)
        return jnp.sum(x**2)

    monkeypatch.setattr(compiler, "Lowered", lambda *_: pytest.fail("it was lowered"))
    with pytest.raises(ValueError, match="too large"):
        jl.minimize(fun, np.ones(4), method="nelder-mead", backend="native")


def test_without_a_usable_llvm_auto_means_xla(monkeypatch):
    def refuse():
        raise OSError("no executable memory")

    monkeypatch.setattr(machine.llvm, "check_jit_execution", refuse)
    monkeypatch.setattr(machine, "host", machine.host.__wrapped__)
    found = jl.minimize_scalar(lambda x: jnp.cosh(x - 1) ** 7)
    assert found.backend == "xla" and "no executable memory" in found.backend_reason
    assert found.x == pytest.approx(1)
