"""A GPU on the CPU: it takes XLA's launch as the package writes it, and runs its PTX."""

import ctypes
import functools
import re
import subprocess
import tempfile
import types
from concurrent import futures
from pathlib import Path

import jax
import numpy as np

from jaxopt_lite.batches.operation import lowering
from jaxopt_lite.engine.cuda import launch
from jaxopt_lite.host.callbacks import exact_callback
from tests.engine.cuda.translation import in_c

WARP, RACING_WARPS = 32, 3
FLAGS = "-O1 -w -fwrapv -fno-strict-aliasing -ffp-contract=off -march=native -shared -fPIC"
launched = {}  # the text of each kernel


@functools.cache
def loaded(ptx):
    with tempfile.TemporaryDirectory() as folder:
        text = Path(__file__).with_name("warp.h").read_text() + in_c(ptx)
        command = ["gcc", *FLAGS.split(), "-xc", "-", "-o", f"{folder}/kernel.so", "-lm"]
        subprocess.run(command, input=text.encode(), check=True)
        return ctypes.CDLL(f"{folder}/kernel.so")


def run(ptx, warps, shapes, aliases, *operands):
    inputs = [np.array(a, order="C") for a in operands]
    outputs = [np.empty(like.shape, like.dtype) for like in shapes]
    for output in outputs:
        output.reshape(-1).view("u1")[:] = 0xA5
    for source, target in aliases.items():
        outputs[target] = inputs[source]
    arrays = [*inputs, *outputs]
    regions = [(a.ctypes.data, a.nbytes, k >= len(inputs)) for k, a in enumerate(arrays)]
    regions = np.array(regions, np.uint64)
    parameters, kernel = regions[:, 0].copy(), loaded(ptx)
    pointers = [ctypes.c_void_p(a.ctypes.data) for a in (parameters, regions)]
    with futures.ThreadPoolExecutor(RACING_WARPS) as pool:
        faults = list(pool.map(lambda _: kernel.run_warp(*pointers, len(arrays)), range(warps)))
    assert not any(faults), "an access was out of range, misaligned, or a write to an input"
    return outputs


def ffi_call(target, shapes, *, input_output_aliases, legacy_backend_config, **options):
    """XLA would take any text, and any number of arguments."""
    config = dict(re.findall(r'(\w+) = "(.*?)"', legacy_backend_config))
    numbers = {k: int(v) for k, v in re.findall(r"(\w+_[xyz]) = (\d+)", legacy_backend_config)}
    ptx = re.sub(r"\\(..)", lambda found: chr(int(found[1], 16)), config["kernel_data"])
    assert f".entry {config['name']}(" in ptx and numbers["block_x"] % WARP == 0
    launched[ptx] = None
    warps = min(numbers["grid_x"] * numbers["block_x"] // WARP, RACING_WARPS)

    def call(*operands):
        assert len(re.findall(r"\.param .* run_param_", ptx)) == len(operands) + len(shapes)
        solve = functools.partial(run, ptx, warps, shapes, input_output_aliases)
        return exact_callback(solve, shapes, [jax.numpy.asarray(a) for a in operands])

    return call


def install(patch):
    """The CPU's devices then count as cards."""
    devices, goes, target = jax.local_devices, lowering._goes_to_a_gpu, lowering.lowering_target

    def as_if_for_cuda(*args):
        with patch.context() as within:
            within.setattr(
                lowering, "lowering_target", lambda c: target(c)._replace(platforms=("cuda",))
            )
            return goes(*args)

    def local_devices(*args, backend=None):
        return devices(*args, backend="cpu" if backend == "cuda" else backend)

    ffi = types.SimpleNamespace(ffi_call=ffi_call)
    patch.setattr(
        launch, "jax", types.SimpleNamespace(ffi=ffi, ShapeDtypeStruct=jax.ShapeDtypeStruct)
    )
    patch.setattr(jax, "local_devices", local_devices)
    patch.setattr(lowering, "_goes_to_a_gpu", as_if_for_cuda)
