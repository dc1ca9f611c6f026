"""Windows code, run on another system. A mistake crashes it, so each check is a process.

`python -m tests.engine.native.windows CHECK` runs one. Only the entry of a kernel is changed, to
the System V convention, so the code must not call this system's C library.
"""

import ctypes
import mmap
import sys

import llvmlite.binding as llvm
import numpy as np
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.engine.native import entry, machine
from jaxopt_lite.engine.native.assembler import Module
from jaxopt_lite.engine.native.stack import probe_attribute
from tests.cases import compile_quickly
from tests.engine.native.conftest import OLDER
from tests.engine.native.peaks import X, assert_fits_agree_with_scipy, gaussian, numpy_gaussian

WINDOWS = machine.Processor("x86_64-pc-windows-msvc-elf", *OLDER["avx2"])
PAGE = 4096

compiled = []


def object_file(text, processor, original=machine.object_file):
    compiled.append(text.replace("define void @run(", "define x86_64_sysvcc void @run("))
    return original(compiled[-1], processor)


def calls_the_probe(text):
    module = llvm.parse_assembly(text)
    module.triple = WINDOWS.triple
    return "$probe_stack" in WINDOWS.target_machine().emit_assembly(module)


def fit_two_peaks(backend):
    """Its frame is larger than that of one peak, which is only just over a page."""

    def model(x, a, b, c, d, e, f):
        return gaussian(x, a, b, c, 0) + gaussian(x, d, e, f, 0)

    y = numpy_gaussian(X, 3, -1.5, 0.8, 0) + numpy_gaussian(X, 2, 1.5, 0.6, 0)
    fit = jl.curve_fit(model, X, y, [2, -1, 1, 1, 1, 1], backend=backend)
    assert_allclose(fit.x, [3, -1.5, 0.8, 2, 1.5, 0.6], rtol=1e-6)
    return fit


def fits():
    assert_fits_agree_with_scipy("f8")
    fit_two_peaks("native")
    assert calls_the_probe(compiled[-1])


def missing_probe():
    """The attribute that suits other systems names a function here, which no IR declares."""
    entry.probe_attribute = lambda module, processor: '"probe-stack"="inline-asm"'
    fit = fit_two_peaks("auto")
    assert fit.backend == "xla" and "'inline-asm'" in fit.backend_reason


def pages():
    """A frame is made on a fresh stack, and the system is asked which pages were touched."""
    total = 32
    for size in (PAGE + 100, 5 * PAGE, 17 * PAGE + 2000):
        module = Module()
        attribute = probe_attribute(module, WINDOWS)
        text = f"""{module.text()}
            define void @framed() noinline nounwind {attribute} {{
              %frame = alloca [{size} x i8]
              store volatile i8 1, ptr %frame
              ret void
            }}
            define void @run(ptr %top, ptr %arrays, i64 %count, ptr %cancel) {{
              %own = call ptr @llvm.stacksave()
              call void @llvm.stackrestore(ptr %top)
              call void @framed()
              call void @llvm.stackrestore(ptr %own)
              ret void
            }}"""
        stack = mmap.mmap(-1, total * PAGE)
        bottom = np.frombuffer(stack, np.uint8).ctypes.data
        code = machine.MachineCode(object_file(text, WINDOWS), WINDOWS)
        code.run(bottom + total * PAGE - 256, None, 0, None)
        states = (ctypes.c_uint8 * total)()
        span = ctypes.c_void_p(bottom), ctypes.c_size_t(total * PAGE)
        assert ctypes.CDLL(None).mincore(*span, states) == 0
        spanned = size // PAGE + 1
        assert [state & 1 for state in states] == [0] * (total - spanned) + [1] * spanned


if __name__ == "__main__":
    compile_quickly()
    machine.host()  # it starts LLVM
    machine.host, machine.object_file = lambda: WINDOWS, object_file
    {check.__name__: check for check in (fits, missing_probe, pages)}[sys.argv[1]]()
