"""The integrations of a function: equal ones are made once, and those of one system in one loop."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...science.ode.conditions import Kind, in_turn, operand_shapes
from ...science.ode.effort import integrated
from ...science.ode.integration import Integration
from .nodes import CONSTANT, INPUT, PICK, Op, Shape, Term, needed, origin
from .replay import picked, solve_type
from .rolling import part_of, positions_key, roll
from .tape import Tape

_MOST_STAGES = 3  # a longer chain of integrations is left to be rolled
_FEW_PICKS = 3


def is_integration(node: Term) -> bool:
    return isinstance(node.op, Op) and node.op.function is integrated


def _become_a_pick(node: Term, source: Term, first: int = 0) -> None:
    node.op, node.args, node.is_loop = PICK, (source,), False
    node.value = first + np.arange(node.size).reshape(node.shape)


def condense(roots: Sequence[Term], tape: Tape) -> None:
    """Share the integrations and roll the loops. It changes the nodes in place."""
    if (count := sum(map(is_integration, order := needed(roots)))) > 1:
        _drop_repeats(order)
        _join_independent(needed(roots), tape)
    roll(roots, tape)
    if count:
        _read_at_once(roots)


def _drop_repeats(order: Sequence[Term]) -> None:
    numbers, firsts = dict[Term, int](), dict[Any, tuple[int, Term]]()
    for node in order:
        if node.op is CONSTANT:
            key: Any = node.dtype, node.shape, node.value.tobytes()
        elif node.op is PICK:
            source, positions = origin(node)
            key = numbers[source], positions_key(positions)
        else:
            key = node if node.op is INPUT else (node.op, *map(numbers.get, node.args), node.dtype)
        numbers[node], first = firsts.setdefault(key, (len(firsts), node))
        if first is not node and is_integration(node):
            _become_a_pick(node, first)


def _join_independent(order: Sequence[Term], tape: Tape) -> None:
    stages, groups = dict[Term, int](), dict[Any, list[Term]]()
    for node in order:
        stages[node] = max(map(stages.__getitem__, node.args), default=0) + is_integration(node)
    if max(stages.values()) > _MOST_STAGES:
        return
    shapes_of = functools.cache(operand_shapes)
    for node in filter(is_integration, order):
        loop, setup = map(dict(node.op.params).get, ("loop", "setup"))
        if isinstance(loop, Integration):
            inputs = (jax.ShapeDtypeStruct(a.shape, solve_type(a.dtype, tape)) for a in node.args)
            key = loop, stages[node], shapes_of(setup, tuple(inputs))
            groups.setdefault(key, []).append(node)
    for (loop, *_), nodes in groups.items():
        if len(nodes) > 1:
            op = Op(in_turn, (("loop", loop), ("calls", tuple(map(_kind, nodes)))))
            shape = len(nodes), *max(node.shape for node in nodes)
            whole = Term(op, tuple(a for node in nodes for a in node.args), shape, nodes[0].dtype)
            whole.tick = min(node.tick for node in nodes)
            for k, node in enumerate(nodes):
                _become_a_pick(node, whole, k * whole.size // len(nodes))


def _kind(node: Term) -> Kind:
    moving = tuple(a.moves and a.dtype.kind == "f" for a in node.args)
    return Kind(dict(node.op.params)["setup"], tuple(a.shape for a in node.args), moving)


def _parts(whole: Any, *, positions: bytes, shapes: tuple[Shape, ...]) -> list[Any]:
    cuts = np.cumsum([math.prod(shape) for shape in shapes[:-1]])
    parts = jnp.split(picked(whole, np.frombuffer(positions, np.int64)), cuts)
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]


def _read_at_once(roots: Sequence[Term]) -> None:
    """Backwards, each pick from a result would fill an array as large as all of it."""
    readings: dict[Term, dict[Any, list[Term]]] = {}
    for node in dict.fromkeys(a for n in needed(roots) if n.op is not PICK for a in n.args):
        source, positions = origin(node)
        if node.op is PICK and getattr(source.op, "function", None) in (integrated, in_turn):
            readings.setdefault(source, {}).setdefault(positions_key(positions), []).append(node)
    for source, picks in readings.items():
        if len(picks) > _FEW_PICKS:
            shapes, places = zip(*picks)
            op = Op(_parts, (("positions", b"".join(places)), ("shapes", shapes)))
            several = Term(op, (source,), (), None)
            for number, nodes in enumerate(picks.values()):
                for node in nodes:
                    node.op, node.args = Op(part_of, (("number", number),)), (several,)
