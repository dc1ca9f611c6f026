"""From the flat fields of a run to the forms in which the user gave the variables."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..core.history import History
from ..core.layout import Layout
from ..core.outcome import Fields
from ..host.jax_version import flatten_tree
from .encoding import decode_tree, encode_tree


def shaped(flat: Fields, layout: Layout, shapes: Sequence[Any]) -> dict[str, Any]:
    """The fields in the forms that the user gave; `shapes` are those of the constraints."""
    fields = flat.named()
    for name in fields.keys() & {
        "x",
        "grad",
        "bound_multipliers",
        "active_mask",
        "runs_off",
        "history_x",
    }:
        fields[name] = layout.unravel(fields[name])
    if "multipliers" in fields:
        joined, ends = fields["multipliers"], [0, *itertools.accumulate(map(math.prod, shapes))]
        fields["multipliers"] = [
            joined[..., a:b].reshape((*joined.shape[:-1], *s))
            for a, b, s in zip(ends, ends[1:], shapes)
        ]
    if "history_x" in fields:
        history = History(*(fields.pop(f"history_{name}") for name in History._fields))
        if isinstance(history.fun, np.ndarray):
            history = history.trimmed(fields["nit"])
            # A copy lets go of the rows that were trimmed off.
            if not isinstance(history.fun, np.memmap):
                history = jax.tree.map(np.array, history)
        fields["history"] = history
    return fields


def describe_fields(layout: Layout, shapes: Sequence[tuple[int, ...]]) -> dict[str, Any]:
    """What a checkpoint must say for `described_fields` to shape its flat fields."""
    variables = encode_tree(layout.unravel(np.empty(layout.size, bool)), lambda a: list(a.shape))
    return {"kind": "Result", "variables": variables, "constraints": list(map(list, shapes))}


def described_fields(flat: Fields, description: dict[str, Any]) -> dict[str, Any]:
    leaves, structure = flatten_tree(decode_tree(description["variables"], np.empty))
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    return shaped(flat, layout, description["constraints"])
