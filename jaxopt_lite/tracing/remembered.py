"""The latest traces of functions that have a `snapshot`."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import Any

import jax

from .forms import TracedForm, Tracer, trace_form
from .mentions import Mentions, mentions
from .typed import Form

_REMEMBERED = 16
_traces: OrderedDict[Hashable, tuple[TracedForm, list[float]]] = OrderedDict()
_lock = threading.Lock()
_latest: list[tuple[Hashable, Mentions]] = []


def mentions_or_recall(key: Hashable | None, functions: Iterable[Any]) -> Mentions:
    for known, found in _latest[:] if key is not None else ():
        if known == key:
            return found
    _latest[:] = [(key, found := mentions(functions))]
    return found


def trace_or_recall(
    key: Hashable | None,
    form: Form,
    call: Tracer,
    x: jax.ShapeDtypeStruct,
    tolerances: list[float] | None = None,
) -> TracedForm:
    """`call` adds to `tolerances`, and so does a recalled trace."""
    if key is None:
        return trace_form(form, call, x)
    operands = tuple((a.shape, a.dtype) for a in form.operands)
    key = key, operands, x.shape, x.dtype, jax.enable_x64.value, jax.default_matmul_precision.value
    tolerances = [] if tolerances is None else tolerances
    with _lock:
        if (found := _traces.get(key)) is not None:
            _traces.move_to_end(key)
            tolerances += found[1]
            return found[0]._replace(form=form, is_recalled=True)
    traced = trace_form(form, call, x)
    with _lock:
        _traces[key] = traced._replace(form=form._replace(operands=())), list(tolerances)
        if len(_traces) > _REMEMBERED:
            _traces.popitem(last=False)
    return traced
