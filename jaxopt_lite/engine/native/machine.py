"""The processor that code is made for, and LLVM's just-in-time compiler."""

import ctypes
import functools
import weakref
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from .graph import UnsupportedError

_POINTER = ctypes.c_void_p
_ENTRY = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, ctypes.c_int64, _POINTER)


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or not self.is_x86

    @property
    def vector_bytes(self) -> int:
        """AVX-512, AVX and AVX2, or the 128 bits of SSE2 and NEON."""
        return 64 if self.has("avx512f") else 32 if self.has("avx") else 16

    def target_machine(self) -> Any:
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.name, features=self.features, opt=2, jit=True)


@functools.cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise UnsupportedError(f"this system does not let LLVM run code ({error})") from error
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems; the processor's name then decides
        features = ""
    # Making an engine also makes the symbols of this process, the C library's, visible to LLVM.
    processor = Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    llvm.create_mcjit_compiler(llvm.parse_assembly(""), processor.target_machine())
    return processor


def _close_in_reverse(resources: list[Any]) -> None:
    for resource in reversed(resources):
        resource.close()


class MachineCode:
    """A compiled module. Its code is freed with this object."""

    def __init__(self, text: str, processor: Processor) -> None:
        # A context of its own, since a context never frees the constants made in it.
        context = llvm.create_context()
        # The engine and the module must go before their context. The collector finalises a cycle
        # in any order, so they are held from outside it. At exit a thread may still run the code.
        resources = [context]
        weakref.finalize(self, _close_in_reverse, resources).atexit = False
        module = llvm.parse_assembly(text, context)
        resources.append(module)
        module.triple = processor.triple
        module.verify()
        engine = llvm.create_mcjit_compiler(module, processor.target_machine())
        resources.append(engine)
        engine.finalize_object()
        self.run = _ENTRY(engine.get_function_address("run"))
