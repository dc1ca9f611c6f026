"""The integration of a sparse system, with its states unrolled so that the zeros cost nothing."""

import functools
from collections.abc import Sequence

import numpy as np

from ....host.jax_version import split_constants, with_constants, without_constants
from .. import graph as g
from .. import tensor as t
from ..graph import Node
from ..lowering import Site, lower
from ..tensor import Dense, Tensor

_MOST_STATES = 100
_MOST_IN_A_ROW = 8  # of the Jacobian's entries, on average


def integration(site: Site, *operands: Tensor) -> Sequence[Tensor] | None:
    """Its last result is a Jacobian, which serves only to show how sparse it is."""
    program = site("jaxpr")
    size, whole = program.out_avals[-1].shape[0], without_constants(program)
    is_long = t.is_long(size)
    blank = t.build((size, size), site.dtype, lambda _: g.const(0, site.dtype))
    states, jacobian = (
        with_constants(whole.replace(outvars=own), split_constants(program)[1])
        for own in (whole.outvars[:-1], whole.outvars[-1:])
    )
    if is_long and (size > _MOST_STATES or not g.current().unrolls_jacobians):
        return None
    stored = [x.stored() for x in operands]
    with t.unrolling(size):
        given = [t.build(x.shape, x.dtype, x.at) if size in x.shape else x for x in stored]
        if is_long and len(_entries(*lower(jacobian, given, site.active))) > _MOST_IN_A_ROW * size:
            return None
        found = [(x.shape, t.by_parts(x)) for x in lower(states, given, site.active)]
    return [*(t.from_buffer(*pair) for pair in found), blank]


def _entries(matrix: Tensor) -> dict[tuple[int, int], Node]:
    assert isinstance(matrix, Dense)
    return {(i, j): a for (i, j), a in np.ndenumerate(matrix.cells) if not g.equals(a, 0)}


def factors(site: Site, matrix: Tensor) -> list[Tensor] | None:
    """With pivots on the diagonal, in the order of Markowitz, which makes few new entries."""
    if not isinstance(matrix, Dense):
        return None
    size, zero, entries = len(matrix.cells), g.const(0, matrix.dtype), _entries(matrix)
    pattern, left, order = np.zeros(matrix.shape, bool), np.ones(size, bool), list[int]()
    pattern[tuple(zip(*entries))] = True
    for _ in range(size):
        costs = (pattern[left].sum(axis=0) - 1) * (pattern[:, left].sum(axis=1) - 1)
        order.append(k := int(np.flatnonzero(left)[np.argmin(costs[left])]))
        left[k], inverse = False, 1 / entries[k, k]
        for i in np.flatnonzero(pattern[:, k] & left).tolist():
            entries[i, k] *= inverse
            for j in np.flatnonzero(pattern[k] & left).tolist():
                entries[i, j] = entries.get((i, j), zero) - entries[i, k] * entries[k, j]
                pattern[i, j] = True

    def entry(index: t.Index) -> Node:
        return entries.get((order[index[0]], order[index[1]]), zero)  # type: ignore[index]

    places = (t.constant(np.array(own, np.int32)) for own in (order, np.argsort(order)))
    return [t.build(matrix.shape, matrix.dtype, entry), *places]


def solution(site: Site, both: Tensor, *operands: Tensor) -> list[Tensor] | None:
    *orders, b = operands
    if not isinstance(both, Dense):
        return None
    cells = [[order.at((k,)) for k in range(len(both.cells))] for order in orders]
    if any(cell.op != "const" for own in cells for cell in own):
        return None
    rows, columns = ([int(cell.info) for cell in own] for own in cells)
    x = [b.at((row,)) for row in rows]

    def without(i: int, known: range) -> Node:
        terms = (both.cells[i, j] * x[j] for j in known if not g.equals(both.cells[i, j], 0))
        return functools.reduce(g.sub, terms, x[i])

    for i in range(len(x)):
        x[i] = without(i, range(i))
    for i in reversed(range(len(x))):
        x[i] = without(i, range(len(x) - 1, i, -1)) * (1 / both.cells[i, i])
    return [t.from_parts(b.shape, b.dtype, [x[k] for k in columns])]
