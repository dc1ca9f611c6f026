"""What the counterparts share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ....science.sensitivities import AdaptiveLoop, differentiably
from ..nodes import Op, Shape, Term
from ..operations import cast
from ..subroutines import with_setup
from ..symbols import as_array, as_node, is_traced, real, result
from ..tape import current, give_up

_F = TypeVar("_F", bound=Callable[..., Any])


def sees_all_calls(function: _F) -> _F:
    """Its callback or object may hold traced values, whatever its other arguments are."""
    function.sees_all_calls = True  # type: ignore[attr-defined]
    return function


def array(value: Any, dtype: Any = None) -> Any:
    """A symbol, to compute with as with any array of NumPy's."""
    return as_array(value, None if dtype is None else np.dtype(dtype))


def float_type(*values: Any) -> np.dtype[Any]:
    return np.dtype(complex if any(as_node(v).dtype.kind == "c" for v in values) else float)


def floats(value: Any, dtype: Any = float) -> Term:
    return cast(value if isinstance(value, Term) else as_node(value), np.dtype(dtype))


def applied(function: Any, args: Any, shape: Shape, dtype: Any = float, /, **params: Any) -> Any:
    """The symbol for `function(*args, **params)`, which is in JAX."""
    nodes = tuple(a if isinstance(a, Term) else as_node(a) for a in args)
    return result(current().add(Op(function, tuple(params.items())), nodes, shape, np.dtype(dtype)))


def as_a_loop(found: Any) -> Any:
    found.node.is_loop = True
    return found


def looped(
    loop: AdaptiveLoop, operands: list[Term], shape: Shape, call: Any = differentiably
) -> Any:
    setup, inputs = with_setup(operands)
    return as_a_loop(applied(call, inputs, shape, loop=loop, setup=setup))


def only_if(holds: Any, call: str, otherwise: str) -> None:
    if not holds:
        give_up(f"{call} has no counterpart {otherwise}")


def asked_for(*tolerances: Any) -> None:
    """Python's own result is only so accurate, which the check must allow for."""
    known = (float(np.max(real(t))) for t in tolerances if not is_traced(t))
    current().tolerance = max(current().tolerance, np.finfo(float).eps, *known)


class Missing:
    """A part of SciPy's result that the counterpart does not have. Any use ends the trace."""

    def __init__(self, what: str) -> None:
        self._what = what

    def _used(self, *_: Any, **__: Any) -> Any:
        give_up(f"{self._what} has no counterpart")

    __getattr__ = __getitem__ = __bool__ = __float__ = __iter__ = __len__ = __array__ = _used
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __call__ = _used
    __hash__ = None  # type: ignore[assignment]


class Record:
    """As SciPy's results, by attribute or by key. What fails is NaN, so it always has succeeded."""

    def __init__(self, call: str, **fields: Any) -> None:
        self.__dict__.update(fields, _call=call)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return Missing(f"`{name}` of {self._call}'s result")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)
