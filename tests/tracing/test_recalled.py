"""A trace is recalled only while all that the function reads is unchanged."""

import functools
import types

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.tracing import remembered

X = np.linspace(1, 2, 5)
SOURCES = {
    "a global": ("c = 2.0\ndef f(x, a): return a * c * x", "c = 4.0"),
    "an array": ("c = np.array([2.0])\ndef f(x, a): return a * c[0] * x", "c[0] = 4"),
    "a dict": ("c = {'k': [2]}\ndef f(x, a): return a * c['k'][0] * x", "c['k'][0] = 4"),
    "a default": ("def f(x, a, *, c=2): return a * c * x", "f.__kwdefaults__['c'] = 4"),
    "a subroutine": ("def g(): return 2\ndef f(x, a): return a * g() * x", "def g(): return 4"),
    "an object": ("c = Space(k=2.0)\ndef f(x, a): return a * c.k * x", "c.k = 4.0"),
    "a class": ("class C: k = 2\ndef f(x, a): return a * C.k * x", "C.k = 4"),
    "a module": ("m = Module('m'); m.k = 2\ndef f(x, a): return a * m.k * x", "m.k = 4"),
    "an attribute": ("def f(x, a): return a * f.k * x\nf.k = 2", "f.k = 4"),
    "a partial": ("c = [2]\nf = partial(lambda c, x, a: a * c[0] * x, c)", "c[0] = 4"),
    "a cell": ("f = (lambda c: lambda x, a: a * c * x)(2)", "f.__closure__[0].cell_contents = 4"),
    "a builtin": ("def f(x, a): return a * abs(-2) * x", "def abs(v): return 4"),
}


@pytest.mark.parametrize(("source", "change"), SOURCES.values(), ids=SOURCES)
def test_a_change_is_seen(source, change):
    names = {"np": np, "partial": functools.partial, "__name__": "users"}
    names |= {"Space": types.SimpleNamespace, "Module": types.ModuleType}
    for statement, expected in ((source, 4), ("", 4), (change, 2)):
        exec(statement, names)
        fit = jl.curve_fit(names["f"], X, 8 * X, [1])
        assert_allclose(fit.x, [expected])
        assert fit.backend == "native"


def test_an_unchanged_function_is_traced_once(monkeypatch):
    traces, trace = [], remembered.trace_form
    monkeypatch.setattr(remembered, "trace_form", lambda *a: traces.append(1) or trace(*a))
    for k in (1, 2, 3):
        assert_allclose(jl.curve_fit(lambda x, b: np.sqrt(x) * b, k * X, (k * X) ** 0.5, [2]).x, 1)
        assert_allclose(jl.minimize(lambda x: np.cosh(x - 1.5), float(k)).x, 1.5)
        found = jl.minimize(lambda x, y, w: w * np.sum((x - y) ** 2), 0.0, (k * X, k / 2))
        assert_allclose(found.x, 1.5 * k)
    assert len(traces) == 3


def test_arguments_that_are_no_operands_are_seen():
    def f(x, kind, flag):
        return (x - {"a": 1, "b": 2}[kind] - 10 * (flag is True)) ** 2

    for kind, flag, expected in (("a", False, 1), ("b", False, 2), ("b", True, 12), ("b", 1, 2)):
        assert_allclose(jl.minimize(f, 0.0, (kind, flag)).x, expected)


def test_a_loop_in_jax_is_checked_once():
    calls = []

    def f(p):
        calls.append(isinstance(p, jax.core.Tracer))
        return lax.scan(lambda c, v: (c, (v - c) ** 2), p, np.asarray(X))[1].sum()

    for is_first in (True, False):
        calls.clear()
        assert_allclose(jl.minimize(f, 0.0).x, 1.5)
        assert all(calls) != is_first
