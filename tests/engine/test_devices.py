"""Where a batch runs, and in which sizes."""

import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.engine import backends
from jaxopt_lite.engine.xla.backend import XlaBackend
from jaxopt_lite.engine.xla.style import Style
from tests.cases import TIMES, decay, decays, rosenbrock


def output_of(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("part", ["placement", "transformations"])
@pytest.mark.random
def test_four_devices(part):
    output_of("-W", "error", "-m", "tests.engine.on_four_devices", part)


def test_an_accelerator_gets_four_sizes_whatever_the_host(compilations):
    jl.curve_fit(lambda t, a, tau: decay(t, a, tau) * 1.5, TIMES, decays(2), [3, 2], backend="xla")
    stages = backends.compiled(compilations[0]).stages
    card = XlaBackend(stages, [types.SimpleNamespace(platform="gpu")])
    counts = np.geomspace(1, 1e7, 200).astype(int)
    assert len({card.portion_size(n, threads) for n in counts for threads in (2, 64)}) == 4
    assert card.portion_size(10_000, 64) >= 10_000


def test_the_loop_of_an_accelerator_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(Style, "of", lambda stages, is_remote: Style(8, True))
    starts = np.random.default_rng(0).uniform(-2, 2, (21, 3))
    found = jl.minimize_batch(lambda x: rosenbrock(x) + 7, starts, method="bfgs", backend="xla")
    assert_allclose(found.x, 1, rtol=1e-5)
    y = 3 * np.exp(-TIMES / np.linspace(0.5, 9, 21)[:, None])
    fit = jl.curve_fit(lambda t, tau, a: decay(t, a, tau), TIMES, y, [1, 0.01], backend="xla")
    assert_allclose(fit.params["tau"], np.linspace(0.5, 9, 21))


def test_the_persistent_cache_of_jax_serves_a_second_process(tmp_path):
    script = f"""
import jax, jax.numpy as jnp, jaxopt_lite as jl
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
def solve(a):
    return jl.minimize(lambda x: (x - a) ** 2, 0.0, method="bfgs").x
print(round(float(jax.jit(solve)(3.0)), 3))
"""
    for _ in range(2):
        assert output_of("-c", script) == "3.0\n"
        assert len(list(tmp_path.glob("jit_solve-*-cache"))) == 1
