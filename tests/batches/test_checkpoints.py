import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_lite as jl
from jaxopt_lite.batches import chunks
from jaxopt_lite.batches.identity import described
from tests.batches.calls import CALLS, CURVES, assert_identical, fit, search
from tests.cases import TIMES, decay


def files(folder, pattern="*"):
    return {p.name: (p.stat().st_mtime_ns, p.read_bytes()) for p in folder.glob(pattern)}


@pytest.fixture
def solved(monkeypatch):
    """The first rows of the chunks that are solved, and not read, under a checkpoint."""
    seen, write = [], chunks.Checkpoint.write
    monkeypatch.setattr(
        chunks.Checkpoint, "write", lambda *args: seen.append(args[1].start) or write(*args)
    )
    return seen


@pytest.mark.parametrize("name", CALLS)
def test_a_second_run_does_only_what_is_missing(name, tmp_path, solved):
    expected = CALLS[name]()
    assert_identical(CALLS[name](checkpoint=tmp_path), expected)
    assert len(solved) > 2
    sorted(tmp_path.glob("chunk-*"))[1].unlink()
    solved.clear()
    assert_identical(CALLS[name](checkpoint=str(tmp_path), threads=1), expected)
    assert len(solved) == 1
    assert_identical(jl.load(tmp_path), expected)


def test_torn_corrupt_and_misplaced_chunks_are_redone(tmp_path, solved):
    expected = fit(checkpoint=tmp_path)
    paths = sorted(tmp_path.glob("chunk-*"))
    for places in np.random.default_rng(0).random((3, len(paths))):
        for path, place in zip(paths, places):
            content = bytearray(path.read_bytes())
            content[int(place * len(content))] ^= 0x10
            path.write_bytes(content)
        assert_identical(fit(checkpoint=tmp_path), expected)
    expected = fit(checkpoint=(folder := tmp_path / "second"))
    paths = sorted(folder.glob("chunk-*"))
    paths[1].write_bytes(paths[1].read_bytes()[:-30])
    paths[2].write_bytes(b"")
    shutil.copy(paths[4], paths[3])
    with pytest.raises(ValueError, match="not finished"):
        jl.load(folder)
    solved.clear()
    assert_identical(fit(checkpoint=folder), expected)
    assert sorted(solved) == [int(path.name.split("-")[1]) for path in paths[1:4]]


def test_another_call_is_refused_by_name_and_changes_nothing(tmp_path):
    fit(checkpoint=tmp_path)
    max(tmp_path.glob("chunk-*")).unlink()
    before, other = files(tmp_path), CURVES.copy()
    other[-1, -1] += 1e-9
    for words, change in [
        ("ydata", {"ydata": other}),
        ("ydata", {"ydata": CURVES[:-1]}),
        ("precision", {"ydata": CURVES.astype("f4"), "xdata": TIMES.astype("f4")}),
        ("p0", {"p0": [2, 1]}),
        ("bounds", {"bounds": {"tau": (0, None)}}),
        ("sigma", {"sigma": 2.0}),
        ("loss", {"loss": "huber"}),
        ("xtol", {"stop": jl.Stop(xtol=1e-3)}),
        ("dogleg", {"method": "dogleg"}),
        ("function", {"model": lambda t, a, tau: decay(t, a, tau) + 1e-6}),
    ]:
        call = {"model": decay, "xdata": TIMES, "ydata": CURVES, **change}
        with pytest.raises(ValueError, match=words):
            jl.curve_fit(checkpoint=tmp_path, **call)
    with pytest.raises(ValueError, match="job"):
        search(checkpoint=tmp_path)
    assert files(tmp_path) == before


def test_the_same_values_by_other_arithmetic_are_the_same_function(tmp_path, solved):
    fit(checkpoint=tmp_path)
    solved.clear()
    fit(np.asfortranarray(CURVES), lambda t, a, tau: a / jnp.exp(t / tau), checkpoint=tmp_path)
    assert not solved


def test_a_function_that_differs_only_near_its_answers_is_refused(tmp_path):
    def solve(weight):
        fun = lambda x, a: (x - 10 * a) ** 2 + weight * jnp.maximum(x - 5, 0) ** 2
        jl.minimize_scalar_batch(fun, np.linspace(1, 2, 40), x0=1, checkpoint=tmp_path)

    solve(2.0)
    with pytest.raises(ValueError, match="saved answers"):
        solve(3.0)


@pytest.mark.parametrize(("loss", "dtype"), [("linear", "f4"), ("poisson", "f8"), ("huber", "f8")])
def test_a_perfect_fit_is_recognised_at_its_answers(loss, dtype, tmp_path, solved):
    exact = np.outer(np.geomspace(1, 1e6, 20), np.exp(-TIMES / 2)).astype(dtype)
    for _ in range(2):
        solved.clear()
        jl.curve_fit(decay, TIMES.astype(dtype), exact, loss=loss, checkpoint=tmp_path)
    assert not solved


def test_a_search_with_another_seed_is_refused(tmp_path):
    search(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        search(checkpoint=tmp_path, seed=1)


def test_optimizers_are_told_apart_by_their_settings():
    def of_adam(rate, steps):
        return json.dumps(described(optax.adam(optax.cosine_decay_schedule(rate, steps))))

    assert of_adam(0.1, 50) == of_adam(0.1, 50)
    assert of_adam(0.2, 50) != of_adam(0.1, 50) != of_adam(0.1, 60)
    assert described(optax.sgd(lambda k: 0.1 / (1 + k))) != described(
        optax.sgd(lambda k: 0.1 / (2 + k))
    )
    assert described(jl.BFGS(search=jl.Wolfe(curvature=0.5))) != described(jl.BFGS())


def test_a_full_disk_loses_nothing_finished(tmp_path, monkeypatch):
    write = np.lib.format.write_array

    def write_until_full(*args, **options):
        if len(list(tmp_path.glob("chunk-*"))) >= 5:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*same call again"):
        patch.setattr(np.lib.format, "write_array", write_until_full)
        fit(checkpoint=tmp_path)
    kept = files(tmp_path, "chunk-*")
    assert len(kept) >= 5
    assert_identical(fit(checkpoint=tmp_path), fit())
    assert kept.items() <= files(tmp_path).items()


def start(*arguments):
    command = [sys.executable, "-m", "tests.batches.calls", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


@pytest.mark.random
def test_killed_at_several_moments_and_then_run_twice_at_once(tmp_path):
    folder, kept = tmp_path / "checkpoint", {}
    for moment in [("renaming", 1), ("writing", 8), ("renaming", 4), ("renamed", 4)]:
        assert start(folder, tmp_path / "never", *moment).wait() == -signal.SIGKILL
        assert kept.items() <= files(folder).items()
        kept = files(folder, "chunk-*")
    assert 4 <= len(kept) < 20
    runs = [start(folder, tmp_path / name) for name in "ab"]
    assert [run.wait() for run in runs] == [0, 0]
    assert kept.items() <= files(folder).items()
    for name in "ab":
        assert_identical(jl.load(tmp_path / name), fit())


def test_results_too_large_for_memory_stay_on_disk(tmp_path, monkeypatch):
    expected = fit()
    monkeypatch.setattr(chunks, "machine_memory", lambda: 10_000)
    found = fit(checkpoint=tmp_path)
    assert_identical(found, expected)
    assert not found.x.flags.writeable and isinstance(jl.load(tmp_path).x, np.memmap)
    monkeypatch.setattr(chunks, "_UNCUT_BYTES", 0)
    with pytest.raises(ValueError, match="checkpoint="):
        fit()


def test_what_cannot_be_checkpointed_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match=r"checkpoint=.*shared="):
        fit(shared=["tau"], checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"checkpoint=.*jit"):
        jax.jit(lambda y: fit(y, checkpoint=tmp_path).x)(CURVES)
    assert not files(tmp_path)
    (tmp_path / "manifest.json").write_text('{"format": "jaxopt-lite checkpoint", "version": 99}')
    with pytest.raises(ValueError, match="Upgrade"):
        fit(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        fit(checkpoint=tmp_path / "manifest.json")
