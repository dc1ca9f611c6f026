"""A pytest plugin under which every native kernel is made for aarch64 Linux and run by qemu.

Python, JAX and so the answers to compare with stay on this machine. The object file is the one
that the package would load, but a cross compiler links it, to aarch64's C library.
"""

import shutil
import struct
import subprocess
import tempfile
import weakref
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest

from jaxopt_lite.engine.native import machine, runner

QEMU, GCC = "qemu-aarch64", "aarch64-linux-gnu-gcc"
INSTALL = (
    "On Debian or Ubuntu: apt-get install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
)
DRIVER = Path(__file__).with_name("driver.c")
# A kernel that never ends should fail its test.
SECONDS = 300

ran = set()


def output_of(command, given=b""):
    done = subprocess.run(command, input=given, capture_output=True, timeout=SECONDS)
    if done.returncode:
        raise RuntimeError(f"{command[0]} ended with {done.returncode}: {done.stderr.decode()}")
    return done.stdout


class Program:
    """Stands in for `MachineCode`."""

    def __init__(self, image, processor):
        folder = Path(tempfile.mkdtemp(prefix="aarch64-"))
        weakref.finalize(self, shutil.rmtree, folder)
        self.path, kernel = folder / "kernel", folder / "kernel.o"
        kernel.write_bytes(image)
        output_of([GCC, "-static", "-o", self.path, DRIVER, kernel, "-lm"])


def run_in_qemu(kernel, inputs, outputs, count, cancel):
    arrays = [*inputs, *outputs]
    given = [struct.pack("<4q", kernel.memory, count, len(inputs), len(arrays))]
    given += [struct.pack("<q", a.nbytes) + a.tobytes() for a in arrays]
    answer = output_of([QEMU, "-cpu", "max", kernel.code.path], b"".join(given))
    assert len(answer) == sum(a.nbytes for a in outputs)
    for a in outputs:
        a[...], answer = np.frombuffer(answer, a.dtype, a.size).reshape(a.shape), answer[a.nbytes :]
    ran.add(kernel.code.path)


def pytest_addoption(parser):
    parser.addoption("--cpu", default="neoverse-n1", help="LLVM's name of an aarch64 processor")


def pytest_configure(config):
    if missing := [tool for tool in (QEMU, GCC) if not shutil.which(tool)]:
        raise pytest.UsageError(f"{' and '.join(missing)} not found. {INSTALL}")
    if not Path(output_of([GCC, "-print-file-name=libm.a"]).decode().strip()).is_absolute():
        raise pytest.UsageError(f"The C library for aarch64 was not found. {INSTALL}")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = machine.Processor("aarch64-unknown-linux-gnu", config.getoption("cpu"), "+neon")
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    patch.setattr(machine, "host", lambda: arm)
    patch.setattr(machine, "MachineCode", Program)
    patch.setattr(runner.Kernel, "__call__", run_in_qemu)


def pytest_collection_modifyitems(config, items):
    def is_about_this_machine(item):
        options = item.callspec.params if hasattr(item, "callspec") else {}
        on_x86, in_xla = options.get("processor", "host") != "host", options.get("backend") == "xla"
        return on_x86 or in_xla or "xla_lanes" in item.name or "garbage_cycle" in item.name

    config.hook.pytest_deselected(items=[item for item in items if is_about_this_machine(item)])
    items[:] = [item for item in items if not is_about_this_machine(item)]


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"{len(ran)} aarch64 kernels ran under qemu")
