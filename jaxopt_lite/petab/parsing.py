"""Formulas from the trees that libSBML makes of MathML, and the petab package of text."""

import math
from collections.abc import Mapping
from typing import Any

from ..host.extras import optional
from .formulas import DEEPEST, TIME, Formula, call, renamed

_LONGEST_TEXT = 20_000  # characters
_AVOGADRO = 6.02214179e23  # as SBML defines it
_SIGNS = {"+": "plus", "*": "times", "/": "divide", "^": "power"}
_FROM_SYMPY = {
    "Add": "plus", "Mul": "times", "Pow": "power", "log": "ln", "Equality": "eq",
    "Unequality": "neq", "StrictLessThan": "lt", "LessThan": "leq", "StrictGreaterThan": "gt",
    "GreaterThan": "geq", "ITE": "piecewise",
}  # fmt: skip
_TOO_DEEP = f"a formula may have {DEEPEST} levels at most"


class MathML:
    """Reads the formulas of a model, with its own functions written out."""

    def __init__(self, definitions: Mapping[str, Any]) -> None:
        self._sbml, self._definitions = optional("libsbml", "petab"), definitions
        self._bodies: dict[str, Formula] = {}

    def __call__(self, node: Any, depth: int = 0) -> Formula:
        sbml = self._sbml
        if node is None:
            raise ValueError("it has no formula")
        if depth > DEEPEST:
            raise ValueError(f"{_TOO_DEEP}, and a function must not call itself")
        kind = node.getType()
        leaves = {
            sbml.AST_NAME: node.getName(),
            sbml.AST_NAME_TIME: TIME,
            sbml.AST_NAME_AVOGADRO: _AVOGADRO,
            sbml.AST_CONSTANT_E: math.e,
            sbml.AST_CONSTANT_PI: math.pi,
            sbml.AST_CONSTANT_TRUE: 1.0,
            sbml.AST_CONSTANT_FALSE: 0.0,
        }
        if node.isNumber() or kind in leaves:
            found: Formula = leaves.get(kind, float(node.getValue()))
            return found
        if kind in (sbml.AST_FUNCTION_DELAY, sbml.AST_FUNCTION_RATE_OF):
            raise ValueError(
                f"{'delay' if kind == sbml.AST_FUNCTION_DELAY else 'rateOf'} is not supported"
            )
        args = [self(child, depth + 1) for child in self._operands(node)]
        if kind == sbml.AST_FUNCTION:
            return self._called(node.getName(), args, depth)
        name = node.getCharacter() if node.isOperator() else node.getName()
        if name == "-" and len(args) in (1, 2):
            return call("plus", *args[:-1], call("negative", args[-1]))
        if name == "log" and len(args) in (1, 2):
            return call("divide", call("ln", args[-1]), call("ln", args[0] if args[1:] else 10.0))
        if name == "root" and len(args) in (1, 2):
            return call("power", args[-1], call("divide", 1.0, args[0] if args[1:] else 2.0))
        return call(_SIGNS.get(name, str(name)), *args)

    def _operands(self, node: Any) -> list[Any]:
        """libSBML makes a chain of pairs of a long sum."""
        is_chain = node.getType() in (self._sbml.AST_PLUS, self._sbml.AST_TIMES)
        found, waiting = [], [node]
        while waiting:
            if (own := waiting.pop()) is node or (is_chain and own.getType() == node.getType()):
                waiting += map(own.getChild, reversed(range(own.getNumChildren())))
            else:
                found.append(own)
        return found

    def _called(self, name: str, args: list[Formula], depth: int) -> Formula:
        if (definition := self._definitions.get(name)) is None:
            raise ValueError(f"the function {name!r} is not defined")
        names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        if len(names) != len(args):
            raise ValueError(f"{name!r} has {len(args)} arguments, and takes {len(names)}")
        if name not in self._bodies:
            self._bodies[name] = self(definition.getBody(), depth + 1)
        return renamed(self._bodies[name], dict(zip(names, args)))


def from_text(text: str) -> Formula:
    """The petab package reads it by a grammar. Unevaluated, no number can grow without end."""
    if len(text) > _LONGEST_TEXT:
        raise ValueError(f"a formula may have {_LONGEST_TEXT:,} characters at most")
    try:
        tree = optional("petab.v1.math", "petab").sympify_petab(
            text.replace("**", "^"), evaluate=False
        )
        return _from_sympy(tree)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except (AssertionError, TypeError, AttributeError, ArithmeticError) as error:
        raise ValueError(f"the formula cannot be read: {error}") from None


def _from_sympy(node: Any) -> Formula:
    name = type(node).__name__
    if node.is_Symbol:
        return str(node.name)
    if not node.args:
        return float(bool(node) if name.startswith("Boolean") else node)
    if name == "Piecewise":
        return call("piecewise", *(_from_sympy(part) for pair in node.args for part in pair.args))
    args = list(map(_from_sympy, node.args))
    if name == "ITE":
        args[:2] = args[1::-1]
    if name == "log" and len(args) == 2:
        return call("divide", call("ln", args[0]), call("ln", args[1]))
    name = _FROM_SYMPY.get(name, name.lower())
    return call(f"arc{name[1:]}" if name[:2] in ("as", "ac", "at") else name, *args)
