"""Code for hardware that the tests cannot run on."""

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.engine import backends
from jaxopt_lite.engine.native.compiler import generate
from jaxopt_lite.engine.native.machine import Processor
from jaxopt_lite.intake.method_names import CONSTRAINED, FITTERS
from jaxopt_lite.methods.named import MINIMIZERS
from jaxopt_lite.methods.scalar import SCALAR_METHODS
from tests.cases import TIMES, decay, decays, rosenbrock

CALLS = {
    **{
        name: lambda x, name=name: jl.minimize_batch(rosenbrock, x, method=name, bounds=jl.Box(0))
        for name in MINIMIZERS
    },
    **{
        f"fit {name}": lambda x, name=name: jl.curve_fit(
            lambda t, a, b: a * t + b, x[0], x, method=name
        )
        for name in FITTERS
    },
    **{
        f"scalar {name}": lambda x, name=name: jl.minimize_scalar_batch(
            jnp.cosh, x0=x[:, 0], method=name
        )
        for name in SCALAR_METHODS
    },
    **{
        name: lambda x, name=name: jl.minimize_batch(
            rosenbrock, x, method=name, constraints=jl.Constraint(jnp.sum, 1)
        )
        for name in CONSTRAINED
    },
}


@pytest.mark.random
@pytest.mark.parametrize("name", CALLS)
def test_every_method_lowers_for_cuda_without_the_host(name):
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            solve = jax.jit(lambda x: CALLS[name](x).x)
            text = jax.export.export(solve, platforms=["cuda"])(
                jax.ShapeDtypeStruct((64, 2), dtype)
            ).mlir_module()
        assert "stablehlo.while" in text and "callback" not in text and "outfeed" not in text


def test_code_is_generated_for_aarch64(compilations):
    jl.curve_fit(
        lambda t, a, tau: decay(t, a, tau) * jnp.cos(t / tau) + t**tau / 97, TIMES + 1, decays(2)
    )
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    with jax.enable_x64(True):
        module, _ = generate(backends.compiled(compilations[0]).stages, arm)
    parsed = llvm.parse_assembly(module.text())
    parsed.triple = arm.triple
    assert ".2d" in arm.target_machine().emit_assembly(parsed)
