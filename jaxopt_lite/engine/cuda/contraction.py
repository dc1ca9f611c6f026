"""Fused multiply-adds, chosen here and not by LLVM, so that every target computes the same bits."""

import collections
import re
from collections.abc import Sequence

_NAME = re.compile(r"%v\d+")
_ARITHMETIC = re.compile(r"(%v\d+) = f(mul|add|sub|neg)(?: contract)? (\w+) ([^,]+)(?:, (.+))?")
DECLARATIONS = {
    f"llvm.fma.{name}": f"declare {kind} @llvm.fma.{name}({kind}, {kind}, {kind})"
    for kind, name in (("float", "f32"), ("double", "f64"))
}


def contracted(lines: Sequence[str]) -> list[str]:
    """A sum takes in a product of its own block that nothing else reads, as on a CPU."""
    mentions = collections.Counter(_NAME.findall("\n".join(lines)))
    products: dict[str, tuple[bool, str, str]] = {}  # whether it is negated, and its factors
    found: list[str] = []

    def signed(is_negated: bool, kind: str, value: str) -> str:
        if not is_negated:
            return value
        found.append(f"%n{len(found)} = fneg {kind} {value}")
        return f"%n{len(found) - 1}"

    for line in lines:
        if line.endswith(":"):
            products.clear()
        if match := _ARITHMETIC.fullmatch(line):
            name, op, kind, a, b = match.groups()
            if op == "mul" and " contract" in line and mentions[name] == 2:
                products[name] = False, a, b
            elif op == "neg" and a in products and mentions[name] == 2:
                products[name] = not products[a][0], *products[a][1:]
            elif op in ("add", "sub") and (a in products or b in products):
                is_first, subtracts = a in products, op == "sub"
                is_negated, left, right = products[a if is_first else b]
                left = signed(is_negated ^ (subtracts and not is_first), kind, left)
                rest = signed(subtracts, kind, b) if is_first else a
                fma = f"llvm.fma.{'f32' if kind == 'float' else 'f64'}"
                line = f"{name} = call {kind} @{fma}({kind} {left}, {kind} {right}, {kind} {rest})"
        found.append(line.replace(" contract ", " "))
    return found
