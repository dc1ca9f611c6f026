"""The text of a kernel, compiled for this processor, as a check of what a card makes of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..native import machine
from ..native.assembler import Function, Module
from ..native.entry import subnormals
from ..native.kernel import PARAMETERS, array
from .kernels import Kernel, Shape, run_kernels
from .ptx import library_calls

_ALONE = """
define internal i32 @count_in_warp(i1 %condition) {
  %count = zext i1 %condition to i32
  ret i32 %count
}
"""
_FIRM, _LIBRARY_ERROR = 1e-5, 1e-3  # shares of a number


def _on_this_processor(
    kernel: Kernel, inputs: Sequence[Any], shapes: Sequence[Shape]
) -> list[np.ndarray]:
    processor, source = machine.host(), kernel.source
    code = Function(module := Module(), "run", f"void @run({PARAMETERS})")
    given = ", ".join(f"ptr {array(code, k)}" for k in range(source.arrays))
    with subnormals(code, processor, are_flushed=False):
        code.do(f"call void @solve({given})")
    code.do("ret void")
    code.finish()
    image = machine.object_file(source.text + _ALONE + module.text(), processor, is_optimised=False)
    arrays = [*(np.array(a, order="C") for a in inputs), *(np.zeros(*like) for like in shapes)]
    addresses = np.array([a.ctypes.data for a in arrays], np.uintp)
    twin = machine.MachineCode(image, processor)
    twin.run(None, addresses.ctypes.data, 0, None)
    return arrays[len(inputs) :]


def _numbers(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([a.ravel() for a in arrays])


@np.errstate(all="ignore")
def check(
    kernels: Sequence[Kernel],
    data: Sequence[np.ndarray],
    batched: Sequence[bool],
    found: Sequence[np.ndarray],
) -> None:
    """Raise unless the card has `found` what this processor does: to the bit, but for libraries."""
    data = [a[: len(found[0])] if own else a for a, own in zip(data, batched)]
    expected = run_kernels(kernels, _on_this_processor, np, data, batched, len(found[0]))
    ours, theirs = _numbers(expected), _numbers(found)
    if np.array_equal(ours, theirs, equal_nan=True):
        return
    if any(library_calls(kernel.source) for kernel in kernels):
        # What another rounding of the inputs changes, another library may change too.
        nudged = [np.nextafter(a, 2 * a) if a.dtype.kind == "f" else a for a in data]
        again = run_kernels(kernels, _on_this_processor, np, nudged, batched, len(found[0]))
        is_firm = np.isclose(_numbers(again), ours, _FIRM, 0) & (ours != 0)
        if 2 * np.isclose(theirs, ours, _LIBRARY_ERROR, 0)[is_firm].sum() >= is_firm.sum():
            return
    raise RuntimeError(
        f"The GPU and the CPU disagree on the first {len(found[0])} of these problems, so the "
        "answers of backend='cuda' cannot be trusted here. Use backend='xla', and please report "
        "this with the output of `jaxopt-lite check`."
    )
