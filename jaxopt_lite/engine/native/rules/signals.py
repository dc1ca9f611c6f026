"""Convolutions and Fourier transforms."""

import functools
from collections.abc import Callable
from typing import Any

from jax import lax

from ....science import signals
from .. import graph as g
from .. import routines
from .. import tensor as t
from ..convolution import Correlation
from ..fourier import Transform, radices
from ..graph import Node, UnsupportedError
from ..lowering import Site, rule
from ..tensor import Index, Shape, Tensor
from .complexes import halves
from .shapes import transposed, view

_FEW_WEIGHTS = 16


def _is_zero(buffer: Node) -> bool:
    """As most derivatives are."""
    if buffer.op == "each":
        return _is_zero(buffer.args[0])
    cells = buffer.args[::2] if buffer.op == "store" else buffer.args if buffer.op == "pack" else ()
    return bool(cells) and all(g.equals(cell, 0) for cell in cells)


def _for_each_row(
    shape: Shape, dtype: Any, inner: int, row: Callable[[Index], Node | None]
) -> Tensor:
    """An array whose last `inner` axes lie in the buffer `row(index)`, which is None for zeros."""
    outer = len(shape) - inner
    row = functools.cache(row)

    def entry(index: Index) -> Node:
        buffer = row(index[:outer])
        position = t.flatten_index(index[outer:], shape[outer:])
        return g.const(0, dtype) if buffer is None else g.load(buffer, position)

    if t.long_axes(shape[:outer]):
        return Tensor(shape, dtype, entry, 1).stored()

    def chosen(index: Index) -> Node:
        if Node not in map(type, index[:outer]):
            return entry(index)
        rows = t.build(shape[:outer], dtype, lambda i: entry((*i, *index[outer:])))
        return rows.at(index[:outer])

    return (Tensor if t.long_axes(shape) else t.build)(shape, dtype, chosen)


def _row(x: Tensor, index: Index, rank: int) -> Node:
    """The buffer of `x[index]`. Its loops lie within those over an array of `rank` axes."""
    variables = [g.variable(n, rank + k) for k, n in enumerate(x.shape[len(index) :])]
    return g.table(x.at((*index, *variables)), variables)


@rule(
    "conv_general_dilated",
    knows="window_strides padding lhs_dilation rhs_dilation dimension_numbers feature_group_count "
    "batch_group_count precision preferred_element_type",
    complex_too=True,
)
def _convolution(site: Site, x: Tensor, weights: Tensor) -> Tensor | list[Tensor]:
    numbers, avals = site("dimension_numbers"), [v.aval for v in site.eqn.invars]
    plain = {*site("lhs_dilation"), *site("rhs_dilation"), site("batch_group_count")} == {1}
    if not plain or any(aval.dtype != site.eqn.outvars[0].aval.dtype for aval in avals):  # type: ignore[attr-defined]
        raise UnsupportedError("a dilated convolution, or one of mixed types, has no native form")
    if len(x.shape) > len(numbers.lhs_spec):
        return site.defined_as(functools.partial(_of_complex_numbers, site), x, weights)
    x, weights = transposed(x, numbers.lhs_spec), transposed(weights, numbers.rhs_spec)
    shape = tuple(site.shape[axis] for axis in numbers.out_spec)
    is_long = len(shape) == 3 and min(weights.shape[2], x.shape[2], shape[2]) > _FEW_WEIGHTS
    is_simple = weights.shape[1] == 1 and site("window_strides") == (1,) and x.dtype.kind == "f"
    found = (_in_blocks if is_long and is_simple else _term_by_term)(site, shape, x, weights)
    return view(found, site.shape, lambda i: [i[axis] for axis in numbers.out_spec])


def _of_complex_numbers(site: Site, x: Any, weights: Any) -> Any:
    def real(a: Any, b: Any) -> Any:
        return site.eqn.primitive.bind(a, b, **{**site.eqn.params, "preferred_element_type": None})

    re = real(x.real, weights.real) - real(x.imag, weights.imag)
    return lax.complex(re, real(x.real, weights.imag) + real(x.imag, weights.real))


def _group(site: Site, shape: Shape, feature: t.Position) -> t.Position:
    size = shape[1] // site("feature_group_count")
    if isinstance(feature, Node):
        return t.plain(g.apply("idiv", feature, feature.like(size))) if size < shape[1] else 0
    return int(feature // size)


def _in_blocks(site: Site, shape: Shape, x: Tensor, weights: Tensor) -> Tensor:
    routine = Correlation(shape[2], int(site("padding")[0][0]))

    def row(index: Index) -> Node | None:
        both = (
            _row(x, (index[0], _group(site, shape, index[1])), 3),
            _row(weights, (index[1], 0), 3),
        )
        return None if any(map(_is_zero, both)) else routines.call(routine, *both)

    return _for_each_row(shape, x.dtype, 1, row)


def _term_by_term(site: Site, shape: Shape, x: Tensor, weights: Tensor) -> Tensor:
    x, weights = x.stored(), weights.stored()

    def term(index: Index, inner: Index) -> Node:
        inside, source = g.const(True, g.BOOL), []
        steps = zip(index[2:], inner[1:], site("window_strides"), site("padding"), x.shape[2:])
        for place, offset, stride, (before, _), length in steps:
            position = t.as_node(place * int(stride) + offset - int(before))
            inside &= (position >= 0) & (position < length)
            source.append(g.clamp(position, 0, length - 1))
        feature = _group(site, shape, index[1]) * weights.shape[1] + inner[0]
        product = x.at((index[0], feature, *source)) * weights.at((index[1], *inner))
        return g.select(inside, product, 0)

    return t.fold("add", shape, x.dtype, weights.shape[1:], term, x, weights).stored()


@rule("fft", knows="fft_type fft_lengths", complex_too=True)
def _fft(site: Site, x: Tensor) -> Tensor | list[Tensor]:
    kind, lengths = lax.FftType(site("fft_type")).name, site("fft_lengths")
    if len(lengths) > 1 or "R" in kind or not radices(lengths[0]):
        return site.defined_as(lambda x: signals.by_simpler_transforms(x, kind, lengths), x)
    routine = Transform(lengths[0], 1 if kind == "IFFT" else -1)

    def row(index: Index) -> Node | None:
        parts = [_row(part, index, len(x.shape)) for part in halves(x)]
        return None if all(map(_is_zero, parts)) else routines.call(routine, *parts)

    found = _for_each_row(x.shape, x.dtype, 2, row)
    if kind == "FFT":
        return found
    return t.elementwise(lambda a: a * (1 / lengths[0]), x.shape, x.dtype, found)
