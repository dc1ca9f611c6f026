"""Work that has a name, and better code than its plain translation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Jaxpr

from ....core.marked import INTEGRATION, MARKED
from ....core.walk import equations
from ....host.jax_version import Closed, split_constants
from .. import dense, loops, routines
from .. import graph as g
from .. import tensor as t
from ..blocked import stride_of
from ..graph import Node
from ..lowering import Site, lower, rule
from ..tensor import Index, Position, Tensor
from . import sparse
from .shapes import stack, take

_MOST_UNROLLED = 200  # variables of a Jacobian
_FEW_ROWS = 3
_Rule = Callable[..., Sequence[Tensor] | None]


def _stacked(rows: Sequence[Callable[[Node], Node]], length: int) -> Node:
    """All rows in one buffer, filled by one loop."""
    point = g.variable(length, 0)
    entries = [(row(point), point + k * stride_of(length)) for k, row in enumerate(rows)]
    return g.filled(entries, [point], len(rows) * stride_of(length))


def _rows_of(x: Tensor) -> list[Callable[[Node], Node]]:
    if len(x.shape) == 1:
        return [lambda point: x.at((point,))]
    return [lambda point, k=k: x.at((k, point)) for k in range(x.shape[0])]  # type: ignore[misc]


def _view(shape: t.Shape, buffer: Node, first: int, stride: int = 0) -> Tensor:
    def entry(index: Index) -> Node:
        return g.load(buffer, t.flatten_index(index, (0, stride)) + first)

    return (Tensor if t.long_axes(shape) else t.build)(shape, buffer.dtype, entry)


def _products(site: Site, rows: Tensor, *more: Tensor) -> list[Tensor] | None:
    (size, length), graph = rows.shape, g.current()
    spares_the_stack = graph.lanes == 1 and not t.is_long(size)  # a GPU's thread has little
    if not t.is_long(length) or graph.is_alone or spares_the_stack:
        return None
    count = size + len(more)
    table = _stacked([row for x in (rows, *more) for row in _rows_of(x)], length)
    block = 4 if graph.registers > 16 and count % 3 else 3
    found = routines.call(dense.Products(count, length, stride_of(length), block), table)
    with_vector = [_view((size,), found, size * count), _view((), found, count * count - 1)]
    return [_view((size, size), found, 0, count), *with_vector[: 2 * len(more)]]


def _factor(site: Site, matrix: Tensor, floors: Tensor) -> list[Tensor] | None:
    size = matrix.shape[0]
    if not t.is_long(size):
        return None
    found = routines.call(dense.Factors(size), t.to_buffer(matrix), t.to_buffer(floors))
    vectors = (_view((size,), found, size * size + k * size) for k in range(2))
    return [_view(matrix.shape, found, 0, size), *vectors]


def _substitute(backward: bool, site: Site, columns: Tensor, b: Tensor) -> list[Tensor] | None:
    if not t.is_long(size := columns.shape[0]):
        return None
    routine = dense.Substitution(size, math.prod(b.shape[:-1]), backward)
    return [t.from_buffer(b.shape, routines.call(routine, t.to_buffer(columns), t.to_buffer(b)))]


def _inverse(site: Site, columns: Tensor) -> list[Tensor] | None:
    if not t.is_long(size := columns.shape[0]):
        return None
    found = routines.call(dense.InverseOfTriangle(size), t.to_buffer(columns))
    return [t.from_buffer(columns.shape, found)]


def _jacobian(site: Site, *operands: Tensor) -> list[Tensor] | None:
    """A variable mostly moves one term of a model, which shows only where its axis is unrolled."""
    size, length = site.eqn.outvars[1].aval.shape  # type: ignore[attr-defined]
    is_vector_work = any(x.shape.count(size) for x in operands[:-1]) or size == length
    if not t.is_long(size) or not t.is_long(length) or size > _MOST_UNROLLED or is_vector_work:
        return None
    if not g.current().unrolls_jacobians:
        return None
    cells = [operands[-1].at((k,)) for k in range(size)]
    with t.unrolling(size):
        x = t.from_parts((size,), operands[-1].dtype, cells)
        value, rows = lower(site("jaxpr"), [*operands[:-1], x], site.active)
        table = _stacked([*_rows_of(rows), *_rows_of(value)], length)
    stride = stride_of(length)
    return [_view((length,), table, size * stride), _view((size, length), table, 0, stride)]


def _symmetric(site: Site, matrix: Tensor) -> list[Tensor] | None:
    """Each entry is computed once, not on both sides of the diagonal."""
    if not t.is_long(matrix.shape[0]) or g.current().is_alone:
        return None

    def entry(index: Index) -> Node:
        row, column = map(t.as_node, index)
        return matrix.at((g.minimum(row, column), g.maximum(row, column)))

    return [t.build(matrix.shape, matrix.dtype, entry, matrix)]


def _lazy_select(site: Site, *operands: Tensor) -> list[Tensor] | None:
    """With the condition known, the choices between new and old values fall away."""
    *closed, condition = operands
    avals: list[Any] = [variable.aval for variable in site.eqn.outvars]
    if any(t.long_axes(aval.shape) for aval in avals) or not condition.at(()).varying:
        return None
    yes, no = (t.scalar(g.const(value, g.BOOL)) for value in (True, False))
    old = lower(_without_new_values(site("jaxpr")), [*closed, no], site.active)

    def once(carried: list[Tensor], going: Node) -> list[Tensor]:
        return [no, *lower(site("jaxpr"), [*closed, yes], going)]

    return loops.conditional([condition, *old], lambda c: c[0].at(()) & site.active, once)[1:]


def _without_new_values(program: Closed) -> Jaxpr:
    jaxpr = split_constants(program)[0]
    makers: dict[Any, Any] = {variable: eqn for eqn in jaxpr.eqns for variable in eqn.outvars}
    old: Jaxpr = jaxpr.replace(outvars=[makers[variable].invars[1] for variable in jaxpr.outvars])
    return old


_SPECIAL: dict[str, _Rule] = {
    "products": _products,
    "symmetric": _symmetric,
    "pivots": lambda site, *operands: None,  # the name only bears on the number of lanes
    "lazy_select": _lazy_select,
    "factor": _factor,
    "inverse of a triangle": _inverse,
    "jacobian": _jacobian,
    "rows": lambda site, *operands: None,
    INTEGRATION: sparse.integration,
    "sparse factors": sparse.factors,
    "sparse solution": sparse.solution,
    "forward": functools.partial(_substitute, False),
    "backward": functools.partial(_substitute, True),
}


def _has_loop(site: Site) -> bool:
    """Each copy of one would run, even where all rows share it."""
    inner = equations(split_constants(site("jaxpr"))[0])
    return any(e.primitive.name == "while" or t.is_long(e.params.get("length", 0)) for e in inner)


@rule(MARKED.name, knows="name jaxpr over", complex_too=True)
def _marked(site: Site, *operands: Tensor) -> Sequence[Tensor]:
    def work(*own: Tensor) -> Sequence[Tensor]:
        return _SPECIAL[site("name")](site, *own) or lower(site("jaxpr"), own, site.active)

    if (over := site("over")) is None:
        return work(*operands)
    shared, turns = list[Tensor](), set[Node]()

    def row(k: Position) -> Sequence[Tensor]:
        turns.update(t.as_node(k).free)
        found = work(*(take(x, 0, k) if has else x for x, has in zip(operands, over.has_rows)))
        shared[:] = found[: over.shared]
        return found[over.shared :]

    if over.length <= _FEW_ROWS and not _has_loop(site):
        stacks = [stack(column, 0) for column in zip(*map(row, range(over.length)))]
    else:
        stacks = loops.counted(over.length, [], lambda turn, _: ([], row(turn)))[1]
    # A loop that gives both kinds of result belongs to one row, and any row will do.
    if any(n.free & turns for x in shared for n in t.parts(x)):
        row(0)
    return [*shared, *stacks]
