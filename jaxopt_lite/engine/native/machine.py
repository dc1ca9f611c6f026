"""The processor that code is made for, and LLVM's just-in-time compiler."""

import ctypes
import functools
import weakref
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from .graph import UnsupportedError
from .symbols import FROM_SCIPY, external_symbols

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
    def is_windows(self) -> bool:
        return "-windows" in self.triple

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or not self.is_x86

    @property
    def vector_bytes(self) -> int:
        """AVX-512, AVX and AVX2, or the 128 bits of SSE2 and NEON."""
        return 64 if self.has("avx512f") else 32 if self.has("avx") else 16

    @property
    def registers(self) -> int:
        return 16 if self.is_x86 and not self.has("avx512f") else 32

    def target_machine(self, opt: int = 2) -> Any:
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(
            cpu=self.name, features=self.features, opt=opt, jit=True
        )


@functools.cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()  # for the stack probe on Windows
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


def object_file(text: str, processor: Processor, *, is_optimised: bool = True) -> bytes:
    """Compile LLVM assembly."""
    # A context of its own, since a context never frees the constants made in it.
    with (
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
        processor.target_machine(2 * is_optimised) as target,
    ):
        module.triple = target.triple  # on Windows llvmlite adds "-elf" to the processor's
        module.verify()
        image: bytes = target.emit_object(module)
    return image


def _check_symbols(image: bytes) -> None:
    """LLVM would link a missing symbol as address zero without a word, or end the process."""
    needed = external_symbols(image)
    for name in (name for name in needed if name.startswith(FROM_SCIPY)):
        from ...science.special.entries import address_of

        llvm.add_symbol(name, address_of(name.removeprefix(FROM_SCIPY)))
    if missing := [name for name in needed if not llvm.address_of_symbol(name)]:
        names = ", ".join(map(repr, missing))
        raise UnsupportedError(f"native code would call {names}, which this process does not have")


def _close_in_reverse(resources: list[Any]) -> None:
    for resource in reversed(resources):
        resource.close()


class MachineCode:
    """A compiled module. Its code is freed with this object."""

    def __init__(self, image: bytes, processor: Processor) -> None:
        _check_symbols(image)
        context = llvm.create_context()
        # The engine and the module must go before their context. The collector finalises a cycle
        # in any order, so they are held from outside it. At exit a thread may still run the code.
        resources = [context]
        weakref.finalize(self, _close_in_reverse, resources).atexit = False
        # The engine only links, but cannot be made without a module.
        module, target = llvm.parse_assembly("", context), processor.target_machine()
        resources.append(module)
        module.triple = target.triple
        engine = llvm.create_mcjit_compiler(module, target)
        resources.append(engine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(image))
        engine.finalize_object()
        self.address: int = engine.get_function_address("run")
        self.run = _ENTRY(self.address)
