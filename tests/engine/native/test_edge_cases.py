"""Corners of JAX's primitives, where a rule must agree with XLA or step aside."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxopt_lite.engine.native import machine
from tests.engine.native.differential import check, run

ROWS = np.array([[1.5, 2, 3, 4, -2], [1, -1, 2, 7, 3], [-1, -2, -3, 0.5, 6]])
LARGE = 1e9 * np.array([1, -1, 0, 0, 0])


@pytest.mark.parametrize(
    "product",
    [
        lambda v: lax.dot(v + LARGE, v / v, preferred_element_type="f4"),
        lambda v: lax.dot(v, v, preferred_element_type="i8"),
        lambda v: lax.dot(v / 3, v / 7, precision=lax.DotAlgorithmPreset.F32_F32_F32),
    ],
)
def test_products_that_round_in_their_own_way_are_left_to_xla(product):
    with pytest.raises(ValueError, match="no native form"):
        run(product, ROWS)
    check(product, ROWS, backend="xla", ulps=64)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_mixed_products_and_constant_starts_out_of_range(backend):
    def function(v):
        return [
            v.astype("f4") @ v.astype("i8"),
            lax.dot(v.astype("i1") * 15, v.astype("i1"), preferred_element_type="i4"),
            lax.dynamic_slice(v, (-7,), (2,)),
            lax.dynamic_slice(v, (9,), (2,)),
        ]

    check(function, ROWS, backend=backend)


def count_to(n):
    """It never ends if n is negative."""
    return lax.while_loop(lambda k: k != n, lambda k: k + 1, n * 0)


@jax.custom_vjp
def custom_count_to(n):
    return count_to(n)


custom_count_to.defvjp(lambda n: (count_to(n), None), lambda *_: (None,))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_loop_does_not_wait_for_lanes_that_never_reach_it(backend):
    def function(n, shared):
        guarded = [
            jax.checkpoint(count_to),
            custom_count_to,
            lambda n: lax.cond(shared < 0, count_to, jnp.negative, n),
        ]
        return [
            lax.while_loop(lambda k: k > 0, lambda k: count_to(k - 1), n),
            lax.cond(n > 9, lambda: count_to(shared), lambda: n),
            lax.cond(n > 0, lambda: count_to(-shared), lambda: n),
            *(lax.cond(n >= 0, loop, jnp.negative, n) for loop in guarded),
        ]

    check(function, np.array([3, 0, -2, 1]), np.array(-4), shared=(1,), backend=backend)


def test_code_in_a_garbage_cycle_is_freed_before_its_context(monkeypatch):
    text = "define void @run(ptr %a, ptr %b, i64 %c, ptr %d) {\n  ret void\n}"
    processor, freed = machine.host(), []
    gc.collect(1)
    for kind in (machine.llvm.ExecutionEngine, machine.llvm.ContextRef):

        def dispose(self, kind=kind, original=kind._dispose):
            freed.append(kind.__name__)
            original(self)

        monkeypatch.setattr(kind, "_dispose", dispose)
    cycle = [machine.MachineCode(machine.object_file(text, processor), processor)]
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert freed[-2:] == ["ExecutionEngine", "ContextRef"]
