"""A pytest plugin under which the tests of native rules test CUDA kernels instead.

They run on a card if JAX has one, and else in emulation. The answers to compare with are the CPU's.
"""

import jax
import pytest

from tests.engine.cuda import assembling, emulation


def pytest_configure(config):
    from tests.cases import compile_quickly
    from tests.engine.native import differential

    compile_quickly()
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    patch.setattr(differential, "NATIVE", "cuda")
    if jax.default_backend() == "cpu":
        emulation.install(patch)
    jax.config.update("jax_default_device", jax.devices("cpu")[0])


@pytest.fixture(autouse=True)
def each_kernel_assembles():
    emulation.launched.clear()
    yield
    for ptx in emulation.launched:
        for card in assembling.CARDS:
            assembling.resources(ptx, card)


def pytest_collection_modifyitems(config, items):
    def is_about_a_cpu(item):
        options = item.callspec.params if hasattr(item, "callspec") else {}
        on_x86, in_xla = options.get("processor", "host") != "host", options.get("backend") == "xla"
        words = "xla_lanes", "garbage_cycle", "vectors_along_its_axis"
        return on_x86 or in_xla or any(word in item.name for word in words)

    config.hook.pytest_deselected(items=[item for item in items if is_about_a_cpu(item)])
    items[:] = [item for item in items if not is_about_a_cpu(item)]
