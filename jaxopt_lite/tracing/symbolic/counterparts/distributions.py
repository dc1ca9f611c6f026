"""The distributions of `scipy.stats`, frozen or not."""

import functools
import sys
from typing import Any

import numpy as np

from ....science import distributions
from ..nodes import Op
from ..operations import elementwise
from ..selections import MaskedEntries
from ..symbols import holding, is_traced, real, result
from ..tape import give_up
from . import multivariate
from .calls import floats


class Distribution:
    """A frozen one holds its arguments."""

    def __init__(self, family: Any, frozen: tuple[Any, Any] | None = None) -> None:
        self._family, self._frozen = family, frozen

    def __call__(self, *args: Any, **options: Any) -> "Distribution":
        return Distribution(self._family, (args, options))

    freeze = __call__

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if callable(getattr(self._family, name, None)):
            return functools.partial(self._method, name)
        return getattr(self._real(name), name)

    def _real(self, use: str) -> Any:
        if is_traced(self._frozen):
            give_up(f"scipy.stats.{self._family.name}.{use} has no counterpart")
        return (
            self._family(*real(self._frozen[0]), **real(self._frozen[1]))
            if self._frozen
            else self._family
        )

    def _method(self, name: str, *args: Any, **options: Any) -> Any:
        if args and type(args[0]) is MaskedEntries:
            return args[0].like(self._method(name, args[0].whole, *args[1:], **options))
        if not is_traced((args, options, self._frozen)):
            return holding(getattr(self._real(name), name)(*real(args), **real(options)))
        family, held = self._family, self._frozen or ((), {})
        if not distributions.has(family.name, name):
            give_up(f"scipy.stats.{family.name}.{name} has no counterpart")
        shapes = (family.shapes or "").replace(",", " ").split()
        point = "k" if distributions.FAMILIES[family.name].is_discrete else "x"
        values = [*(args or [options[point]]), *held[0]]
        given = {"loc": 0, "scale": 1, **dict(zip([point, *shapes, "loc", "scale"], values))}
        given |= options | held[1]
        nodes = tuple(floats(given[key]) for key in (point, "loc", "scale", *shapes))
        op = Op(distributions.evaluate, (("name", family.name), ("method", name)))
        return result(elementwise(op, nodes, np.dtype(float)))


def stand_in(value: Any) -> Any:
    if (several := multivariate.stand_in(value)) is not None:
        return several
    stats, family = sys.modules["scipy.stats"], getattr(value, "dist", value)
    own = getattr(stats, str(getattr(family, "name", "")), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete) or type(own) is not type(
        family
    ):
        return None
    return Distribution(own, None if family is value else (value.args, value.kwds))
