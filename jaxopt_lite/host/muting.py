"""Silence for one thread. `warnings.catch_warnings` is for all, and two at once undo each other."""

import contextlib
import contextvars
import re
import warnings
from collections.abc import Iterator
from typing import Any

_is_muted = contextvars.ContextVar("is_muted", default=False)


class _OfThisThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_muted.get()


class _Muted(Warning, metaclass=_OfThisThread):
    """As the category of a filter, it matches every warning of a muted thread, and no other."""


@contextlib.contextmanager
def muted(but: str | None = None) -> Iterator[None]:
    """`but` is how the warnings begin that are still shown."""
    filters: Any = warnings.filters
    rule = "ignore", but and re.compile(f"(?!{re.escape(but)})"), _Muted, None, 0
    filters.insert(0, rule)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
        with contextlib.suppress(ValueError):  # the function may have reset the filters
            filters.remove(rule)
