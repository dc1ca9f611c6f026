import collections
import datetime
import pickle
import shutil
from pathlib import Path

import equinox
import h5py
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.batches.checkpoint import Checkpoint
from jaxopt_lite.results.encoding import decode_labels, decode_tree, encode_labels, encode_tree
from tests.batches.calls import CALLS, CURVES, assert_identical, fit
from tests.cases import TIMES, decay
from tests.saved import write
from tests.saved.unfinished import FITS, SEARCHES

VERSIONS = sorted(Path(__file__).parent.glob("version-*"))


def check_fit(found):
    assert found.success.all() and found.groups[7] == "007" and found.names == ("slope", "offset")
    assert_allclose(found.x, np.c_[np.arange(20), np.ones(20)], atol=1e-9)
    assert_allclose(found.at("007").stderr["slope"], (0.04 / 2 / 5) ** 0.5)


def check_likelihood(found):
    assert found.success.all() and found.names == ("mean[0]", "mean[1]", "spread")
    assert_allclose(found.params["mean"], np.c_[np.ones(20), np.arange(20)], atol=1e-7)
    assert_allclose(found.at("007").stderr["spread"], 0.1 / 8**0.5)
    assert_allclose(found.log_likelihood, 4 * np.log(10) - 2)


def check_result(found):
    assert_allclose(found.x["u"], 1)
    assert_allclose(found.x["v"], np.zeros((2, 2)), atol=1e-7)
    assert_allclose(found.multipliers[0], [2, 4], rtol=1e-6)
    assert found.at(1).history.fun[0] == 11


def check_minima(found):
    assert_allclose(np.sort(found.x.ravel()), [-1, 1])
    assert found.hits.sum() == found.n_starts == 16 and found.best.success
    assert list(found.kind) == ["minimum", "minimum"]


FILES = sorted(file for version in VERSIONS for file in version.glob("*.npz"))


@pytest.mark.parametrize("file", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_version_open_and_resume(file, tmp_path, monkeypatch):
    version, name = file.parent, file.stem
    check, folder = globals()[f"check_{name}"], shutil.copytree(version / name, tmp_path / name)
    check(jl.load(version / f"{name}.npz"))
    check(jl.load(folder))
    monkeypatch.setattr(Checkpoint, "write", lambda *_: pytest.fail("a chunk was solved again"))
    check(getattr(write, name)(checkpoint=folder))


def test_the_log_likelihood_of_a_curve_is_kept_since_version_3():
    old, new = (jl.load(version / "fit.npz") for version in VERSIONS[1:3])
    expected = -2 * np.log(2 * np.pi * np.e * 0.01)
    assert_allclose(new.log_likelihood, expected)
    assert_allclose(old.aic, 6 - 2 * expected)
    with pytest.raises(ValueError, match="fitted data"):
        _ = old.log_likelihood


@pytest.mark.parametrize("name", CALLS)
def test_what_is_saved_comes_back(name, tmp_path):
    found = CALLS[name]()
    found.save(tmp_path / "file")
    loaded = jl.load(tmp_path / "file")
    assert_identical(loaded, found)
    assert type(loaded) is type(found) and repr(loaded) == repr(found)
    if name == "least_squares":
        assert_array_equal(loaded.at(3).jac, found.jac[3])
    with np.load(tmp_path / "file", allow_pickle=False) as plain:
        field = "fun" if name == "multistart" else "status"
        assert_array_equal(plain[field], getattr(found, field))


def test_a_loaded_fit_keeps_its_statistics_and_takes_its_model(tmp_path):
    one = fit(CURVES[:20]).at(3)
    one.save(tmp_path / "fit.npz")
    loaded = jl.load(tmp_path / "fit.npz")
    assert (loaded.r_squared, loaded.aic, loaded.params) == (one.r_squared, one.aic, one.params)
    with pytest.raises(ValueError, match="model="):
        loaded.predict(TIMES)
    with pytest.raises(ValueError, match="order a, tau"):
        jl.load(tmp_path / "fit.npz", model=lambda t, tau, a: decay(t, a, tau))
    with pytest.raises(ValueError, match="fitted data"):
        loaded.intervals(method="profile")
    bands = (
        f.band(TIMES, kind="prediction") for f in (jl.load(tmp_path / "fit.npz", model=decay), one)
    )
    assert_array_equal(*bands)


def test_a_fit_is_saved_though_its_input_is_closed(tmp_path):
    with h5py.File(tmp_path / "curves.h5", "w") as file:
        found = fit(file.create_dataset("y", data=CURVES[:20]))
    with pytest.warns(UserWarning, match="Saving without"):
        found.save(tmp_path / "fit.npz")
    assert_identical(jl.load(tmp_path / "fit.npz"), found)


def test_any_pytree_keeps_its_leaves_in_order():
    point = collections.namedtuple("Point", "y x")(1, [2, (3, None)])
    tree = {1: point, 2: equinox.nn.Linear(2, 1, key=jax.random.key(0))}
    back = decode_tree(encode_tree(tree, lambda leaf: leaf), lambda leaf: leaf)
    assert back[1] == point and back[1].y == 1 and list(back[2]) == ["weight", "bias"]
    assert all(a is b for a, b in zip(*map(jax.tree.leaves, (tree, back)), strict=True))


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["007", "é"]),
        np.array(["2020-01-02T03"], "M8[ns]"),
        np.fromiter([1, "1", (2, "b"), datetime.date(2020, 1, 2), 0.1], object),
    ],
)
def test_labels_keep_their_types(labels):
    assert_array_equal(decode_labels(encode_labels(labels)), labels, strict=True)


def test_bad_files_are_named_and_a_failed_save_keeps_the_old_one(tmp_path, monkeypatch):
    path, found = tmp_path / "fit.npz", fit(CURVES[:20])
    found.save(path)
    content = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
        found.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == content
    path.write_bytes(content[:-100])
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    for bad in (path, tmp_path / "pickled.npz"):
        with pytest.raises(ValueError, match="damaged"):
            jl.load(bad)


def test_a_pickle_that_names_the_first_module_of_result_opens():
    found = jl.minimize(lambda x: (x[0] - 2) ** 2, [0.0])
    text = pickle.dumps(found, protocol=0)
    old = text.replace(b"jaxopt_lite.results.result", b"jaxopt_lite.core.result")
    assert old != text
    assert_allclose(pickle.loads(old).x, [2])


def test_a_checkpoint_of_version_1_takes_new_chunks(tmp_path):
    folder = shutil.copytree(VERSIONS[0] / "fit", tmp_path / "fit")
    max(folder.glob("chunk-*")).unlink()
    check_fit(write.fit(checkpoint=folder))
    check_fit(jl.load(folder))


UNFINISHED = sorted(folder for version in VERSIONS for folder in version.glob("unfinished/*"))


@pytest.mark.parametrize("kept", UNFINISHED, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_an_unfinished_checkpoint_resumes(kept, tmp_path):
    call, folder = (FITS | SEARCHES)[kept.name], shutil.copytree(kept, tmp_path / kept.name)
    (old,) = folder.glob("chunk-*")
    written = old.stat().st_mtime_ns
    resumed, fresh = call(checkpoint=folder), call()
    assert old.stat().st_mtime_ns == written and len(list(folder.glob("chunk-*"))) > 1
    rtol = 1e-3 if kept.name == "float32" else 1e-6
    for found in (resumed, jl.load(folder)):
        assert_allclose(found.x, fresh.x, rtol=rtol, atol=1e-6)
        if kept.name in FITS:
            assert_array_equal(found.success, fresh.success)
            assert_allclose(found.covariance, fresh.covariance, rtol=10 * rtol, atol=1e-12)
        else:
            assert_allclose(found.fun, fresh.fun, atol=1e-9)
