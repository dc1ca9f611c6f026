"""The test function of SciPy's manual, with which most first tries are made."""

from typing import Any

import numpy as np

from .calls import array


def rosen(x: Any) -> Any:
    head, tail = array(x)[:-1], array(x)[1:]
    return np.sum(100 * (tail - head**2) ** 2 + (1 - head) ** 2, axis=0)


FUNCTIONS = {"scipy.optimize": {"rosen": rosen}}
