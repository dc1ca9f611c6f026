"""The native kernel as a back end."""

import ctypes
import math
from collections.abc import Sequence

import numpy as np

from .image import Image
from .runner import Kernel

_PORTION_BYTES = 1 << 23


class NativeBackend:
    name, is_remote = "native", False

    def __init__(self, image: Image) -> None:
        self.kernel, self.results, self._row_bytes = Kernel(image), image.results, image.row_bytes
        self.is_brief = image.is_brief

    def portion_size(self, count: int, threads: int) -> int:
        # Lanes idle at the end of each portion, and threads at the end of the last ones.
        lanes = self.kernel.lanes
        even = max(math.ceil(count / (8 * threads)), min(64 * lanes, math.ceil(count / threads)))
        return max(lanes, min(even, 1 << 15, _PORTION_BYTES // self._row_bytes))

    def solve(
        self,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        portion: int,
        cancel: ctypes.c_int32,
    ) -> None:
        self.kernel(inputs, outputs, len(outputs[0]), cancel)
