"""The entries of an array that a traced mask picks. Their number is not known, so all are kept."""

from typing import Any, NoReturn

import numpy as np

from .nodes import Term, are_alike
from .symbols import HANDLERS, Array, add_operators
from .tape import give_up

_DEPTH = 12  # of the operations that are compared to tell whether two masks are the same


def unknown_length(*_: Any) -> NoReturn:
    give_up("the number of entries that a mask picks is not known while tracing")


class MaskedEntries:
    def __init__(self, whole: Array, mask: Term) -> None:
        self.whole, self.mask = whole, mask

    def under(self, mask: Term) -> Array:
        return self.whole if are_alike(self.mask, mask, _DEPTH) else unknown_length()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](function, args, options)

    def sum(self) -> Any:
        return np.sum(np.where(Array(self.mask), self.whole, self.whole.dtype.type(0)))

    def mean(self) -> Any:
        return self.sum() / np.sum(Array(self.mask))

    __len__ = __iter__ = __getitem__ = __bool__ = __array__ = __getattr__ = unknown_length


add_operators(MaskedEntries)
