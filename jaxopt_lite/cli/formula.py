"""Formulas as text: parsed against a list of allowed syntax, and run on a stack."""

import difflib
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

LONGEST, DEEPEST = 2000, 50
_OF_ONE = "exp expm1 log log10 log2 log1p sqrt abs sin cos tan asin acos atan sinh cosh tanh"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _OF_ONE.split()},
    "erf": (jax.scipy.special.erf, 1),
    "erfc": (jax.scipy.special.erfc, 1),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
}
CONSTANTS = {"pi": np.float64(np.pi)}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<quoted>`[^`]+` | "[^"]+" | '[^']+')
      | (?P<sign>\*\*|[-+*/^(),~])
      | (?P<other>\S)""",
    re.VERBOSE,
)
_SUMS, _PRODUCTS = (
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
)
_LARGEST_WHOLE_POWER = 64


class Name(NamedTuple):
    text: str
    quoted: bool = False


class _Apply(NamedTuple):
    function: Callable[..., Any]
    count: int  # type: ignore[assignment]


class Expression(NamedTuple):
    text: str
    steps: tuple[Name | _Apply | np.float64, ...]  # operands before their operation

    @property
    def names(self) -> list[Name]:
        """In order of first appearance."""
        return list(dict.fromkeys(step for step in self.steps if isinstance(step, Name)))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, _Apply):
                    stack[-step.count :] = [step.function(*stack[-step.count :])]
                elif isinstance(step, Name):
                    stack.append(values[step.text] if step.text in values else CONSTANTS[step.text])
                else:
                    stack.append(step)
        return stack[0]


def _power(base: Any, exponent: Any) -> Any:
    """A whole power is a product, which is faster and has derivatives at 0."""
    is_whole = isinstance(exponent, np.float64) and exponent.is_integer()
    return base ** (
        int(exponent) if is_whole and abs(exponent) <= _LARGEST_WHOLE_POWER else exponent
    )


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > LONGEST:
            raise ValueError(f"A formula may have {LONGEST:,} characters; this has {len(text):,}.")
        self._text, self._tokens, self._place = text, list(_TOKEN.finditer(text)), 0
        self._steps: list[Name | _Apply | np.float64] = []

    @property
    def _column(self) -> int:
        return self._tokens[self._place].start() if self._next else len(self._text)

    @property
    def _next(self) -> str:
        return self._tokens[self._place].group() if self._place < len(self._tokens) else ""

    def _fail(self, advice: str) -> NoReturn:
        found = repr(self._next) if self._next else "its end"
        first = max(self._column - 50, 0)
        excerpt = re.sub(r"\s", " ", self._text[first : self._column + 25])
        raise ValueError(
            f"The formula cannot be read at {found}: {advice}\n  {excerpt}\n"
            f"  {' ' * (self._column - first)}^"
        )

    def _takes(self, *signs: str) -> bool:
        found = self._next in signs
        self._place += found
        return found

    def expect(self, sign: str, advice: str) -> None:
        if not self._takes(sign):
            self._fail(advice)

    def expression(self) -> Expression:
        first, self._steps = self._column, []
        self._sum(0)
        return Expression(self._text[first : self._column].strip(), tuple(self._steps))

    def _chain(self, signs: Mapping[str, Any], operand: Callable[[], None]) -> None:
        operand()
        while (sign := self._next) in signs:
            self._place += 1
            operand()
            self._steps.append(_Apply(signs[sign], 2))

    def _sum(self, depth: int) -> None:
        self._chain(_SUMS, lambda: self._chain(_PRODUCTS, lambda: self._factor(depth)))

    def _factor(self, depth: int) -> None:
        """As in mathematics, -x^2 is -(x^2) and a^b^c is a^(b^c)."""
        if depth > DEEPEST:
            self._fail(f"it may be nested {DEEPEST} levels deep at most.")
        if (sign := self._next) in _SUMS:
            self._place += 1
            self._factor(depth + 1)
            self._steps += [_Apply(operator.neg, 1)] * (sign == "-")
            return
        self._operand(depth)
        if self._takes("^", "**"):
            self._factor(depth + 1)
            self._steps.append(_Apply(_power, 2))

    def _operand(self, depth: int) -> None:
        text = self._next
        kind = self._tokens[self._place].lastgroup if text else None
        if self._takes("("):
            self._sum(depth + 1)
            self.expect(")", f"a closing bracket is missing, or {_BETWEEN}")
        elif kind == "name" and self._text[self._column + len(text) :].lstrip()[:1] == "(":
            self._call(text, depth)
        elif kind in ("number", "quoted") or (kind == "name" and text.isidentifier()):
            name = Name(text[1:-1], True) if kind == "quoted" else Name(text)
            self._steps.append(np.float64(text) if kind == "number" else name)
            self._place += 1
        else:
            self._fail("a number, a name or an opening bracket should come here.")

    def _call(self, name: str, depth: int) -> None:
        if name not in FUNCTIONS:
            spelt = {"ln": "log"}.get(name, name.lower())
            close = "".join(
                f" Did you mean {n}?" for n in difflib.get_close_matches(spelt, FUNCTIONS, 1)
            )
            self._fail(
                f"it is no function.{close} The functions are {', '.join(FUNCTIONS)}. Write * "
                "for a product, and put a column's name in backticks if it has brackets."
            )
        function, count = FUNCTIONS[name]
        self._place += 2
        for closing in [","] * (count - 1) + [")"]:
            self._sum(depth + 1)
            self.expect(
                closing, f"{name} takes {count} argument{'s' * (count > 1)}, then a bracket."
            )
        self._steps.append(_Apply(function, count))


_BETWEEN = (
    "one of + - * / ^ should come here. Put a column's name in backticks if it has spaces or "
    "signs, as in `conc (mM)`."
)


def parse_expression(text: str) -> Expression:
    parser = _Parser(text)
    expression = parser.expression()
    parser.expect("", _BETWEEN)
    return expression


def parse_relation(text: str) -> tuple[Expression, Expression]:
    """The two sides of `response ~ model`."""
    parser = _Parser(text)
    response = parser.expression()
    form = 'write it as "response ~ model", such as "y ~ a * exp(-t / tau)".'
    parser.expect("~", _BETWEEN if "~" in text else form)
    model = parser.expression()
    parser.expect("", _BETWEEN)
    return response, model
