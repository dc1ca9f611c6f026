"""An operation whose every result is costly computes only those that are read."""

from collections.abc import Sequence

import numpy as np

from .nodes import PICK, Op, Term, needed


def _has_window(node: Term) -> bool:
    return isinstance(node.op, Op) and any(name == "window" for name, _ in node.op.params[:1])


def narrow(roots: Sequence[Term]) -> None:
    """Where an operation's first parameter is `window`, make it the range that is read."""
    order = needed(roots)
    if not any(map(_has_window, order)):
        return
    spans = {root: (0, root.size) for root in roots}

    def want(node: Term, start: int, stop: int) -> None:
        before = spans.get(node, (start, stop))
        spans[node] = min(before[0], start), max(before[1], stop)

    for node in reversed(order):
        start, stop = spans.get(node, (0, 0))
        if node.op is PICK:
            if (positions := np.ravel(node.value)[start:stop]).size:
                want(node.args[0], int(positions.min()), int(positions.max()) + 1)
            continue
        for arg in node.args:
            is_aligned = node.is_elementwise and arg.shape == node.shape
            want(arg, *((start, stop) if is_aligned else (0, arg.size)))
        if _has_window(node) and stop:
            node.op = node.op._replace(params=(("window", (start, stop)), *node.op.params[1:]))
