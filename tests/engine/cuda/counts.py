"""What can be counted without a card: `python -m tests.engine.cuda.counts`."""

import functools
import re

import jax
import pytest
from jax.experimental import topologies

from benchmarks.gpu.cases import workload
from benchmarks.workloads import WORKLOADS
from jaxopt_lite.engine import backends
from jaxopt_lite.engine.cuda import launch
from jaxopt_lite.engine.xla.backend import inline
from tests.engine.cuda import assembling, emulation

ROWS = 1 << 18
AN_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 85100068864  memory_bandwidth: 2039040000000
}
"""


def compiled_for(name):
    with pytest.MonkeyPatch.context() as patch:
        emulation.install(patch)
        backends._cache.clear()
        workload(WORKLOADS[name](4), "cuda")
    return next(code for code in backends._cache.values() if code._cuda_program)


def _for_a_card(function, stages):
    """The text of what XLA's own CUDA compiler makes of it."""
    (card,) = topologies.get_topology_desc(
        "", "cuda", target_config=AN_A100, topology="1x1x1"
    ).devices
    there = jax.sharding.SingleDeviceSharding(card)
    data = [
        jax.ShapeDtypeStruct((ROWS,) * own + a.shape, a.dtype, sharding=there)
        for a, own in zip(stages.start.in_avals, stages.batched)
    ]
    return jax.jit(function).lower(data).compile({"xla_gpu_autotune_level": 0}).as_text()


def launch_for_a_card(code):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "jax", jax)
        return _for_a_card(lambda data: code.cuda_program().solve(data, [ROWS]), code.stages)


def kernels_in_a_step(code):
    lanes = functools.partial(inline, code.stages, count=ROWS, is_remote=True)
    text = _for_a_card(lanes, code.stages)
    bodies = dict(re.findall(r"^%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    step = max((bodies[name] for name in re.findall(r"body=%([\w.\-]+)", text)), key=len)
    return len(re.findall(r" (?:fusion|copy|custom-call)\(", step))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    print("| workload | registers | stack, bytes | spills, bytes | XLA's kernels in a step |")
    print("|---" * 5 + "|")
    for name in WORKLOADS:
        code = compiled_for(name)
        each = [assembling.resources(k.ptx, "sm_90") for k in code.cuda_program().kernels]
        stack, spills, registers = (", ".join(map(str, column)) for column in zip(*each))
        print(f"| {name} | {registers} | {stack} | {spills} | {kernels_in_a_step(code)} |")
