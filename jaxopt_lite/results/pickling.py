"""A result's way to another process. It arrives with what a file keeps, and with more if it can."""

import pickle
from collections.abc import Callable
from typing import Any


def packed(value: Any) -> bytes | None:
    """None if it holds an open file, say."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return None


def unpacked(content: bytes | None) -> Any:
    """None if this process lacks a module, or traces another function than the sender did."""
    try:
        return content and pickle.loads(content)
    except Exception:
        return None


def arrived(
    kind: Callable[..., Any],
    fields: dict[str, Any],
    static: bytes | None,
    restore: Callable[..., Any],
    stored: tuple[Any, ...],
) -> Any:
    whole = unpacked(static)
    return restore(*stored) if whole is None else kind(fields, **whole)
