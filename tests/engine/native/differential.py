"""Run one JAX function natively and in XLA, on rows of inputs."""

import ctypes
import dataclasses

import jax
import numpy as np

from jaxopt_lite.engine.backends import Compiled
from jaxopt_lite.engine.program import Once, Rows, Signature

NATIVE = "native"  # the back end that runs the native rules


@dataclasses.dataclass(frozen=True)
class Plain(Once):
    function: object

    def compute(self, data):
        return jax.tree.leaves(self.function(*data[1:]))


def compile_plain(function, arrays, shared=()):
    leaves = [a if k in shared else Rows(a, a.dtype) for k, a in enumerate(arrays)]
    leaves, structure = jax.tree.flatten((np.zeros(()), *leaves))
    return Compiled(Signature.of(Plain(function), structure, leaves))


def run(function, *arrays, shared=(), backend="native"):
    """The outputs for each row; the arrays at the positions `shared` have no rows."""
    with jax.enable_x64(True):
        code = compile_plain(function, arrays, shared)
        count = next(len(a) for k, a in enumerate(arrays) if k not in shared)
        outputs = [np.empty((count, *a.shape), a.dtype) for a in code.stages.finish.out_avals]
        inputs = [np.require(a, None, "C") for a in (np.zeros(()), *arrays)]
        chosen = code.choose(NATIVE if backend == "native" else backend)[0]
        chosen.solve(inputs, outputs, count, ctypes.c_int32(0))
    return outputs


def reference(function, *arrays, shared=(), fused=True):
    """XLA's answer for one row at a time, so that no batching rule is involved."""
    count = next(len(a) for k, a in enumerate(arrays) if k not in shared)
    with jax.enable_x64(True):
        plain = lambda *row: jax.tree.leaves(function(*map(jax.numpy.asarray, row)))
        jitted = jax.jit(plain) if fused else plain
        rows = [
            jitted(*(a if k in shared else a[i] for k, a in enumerate(arrays)))
            for i in range(count)
        ]
    return [np.stack(column) for column in zip(*rows)]


def assert_same(found, expected, ulps=16, scale=0.0, label=""):
    """Integers exactly; floats to `ulps` of their size plus `scale`, with NaN and inf in place."""
    assert len(found) == len(expected)
    for k, (ours, theirs) in enumerate(zip(found, expected)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), f"{label} output {k}"
        if ours.dtype.kind == "f":
            limits = np.finfo(ours.dtype)
            tolerance = ulps * float(limits.eps)
            floor = tolerance * scale + 4 * float(limits.tiny)
            np.testing.assert_allclose(
                ours, theirs, tolerance, floor, err_msg=f"{label} output {k}"
            )
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=f"{label} output {k}")


def check(function, *arrays, shared=(), backend="native", **tolerances):
    found = run(function, *arrays, shared=shared, backend=backend)
    assert_same(found, reference(function, *arrays, shared=shared), **tolerances)
