"""Pytrees and labels as JSON, and back."""

import base64
import collections
import datetime
import decimal
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
}


def encode_label(label: Any) -> Any:
    """A label of a type that is not listed here is kept as its text."""
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or type(label) in (str, int, float, bool):
        return label
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(label, kind):
            return {kind.__name__: label.isoformat()}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    return {"decimal": str(label)} if isinstance(label, decimal.Decimal) else str(label)


def decode_label(encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    ((kind, content),) = encoded.items()
    return tuple(map(decode_label, content)) if kind == "tuple" else _FROM_TEXT[kind](content)


def encode_labels(labels: np.ndarray | None) -> Any:
    if labels is None:
        return None
    values = (labels.astype(np.int64) if labels.dtype.kind in "mM" else labels).tolist()
    dtype = "|O" if labels.dtype.kind == "T" else labels.dtype.str
    return {"dtype": dtype, "values": list(map(encode_label, values))}


def decode_labels(encoded: Any) -> np.ndarray | None:
    if encoded is None:
        return None
    return np.fromiter(map(decode_label, encoded["values"]), encoded["dtype"])


def encode_tree(tree: Any, encode_leaf: Callable[[Any], Any]) -> Any:
    """A node of a class of its own is kept as an ordered mapping of its children."""
    if tree is None:
        return None
    pairs, _ = jax.tree.flatten_with_path(tree, lambda node: node is not tree)
    if pairs and not pairs[0][0]:
        return {"leaf": encode_leaf(tree)}
    children = [encode_tree(child, encode_leaf) for _, child in pairs]
    if type(tree) in (list, tuple):
        return {type(tree).__name__: children}
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"named": [type(tree).__name__, list(tree._fields), children]}
    keys = [encode_label(_key(path[0])) for path, _ in pairs]
    return {"dict" if type(tree) is dict else "ordered": [keys, children]}


def _key(entry: Any) -> Any:
    return next((getattr(entry, n) for n in ("key", "name", "idx") if hasattr(entry, n)), entry)


def decode_tree(encoded: Any, decode_leaf: Callable[[Any], Any]) -> Any:
    if encoded is None:
        return None
    ((kind, content),) = encoded.items()
    if kind == "leaf":
        return decode_leaf(content)
    listed = content if kind in ("list", "tuple") else content[-1]
    children = [decode_tree(child, decode_leaf) for child in listed]
    if kind == "named":
        return collections.namedtuple(content[0], content[1])(*children)
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    mapping = dict if kind == "dict" else collections.OrderedDict
    return mapping(zip(map(decode_label, content[0]), children))


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """Compressed, since a mask or a coordinate may have an entry for each pixel."""
    if array.dtype.kind in "OT":
        return {"shape": list(array.shape), "labels": encode_labels(array.ravel())}
    content = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"shape": list(array.shape), "dtype": array.dtype.str, "zlib": content}


def decode_array(encoded: dict[str, Any]) -> np.ndarray:
    flat: Any = decode_labels(encoded.get("labels"))
    if flat is None:
        flat = np.frombuffer(zlib.decompress(base64.b64decode(encoded["zlib"])), encoded["dtype"])
    return np.array(flat).reshape(encoded["shape"])
