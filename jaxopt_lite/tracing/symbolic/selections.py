"""The entries of an array that a traced mask picks. Their number is not known, so all are kept.

The roots of a polynomial are such entries too. NumPy's are in an order that is LAPACK's secret, so
they serve only where that does not matter.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from ...core.walk import postorder
from .nodes import Op, Term, are_alike
from .operations import elementwise, is_choice, raises_if
from .symbols import HANDLERS, Array, Scalar, add_operators, as_node, is_traced
from .tape import current, give_up

_DEPTH = 12  # of the operations that are compared to tell whether two masks are the same
_FEW = 8  # entries, for whose number the function may be traced in as many ways
_ENTRYWISE = (np.real, np.imag, np.round, np.around, np.isclose)
_REDUCTIONS = {np.amax: "max", np.amin: "min", np.size: "__len__"} | {
    function: function.__name__ for function in (np.sum, np.mean, np.max, np.min, np.any, np.all)
}


def unknown_length(*_: Any) -> NoReturn:
    give_up("the number of entries that a mask picks is not known while tracing")


def _unordered(value: Any) -> Any:
    return value


def in_any_order(value: Any) -> Any:
    """Marks what is computed from several values, and is the same whichever comes first."""
    return value


class MaskedEntries:
    def __init__(self, whole: Array, mask: Term, *, has_order: bool = True) -> None:
        self.whole, self.mask, self.has_order = whole, mask, has_order

    def like(self, whole: Any) -> "MaskedEntries":
        return MaskedEntries(whole, self.mask, has_order=self.has_order)

    def under(self, mask: Term) -> Array:
        return self.whole if are_alike(self.mask, mask, _DEPTH) else unknown_length()

    def _wholes(self, args: Sequence[Any]) -> list[Any]:
        if any(type(a) is not MaskedEntries and as_node(a).shape for a in args):
            unknown_length()
        return [a.under(self.mask) if type(a) is MaskedEntries else a for a in args]

    def entrywise(self, function: Any, args: Sequence[Any], **options: Any) -> "MaskedEntries":
        return self.like(function(*self._wholes(args), **options))

    def passed_to(self, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        if function in _ENTRYWISE or (function is np.where and len(args) == 3):
            return self.entrywise(function, args, **options)
        if len(args) > 1 or options:
            unknown_length()
        if function in (np.isreal, np.iscomplex):
            return (np.equal if function is np.isreal else np.not_equal)(self.imag, 0)
        return (
            self.sorted() if function is np.sort else getattr(self, _REDUCTIONS.get(function, ""))()
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](function, args, options)

    @property
    def real(self) -> "MaskedEntries":
        return self.like(self.whole.real)

    @property
    def imag(self) -> "MaskedEntries":
        return self.like(self.whole.imag)

    @property
    def size(self) -> Any:
        return Scalar(as_node(np.sum(Array(self.mask))), True)

    def _filled(self, fill: Any) -> Any:
        return np.where(Array(self.mask), self.whole, self.whole.dtype.type(fill))

    def sum(self) -> Any:
        return np.sum(self._filled(0))

    def mean(self) -> Any:
        return self.sum() / np.sum(Array(self.mask))

    def any(self) -> Any:
        return np.any(self._filled(False))

    def all(self) -> Any:
        return np.all(self._filled(True))

    def _extreme(self, sign: int) -> Any:
        """NumPy orders complex numbers by their real parts first."""
        if self.whole.dtype.kind not in "fc":
            unknown_length()
        raises_if(as_node(self.size == 0))
        values = self._filled(-sign * np.inf).ravel()
        if values.dtype.kind == "f":
            return values.max() if sign > 0 else values.min()
        reals = sign * values.real
        return values[np.argmax(np.where(reals == reals.max(), sign * values.imag, -np.inf))]

    def max(self) -> Any:
        return self._extreme(1)

    def min(self) -> Any:
        return self._extreme(-1)

    def sorted(self) -> "MaskedEntries":
        if self.whole.dtype.kind != "f":
            unknown_length()
        values: Any = np.sort(self._filled(np.nan).ravel())
        return MaskedEntries(values, as_node(np.arange(len(values)) < self.size))

    def __getitem__(self, index: Any) -> Any:
        if type(index) is MaskedEntries and index.whole.dtype == bool:
            mask = as_node(np.logical_and(Array(self.mask), index.under(self.mask)))
            return MaskedEntries(self.whole, mask, has_order=self.has_order)
        if type(index) is not int:
            unknown_length()
        if not self.has_order and not is_traced(Array(self.mask)) and self.whole.size > 1:
            _give_up_on_order()
        picked, count = Array(self.mask).ravel(), self.size
        place = index + 1 if index >= 0 else np.sum(picked) + (index + 1)
        is_it = picked & (np.cumsum(picked) == place)
        raises_if(as_node(~np.any(is_it) | (count > 1) & (not self.has_order)))
        return self.whole.ravel()[np.argmax(is_it)]

    def __len__(self) -> int:
        if (most := self.whole.size) > _FEW:
            unknown_length()
        return next((k for k in range(most) if self.size == k), most)

    def __iter__(self) -> Iterator[Any]:
        if self.whole.size > _FEW:
            unknown_length()
        current().has_unordered |= not self.has_order
        for value, is_picked in zip(self.whole.ravel(), Array(self.mask).ravel()):
            if is_picked:
                node = as_node(value)
                yield (
                    value
                    if self.has_order
                    else Scalar(elementwise(Op(_unordered), (node,), node.dtype))
                )

    __bool__ = __array__ = __getattr__ = unknown_length


add_operators(MaskedEntries)
_SYMMETRIC = {jnp.max, jnp.amax, jnp.min, jnp.amin, jnp.sort, jnp.sum, jnp.mean, jnp.prod}


def _give_up_on_order() -> NoReturn:
    give_up("the order of np.roots has no counterpart; take their min or max, or sort them")


def check_order(results: Sequence[Term]) -> None:
    """A root that a loop has taken may decide a branch, or enter a maximum or the like."""

    def sources(node: Term) -> Sequence[Term]:
        if not isinstance(node.op, Op):
            return node.args
        if node.op.function is in_any_order or dict(node.op.params).get("function") in _SYMMETRIC:
            return ()
        return node.args[1:] if is_choice(node) else node.args

    if any(node.op == Op(_unordered) for node in postorder(results, sources)):
        _give_up_on_order()
