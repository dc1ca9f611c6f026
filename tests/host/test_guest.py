"""The user's process stays as it was: its filters, caches, signals, buffers and files."""

import copy
import importlib
import os
import pickle
import stat
import subprocess
import sys
import warnings
from concurrent import futures
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.fitting.answers import fitted
from jaxopt_lite.host.muting import muted

T = np.linspace(0, 4, 20)
Y = np.outer([1, 2, 3], np.exp(-T)) + 0.01 * np.sin(9 * T)
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals, fork and modes")


def decay(t, a, k):
    return a * np.exp(-k * t)


def printed(script):
    command = [sys.executable, "-X", "faulthandler", Path(__file__).with_name(script)]
    return subprocess.check_output(command, text=True, timeout=200).split()


def test_muting_is_for_one_thread_and_leaves_the_filters():
    before, (first, second) = list(warnings.filters), (futures.ThreadPoolExecutor(1) for _ in "12")
    scopes = muted(), muted()
    first.submit(scopes[0].__enter__).result()
    second.submit(scopes[1].__enter__).result()
    first.submit(warnings.warn, "muted").result()
    with pytest.raises(UserWarning):  # as the tests' own filter makes it
        warnings.warn("shown", stacklevel=1)
    first.submit(scopes[0].__exit__, None, None, None).result()
    second.submit(scopes[1].__exit__, None, None, None).result()
    assert warnings.filters == before


def test_the_caches_of_jit_stay():
    traces, narrow = [], np.float32(T)
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1.0)
    assert jl.minimize(lambda x: jnp.sum((x - narrow[::2]) ** 2), 0.0).success
    own(1.0)
    assert len(traces) == 1


def test_a_live_jit_does_not_cost_a_constant_its_digits():
    data = np.array([0.1, 0.2, 0.4])
    own = jax.jit(lambda x: x * data)
    own(1.0)
    assert_allclose(jl.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).x, 0.7 / 3, rtol=1e-13)


@on_posix
def test_ctrl_c_ends_a_solve_under_jit():
    assert printed("interrupted.py") == ["ended"] * 3


@on_posix
def test_a_forked_worker_answers_or_advises_spawn():
    assert printed("forked.py") == ["3.0", "spawn", "spawn", "spawn"]


@pytest.mark.parametrize("send", [copy.deepcopy, lambda found: pickle.loads(pickle.dumps(found))])
def test_results_travel(send, tmp_path):
    fit = jl.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y, [1, 1])
    assert_array_equal(send(fit.at(1)).predict(T), fit.predict(T)[1])
    assert send(fit).at(1).intervals(method="profile") == fit.at(1).intervals(method="profile")
    found = jl.least_squares_batch(lambda p, y: decay(T, *p) - y, np.ones((3, 2)), (Y,))
    assert_array_equal(send(found).jac, found.jac)
    with h5py.File(tmp_path / "data.h5", "w") as file:  # which no pickle can hold
        on_disk = send(jl.curve_fit(decay, T, file.create_dataset("y", data=Y), [1, 1]))
        assert_allclose(on_disk.r_squared, fit.r_squared)
        assert_allclose(on_disk.predict(T), fit.predict(T))


def test_a_reused_buffer_changes_no_statistic(monkeypatch):
    t, frame = T.copy(), Y.copy()
    copied = jl.curve_fit(decay, t, frame, [1, 1])
    monkeypatch.setattr(fitted, "MOST_COPIED", 0)
    too_large = jl.curve_fit(decay, t, frame, [1, 1])
    frame[1] = frame[2]
    for ask in (lambda: too_large.r_squared, lambda: too_large.at(1).intervals(method="profile")):
        with pytest.raises(ValueError, match="have changed"):
            ask()
    t *= 2
    assert_allclose(copied.r_squared, 1 - copied.sse / (Y.var(axis=1) * len(T)))


@on_posix
def test_saving_keeps_modes_and_links(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit = jl.curve_fit(decay, T, Y, [1, 1])
    target, soft, hard, pipe = (tmp_path / name for name in ("target", "soft", "hard", "pipe"))
    target.touch(0o600)
    soft.symlink_to(target)
    fit.at(0).save("~/soft")
    assert soft.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert_array_equal(jl.load(target).x, fit.x[0])
    hard.hardlink_to(target)
    fit.at(1).save(hard)
    assert_array_equal(jl.load(target).x, fit.x[1])
    os.mkfifo(pipe)
    received = futures.ThreadPoolExecutor(1).submit(pipe.read_bytes)
    fit.save(pipe)
    target.write_bytes(received.result())
    assert_array_equal(jl.load(target).x, fit.x)


def test_a_model_that_is_edited_and_loaded_again_stays_native(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = "def model(t, a):\n    out = []\n    for s in t:\n        if s < a:\n"
    source += (
        "            out.append(s)\n        else:\n            out.append({})\n    return out\n"
    )
    for level, value in (("a", 2.1), ("a + 0.25", 2.35)):
        (tmp_path / "edited.py").write_text(source.format(level))
        importlib.invalidate_caches()
        model = importlib.reload(importlib.import_module("edited")).model
        fit = jl.curve_fit(model, T, np.where(T < 2.1, T, value), [2.0], backend="native")
        assert_allclose(fit.x, [2.1])
    del sys.modules["edited"]
