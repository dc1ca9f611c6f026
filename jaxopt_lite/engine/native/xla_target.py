"""Native code as a target of XLA's foreign function interface, whose C structures it reads itself.

A call for a few problems runs the kernel at once, without the interpreter. Only a large call, or
one in which a problem needs a second pass, enters Python.
"""

import ctypes
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...core.status import Status
from ...host.private import is_as_known
from . import interrupts, machine
from .assembler import ALIGNMENT, Function, Module
from .runner import Kernel

_VERSION = (0, 3)  # of the interface. XLA refuses a handler for a layout that it has given up
_METADATA, _INTERNAL_ERROR = 1, 13
# Offsets in words of 8 bytes, by the structure that they belong to.
_FRAME_EXTENSION, _FRAME_API, _FRAME_ARGUMENTS, _FRAME_RESULTS = 1, 2, 9, 14
_BUFFER_DATA, _BUFFER_DIMENSIONS = 3, 5
_EXTENSION_TYPE, _EXTENSION_METADATA, _METADATA_VERSION, _API_CREATE_ERROR = 1, 3, 1, 6
# The first members of each structure, from which those offsets follow.
_HEAD = "struct_size extension_start "
_STRUCTURES = {
    "CallFrame": _HEAD + "api ctx stage args rets",
    "Args": _HEAD + "size types args }",
    "Rets": _HEAD + "size types rets",
    "Buffer": _HEAD + "dtype data rank dims",
    "Extension_Base": "struct_size type next }",
    "Metadata_Extension": "extension_base metadata",
    "Metadata": "struct_size api_version",
    "Api_Version": _HEAD + "major_version minor_version }",
    "Api": _HEAD + "api_version internal_api XLA_FFI_Error_Create",
    "Error_Create_Args": _HEAD + "message errc }",
}
_HANDLER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)

# The shape of a row, its type, and whether the array has rows
Leaf = tuple[tuple[int, ...], np.dtype[Any], bool]
Solve = Callable[[list[np.ndarray], list[np.ndarray]], None]


class _Error(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_size_t),
        ("extension", ctypes.c_void_p),
        ("message", ctypes.c_char_p),
        ("code", ctypes.c_int),
    )


def knows_the_frame() -> bool:
    """By the header that comes with XLA, since a look at a frame of another layout may crash."""

    def probe() -> bool:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
        # Version 0.5 of the interface has renamed a structure, and kept its layout.
        header = re.sub("//.*", "", header).replace("InternalExtension", "Extension_Base")
        bodies = dict(re.findall(r"struct XLA_FFI_(\w+) \{([^}]*)\}", header))
        members = {n: " ".join(re.findall(r"(\w+)\)?;", body)) + " }" for n, body in bodies.items()}
        is_same = all(members[name].startswith(first) for name, first in _STRUCTURES.items())
        return is_same and f"XLA_FFI_API_MAJOR {_VERSION[0]}" in header

    return is_as_known("XLA's call frame", probe)


def _word(address: int, offset: int) -> int:
    return ctypes.c_uint64.from_address(address + 8 * offset).value


def _arrays(buffers: int, leaves: Sequence[Leaf], count: int) -> list[np.ndarray]:
    def view(number: int, row: tuple[int, ...], dtype: Any, batched: bool) -> np.ndarray:
        shape = (count, *row) if batched else row
        if not (size := math.prod(shape) * dtype.itemsize):
            return np.empty(shape, dtype)
        memory = (ctypes.c_char * size).from_address(_word(_word(buffers, number), _BUFFER_DATA))
        return np.frombuffer(memory, dtype).reshape(shape)

    return [view(number, *leaf) for number, leaf in enumerate(leaves)]


def _state_version(extension: int) -> None:
    version = _word(extension, _EXTENSION_METADATA) + 8 * _METADATA_VERSION
    (ctypes.c_uint64 * 2).from_address(version)[:] = [24, 0]  # its own size, and no extension
    (ctypes.c_int32 * 2).from_address(version + 16)[:] = list(_VERSION)


class Target:
    """It must outlive every executable that calls it, and XLA does not say when those are gone."""

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        inputs: Sequence[Leaf],
        outputs: Sequence[Leaf],
        flags: Sequence[int] | None,
        solve: Solve,
    ) -> None:
        """`flags` are outputs in int32, all of which are 0 if the kernel's answer is final.

        With None it never is, so `solve` gets every call and the kernel is not run before it.
        """
        self._kernel, self._inputs, self._outputs, self._solve = kernel, inputs, outputs, solve
        self._callback, processor = _HANDLER(self._in_python), machine.host()
        image = machine.object_file(self._module(flags).text(), processor)
        self._code = machine.MachineCode(image, processor)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(self._code.run), platform="cpu")

    def _in_python(self, frame: int) -> int | None:
        extension = _word(frame, _FRAME_EXTENSION)
        if extension and _word(extension, _EXTENSION_TYPE) & 0xFFFFFFFF == _METADATA:
            _state_version(extension)
            return None
        results = _word(frame, _FRAME_RESULTS)
        count = _word(_word(_word(results, 0), _BUFFER_DIMENSIONS), 0)
        outputs = _arrays(results, self._outputs, count)
        try:
            interrupts.raise_if_interrupted()
            self._solve(_arrays(_word(frame, _FRAME_ARGUMENTS), self._inputs, count), outputs)
        except BaseException as error:  # it cannot pass through XLA's frames
            if isinstance(error, KeyboardInterrupt) and interrupts.may_skip_call():
                for output in outputs:
                    output.fill(np.nan if output.dtype.kind == "f" else Status.STOPPED)
                return None
            message = f"{type(error).__name__}: {error}".encode()
            given = _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
            create = _HANDLER(_word(_word(frame, _FRAME_API), _API_CREATE_ERROR))
            return int(create(ctypes.addressof(given)))
        return None

    def _module(self, flags: Sequence[int] | None) -> Module:
        code = Function(Module(), "run", "ptr @run(ptr %frame)")
        error = code.put("alloca ptr")
        code.do(f"store ptr null, ptr {error}")
        with interrupts.listening(code):
            if flags is not None:
                self._without_python(code, flags)
            code.continue_at("python")
            handler = ctypes.cast(self._callback, ctypes.c_void_p).value
            found = code.put(f"call ptr inttoptr (i64 {handler} to ptr)(ptr %frame)")
            code.do(f"store ptr {found}, ptr {error}")
            code.continue_at("done")
        code.do(f"ret ptr {code.put(f'load ptr, ptr {error}')}")
        code.finish("nounwind")
        return code.module

    def _without_python(self, code: Function, flags: Sequence[int]) -> None:
        sizes = {_FRAME_ARGUMENTS: len(self._inputs), _FRAME_RESULTS: len(self._outputs)}
        table, cancel = (
            code.put(f"alloca ptr, i64 {sum(sizes.values())}"),
            interrupts.field("cancel"),
        )

        def follow(pointer: str, *offsets: int) -> str:
            for offset in offsets:
                pointer = code.put(f"load ptr, ptr {code.element('ptr', pointer, offset)}")
            return pointer

        def unless(test: str) -> None:
            with code.when(code.put(test)):
                code.jump("python")

        unless(f"icmp ne ptr {follow('%frame', _FRAME_EXTENSION)}, null")
        count = code.put(f"load i64, ptr {follow('%frame', _FRAME_RESULTS, 0, _BUFFER_DIMENSIONS)}")
        data = [follow("%frame", at, k, _BUFFER_DATA) for at, n in sizes.items() for k in range(n)]
        for number, address in enumerate(data):
            code.do(f"store ptr {address}, ptr {code.element('ptr', table, number)}")
        size = str(self._kernel.memory + ALIGNMENT)
        memory = code.call("calloc", "ptr", ("i64", size), ("i64", "1"))
        unless(f"icmp eq ptr {memory}, null")
        beyond = code.put(f"ptrtoint ptr {code.element('i8', memory, ALIGNMENT - 1)} to i64")
        work = code.put(f"inttoptr i64 {code.put(f'and i64 {beyond}, -{ALIGNMENT}')} to ptr")
        run = f"inttoptr (i64 {self._kernel.code.address} to ptr)"
        code.do(f"call void {run}(ptr {work}, ptr {table}, i64 {count}, {cancel})")
        code.call("free", "void", ("ptr", memory))
        unless(f"icmp ne i32 {code.put(f'load volatile i32, {cancel}')}, 0")
        with code.repeat(count) as row:
            for number in flags:
                place = code.element("i32", data[len(self._inputs) + number], row)
                unless(f"icmp ne i32 {code.put(f'load i32, ptr {place}')}, 0")
        code.jump("done")
