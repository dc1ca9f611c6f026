"""Run by `test_devices`, in a process of its own, since devices are counted at the start."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.intake import stacks
from tests.cases import compile_quickly

compile_quickly()
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
T, TRUTH = np.linspace(0, 4, 12), np.c_[np.linspace(1, 3, 64), np.linspace(2, 1, 64)]
Y = TRUTH[:, :1] * np.exp(-T / TRUTH[:, 1:])
DEVICES, MESH = jax.devices(), jax.make_mesh((4,), ("k",), (AxisType.Auto,))


def fit(y, **options):
    return jl.curve_fit(lambda t, a, tau: a * jnp.exp(-t / tau), T, y, [2, 1.5], **options)


def placement():
    gappy = Y.copy()
    gappy[5, 2] = np.nan
    for place in (DEVICES[2], NamedSharding(MESH, P("k"))):
        y = jax.device_put(gappy, place)
        for backend in ("auto", "xla"):
            with jax.transfer_guard("disallow"):
                found = fit(y, backend=backend)
            assert found.x.sharding.is_equivalent_to(y.sharding, 2), found.x.sharding
            assert_allclose(found.x, TRUTH, 1e-8)
            assert found.r_squared.min() > 0.999
    y = jax.device_put(Y, place)
    read, stacks.OnDevice.__getitem__ = stacks.OnDevice.__getitem__, None  # nothing is fetched
    found = jl.minimize_batch(lambda x, y: jnp.sum((x - y) ** 2), y * 0, y, backend="xla")
    stacks.OnDevice.__getitem__ = read
    assert found.x.sharding.is_equivalent_to(y.sharding, 2)
    assert_allclose(found.x, Y)
    with jax.default_device(DEVICES[3]):
        assert fit(jnp.asarray(Y), backend="xla").x.devices() == {DEVICES[3]}
    jax.config.update("jax_transfer_guard", "disallow")  # for all threads
    assert_allclose(fit(Y, backend="xla").x, TRUTH, 1e-8)
    jax.config.update("jax_transfer_guard", "allow")


def transformations():
    def answers(y, backend="auto"):
        return jax.vmap(lambda y: fit(y, backend=backend).x)(y)

    assert_allclose(jax.pmap(answers)(Y.reshape(4, 16, -1)).reshape(-1, 2), TRUTH, 1e-8)
    mapped = jax.shard_map(answers, mesh=MESH, in_specs=P("k"), out_specs=P("k"))
    y = jax.device_put(Y, NamedSharding(MESH, P("k")))
    assert_allclose(jax.jit(mapped)(y), TRUTH, 1e-8)
    # Scaling the data scales the amplitudes.
    slope = jax.jit(jax.grad(lambda factor: mapped(y * factor)[:, 0].sum()))(1.0)
    assert_allclose(slope, TRUTH[:, 0].sum(), 1e-7)
    assert_allclose(jax.jit(answers, static_argnums=1)(y, "xla"), TRUTH, 1e-8)
    with jax.set_mesh(jax.make_mesh((4,), ("k",), (AxisType.Explicit,))):
        assert_allclose(jax.jit(answers)(jax.device_put(Y, P("k"))), TRUTH, 1e-8)


globals()[sys.argv[1]]()
