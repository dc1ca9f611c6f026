"""A loaded kernel, and the call that runs it on a portion of the problems."""

import ctypes
from collections.abc import Sequence

import numpy as np

from . import machine
from .assembler import ALIGNMENT
from .image import Image


class Kernel:
    """Solves portions of problems; any number of threads may call it at once."""

    def __init__(self, image: Image) -> None:
        self.lanes, self.memory = image.lanes, image.memory
        self.code = machine.MachineCode(image.code, machine.host())

    def __call__(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        count: int,
        cancel: ctypes.c_int32,
    ) -> None:
        """All arrays are aligned and row-major, with the shapes and types of the stages."""
        work = np.zeros(self.memory + ALIGNMENT, np.uint8)
        addresses = np.array([a.ctypes.data for a in (*inputs, *outputs)], np.uintp)
        start = -(-work.ctypes.data // ALIGNMENT) * ALIGNMENT
        self.code.run(start, addresses.ctypes.data, count, ctypes.byref(cancel))
