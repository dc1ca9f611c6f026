"""A version that lacks a private part costs a warning and speed, and changes no value."""

import sys
import types
from concurrent.futures import ThreadPoolExecutor

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats
from scipy.special import cython_special

import jaxopt_lite as jl
from jaxopt_lite.batches import remote
from jaxopt_lite.host import private
from jaxopt_lite.host.jax_version import COMPOSITE, has_started_xla
from jaxopt_lite.host.resources import usable_cores
from jaxopt_lite.science.special import entries

T = np.linspace(0.1, 2, 11)


@pytest.fixture(autouse=True)
def _not_probed_yet(monkeypatch):
    monkeypatch.setattr(private, "_verdicts", {})
    monkeypatch.setenv("JAXOPT_LITE_CACHE", "off")


def recovered(model, **options):
    fit = jl.curve_fit(model, T, np.asarray(model(T, 0.7)), [0.6], **options)
    assert_allclose(fit.x, [0.7], rtol=1e-5)
    return fit.backend


def test_a_call_frame_with_another_member(monkeypatch, tmp_path):
    place = "xla/ffi/api/c_api.h"
    with open(f"{jax.ffi.include_dir()}/{place}") as real:
        header = real.read().replace("XLA_FFI_Args args;", "void* more; XLA_FFI_Args args;")
    (tmp_path / place).parent.mkdir(parents=True)
    (tmp_path / place).write_text(header)
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))

    def fit(y):
        return jl.curve_fit(lambda t, k: k * t**1.25, T, y, [1], sigma=np.sqrt, bounds=(0, 9))

    y = np.outer([2, 3], T**1.25) + 0.01 * np.cos(9 * T)
    with jax.enable_x64(), pytest.warns(UserWarning, match="XLA's call frame"):
        found = jax.jit(fit)(y)
        assert_allclose(found.x[:, 0], y.sum(axis=1) / np.sum(T**1.25), rtol=1e-9)


def test_a_composite_that_cannot_be_opened():
    composite = Primitive(COMPOSITE)
    composite.def_impl(lambda x: 2 * x)
    composite.def_abstract_eval(lambda x: x)
    mlir.register_lowering(composite, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    ad.defjvp(composite, lambda change, x: 2 * change)
    batching.defvectorized(composite)
    with pytest.warns(UserWarning, match="to_lojax"):
        assert recovered(lambda t, k: composite.bind(jnp.sin(k * t))) == "xla"


def test_an_interp1d_that_names_its_kind_otherwise(monkeypatch):
    make = interpolate.interp1d.__init__

    def renamed(self, *args, **options):
        make(self, *args, **options)
        self._kind = "linear"

    monkeypatch.setattr(interpolate.interp1d, "__init__", renamed)
    table = interpolate.interp1d(np.arange(5.0), np.arange(5.0) ** 3, "cubic")
    with pytest.warns(UserWarning, match="_kind and _spline"):
        assert recovered(lambda t, k: table(k * t)) == "python"


def test_special_functions_that_are_not_exported(monkeypatch):
    monkeypatch.delattr(cython_special, "__pyx_capi__")
    monkeypatch.setattr(entries, "_exported", entries._exported.__wrapped__)
    with pytest.warns(UserWarning, match="__pyx_capi__"):
        assert recovered(lambda t, k: special.struve(1.0, k * t)) == "python"
    assert recovered(lambda t, k: stats.skewnorm.cdf(t, k)) == "python"
    assert recovered(lambda t, k: jax.scipy.special.erfinv(k * t / 2)) == "xla"


def test_an_executor_that_does_not_tell_its_size():
    with ThreadPoolExecutor(77) as executor:
        assert remote.worker_count(executor) == 77
        private._verdicts.clear()
        del executor._max_workers
        with pytest.warns(UserWarning, match="_max_workers"):
            assert remote.worker_count(executor) == usable_cores()


def test_a_jax_that_does_not_tell_whether_it_has_started(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", types.SimpleNamespace())
    with pytest.warns(UserWarning, match="_backends"):
        assert has_started_xla()


def test_a_dask_array_that_does_not_tell_of_its_gaps():
    class Opaque(types.SimpleNamespace):
        __module__ = "dask.array"

        def __getitem__(self, rows):
            return whole[rows]

    counts = np.ma.masked_equal([[1, 2, 3, 99], [2, 4, 99, 8]], 99)
    whole = dask.array.from_array(counts, asarray=False)
    y = Opaque(shape=whole.shape, dtype=whole.dtype, ndim=2, __dask_graph__=None)
    with pytest.warns(UserWarning, match="_meta"):
        assert_allclose(jl.curve_fit(lambda t, k: k * t, [1, 2, 3, 4], y, [1]).x, [[1], [2]])
