import gc
import io
import os
import subprocess
import sys
import weakref
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopt_lite as jl
from jaxopt_lite.batches import chunks, progress
from jaxopt_lite.intake.stacks import Stack
from tests.batches.calls import CALLS, CURVES, assert_identical, fit
from tests.cases import TIMES, decay, rosenbrock


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_BYTES_FOR_EACH_THREAD", 2000)
    monkeypatch.setattr(chunks, "_UNCUT_BYTES", 0)


class OnDisk:
    """An array that can only be sliced, and remembers its largest read."""

    def __init__(self, array):
        self._array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        assert all(isinstance(entry, slice) for entry in index)
        self.most = max(self.most, self._array[index].size)
        return self._array[index].copy()


@pytest.mark.parametrize("name", CALLS)
def test_chunks_change_no_bit(name, request):
    expected = CALLS[name]()
    request.getfixturevalue("small_chunks")
    assert_identical(CALLS[name](), expected)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.data())
def test_a_stack_reads_what_a_reshape_gives(shape, data):
    array = np.arange(np.prod(shape)).reshape(shape)
    axis = data.draw(st.integers(0, len(shape) - 1))
    stack = Stack(OnDisk(array), [a for a in range(len(shape)) if a != axis], None)
    rows = np.moveaxis(array, axis, -1).reshape(-1, shape[axis])
    picks = np.array(data.draw(st.lists(st.integers(0, len(rows) - 1))), int)
    for which in (data.draw(st.slices(len(rows))), picks):
        np.testing.assert_array_equal(stack[which], rows[which], strict=True)


@pytest.mark.parametrize("store", ["zarr", "hdf5", "memmap", "masked"])
def test_an_image_stack_on_disk(store, tmp_path, small_chunks):
    frames = np.moveaxis(CURVES[:200].reshape(8, 25, -1), -1, 1)
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        np.save(tmp_path / "frames.npy", frames)
        stored = {
            "zarr": lambda: zarr.create_array(tmp_path / "z", data=frames, chunks=(3, 7, 11)),
            "hdf5": lambda: file.create_dataset("frames", data=frames, dtype=">f8"),
            "memmap": lambda: np.load(tmp_path / "frames.npy", "r"),
            "masked": lambda: np.ma.array(np.nan_to_num(frames), mask=np.isnan(frames)),
        }[store]()
        found, expected = fit(stored, axis=1), fit(frames.copy(), axis=1)
        assert_identical(found, expected)
        np.testing.assert_array_equal(found.r_squared, expected.r_squared)


def test_no_input_is_ever_read_whole(small_chunks):
    arrays = [np.tile(TIMES, (1000, 1)), CURVES, np.ones((1000, 2)), np.full(CURVES.shape, 0.1)]
    x, y, p0, sigma = stored = list(map(OnDisk, arrays))
    assert_identical(
        jl.curve_fit(decay, x, y, p0, sigma=sigma),
        jl.curve_fit(decay, *arrays[:3], sigma=arrays[3]),
    )
    found = jl.minimize_batch(lambda p, t: ((p - t[1:3]) ** 2).sum(), p0, x)
    np.testing.assert_allclose(found.x, arrays[0][:, 1:3])
    assert all(0 < source.most <= array.size / 4 for source, array in zip(stored, arrays))


ON_THREE_DEVICES = """
import jax, numpy as np, jaxopt_lite as jl
jax.config.update("jax_num_cpu_devices", 3)
meshes, shard_map = [], jax.shard_map
jax.shard_map = lambda f, **options: meshes.append(options["mesh"].size) or shard_map(f, **options)
for count in (2, 31, 100):
    targets = np.linspace(1, 50, count)
    fun = lambda x, a: np.exp(x) - a * x
    found = jl.minimize_scalar_batch(fun, targets, backend="xla", threads=4)
    assert found.success.all() and np.allclose(found.x, np.log(targets), atol=1e-6)
assert set(meshes) == {3}
"""


def test_several_devices_and_a_batch_that_does_not_divide():
    subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES], cwd=Path(__file__).parents[2], check=True
    )


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_progress_is_for_people_unless_asked_for(stream, wanted, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setitem(os.environ, "COLUMNS", "100")
    monkeypatch.setattr(sys, "stderr", stream())
    jl.minimize_batch(rosenbrock, [[0, 0], [np.nan, 0]], progress=wanted)
    text = sys.stderr.getvalue()
    assert all(part in text for part in ("2/2", "/s", "left", "1 failed")) if shown else not text
    assert not capsys.readouterr().out


@pytest.mark.parametrize(("stream", "shown"), [(Terminal, True), (io.StringIO, False)])
def test_a_person_is_told_of_compiling(stream, shown, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    jl.minimize(lambda x: x ** (4 + 2 * shown) - x, 1.0, method="nelder-mead")
    text = sys.stderr.getvalue()
    assert "compiling" in text and text.endswith(" \r") if shown else not text


def test_data_and_results_are_freed_without_the_collector(small_chunks, request):
    jl.curve_fit(decay, TIMES, CURVES)
    request.addfinalizer(gc.enable)
    gc.disable()
    y = CURVES.copy()
    status = jl.curve_fit(decay, TIMES, y).status
    kept = weakref.ref(y), weakref.ref(status if status.base is None else status.base)
    del y, status
    assert [reference() is None for reference in kept] == [True, True]
