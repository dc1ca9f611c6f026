"""Elementary functions as straight-line graphs, so that they vectorise with the code around them.

Each reduces its argument to a short interval and evaluates a polynomial there. None relies on a
fused multiply-add for its accuracy, and none is harmed by one.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from . import coefficients as c
from . import graph as g
from .graph import F32, F64, Node, select

# log(2) and pi/2 in pieces short enough that their products with a small integer are exact.
_LOG2 = {4: (0.693359375, -2.1219444005469057e-4), 8: (0.6931471803691238, 1.9082149292705877e-10)}
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_ROUGH_HALF_PI = (1.5703125, 4.837512969970703e-4, 7.54978995489188e-8)
_LARGEST_ANGLE, _LARGEST_ROUGH_ANGLE = 1e6, 1e4
_LARGEST_EXPONENT = {4: 105.0, 8: 750.0}


def library(name: str, *args: Node, where: Node | None = None) -> Node:
    """The C library's function, called for one lane after another, and only `where` needed."""
    needed = g.const(True, g.BOOL) if where is None else where
    return g.apply("library", needed, *args, info=name)


def _is_rough(x: Node) -> bool:
    return g.current().is_rough and x.dtype == F32


def _polynomial(x: Node, fits: Mapping[int, Sequence[float]]) -> Node:
    """Even and odd powers apart, which halves the chain of dependent operations."""
    terms, square = fits[x.dtype.itemsize], x * x
    even, odd = (
        functools.reduce(lambda total, term: total * square + term, half[::-1], x.like(0))
        for half in (terms[0::2], terms[1::2])
    )
    return odd * x + even


def _odd_series(x: Node, fits: Mapping[int, Sequence[float]]) -> Node:
    return x * (x * x) * _polynomial(x * x, fits) + x


def _bits(x: Node) -> Node:
    return g.bitcast(x, np.dtype(f"u{x.dtype.itemsize}"))


def copysign(magnitude: Node, sign: Node) -> Node:
    return g.apply("copysign", magnitude, sign)


def _nearest(x: Node) -> tuple[Node, Node]:
    """The integer nearest to a small x: as a float, and in the low bits of an integer."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant
    shifted = x + shift
    return shifted - shift, _bits(shifted)


def _scale(x: Node, exponent: Node) -> Node:
    """x * 2^exponent, with gradual underflow and overflow to inf."""
    if g.current().has_scale:
        return g.apply("scale", x, exponent)
    half, _ = _nearest(exponent * 0.5)
    limits = np.finfo(x.dtype)
    for part in (half, exponent - half):
        x = x * g.bitcast((_nearest(part)[1] + (limits.maxexp - 1)) << limits.nmant, x.dtype)
    return x


def _flushed_exp(x: Node, tail: Node | None) -> Node:
    """Where subnormals are zero anyway, one power of two serves: half of it, times twice the rest.

    Zero then begins at 1.42 times the least normal number.
    """
    limits, (high, low) = np.finfo(x.dtype), _LOG2[x.dtype.itemsize]
    least, most = (limits.minexp - 0.25) * math.log(2), (limits.maxexp + 0.25) * math.log(2)
    x = -g.clamp(-x, -most, -least) if x.op == "neg" else g.clamp(x, least, most)
    shift = 1.5 * 2.0**limits.nmant + (limits.maxexp - 2)  # with the bias of an exponent, less 1
    shifted = x * (1 / math.log(2)) + shift
    count = shifted - shift
    rest = count * -(high + low if _is_rough(x) else high) + x
    if not _is_rough(x):
        rest = count * -low + rest if tail is None else rest + (count * -low + tail)
    twice = ((rest * rest) * _polynomial(rest, c.EXP) + rest) * 2 + 2
    return twice * g.bitcast(_bits(shifted) << limits.nmant, x.dtype)


def exp(x: Node, tail: Node | None = None, doublings: int = 0) -> Node:
    """exp(x + tail) * 2^doublings."""
    if g.current().flushes and not g.current().has_scale and not doublings:
        return _flushed_exp(x, tail)
    limit = _LARGEST_EXPONENT[x.dtype.itemsize]
    high, low = _LOG2[x.dtype.itemsize]
    # A sign that stays outside the clamp is absorbed by the products below.
    x = -g.clamp(-x, -limit, limit) if x.op == "neg" else g.clamp(x, -limit, limit)
    count, _ = _nearest(x * (1 / math.log(2)))
    rest = count * -high + x
    rest = rest + (count * -low if tail is None else count * -low + tail)
    return _scale((rest * rest) * _polynomial(rest, c.EXP) + rest + 1, count + doublings)


def exp2(x: Node) -> Node:
    x = g.clamp(
        x, -1.5 * _LARGEST_EXPONENT[x.dtype.itemsize], 1.5 * _LARGEST_EXPONENT[x.dtype.itemsize]
    )
    count, _ = _nearest(x)
    rest = (x - count) * math.log(2)
    return _scale((rest * rest) * _polynomial(rest, c.EXP) + rest + 1, count)


def expm1(x: Node) -> Node:
    near = (x * x) * _polynomial(x, c.EXPM1) + x
    return copysign(select(abs(x) < 0.75, near, exp(x) - 1), x)


def _split_exponent(x: Node) -> tuple[Node, Node]:
    """(k, f) with x = 2^k (1 + f) and 1 + f between sqrt(1/2) and sqrt(2), for x > 0."""
    limits = np.finfo(x.dtype)
    subnormal = x < float(limits.tiny)
    x = select(subnormal, x * 2.0**limits.nmant, x)
    root = _bits(x.like(math.sqrt(0.5)))
    moved = _bits(x) + (_bits(x.like(1)) - root)
    fraction = g.bitcast((moved & (2**limits.nmant - 1)) + root, x.dtype)
    # Or-ing the exponent into the low bits of 2^nmant converts it on any processor.
    carrier = x.like(2.0**limits.nmant)
    biased = g.bitcast((moved >> limits.nmant) | _bits(carrier), x.dtype) - carrier
    bias = limits.maxexp - 1
    return biased - select(subnormal, x.like(bias + limits.nmant), bias), fraction - 1


def _log_edges(x: Node, ordinary: Node) -> Node:
    edge = select(x.eq(0), -math.inf, select(x < 0, math.nan, x))
    return select((x > 0) & (x < math.inf), ordinary, edge)


def _log_at_hand(x: Node) -> Node | None:
    """The derivative of a power by its exponent needs the logarithm that the power has made."""
    if x.op == "select" and g.equals(x.args[1], 1):
        other = _log_at_hand(x.args[2])
        return None if other is None else select(x.args[0], 0, other)
    known = g.current().known.get(("log of size", x))
    return None if known is None else select(x < 0, math.nan, known)


def log(x: Node, tail: Node | None = None) -> Node:
    """log(x) + tail, from log(1 + f) = 2 atanh(s) with s = f / (2 + f)."""
    if tail is None and (known := _log_at_hand(x)) is not None:
        return known
    count, f = _split_exponent(x)
    high, low = _LOG2[x.dtype.itemsize]
    s, half_square = f / (f + 2), 0.5 * f * f
    small = count * low if tail is None else count * low + tail
    series = s * (2 * (s * s) * _polynomial(s * s, c.ATANH) + half_square) + small
    return _log_edges(x, count * high + (f - (half_square - series)))


def log1p(x: Node) -> Node:
    total = x + 1
    value = log(total, (x - (total - 1)) / total)
    return select(x.eq(0), x, value)


def _exact_product(a: Node, b: Node) -> tuple[Node, Node]:
    """The rounded product of two float64 values, and what the rounding lost."""
    product = g.apply("rounded_mul", a, b)
    if g.current().has_fma:
        return product, g.apply("fma", a, b, -product)
    a_high, b_high = (g.bitcast(_bits(v) & (2**64 - 2**27), F64) for v in (a, b))
    a_low, b_low = a - a_high, b - b_high
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _exact_sum(large: Node, small: Node) -> tuple[Node, Node]:
    total = large + small
    return total, small - (total - large)


def _long_log(x: Node) -> tuple[Node, Node]:
    """log(x) as a sum of two float64 values: a power multiplies its error by up to 700."""
    count, f = _split_exponent(x)
    below, below_low = _exact_sum(f.like(2), f)
    inverse = 1 / below
    s = g.apply("rounded_mul", f, inverse)
    back, back_low = _exact_product(s, below)
    s_low = (f - back - back_low - s * below_low) * inverse
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    term, term_low = _exact_product(cube, f.like(2 / 3))
    small = (cube_low + square_low * s) * (2 / 3) + cube * 3.700743415417188e-17 + term_low
    small += 2 * s_low * (square * square + square + 1)
    small += 2 * cube * square * _polynomial(square, c.ATANH_TAIL)
    total, lost = _exact_sum(count * _LOG2[8][0], s + s)
    total, lost_again = _exact_sum(total, term)
    total, low = _exact_sum(total, count * _LOG2[8][1] + (lost + lost_again + small))
    return _log_edges(x, total), low


def integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return integer_power(1 / x, 2) if exponent == -2 else 1 / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    half = integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def power(x: Node, y: Node) -> Node:
    if y.op == "const" and y.info in (-1, 0, 1, 2, 3):
        return integer_power(x, int(y.info))
    if y.op == "const" and abs(y.info) in (0.5, 1.5):
        root = select(x.eq(-math.inf), math.inf, abs(g.apply("sqrt", x)))
        root = root * abs(x) if abs(y.info) > 1 else root
        return root if y.info > 0 else 1 / root
    y, known = g.convert(y, x.dtype), g.current().known
    if y.op == "add" and g.equals(y.args[1], -1) and ("pow", x, y.args[0]) in known:
        # As in the derivative by the base. Only the ends of the range need more than a division.
        is_end, grows = x.eq(0) | abs(x).eq(math.inf), (y > 0) ^ x.eq(0)
        end = select(y.eq(0), 1, select(g.isnan(y), y, select(grows, x.like(math.inf), 0)))
        return select(is_end, end, known["pow", x, y.args[0]] * (1 / x))
    known["pow", x, y] = found = _general_power(x, y)
    return found


def _general_power(x: Node, y: Node) -> Node:
    size = abs(x)
    if _is_rough(x):  # whatever is NaN by it is left to float64
        return exp(log(x) * y)
    if x.dtype == F32:
        wide = log(g.convert(size, F64)) * g.convert(y, F64)
        high = g.convert(wide, F32)
        low = g.convert(wide - g.convert(high, F64), F32)
    else:
        logarithm, logarithm_low = _long_log(size)
        g.current().known["log of size", x] = logarithm
        high, low = _exact_product(y, logarithm)
        low = y * logarithm_low + low
    value = exp(high, select(abs(high) < _LARGEST_EXPONENT[x.dtype.itemsize], low, 0))
    whole = g.apply("floor", y).eq(y)
    odd = whole & ~g.apply("floor", y * 0.5).eq(y * 0.5)
    value = select((size.eq(1) & ~g.isnan(y)) | y.eq(0) | x.eq(1), 1, value)
    value = select(odd, copysign(value, x), value)
    return select((x < 0) & (x > -math.inf) & ~whole, math.nan, value)


def _reduced(x: Node) -> tuple[tuple[Node, Node], tuple[Node, Node], Node]:
    """The sine and cosine, each as two terms, of x less whole quarter turns; and their number."""
    if _is_rough(x):
        count, bits = _nearest(select(abs(x) < _LARGEST_ROUGH_ANGLE, x * (2 / math.pi), math.nan))
        r = functools.reduce(lambda rest, piece: count * -piece + rest, _ROUGH_HALF_PI, x)
        z = r * r
        return (
            (r, r * z * _polynomial(z, c.SIN)),
            (r.like(1), z * (z * _polynomial(z, c.COS) - 0.5)),
            bits,
        )
    wide = g.convert(x, F64)
    count, bits = _nearest(wide * (2 / math.pi))
    angle, low = _exact_sum(count * -_HALF_PI[0] + wide, count * -_HALF_PI[1])
    low = count * -_HALF_PI[2] + low
    r = g.convert(angle, x.dtype)
    if x.dtype == F32:
        low = g.convert(angle - g.convert(r, F64) + low, F32)
    z = r * r
    sine = r, r * z * _polynomial(z, c.SIN) + low * (1 - 0.5 * z)
    return sine, (r.like(1), z * (z * _polynomial(z, c.COS) - 0.5) - r * low), bits


def _unless_huge(x: Node, value: Node, name: str) -> Node:
    huge = abs(x) > _LARGEST_ANGLE
    return value if _is_rough(x) else select(huge, library(name, x, where=huge), value)


def _sine(x: Node, quarter_turns: int, name: str) -> Node:
    sine, cosine, bits = _reduced(x)
    quadrant = bits + quarter_turns
    value = select((quadrant & 1).eq(0), g.add(*sine), g.add(*cosine))
    return _unless_huge(x, select((quadrant & 2).eq(0), value, -value), name)


def tan(x: Node) -> Node:
    sine, cosine, bits = _reduced(x)
    even = (bits & 1).eq(0)
    above, above_lost = _exact_sum(*(select(even, s, -k) for s, k in zip(sine, cosine)))
    below, below_lost = _exact_sum(*(select(even, k, s) for s, k in zip(sine, cosine)))
    value = above / below
    value += (above_lost - value * below_lost) / below
    return select(x.eq(0), x, _unless_huge(x, value, "tan"))


def sin(x: Node) -> Node:
    return select(x.eq(0), x, _sine(x, 0, "sin"))


def cos(x: Node) -> Node:
    return _sine(x, 1, "cos")


def sinh(x: Node) -> Node:
    half = exp(abs(x), doublings=-1)
    return copysign(select(abs(x) < 1, _odd_series(x, c.SINH), half - 0.25 / half), x)


def cosh(x: Node) -> Node:
    half = exp(abs(x), doublings=-1)
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    far = 1 - 2 / (exp(2 * abs(x)) + 1)
    return copysign(select(abs(x) < 0.75, _odd_series(x, c.TANH), far), x)


def logistic(x: Node) -> Node:
    small = exp(-abs(x))
    total, lost = _exact_sum(x.like(1), small)
    value = select(x < 0, small, 1) / total
    # What the rounding of the sum lost, over a rough value of the sum.
    return value - value * (lost * (1 - 0.5 * small))


def atan(x: Node) -> Node:
    """An eighth or a quarter of a turn, or none, plus the arctangent of a small quotient."""
    size = abs(x)
    middle, far = size > 0.5, size > 2
    top = select(far, -1, select(middle, size - 1, size))
    rest = top / select(far, size, select(middle, size + 1, 1))
    eighths = select(far, 2, g.convert(middle, x.dtype))
    lost = math.pi / 4 - float(x.like(math.pi / 4).info) + 3.061616997868383e-17
    small = rest * (rest * rest) * _polynomial(rest * rest, c.ATAN) + eighths * lost
    return copysign(eighths * (math.pi / 4) + (rest + small), x)


def atan2(y: Node, x: Node) -> Node:
    """The angle within the first eighth of a turn, mirrored into its place."""
    steep = abs(y) > abs(x)
    ratio = select(steep, abs(x), abs(y)) / select(steep, abs(y), abs(x))
    angle = atan(select(abs(x).eq(abs(y)), g.convert(~x.eq(0), x.dtype), ratio))
    left = copysign(x.like(1), x) < 0
    quarters = select(steep, 1, select(left, 2, x.like(0)))
    lost = math.pi / 2 - float(x.like(math.pi / 2).info) + 6.123233995736766e-17
    rest = select(steep ^ left, -angle, angle) + quarters * lost
    return copysign(quarters * (math.pi / 2) + rest, y)


def erf(x: Node) -> Node:
    size = g.minimum(abs(x), 6)
    far = 1 - exp(-(size * size)) * _polynomial(1 / (size + 1) - 0.3125, c.ERFC)
    return copysign(select(size < 1, x * _polynomial(x * x, c.ERF) + x, far), x)


INLINED: dict[str, Callable[..., Node]] = {
    "exp": exp, "exp2": exp2, "expm1": expm1, "log": log, "log1p": log1p, "pow": power,
    "sin": sin, "cos": cos, "sinh": sinh, "cosh": cosh, "tanh": tanh, "logistic": logistic,
    "tan": tan, "atan": atan, "atan2": atan2, "erf": erf,
}  # fmt: skip
FROM_LIBRARY = ("asin", "acos", "asinh", "acosh", "atanh", "cbrt")
