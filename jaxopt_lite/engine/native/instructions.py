"""The LLVM instructions for each arithmetic node, as a scalar or as a vector."""

from collections.abc import Sequence

from .assembler import Function, counting, literal, suffix, type_of
from .graph import BOOL, F32, DType, Node

_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "round", "copysign", "fma")
}
_SAME_NAME = frozenset({"and", "or", "xor", "shl", "lshr", "ashr"})


def binary(code: Function, op: str, dtype: DType, width: int, a: str, b: str) -> str:
    """One of the operations by which a loop can reduce."""
    kind = type_of(dtype, width)
    if op in ("max", "min"):
        return _extreme(code, op, dtype, width, a, b)
    prefixed = f"f{op} contract" if dtype.kind == "f" else op
    return code.put(f"{prefixed} {kind} {a}, {b}")


def _compare(code: Function, op: str, dtype: DType, width: int, a: str, b: str) -> str:
    if dtype.kind == "f":
        test = f"fcmp o{op}"
    else:
        test = "icmp eq" if op == "eq" else f"icmp {'s' if dtype.kind == 'i' else 'u'}{op}"
    return code.put(f"{test} {type_of(dtype, width)} {a}, {b}")


def choose(code: Function, which: str, dtype: DType, width: int, yes: str, no: str) -> str:
    kind = type_of(dtype, width)
    return code.put(f"select {type_of(BOOL, width)} {which}, {kind} {yes}, {kind} {no}")


def _extreme(code: Function, op: str, dtype: DType, width: int, a: str, b: str) -> str:
    """NaN in either argument gives NaN. Against a constant this is a single instruction."""
    b_wins = _compare(code, "gt" if op == "max" else "lt", dtype, width, b, a)
    chosen = choose(code, b_wins, dtype, width, b, a)
    if dtype.kind != "f" or not (b.startswith("%") or "0x7ff8" in b or "0xfff8" in b):
        return chosen
    return choose(code, _compare(code, "eq", dtype, width, b, b), dtype, width, chosen, b)


def _convert(code: Function, old: DType, new: DType, width: int, a: str) -> str:
    source, target = type_of(old, width), type_of(new, width)
    wider = new.itemsize > old.itemsize
    if old.kind == "f" and new.kind != "f":
        name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
        return code.call(f"{name}.{suffix(new, width)}.{suffix(old, width)}", target, (source, a))
    if old.kind == "f":
        op = "fpext" if wider else "fptrunc"
    elif new.kind == "f":
        op = "sitofp" if old.kind == "i" else "uitofp"
    elif wider:
        op = "sext" if old.kind == "i" else "zext"
    else:
        op = "trunc" if new.itemsize < old.itemsize else "bitcast"
    return code.put(f"{op} {source} {a} to {target}")


def _resize(code: Function, dtype: DType, a: str, width: int, start: int, count: int) -> str:
    """`count` entries of a vector from `start` on; those past its end repeat it."""
    if width == count:
        return a
    if width == 1:
        return code.splat(a, type_of(dtype), count)
    kind = type_of(dtype, width)
    if count == 1:
        return code.put(f"extractelement {kind} {a}, i32 {start}")
    picks = ", ".join(f"i32 {(start + k) % width}" for k in range(count))
    return code.put(f"shufflevector {kind} {a}, {kind} poison, <{count} x i32> <{picks}>")


def _scale(code: Function, dtype: DType, width: int, args: Sequence[str]) -> str:
    """AVX-512's vscalef, which LLVM offers for whole registers only."""
    count = 64 // dtype.itemsize
    kind = type_of(dtype, count)
    name = f"llvm.x86.avx512.mask.scalef.{'ps' if dtype == F32 else 'pd'}.512"
    fixed = [(kind, "zeroinitializer"), (f"i{count}", "-1"), ("i32", "4")]
    pieces = [
        code.call(
            name, kind, *((kind, _resize(code, dtype, a, width, k, count)) for a in args), *fixed
        )
        for k in range(0, width, count)
    ]
    while len(pieces) > 1:
        kind, count = type_of(dtype, count), 2 * count
        picks = f"<{count} x i32> {counting(count, element='i32')}"
        pieces = [
            code.put(f"shufflevector {kind} {low}, {kind} {high}, {picks}")
            for low, high in zip(pieces[::2], pieces[1::2])
        ]
    return _resize(code, dtype, pieces[0], count, 0, width)


def _library(code: Function, name: str, dtype: DType, width: int, args: Sequence[str]) -> str:
    name += "f" if dtype == F32 else ""
    element, kind = type_of(dtype), type_of(dtype, width)
    needed, *operands = args
    before = code.block
    with code.when(code.any(needed, width), against=10_000 if needed.startswith("%") else 1):
        if width == 1:
            result = code.call(name, element, *((element, a) for a in operands))
        else:
            start = code.block
            with code.repeat(width) as lane:
                partial, line = code.phi(kind, "zeroinitializer", start)
                entries = [code.put(f"extractelement {kind} {a}, i64 {lane}") for a in operands]
                value = code.call(name, element, *((element, a) for a in entries))
                result = code.put(f"insertelement {kind} {partial}, {element} {value}, i64 {lane}")
                code.close_phi(line, result)
        last = code.block
    return code.put(f"phi {kind} [{literal(0, dtype, width)}, %{before}], [{result}, %{last}]")


def arithmetic(code: Function, n: Node, width: int, args: Sequence[str]) -> str:
    """Compute `n` from its arguments, which all have `width` entries."""
    op, dtype, kind = n.op, n.dtype, type_of(n.dtype, width)
    if op in ("add", "sub", "mul", "max", "min"):
        return binary(code, op, dtype, width, *args)
    if op == "select":
        return choose(code, args[0], dtype, width, *args[1:])
    if op in ("lt", "le", "eq"):
        return _compare(code, op, n.args[0].dtype, width, *args)
    if op in _INTRINSICS:
        name = f"llvm.{_INTRINSICS[op]}.{suffix(dtype, width)}"
        return code.call(name, kind, *((kind, a) for a in args))
    if op == "neg":
        negate = "fneg {} {}" if dtype.kind == "f" else "sub {} zeroinitializer, {}"
        return code.put(negate.format(kind, args[0]))
    if op == "convert":
        return _convert(code, n.args[0].dtype, dtype, width, args[0])
    if op == "bitcast":
        return code.put(f"bitcast {type_of(n.args[0].dtype, width)} {args[0]} to {kind}")
    if op == "scale":
        return _scale(code, dtype, width, args)
    if op == "library":
        return _library(code, n.info, dtype, width, args)
    sign = "s" if dtype.kind == "i" else "u"
    names = {"fdiv": "fdiv", "rounded_mul": "fmul", "idiv": f"{sign}div", "irem": f"{sign}rem"}
    return code.put(f"{op if op in _SAME_NAME else names[op]} {kind} {', '.join(args)}")
